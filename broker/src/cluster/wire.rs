//! Frames between nodes: `size | call id | message size | message | (batch size | batch)*`, sizes as big-endian u32.

use std::io::{self, IoSlice};

use anabranch_storage::batch::Batch;
use bytes::{Buf, BufMut, Bytes};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio_rustls::TlsStream;

use crate::net::frames::FrameReader;
use crate::net::stream::Reader;

/// The largest frame is a table's snapshot.
pub const MAX_FRAME_BYTES: usize = 1024 * 1024 * 1024;
pub const MAX_HELLO_BYTES: usize = 1024;
/// Sent as the call id of the answer to a hello, where the first release sends 0 and reads nothing. It rises when
/// requests are added, which make an older node drop the connection.
pub const REVISION: u64 = 1;
const HEAD_BYTES: usize = 4 + 8 + 4;
const FRAMES_PER_WRITE: usize = 128;

/// A connection between two nodes.
pub struct Link {
    pub reader: FrameReader<Reader>,
    pub writer: Box<dyn AsyncWrite + Send + Unpin>,
}

impl Link {
    pub fn plain(socket: TcpStream) -> Self {
        let (reader, writer) = socket.into_split();
        Self { reader: FrameReader::new(Box::new(reader)), writer: Box::new(writer) }
    }

    pub fn secured(stream: TlsStream<TcpStream>) -> Self {
        let (reader, writer) = tokio::io::split(stream);
        Self { reader: FrameReader::new(Box::new(reader)), writer: Box::new(writer) }
    }
}

pub struct Frame {
    pieces: Vec<Bytes>,
    /// Its share of the connection's buffer, given back once it is written.
    pub room: Option<OwnedSemaphorePermit>,
}

impl Frame {
    pub fn new(call: u64, message: &impl Serialize, batches: &[Batch]) -> Self {
        let mut head = Vec::with_capacity(128);
        head.resize(HEAD_BYTES, 0);
        let mut head = postcard::to_extend(message, head).expect("our own types always encode");
        let message_bytes = head.len() - HEAD_BYTES;
        let size = head.len() - 4 + batches.iter().map(|batch| 4 + batch.bytes().len()).sum::<usize>();
        let mut fields = &mut head[..HEAD_BYTES];
        fields.put_u32(size as u32);
        fields.put_u64(call);
        fields.put_u32(message_bytes as u32);
        let sizes_at = head.len();
        batches.iter().for_each(|batch| head.put_u32(batch.bytes().len() as u32));
        let mut sizes = Bytes::from(head);
        let mut pieces = vec![sizes.split_to(sizes_at)];
        pieces.extend(batches.iter().flat_map(|batch| [sizes.split_to(4), batch.bytes().clone()]));
        Self { pieces, room: None }
    }
}

/// Reads a frame that comes without its leading size.
pub fn parse<T: DeserializeOwned>(mut frame: Bytes) -> io::Result<(u64, T, Vec<Batch>)> {
    fn sized(frame: &mut Bytes) -> io::Result<Bytes> {
        let size = frame.try_get_u32()? as usize;
        (size <= frame.len())
            .then(|| frame.split_to(size))
            .ok_or_else(|| io::Error::other("a peer's frame is cut short"))
    }
    let call = frame.try_get_u64()?;
    let message = postcard::from_bytes(&sized(&mut frame)?).map_err(io::Error::other)?;
    let mut batches = Vec::new();
    while !frame.is_empty() {
        batches.push(Batch::from_stored(sized(&mut frame)?).map_err(io::Error::other)?);
    }
    Ok((call, message, batches))
}

pub async fn write(socket: &mut (impl AsyncWrite + Unpin), frames: &[Frame]) -> io::Result<()> {
    let mut slices: Vec<IoSlice<'_>> =
        frames.iter().flat_map(|frame| &frame.pieces).map(|piece| IoSlice::new(piece)).collect();
    let mut unwritten = slices.as_mut_slice();
    while !unwritten.is_empty() {
        match socket.write_vectored(unwritten).await? {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            written => IoSlice::advance_slices(&mut unwritten, written),
        }
    }
    // TLS may hold the last bytes back.
    socket.flush().await
}

/// Writes what is queued, many frames at a time, until the queue closes.
pub async fn write_queued(
    mut socket: impl AsyncWrite + Unpin,
    mut queue: mpsc::UnboundedReceiver<Frame>,
) -> io::Result<()> {
    let mut frames = Vec::new();
    while queue.recv_many(&mut frames, FRAMES_PER_WRITE).await > 0 {
        write(&mut socket, &frames).await?;
        frames.clear();
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use anabranch_storage::batch::{Codec, build};

    use super::*;
    use crate::cluster::catalog::LogId;
    use crate::cluster::messages::PeerRequest;

    #[test]
    fn frames_round_trip_and_damaged_ones_never_panic() {
        let batches = [build(Codec::None, &[(None, b"one", 1)]), build(Codec::Lz4, &[(Some(b"key"), b"two", 2)])];
        let frame = Frame::new(7, &PeerRequest::Nudge(LogId::METADATA), &batches).pieces.concat();
        assert_eq!(u32::from_be_bytes(frame[..4].try_into().unwrap()) as usize, frame.len() - 4);

        let (call, message, read) = parse::<PeerRequest>(frame[4..].to_vec().into()).unwrap();
        assert!(call == 7 && matches!(message, PeerRequest::Nudge(LogId::METADATA)));
        assert!(read.iter().map(Batch::bytes).eq(batches.iter().map(Batch::bytes)));

        let mut random = fastrand::Rng::with_seed(1);
        let refused = (0..5000).filter(|_| {
            let mut damaged = frame[4..random.usize(5..=frame.len())].to_vec();
            let at = random.usize(..damaged.len());
            damaged[at] = random.u8(..);
            parse::<PeerRequest>(damaged.into()).is_err()
        });
        assert!(refused.count() > 4000);
    }
}
