//! Steps through the frames of a data file, reading as little as the caller needs.

use std::path::Path;

use bytes::Bytes;

use super::frame::{self, HEAD_BYTES, Head, Mark};
use crate::error::{IoContext, Result, StorageError};
use crate::{Batch, DiskFile};

/// Enough for the heads of many small frames, and hardly dearer than reading one.
const PEEK_BYTES: usize = 4 << 10;
/// For reading every byte.
pub const SCAN_BYTES: usize = 1 << 20;

/// A file up to `end`, with the piece last read kept at hand.
pub struct Window<'a> {
    file: &'a dyn DiskFile,
    pub path: &'a Path,
    pub end: u64,
    pub read_ahead: usize,
    position: u64,
    bytes: Bytes,
}

impl<'a> Window<'a> {
    pub fn new(file: &'a dyn DiskFile, path: &'a Path, end: u64) -> Self {
        Window { file, path, end, read_ahead: PEEK_BYTES, position: 0, bytes: Bytes::new() }
    }

    pub fn holds(&self, position: u64, len: usize) -> bool {
        position >= self.position && position + len as u64 <= self.position + self.bytes.len() as u64
    }

    /// The `len` bytes at `position`, or as many as there are.
    pub fn get(&mut self, position: u64, len: usize) -> Result<&[u8]> {
        let left = usize::try_from(self.end.saturating_sub(position)).unwrap_or(usize::MAX);
        let len = len.min(left);
        if !self.holds(position, len) {
            let bytes = self.file.read_vec_at(position, len.max(self.read_ahead).min(left));
            (self.position, self.bytes) = (position, bytes.during("read", self.path)?.into());
        }
        Ok(&self.bytes[(position - self.position) as usize..][..len])
    }

    /// [`get`](Self::get), sharing the buffer.
    pub fn share(&mut self, position: u64, len: usize) -> Result<Bytes> {
        let len = self.get(position, len)?.len();
        let start = (position - self.position) as usize;
        Ok(self.bytes.slice(start..start + len))
    }
}

/// A frame whose head fits its place in the file. Its CRC has not been looked at.
#[derive(Clone, Copy)]
pub struct Frame {
    pub head: Head,
    pub before: Mark,
    pub after: Mark,
}

pub struct Walker<'a> {
    pub window: Window<'a>,
    pub at: Mark,
}

impl Walker<'_> {
    /// Steps over the next frame. After an error, `at` is still before it.
    pub fn next(&mut self) -> Result<Option<Frame>> {
        let before = self.at;
        if before.position >= self.window.end && before.batches_due == 0 {
            return Ok(None);
        }
        let head = Head::parse(self.window.get(before.position, HEAD_BYTES)?);
        let head = head.map_err(|cause| self.damaged(before, cause))?;
        let after = before.after(&head).map_err(|cause| self.damaged(before, cause))?;
        if after.position > self.window.end {
            return Err(self.damaged(before, "the file ends inside a frame"));
        }
        self.at = after;
        Ok(Some(Frame { head, before, after }))
    }

    /// Steps to just before the entry `index`, which must lie ahead or here.
    pub fn skip_to_entry(&mut self, index: u64) -> Result<()> {
        while (self.at.index < index || self.at.batches_due > 0) && self.next()?.is_some() {}
        Ok(())
    }

    /// The bytes of `frame`, if its CRC matches.
    pub fn verified(&mut self, frame: &Frame) -> Result<Bytes> {
        let bytes = self.window.share(frame.before.position, frame.head.size)?;
        if frame::crc_matches(&bytes) {
            Ok(bytes)
        } else {
            Err(self.damaged(frame.before, "a checksum does not match"))
        }
    }

    /// The batch that `frame` is, if its CRC matches.
    pub fn batch(&mut self, frame: &Frame) -> Result<Batch> {
        let bytes = self.window.share(frame.before.position, frame.head.size)?;
        Batch::from_stored(bytes).map_err(|cause| self.damaged(frame.before, cause))
    }

    pub fn damaged(&self, at: Mark, cause: impl ToString) -> StorageError {
        StorageError::damaged(self.window.path, at.position, cause)
    }
}
