//! Writes segments of batches that already have their offsets and epochs: compaction's output, or a copy of a peer's.

use std::io::IoSlice;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::frame::{self, Head};
use super::index_file::IndexFile;
use super::names::SegmentName;
use super::segment::Segment;
use super::{Checkpoint, EntryId, SegmentInfo};
use crate::error::{IoContext, Result, StorageError};
use crate::{Batch, Disk, DiskFile};

const WRITE_BYTES: usize = 1 << 20;
/// One sync of a whole large file would hold up the syncs of the writers.
const SYNC_BYTES: u64 = 16 << 20;

/// A segment that is not yet part of its log. Dropping it deletes its files.
#[derive(Debug)]
pub struct Rewritten {
    disk: Arc<dyn Disk>,
    /// `None` once the log has taken it.
    segment: Option<Segment>,
}

impl Rewritten {
    pub(super) fn segment(&self) -> Option<&Segment> {
        self.segment.as_ref()
    }

    pub(super) fn into_segment(mut self) -> Segment {
        self.segment.take().expect("a segment is taken once")
    }
}

impl Drop for Rewritten {
    fn drop(&mut self) {
        // What cannot be removed now is at the next start.
        self.segment.iter().flat_map(Segment::paths).for_each(|path| _ = self.disk.remove_file(&path));
    }
}

/// Writes one segment after another. After an error it is of no more use.
pub struct Rewriter {
    disk: Arc<dyn Disk>,
    dir: PathBuf,
    serials: Arc<AtomicU64>,
    open: Option<(Arc<dyn DiskFile>, Rewritten)>,
    unwritten: Vec<u8>,
}

impl Rewriter {
    pub(super) fn new(disk: Arc<dyn Disk>, dir: PathBuf, serials: Arc<AtomicU64>) -> Self {
        Self { disk, dir, serials, open: None, unwritten: Vec::new() }
    }

    /// The segment under way, if a batch has been pushed since the last was finished.
    pub fn so_far(&self) -> Option<SegmentInfo> {
        self.open.as_ref()?.1.segment.as_ref().map(Segment::info)
    }

    /// Adds a batch that was read from a log, and comes after the last one pushed.
    pub fn push(&mut self, batch: &Batch) -> Result<()> {
        let (offset, term) = (batch.offsets().start, batch.leader_epoch().max(0) as u64);
        if self.open.is_none() {
            let name = SegmentName { serial: self.serials.fetch_add(1, Ordering::Relaxed) + 1, ..Default::default() };
            let start =
                Checkpoint { last: Some(EntryId { term, index: 0 }), next_offset: offset, ..Default::default() };
            let (segment, header) = Segment::named(&self.dir, name, &start)?;
            let file = self.disk.create(&segment.path).during("create", &segment.path)?;
            self.open = Some((file, Rewritten { disk: self.disk.clone(), segment: Some(segment) }));
            self.unwritten = header;
        }
        let Some((_, Rewritten { segment: Some(segment), .. })) = &mut self.open else { return Ok(()) };
        let mut end = segment.end;
        let gap = ((end.offset, end.term) != (offset, term)).then(|| frame::gap(end, offset, term));
        for frame in gap.as_deref().into_iter().chain([&batch.bytes()[..]]) {
            let after = Head::parse(frame).and_then(|head| end.after(&head));
            end = after.map_err(|cause| StorageError::refused("write", &segment.path, cause.into()))?;
            self.unwritten.extend_from_slice(frame);
        }
        segment.extend(end, Some(batch.max_timestamp()).filter(|ms| *ms >= 0));
        if self.unwritten.len() >= WRITE_BYTES { self.write() } else { Ok(()) }
    }

    fn write(&mut self) -> Result<()> {
        let Some((file, Rewritten { segment: Some(segment), .. })) = &self.open else { return Ok(()) };
        let position = segment.end.position - self.unwritten.len() as u64;
        file.write_all_at(&mut [IoSlice::new(&self.unwritten)], position).during("write", &segment.path)?;
        self.unwritten.clear();
        if position / SYNC_BYTES < segment.end.position / SYNC_BYTES {
            file.sync().during("sync", &segment.path)?;
        }
        Ok(())
    }

    /// Makes the segment under way durable, with its index.
    pub fn finish(&mut self) -> Result<Option<Rewritten>> {
        self.write()?;
        if let Some((file, Rewritten { segment: Some(segment), .. })) = &mut self.open {
            file.sync().during("sync", &segment.path)?;
            segment.seal();
            IndexFile::of(segment, None, None).write(&*self.disk, &segment.name.index_path(&self.dir))?;
        }
        Ok(self.open.take().map(|(_, rewritten)| rewritten))
    }
}
