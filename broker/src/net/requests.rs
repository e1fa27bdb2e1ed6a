//! Reads a client's requests, each only once it has its share of the node's memory.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::frames::FrameReader;
use super::guard;
use super::pool::{Lease, Pool};
use super::stream::Reader;

/// What an array element takes when it has been decoded, and its answer with it.
const ELEMENT_BYTES: usize = 256;
/// Fewer elements than this are not worth counting.
const MANY_ELEMENTS: usize = 256;

pub struct Request {
    pub frame: Bytes,
    pub lease: Lease,
}

pub enum Progress {
    /// Memory has been set aside for a request that has not arrived whole.
    Begun,
    Read(Request),
    Ended,
}

pub struct RequestReader {
    pub frames: FrameReader<Reader>,
    pool: Arc<Pool>,
    max_bytes: usize,
    /// For the request being read.
    lease: Option<Lease>,
    /// One that has been read, and waits for this much memory to be decoded in.
    heavy: Option<(Bytes, usize)>,
}

impl RequestReader {
    pub fn new(reader: Reader, pool: Arc<Pool>, max_bytes: usize) -> Self {
        Self { frames: FrameReader::new(reader), pool, max_bytes, lease: None, heavy: None }
    }

    /// How much has arrived of a request for which memory has been set aside.
    pub fn unfinished_bytes(&self) -> Option<usize> {
        self.lease.as_ref().map(|_| self.frames.buffered_bytes())
    }

    /// Safe to cancel. For `will_free`, see [`FrameReader::next`].
    pub async fn advance(&mut self, will_free: bool) -> io::Result<Progress> {
        if self.lease.is_none() {
            let Some(size) = self.frames.next_size(self.max_bytes, "socket.request.max.bytes").await? else {
                return Ok(Progress::Ended);
            };
            self.lease = Some(self.pool.take(size).await);
            if self.frames.buffered_bytes() < 4 + size || size >= MANY_ELEMENTS * 16 {
                return Ok(Progress::Begun);
            }
        }
        if self.heavy.is_none() {
            let Some(frame) = self.frames.next(self.max_bytes, will_free).await? else { return Ok(Progress::Ended) };
            let elements = if frame.len() < MANY_ELEMENTS { 0 } else { guard::count_elements(&frame) };
            if let Some(lease) = self.lease.take_if(|_| elements < MANY_ELEMENTS) {
                return Ok(Progress::Read(Request { frame, lease }));
            }
            let bytes = frame.len() + elements * ELEMENT_BYTES;
            self.heavy = Some((frame, bytes));
        }
        let lease = self.pool.take(self.heavy.as_ref().map_or(0, |(_, bytes)| *bytes)).await;
        self.lease = None;
        Ok(self.heavy.take().map_or(Progress::Ended, |(frame, _)| Progress::Read(Request { frame, lease })))
    }
}
