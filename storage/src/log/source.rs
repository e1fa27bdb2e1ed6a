//! Reading a segment's batches in bulk, with their checksums checked, while the log is not locked.

use std::collections::VecDeque;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use super::frame::Mark;
use super::walker::{SCAN_BYTES, Walker, Window};
use super::{Log, SegmentInfo, Veil};
use crate::error::{IoContext, Result, StorageError};
use crate::{Batch, Disk, DiskFile, Offset};

/// A segment from some offset to what was its end.
#[derive(Clone, Debug)]
pub struct Source {
    pub info: SegmentInfo,
    pub(crate) is_rewritten: bool,
    disk: Arc<dyn Disk>,
    path: PathBuf,
    veils: Arc<[Veil]>,
    from: Offset,
    at: Mark,
}

impl Log {
    /// The segments that overlap `offsets`, the first of them from the batch that holds their start.
    pub fn sources(&self, offsets: Range<Offset>) -> impl Iterator<Item = Source> {
        let from = offsets.start;
        self.overlapping(&offsets).map(move |segment| Source {
            info: segment.info(),
            is_rewritten: segment.name.is_rewritten(),
            disk: self.disk.clone(),
            path: segment.path.clone(),
            veils: self.veils.clone(),
            from,
            at: segment.last_mark(|mark| mark.offset <= from),
        })
    }
}

impl Source {
    /// Once this has succeeded, the segment may be deleted or replaced without harm. The batches end at the first error.
    pub fn batches(&self) -> Result<impl Iterator<Item = Result<Batch>> + Send + use<>> {
        let file = self.disk.open(&self.path).during("open", &self.path)?;
        let (mut source, mut read) = (self.clone(), VecDeque::new());
        Ok(std::iter::from_fn(move || {
            while read.is_empty() && source.at.position < source.info.bytes {
                if let Err(error) = source.read_more(&*file, &mut read) {
                    source.at.position = source.info.bytes;
                    read.clear();
                    return Some(Err(error));
                }
            }
            read.pop_front().map(Ok)
        }))
    }

    fn read_more(&mut self, file: &dyn DiskFile, batches: &mut VecDeque<Batch>) -> Result<()> {
        let mut walker = Walker { window: Window::new(file, &self.path, self.info.bytes), at: self.at };
        let until = self.at.position + SCAN_BYTES as u64;
        while walker.at.position < until {
            walker.window.read_ahead = (until - walker.at.position) as usize;
            match walker.next()? {
                Some(frame) if !frame.head.is_batch() => drop(walker.verified(&frame)?),
                Some(frame) if frame.after.offset > self.from => batches.push_back(walker.batch(&frame)?),
                Some(_) => {}
                None => break,
            }
        }
        self.at = walker.at;
        Ok(())
    }

    /// One of its batches, without the records that the log's veils hide.
    pub fn shown(&self, batch: &Batch) -> Result<Batch> {
        Veil::apply(&self.veils, batch).map_err(|cause| self.unreadable(batch, cause))
    }

    /// For a batch whose checksum matches and whose records do not parse.
    pub fn unreadable(&self, batch: &Batch, cause: impl std::fmt::Display) -> StorageError {
        let cause = format!("the batch at offset {}, after this byte: {cause}", batch.offsets().start);
        StorageError::damaged(&self.path, self.at.position, cause)
    }
}
