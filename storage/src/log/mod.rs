//! The segment files of one partition, which are also its Raft log.
//!
//! The log is the truth; index files only spare it a scan. This file has the types and the appending side.

mod cold;
mod frame;
mod index_file;
mod kept;
mod names;
mod read;
mod recover;
mod reshape;
pub mod retention;
mod rewriter;
mod segment;
mod share;
mod source;
mod sync;
mod tail;
mod time;
mod veil;
mod walker;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use cold::ColdSpan;
pub use kept::SharedLog;
pub use read::Slice;
pub use rewriter::{Rewriter, Rewritten};
pub use share::Share;
pub use source::Source;
pub use sync::SyncJob;
pub use time::TimedOffset;
pub use veil::Veil;

use crate::error::{IoContext, Result, StorageError};
use crate::{Batch, Disk, DiskFile, Offset};
use frame::Encoded;
use index_file::IndexFile;
use kept::Kept;
use segment::Segment;
use sync::ActiveFile;

/// Names a Raft entry. The first index of a new log is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct EntryId {
    pub term: u64,
    pub index: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub id: EntryId,
    /// The owner's own bytes. They take no offset, and Kafka clients never see them.
    pub note: Bytes,
    pub batches: Vec<Batch>,
}

/// The owner's state after entry `last`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub last: Option<EntryId>,
    pub next_offset: Offset,
    pub state: Bytes,
}

#[derive(Debug)]
pub struct Recovered {
    pub log: Log,
    /// The newest one. The entries after it bring the owner's state up to date.
    pub checkpoint: Checkpoint,
    /// The highest index that was saved as committed.
    pub committed: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SegmentInfo {
    /// The last entry before the segment.
    pub start: Option<EntryId>,
    pub base_offset: Offset,
    pub next_offset: Offset,
    pub bytes: u64,
    /// The time of the last write if no record has a timestamp; `None` if there are no records.
    pub max_timestamp: Option<i64>,
    /// The max timestamp of the first batch that has one.
    pub first_timestamp: Option<i64>,
}

#[derive(Debug)]
pub struct Log {
    disk: Arc<dyn Disk>,
    dir: PathBuf,
    /// Oldest first, never empty. The last is the active one.
    segments: Vec<Segment>,
    /// The records from before the first entry.
    kept: Kept,
    veils: Arc<[Veil]>,
    active: Arc<ActiveFile>,
    start: Checkpoint,
    /// Where in the active segment the newest checkpoint was taken.
    checkpoint_position: u64,
    committed: Option<u64>,
}

impl Log {
    /// Opens the log in `dir`, making both if need be. A torn tail is trimmed; any other damage is an error, and then
    /// no file is changed. All entries found are durable on return.
    pub fn open(disk: Arc<dyn Disk>, dir: &Path) -> Result<Recovered> {
        recover::open(disk, dir)
    }

    /// The state before the first entry that is still here.
    pub fn start(&self) -> &Checkpoint {
        &self.start
    }

    /// The state before the first entry of the nth of [`segments`](Self::segments).
    pub fn start_of(&self, segment: usize) -> Result<Checkpoint> {
        let missing = || StorageError::refused("read", &self.dir, format!("there is no segment number {segment}"));
        let segment = self.segments.get(segment).ok_or_else(missing)?;
        Ok(Segment::read_header(&*self.file_of(segment)?, &self.dir, segment.name)?.1)
    }

    /// The newest one saved. The entries after it bring the owner's state up to date.
    pub fn checkpoint(&self) -> Result<Checkpoint> {
        let saved = IndexFile::read(&*self.disk, &self.dir, self.active_segment())?;
        saved.and_then(|saved| saved.checkpoint()).map_or_else(|| self.start_of(self.segments.len() - 1), Ok)
    }

    /// Whether a failure has left it unknown what the disk holds, so that the log must be opened again to be written.
    pub fn has_stopped(&self) -> bool {
        self.active.ensure_sound().is_err()
    }

    /// The last entry, which may be that of [`start`](Self::start).
    pub fn last(&self) -> Option<EntryId> {
        self.active_segment().end.last()
    }

    pub fn next_offset(&self) -> Offset {
        self.active_segment().end.offset
    }

    /// The bytes in all data files.
    pub fn size(&self) -> u64 {
        self.all_segments().map(|segment| segment.end.position).sum()
    }

    /// The size of the active segment's data file.
    pub fn active_bytes(&self) -> u64 {
        self.active_segment().end.position
    }

    /// How much [`open`](Self::open) would have to scan once the checkpoint jobs handed out have run.
    pub fn bytes_since_checkpoint(&self) -> u64 {
        self.active_bytes() - self.checkpoint_position
    }

    /// Those that hold entries, oldest first. The last is the active one.
    pub fn segments(&self) -> Vec<SegmentInfo> {
        self.segments.iter().map(Segment::info).collect()
    }

    /// Writes `entries`, which must follow on from [`last`](Self::last), without syncing. Their batches get
    /// consecutive offsets and the entry's term as leader epoch. A failure leaves the log as it was.
    pub fn append(&mut self, entries: &[Entry]) -> Result<()> {
        self.active.ensure_sound()?;
        let end = self.active_segment().end;
        let encoded =
            Encoded::new(end, entries).map_err(|cause| StorageError::refused("append to", &self.active.path, cause))?;
        self.active.append(&mut encoded.parts(), end.position)?;
        let segment = self.active_segment_mut();
        for (after, first_timestamp) in encoded.entry_ends() {
            segment.extend(after, first_timestamp);
        }
        if segment.end.max_timestamp < 0 {
            segment.modified = SystemTime::now();
        }
        Ok(())
    }

    /// A job that makes everything appended so far durable.
    pub fn sync_job(&mut self) -> SyncJob {
        SyncJob::new(&self.active, None)
    }

    /// A job that syncs, then saves `state` as the checkpoint after [`last`](Self::last), so that
    /// [`open`](Self::open) scans only what comes later.
    pub fn checkpoint_job(&mut self, state: Bytes, committed: Option<u64>) -> SyncJob {
        self.checkpoint_position = self.active_bytes();
        self.committed = self.committed.max(committed);
        let segment = self.active_segment();
        let index = IndexFile::of(segment, Some(state), self.committed);
        SyncJob::new(&self.active, Some((segment.name.index_path(&self.dir), index)))
    }

    fn all_segments(&self) -> impl DoubleEndedIterator<Item = &Segment> {
        self.kept.segments.iter().chain(&self.segments)
    }

    /// The segment with the batch that holds `offset` or, if compaction has removed that, with the next batch.
    fn segment_at(&self, offset: Offset) -> Option<&Segment> {
        let ends_before = |segment: &Segment| segment.end.offset <= offset;
        if offset < self.start.next_offset {
            return self.kept.segments.get(self.kept.segments.partition_point(ends_before));
        }
        self.segments.get(self.segments.partition_point(ends_before))
    }

    fn active_segment(&self) -> &Segment {
        self.segments.last().expect("a log has a segment")
    }

    fn active_segment_mut(&mut self) -> &mut Segment {
        self.segments.last_mut().expect("a log has a segment")
    }

    fn file_of(&self, segment: &Segment) -> Result<Arc<dyn DiskFile>> {
        if segment.name == self.active_segment().name {
            return Ok(self.active.file.clone());
        }
        self.disk.open(&segment.path).during("open", &segment.path)
    }
}
