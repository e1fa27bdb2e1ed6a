//! Adding and removing segments. Each step is synced before the next, so that a crash anywhere leaves a log that opens.
//!
//! An index file always goes before its data file: one found alone proves that a segment was lost.

use std::io::IoSlice;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;

use super::index_file::IndexFile;
use super::kept::Manifest;
use super::segment::Segment;
use super::sync::{ActiveFile, sync_from};
use super::{Checkpoint, Log, Rewritten, names};
use crate::DiskFile;
use crate::compaction::Progress;
use crate::error::{IoContext, Result, StorageError};
use crate::small_file::{self, Staged};

impl Log {
    /// Seals the active segment and starts one whose header holds `state`, the owner's state after
    /// [`last`](Self::last). Does nothing if the active one has no entries. Blocks.
    pub fn roll(&mut self, state: Bytes) -> Result<()> {
        if !self.active_segment().has_entries() {
            return Ok(());
        }
        self.checkpoint_job(state.clone(), None).run()?;
        let start = Checkpoint { last: self.last(), next_offset: self.next_offset(), state };
        let (segment, header) = Segment::new(&self.dir, self.active_segment().name.generation, &start)?;
        let file = self.disk.create(&segment.path).during("create", &segment.path)?;
        let written = file.write_all_at(&mut [IoSlice::new(&header)], 0).during("write", &segment.path);
        if written.is_err() {
            // As on a full disk. The old segment can carry on only once no later one can turn up after a crash.
            _ = self.active.fatal(self.remove_durably([segment.path.clone()]));
            return written;
        }
        self.active.fatal(sync_from(&*file, 0).during("sync", &segment.path).and_then(|()| self.sync_dir()))?;
        self.active_segment_mut().seal();
        self.segments.push(segment);
        self.activate(file);
        Ok(())
    }

    /// Durably drops the entries after `index`, or all for `None`, and returns the newest checkpoint left. Blocks.
    pub fn truncate_after(&mut self, index: Option<u64>) -> Result<Checkpoint> {
        self.active.ensure_sound()?;
        let next_index = index.map_or(0, |index| index.saturating_add(1)).min(self.active_segment().end.index);
        let Some(nth) = self.segments.iter().rposition(|segment| segment.first().index <= next_index) else {
            let cause = format!("entry {next_index} is before the start of the log");
            return Err(StorageError::refused("truncate", &self.dir, cause));
        };
        self.active.cancel_checkpoints();
        let segment = &self.segments[nth];
        let file = self.file_of(segment)?;
        let mut walker = segment.walk(&*file, segment.last_mark(|mark| mark.index <= next_index));
        walker.skip_to_entry(next_index)?;
        let end = walker.at;
        let is_before_cut = |saved: &IndexFile| saved.end.index <= end.index && saved.end.position <= end.position;
        let saved = IndexFile::read(&*self.disk, &self.dir, segment)?.filter(is_before_cut);
        let (checkpoint, checkpoint_position) = match saved.as_ref().and_then(|s| Some((s.checkpoint()?, s.end))) {
            Some((checkpoint, at)) => (checkpoint, at.position),
            None => (self.start_of(nth)?, segment.first().position),
        };

        self.sync_job().run()?;
        self.active.fatal(self.cut_files(nth, &*file, end.position, saved.is_some()))?;
        self.segments.truncate(nth + 1);
        self.active_segment_mut().cut(end);
        self.activate(file);
        self.checkpoint_position = checkpoint_position;
        self.committed = self.committed.min(index);
        Ok(checkpoint)
    }

    /// Makes the nth segment the last, and `size` bytes long.
    fn cut_files(&self, nth: usize, file: &dyn DiskFile, size: u64, keep_index: bool) -> Result<()> {
        let outdated = &self.segments[nth + usize::from(keep_index)..];
        self.remove_durably(outdated.iter().map(|segment| segment.name.index_path(&self.dir)))?;
        for segment in self.segments[nth + 1..].iter().rev() {
            self.remove_durably([segment.path.clone()])?;
        }
        file.set_size(size).and_then(|()| file.sync()).during("truncate", &self.segments[nth].path)
    }

    /// Drops everything and starts over after `start`. A crash leaves the old log or the new one. Blocks.
    pub fn reset(&mut self, start: Checkpoint) -> Result<()> {
        self.reset_with(start, Vec::new(), Progress::default())
    }

    /// [`reset`](Self::reset), with a copy of another replica's records from before `start`.
    pub fn reset_with(&mut self, start: Checkpoint, records: Vec<Rewritten>, progress: Progress) -> Result<()> {
        self.active.ensure_sound()?;
        self.active.cancel_checkpoints();
        let generation = self.active_segment().name.generation.checked_add(1);
        let exhausted = || StorageError::refused("reset", &self.dir, "its generations have run out".into());
        let (segment, header) = Segment::new(&self.dir, generation.ok_or_else(exhausted)?, &start)?;
        let old_manifest = names::manifest_path(&self.dir, self.active_segment().name.generation);
        let manifest = Manifest::of(segment.name, records.iter().flat_map(Rewritten::segment), &progress);
        let staged = self.kept.has_manifest.then(|| manifest.stage(&*self.disk, &self.dir)).transpose()?;
        let records: Vec<Segment> = records.into_iter().map(Rewritten::into_segment).collect();
        self.active.fatal(staged.map_or(Ok(()), Staged::commit))?;
        self.active.fatal(small_file::replace(&*self.disk, &segment.path, &header))?;
        let file = self.active.fatal(self.disk.open(&segment.path).during("open", &segment.path))?;
        let mut old = std::mem::replace(&mut self.segments, vec![segment]);
        old.extend(std::mem::replace(&mut self.kept.segments, records));
        self.kept.progress = progress;
        self.kept.edition += 1;
        self.activate(file);
        (self.start, self.committed) = (start, None);
        self.remove_durably(old.iter().flat_map(Segment::paths).chain(self.kept.has_manifest.then_some(old_manifest)))
    }

    /// Gives up the entries of the sealed segments that hold nothing after `through_index`. Those with records from the
    /// [start offset](Self::set_start_offset) on are kept for them, and the others deleted. Blocks.
    pub fn purge(&mut self, through_index: u64) -> Result<()> {
        let sealed = &self.segments[..self.segments.len() - 1];
        let count = sealed.partition_point(|segment| segment.end.index <= through_index.saturating_add(1));
        if count > 0 && (!self.kept.segments.is_empty() || sealed[..count].iter().any(|each| self.kept.wants(each))) {
            return self.retire(count);
        }
        for _ in 0..count {
            let start = self.start_of(1)?;
            let oldest = &self.segments[0];
            self.remove_durably([oldest.name.index_path(&self.dir)])?;
            self.disk.remove_file(&oldest.path).during("remove", &oldest.path)?;
            self.segments.remove(0);
            self.start = start;
            self.sync_dir()?;
        }
        Ok(())
    }

    fn retire(&mut self, count: usize) -> Result<()> {
        let start = self.start_of(count)?;
        let wanted = self.segments[..count].iter().filter(|segment| self.kept.wants(segment));
        let manifest =
            Manifest::of(self.segments[count].name, self.kept.segments.iter().chain(wanted), &self.kept.progress);
        self.active.fatal(manifest.stage(&*self.disk, &self.dir)?.commit())?;
        let (wanted, unwanted): (Vec<_>, Vec<_>) = self.segments.drain(..count).partition(|each| self.kept.wants(each));
        self.kept.segments.extend(wanted);
        (self.start, self.kept.has_manifest) = (start, true);
        unwanted
            .iter()
            .flat_map(Segment::paths)
            .try_for_each(|path| self.disk.remove_file(&path).during("remove", &path))
    }

    /// Points writes at `file`, the last segment's, which is wholly durable.
    fn activate(&mut self, file: Arc<dyn DiskFile>) {
        self.active.cancel_checkpoints();
        let segment = self.active_segment();
        let position = segment.first().position;
        self.active = ActiveFile::new(self.disk.clone(), file, segment, true);
        self.checkpoint_position = position;
    }

    fn remove_durably(&self, paths: impl IntoIterator<Item = PathBuf>) -> Result<()> {
        for path in paths {
            self.disk.remove_file(&path).during("remove", &path)?;
        }
        self.sync_dir()
    }

    fn sync_dir(&self) -> Result<()> {
        self.active.fatal(self.disk.sync_dir(&self.dir).during("sync", &self.dir))
    }
}
