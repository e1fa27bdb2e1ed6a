//! Reads size-prefixed frames. Memory follows the bytes that arrive, not the size that a frame claims.

use std::io;

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::arenas::{ARENA_BYTES, ARENAS};
use super::bad_request;

/// Room beyond the present frame, so that small frames come several to a read and an idle connection stays small.
const READ_AHEAD: usize = 4096;
/// An idle connection keeps no buffer larger than this.
const KEPT_BYTES: usize = 2 * READ_AHEAD;
/// From this size on, a frame goes into an arena if one has room.
const LARGE_BYTES: usize = 128 * 1024;
/// Outside the arenas, a frame up to this size gets its whole buffer at once. A larger one earns it by doubling.
const TRUSTED_BYTES: usize = 2 * 1024 * 1024;

pub struct FrameReader<R> {
    socket: R,
    buffer: BytesMut,
}

impl<R: AsyncRead + Unpin> FrameReader<R> {
    pub fn new(socket: R) -> Self {
        Self { socket, buffer: BytesMut::new() }
    }

    pub fn buffered_bytes(&self) -> usize {
        self.buffer.len()
    }

    /// The size that the next frame claims, or `None` if the stream ends between frames. Safe to cancel.
    pub async fn next_size(&mut self, max_bytes: usize, limit_name: &str) -> io::Result<Option<usize>> {
        loop {
            if let Some(size) = self.buffer.first_chunk() {
                let claimed = i32::from_be_bytes(*size);
                let too_large =
                    || bad_request(format!("a frame claims {claimed} bytes, and {limit_name} is {max_bytes}"));
                return usize::try_from(claimed).ok().filter(|size| *size <= max_bytes).map(Some).ok_or_else(too_large);
            }
            if self.buffer.capacity() - self.buffer.len() < 64 {
                self.move_to(BytesMut::with_capacity(self.buffer.len() + READ_AHEAD));
            }
            if self.socket.read_buf(&mut self.buffer).await? == 0 {
                return if self.buffer.is_empty() { Ok(None) } else { Err(io::ErrorKind::UnexpectedEof.into()) };
            }
        }
    }

    /// The next frame without its size, or `None` if the stream ends between frames. Safe to cancel.
    ///
    /// A caller that `will_free` its earlier frames soon is kept waiting, for ever, rather than given more memory. It
    /// calls again once it has dropped one.
    pub async fn next(&mut self, max_bytes: usize, will_free: bool) -> io::Result<Option<Bytes>> {
        let Some(size) = self.next_size(max_bytes, "the limit").await? else { return Ok(None) };
        while let missing @ 1.. = (4 + size).saturating_sub(self.buffer.len()) {
            if self.buffer.capacity() - self.buffer.len() < missing.min(TRUSTED_BYTES / 2) {
                let fits_arena = (LARGE_BYTES..=ARENA_BYTES - 4).contains(&size);
                let larger = match fits_arena.then(|| ARENAS.take(4 + size, !will_free)) {
                    Some(Some(buffer)) => buffer,
                    Some(None) if will_free => std::future::pending().await,
                    _ => BytesMut::with_capacity(
                        self.buffer.len() + missing.min(TRUSTED_BYTES.max(self.buffer.len())) + READ_AHEAD,
                    ),
                };
                self.move_to(larger);
            }
            if self.socket.read_buf(&mut self.buffer).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        self.buffer.advance(4);
        let frame = self.buffer.split_to(size).freeze();
        if size >= KEPT_BYTES {
            // Or this connection would keep the frame's memory in use.
            self.buffer = BytesMut::from(&self.buffer[..]);
        }
        Ok(Some(frame))
    }

    fn move_to(&mut self, mut buffer: BytesMut) {
        buffer.extend_from_slice(&self.buffer);
        self.buffer = buffer;
    }

    /// Reads until the stream ends.
    pub async fn discard_rest(&mut self) -> io::Result<u64> {
        tokio::io::copy(&mut self.socket, &mut tokio::io::sink()).await
    }

    /// As [`Self::next`], where the stream is not meant to end.
    pub async fn expect(&mut self, max_bytes: usize) -> io::Result<Bytes> {
        self.next(max_bytes, false)
            .await?
            .ok_or_else(|| io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed"))
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;

    use super::*;

    #[tokio::test]
    async fn frames_come_out_whole_however_they_arrive() {
        let mut random = fastrand::Rng::with_seed(1);
        let sizes = [0, 1, 4091, 4092, 4093, 70_000, 3, 5_000_000, 17];
        let frames: Vec<Vec<u8>> = sizes.iter().map(|size| vec![random.u8(..); *size]).collect();
        let stream: Vec<u8> =
            frames.iter().flat_map(|frame| [&(frame.len() as u32).to_be_bytes(), &frame[..]].concat()).collect();
        let (mut near, far) = tokio::io::duplex(1021);
        tokio::spawn(async move { near.write_all(&stream).await });
        let mut reader = FrameReader::new(far);
        for frame in frames {
            assert!(reader.expect(5_000_000).await.unwrap() == frame);
        }
        assert_eq!(reader.next(1, false).await.unwrap(), None);
    }

    #[tokio::test]
    async fn a_claimed_size_is_neither_trusted_nor_allocated() {
        let mut reader = FrameReader::new([0xff; 4].as_slice());
        assert_eq!(reader.next(100, false).await.unwrap_err().kind(), io::ErrorKind::InvalidData);
        let mut reader = FrameReader::new([0x7f, 0, 0, 0, 1].as_slice());
        assert_eq!(reader.next(usize::MAX, false).await.unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
        assert!(reader.buffer.capacity() < 2 * TRUSTED_BYTES);
    }
}
