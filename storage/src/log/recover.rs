//! Opening a log: first a survey that only reads, then, if it found no damage, the repairs.

use std::collections::BTreeSet;
use std::io::{self, IoSlice};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::index_file::IndexFile;
use super::kept::{Kept, Manifest};
use super::names::{self, FileKind, SegmentName};
use super::segment::Segment;
use super::sync::{ActiveFile, sync_from};
use super::walker::{SCAN_BYTES, Walker, Window};
use super::{Checkpoint, Log, Recovered, tail};
use crate::error::{IoContext, Result, StorageError};
use crate::{Disk, DiskFile};

pub fn open(disk: Arc<dyn Disk>, dir: &Path) -> Result<Recovered> {
    let mut survey = Survey::default();
    survey.read(&*disk, dir)?;
    survey.repair(&*disk, dir)?;
    let Survey { mut segments, kept, start, newest, committed, .. } = survey;
    let (checkpoint, checkpoint_position, active) = match (newest, segments.last()) {
        (Some(Newest { file, checkpoint, position }), Some(segment)) => {
            (checkpoint, position, ActiveFile::new(disk.clone(), file, segment, true))
        }
        _ => {
            disk.create_dir(dir).during("create", dir)?;
            let (segment, header) = Segment::new(dir, 0, &start)?;
            let file = disk.create(&segment.path).during("create", &segment.path)?;
            let written = file.write_all_at(&mut [IoSlice::new(&header)], 0).during("write", &segment.path);
            written.inspect_err(|_| _ = disk.remove_file(&segment.path))?;
            let active = ActiveFile::new(disk.clone(), file, &segment, false);
            segments.push(segment);
            (start.clone(), header.len() as u64, active)
        }
    };
    let (dir, veils) = (dir.to_owned(), Arc::default());
    let mut log = Log { disk, dir, veils, segments, kept, active, start, checkpoint_position, committed };
    log.committed = committed.min(log.last().map(|last| last.index));
    Ok(Recovered { committed: log.committed, log, checkpoint })
}

#[derive(Default)]
struct Survey {
    segments: Vec<Segment>,
    kept: Kept,
    start: Checkpoint,
    newest: Option<Newest>,
    committed: Option<u64>,
    /// Files that an interrupted change left behind, and useless index files.
    leftovers: Vec<PathBuf>,
    /// Which of `segments` had to be scanned.
    scanned: Vec<usize>,
    /// And which of the kept ones.
    kept_scanned: Vec<usize>,
    /// What is wrong with the bytes after the last whole entry.
    torn_tail: Option<String>,
}

/// The last segment's file, its newest checkpoint, and where that was taken.
struct Newest {
    file: Arc<dyn DiskFile>,
    checkpoint: Checkpoint,
    position: u64,
}

impl Survey {
    fn read(&mut self, disk: &dyn Disk, dir: &Path) -> Result<()> {
        let (mut data, mut indexed) = self.list(disk, dir)?;
        self.read_kept(disk, dir, &mut data, &mut indexed)?;
        if let Some(lost) = indexed.difference(&data).next() {
            return Err(StorageError::damaged(
                &lost.data_path(dir),
                0,
                "the file is missing, though its index is here",
            ));
        }
        for &name in &data {
            let path = name.data_path(dir);
            let file = disk.open(&path).during("open", &path)?;
            let is_last = data.last() == Some(&name);
            match Segment::read_header(&*file, dir, name) {
                Ok((segment, start)) => {
                    self.check_sequence(&segment)?;
                    self.read_segment(disk, dir, segment, start, file, is_last)?;
                }
                Err(StorageError::Damaged { cause, .. })
                    if is_last && !indexed.contains(&name) && self.is_unborn(name, &*file, &path)? =>
                {
                    tracing::warn!("removing {}, a new segment that a crash left unfinished: {cause}", path.display());
                    self.leftovers.push(path);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Reads the segments that the manifest lists, and leaves only the files of entries in `data` and `indexed`.
    fn read_kept(
        &mut self,
        disk: &dyn Disk,
        dir: &Path,
        data: &mut BTreeSet<SegmentName>,
        indexed: &mut BTreeSet<SegmentName>,
    ) -> Result<()> {
        let generation = data.iter().map(|name| name.generation).max().unwrap_or(0);
        let Some(manifest) = Manifest::read(disk, dir, generation)? else {
            if data.iter().any(|name| name.is_rewritten()) {
                let cause = "the file is missing, though compacted segments are here";
                return Err(StorageError::damaged(&names::manifest_path(dir, generation), 0, cause));
            }
            return Ok(());
        };
        let missing = |name: SegmentName| {
            StorageError::damaged(&name.data_path(dir), 0, "the file is missing, though the manifest names it")
        };
        for &(name, size) in &manifest.segments {
            if !data.remove(&name) {
                return Err(missing(name));
            }
            indexed.remove(&name);
            self.read_kept_segment(disk, dir, name, size)?;
        }
        if !manifest.segments.is_empty() && !data.contains(&manifest.next) {
            return Err(missing(manifest.next));
        }
        let is_left_over = |name: &SegmentName| name.is_rewritten() || *name < manifest.next;
        self.leftovers.extend(indexed.extract_if(.., is_left_over).map(|name| name.index_path(dir)));
        self.leftovers.extend(data.extract_if(.., is_left_over).map(|name| name.data_path(dir)));
        // A log that started over here would lie before `next`, and be taken for a leftover at every start.
        if data.is_empty() && manifest.next != SegmentName::default() {
            return Err(missing(manifest.next));
        }
        (self.kept.progress, self.kept.has_manifest) = (manifest.progress, true);
        Ok(())
    }

    fn read_kept_segment(&mut self, disk: &dyn Disk, dir: &Path, name: SegmentName, size: u64) -> Result<()> {
        let path = name.data_path(dir);
        let file = disk.open(&path).during("open", &path)?;
        let found = file.size().during("read", &path)?;
        // The log that a file is shared with may have gone on writing to it.
        if found < size || (found > size && !name.is_shared()) {
            let cause = format!("the file has {found} bytes, and the manifest says {size}");
            return Err(StorageError::damaged(&path, found.min(size), cause));
        }
        let (mut segment, _) = Segment::read_header(&*file, dir, name)?;
        match IndexFile::read(disk, dir, &segment)?.filter(|index| index.end.position == size) {
            Some(index) => index.load_into(&mut segment),
            None => {
                scan(&mut segment, &*file, size, false)?;
                self.kept_scanned.push(self.kept.segments.len());
            }
        }
        segment.seal();
        self.kept.serials.fetch_max(name.serial, Ordering::Relaxed);
        self.kept.segments.push(segment);
        Ok(())
    }

    /// The data and index files of the current generation, and those that compaction wrote.
    fn list(&mut self, disk: &dyn Disk, dir: &Path) -> Result<(BTreeSet<SegmentName>, BTreeSet<SegmentName>)> {
        let listing = match disk.list(dir) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            listing => listing.during("list", dir)?,
        };
        let files: Vec<_> = listing.iter().filter_map(|file| Some((SegmentName::parse(file)?, file))).collect();
        let lasting = files.iter().filter(|((_, kind), _)| matches!(kind, FileKind::Data | FileKind::Index));
        let generation = lasting.map(|((name, _), _)| name.generation).max().unwrap_or(0);
        let (mut data, mut indexed) = (BTreeSet::new(), BTreeSet::new());
        for ((name, kind), file) in files {
            let is_current = name.generation == generation || name.is_rewritten();
            match kind {
                FileKind::Data if is_current => _ = data.insert(name),
                FileKind::Index if is_current => _ = indexed.insert(name),
                FileKind::Manifest if is_current => {}
                _ => self.leftovers.push(dir.join(file)),
            }
        }
        Ok((data, indexed))
    }

    /// Whether a last segment with a bad header can go with nothing lost: it has no entries, and the log without it
    /// ends where it begins.
    fn is_unborn(&self, name: SegmentName, file: &dyn DiskFile, path: &Path) -> Result<bool> {
        let next_offset = match self.segments.last() {
            Some(previous) if previous.end.index == name.first_index => previous.end.offset,
            None if name == SegmentName::default() => 0,
            _ => return Ok(false),
        };
        let mut window = Window::new(file, path, file.size().during("read", path)?);
        Ok(tail::find_intact_frame(&mut window, 0, next_offset)?.is_none())
    }

    fn check_sequence(&self, segment: &Segment) -> Result<()> {
        let first = segment.first();
        let cause = match self.segments.last().map(|previous| previous.end) {
            _ if first.index != segment.name.first_index => {
                format!("its header says that it begins with entry {}, unlike its name", first.index)
            }
            Some(end) if (end.last(), end.offset) != (first.last(), first.offset) => format!(
                "it begins at entry {} and offset {}, but the segment before it ends at entry {} and offset {}: \
                 a segment is missing or cut short",
                first.index, first.offset, end.index, end.offset
            ),
            _ => return Ok(()),
        };
        Err(StorageError::damaged(&segment.path, 0, cause))
    }

    fn read_segment(
        &mut self,
        disk: &dyn Disk,
        dir: &Path,
        mut segment: Segment,
        start: Checkpoint,
        file: Arc<dyn DiskFile>,
        is_last: bool,
    ) -> Result<()> {
        if self.segments.is_empty() {
            self.start = start.clone();
        }
        let mut newest = Newest { file, checkpoint: start, position: segment.end.position };
        if let Some(index) = IndexFile::read(disk, dir, &segment)? {
            if let Some(checkpoint) = index.checkpoint() {
                (newest.checkpoint, newest.position) = (checkpoint, index.end.position);
            }
            self.committed = self.committed.max(index.committed);
            index.load_into(&mut segment);
        } else {
            self.leftovers.push(segment.name.index_path(dir));
        }

        let size = newest.file.size().during("read", &segment.path)?;
        if size < segment.end.position {
            let cause = format!("the file ends here, but {} bytes of it had been synced", segment.end.position);
            return Err(StorageError::damaged(&segment.path, size, cause));
        }
        if size > segment.end.position {
            self.torn_tail = scan(&mut segment, &*newest.file, size, is_last)?;
            self.scanned.push(self.segments.len());
        }
        if !is_last {
            segment.seal();
        }
        self.segments.push(segment);
        self.newest = Some(newest);
        Ok(())
    }

    fn repair(&self, disk: &dyn Disk, dir: &Path) -> Result<()> {
        if self.segments.is_empty() && self.leftovers.is_empty() {
            return Ok(());
        }
        // A killed process leaves changes that are visible but not durable, and from here on they are relied on.
        disk.sync_dir(dir).during("sync", dir)?;
        if !self.leftovers.is_empty() {
            for path in &self.leftovers {
                disk.remove_file(path).during("remove", path)?;
            }
            disk.sync_dir(dir).during("sync", dir)?;
        }
        let (Some(Newest { file, position, .. }), Some((active, sealed))) = (&self.newest, self.segments.split_last())
        else {
            return Ok(());
        };
        if let Some(cause) = &self.torn_tail {
            let (path, end) = (&active.path, active.end.position);
            let torn = file.size().during("read", path)? - end;
            tracing::warn!("trimming {torn} bytes of an unfinished write from {}: {cause}", path.display());
            file.set_size(end).during("truncate", path)?;
        }
        // Only an index file proves that anything was synced, the header included.
        let synced = if *position > active.first().position { *position } else { 0 };
        sync_from(&**file, synced).during("sync", &active.path)?;
        let kept = self.kept_scanned.iter().map(|&nth| &self.kept.segments[nth]);
        for segment in self.scanned.iter().filter_map(|&nth| sealed.get(nth)).chain(kept) {
            // The log works without it, so a full disk must not keep it from opening.
            if let Err(error) = IndexFile::of(segment, None, None).write(disk, &segment.name.index_path(dir)) {
                tracing::warn!("a rebuilt index was not saved: {error}");
            }
        }
        Ok(())
    }
}

/// Extends `segment` over the whole entries up to `size`. If a torn tail is left, returns what is wrong with it.
fn scan(segment: &mut Segment, file: &dyn DiskFile, size: u64, may_be_torn: bool) -> Result<Option<String>> {
    let path = segment.path.clone();
    let mut walker = Walker { window: Window::new(file, &path, size), at: segment.end };
    walker.window.read_ahead = SCAN_BYTES;
    let mut first_timestamp = None;
    loop {
        let at = walker.at;
        let verified =
            walker.next().and_then(|next| next.map(|frame| walker.verified(&frame).and(Ok(frame))).transpose());
        match verified {
            Ok(None) => return Ok(None),
            Ok(Some(frame)) => {
                first_timestamp = first_timestamp.or(frame.head.max_timestamp().filter(|&ms| ms >= 0));
                if frame.after.batches_due == 0 {
                    segment.extend(frame.after, first_timestamp);
                }
            }
            Err(StorageError::Damaged { cause, .. }) if may_be_torn => {
                return match tail::sign_of_damage(&mut walker.window, at)? {
                    Some(sign) => Err(walker.damaged(at, format!("{cause}, and no crash explains it: {sign}"))),
                    None => Ok(Some(cause)),
                };
            }
            Err(error) => return Err(error),
        }
    }
}
