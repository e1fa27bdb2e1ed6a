//! Tells whether a read would wait for the disk, so that the caller can do the waiting elsewhere.

use std::io::IoSliceMut;
use std::sync::Arc;

use rustix::io::{Errno, ReadWriteFlags, preadv2};

use super::Log;
use crate::{DiskFile, Offset};

const LOAD_BYTES: u64 = 256 << 10;

/// A stretch of a data file that is not in the page cache.
#[derive(Debug)]
pub struct ColdSpan {
    file: Arc<dyn DiskFile>,
    start: u64,
    end: u64,
}

impl ColdSpan {
    /// Blocks until the span is cached. An error is left for the read itself to meet and report.
    pub fn load(self) {
        for position in (self.start..self.end).step_by(LOAD_BYTES as usize) {
            if self.file.read_vec_at(position, LOAD_BYTES.min(self.end - position) as usize).is_err() {
                return;
            }
        }
    }
}

impl Log {
    /// What [`Log::read`] would touch, if either end of that is not cached. Never waits for the disk, and costs a
    /// reader at the tail nothing.
    pub fn cold_span(&self, from: Offset, max_bytes: usize) -> Option<ColdSpan> {
        let segment = self.segment_at(from)?;
        if segment.recent.front().is_some_and(|mark| mark.offset <= from) {
            return None;
        }
        let start = segment.last_mark(|mark| mark.offset <= from).position;
        let end = segment.first_mark_past(|mark| mark.position <= start + max_bytes as u64).position;
        let file = self.file_of(segment).ok()?;
        let is_cold = |position| {
            preadv2(file.as_fd(), &mut [IoSliceMut::new(&mut [0])], position, ReadWriteFlags::NOWAIT)
                == Err(Errno::AGAIN)
        };
        (is_cold(start) || is_cold(end - 1)).then_some(ColdSpan { file, start, end })
    }
}
