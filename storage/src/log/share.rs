//! Makes a new log whose kept segments are hard links to this one's files.
//!
//! Committed bytes never change in place, so neither log can harm the other's records. The new one owns only the start
//! of a file that is still being written.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::index_file::IndexFile;
use super::kept::Manifest;
use super::names::SegmentName;
use super::segment::Segment;
use super::{Checkpoint, Log, SyncJob};
use crate::compaction::Progress;
use crate::error::{IoContext, Result, StorageError};
use crate::{Disk, Offset, small_file};

/// Blocking work that needs no access to the log. Purges, resets and compaction must be kept away until it is done.
#[derive(Debug)]
pub struct Share {
    disk: Arc<dyn Disk>,
    sync: SyncJob,
    start: Checkpoint,
    parts: Vec<Part>,
    progress: Progress,
}

#[derive(Debug)]
struct Part {
    paths: [PathBuf; 2],
    size: u64,
    /// `None` where the segment's own index file will do.
    index: Option<IndexFile>,
}

impl Log {
    /// For a log that begins with `start`, and has this one's records from `from` up to there. The last entry of `start`
    /// must be one of this log's, or its start, and committed.
    pub fn share(&mut self, from: Offset, start: Checkpoint) -> Result<Share> {
        let refused =
            || StorageError::refused("share", &self.dir, format!("it does not hold the entry {:?}", start.last));
        if !(self.start.last..=self.last()).contains(&start.last) {
            return Err(refused());
        }
        let next_index = start.last.map_or(0, |last| last.index + 1);
        let whole = |segment: &Segment| Part { paths: segment.paths(), size: segment.end.position, index: None };
        let is_wanted = |segment: &Segment| segment.end.offset > segment.first().offset.max(from);
        let nth = self.segments.iter().rposition(|segment| segment.first().index <= next_index).ok_or_else(refused)?;
        let earlier = self.kept.segments.iter().chain(&self.segments[..nth]);
        let mut parts: Vec<Part> = earlier.filter(|segment| is_wanted(segment)).map(whole).collect();

        let (mut last, file) = (self.segments[nth].clone(), self.file_of(&self.segments[nth])?);
        let mut walker = last.walk(&*file, last.last_mark(|mark| mark.index <= next_index));
        walker.skip_to_entry(next_index)?;
        let end = walker.at;
        if (end.last(), end.offset) != (start.last, start.next_offset) {
            return Err(refused());
        }
        last.cut(end);
        parts.extend(is_wanted(&last).then(|| Part { index: Some(IndexFile::of(&last, None, None)), ..whole(&last) }));
        let progress = self.kept.progress.inherited();
        Ok(Share { disk: self.disk.clone(), sync: self.sync_job(), start, parts, progress })
    }
}

impl Share {
    /// Makes the new log, durably, in `dir` on the same file system. After a failure or a crash `dir` must be deleted.
    pub fn write(self, dir: &Path) -> Result<()> {
        let disk = &*self.disk;
        self.sync.run()?;
        disk.create_dir(dir).during("create", dir)?;
        let mut segments = Vec::new();
        for (serial, Part { paths: [index_path, data_path], size, index }) in (1..).zip(self.parts) {
            let name = SegmentName::shared(serial);
            disk.link(&data_path, &name.data_path(dir)).during("link", &data_path)?;
            match index {
                Some(index) => index.write(disk, &name.index_path(dir))?,
                // An index file is only ever replaced as a whole, and a missing one is rebuilt.
                None => match disk.link(&index_path, &name.index_path(dir)) {
                    Err(error) if error.kind() == ErrorKind::NotFound => {}
                    linked => linked.during("link", &index_path)?,
                },
            }
            segments.push((name, size));
        }
        let (active, header) = Segment::new(dir, 0, &self.start)?;
        small_file::replace(disk, &active.path, &header)?;
        Manifest { next: active.name, segments, progress: self.progress }.stage(disk, dir)?.commit()
    }
}
