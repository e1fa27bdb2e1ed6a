//! A reply on its way out: encoded bytes, with stretches of segment files spliced in for `sendfile`.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};

use anabranch_storage::{DiskFile, Slice};
use bytes::{BufMut, BytesMut};
use rustix::net::SendFlags;
use tokio::io::{AsyncWriteExt, Interest};
use tokio::net::TcpStream;

use super::stream::Writer;

/// Below this, copying records costs less than another system call.
const SPLICE_FROM_BYTES: usize = 16 * 1024;
/// After checking or sending this many bytes of records for one client, others get the thread.
pub const YIELD_BYTES: usize = 256 * 1024;
/// TLS cannot send from a file, so it is read in pieces of this size.
const TLS_CHUNK_BYTES: usize = 64 * 1024;

pub struct Response {
    /// Begins with room for the size.
    pub bytes: BytesMut,
    /// Records, each with the position in `bytes` at which it belongs.
    spliced: Vec<(usize, Slice)>,
}

impl Response {
    pub fn new(correlation_id: i32, flexible_header: bool) -> Self {
        let mut bytes = BytesMut::with_capacity(256);
        bytes.put_i32(0);
        bytes.put_i32(correlation_id);
        if flexible_header {
            bytes.put_u8(0);
        }
        Self { bytes, spliced: Vec::new() }
    }

    pub fn put_records(&mut self, records: Slice) {
        match records {
            Slice::Empty => {}
            Slice::Memory(bytes) if bytes.len() < SPLICE_FROM_BYTES => self.bytes.put_slice(&bytes),
            records => self.spliced.push((self.bytes.len(), records)),
        }
    }

    pub fn size(&self) -> usize {
        self.bytes.len() + self.spliced.iter().map(|(_, records)| records.len()).sum::<usize>()
    }

    /// What it takes of the heap while it is being sent. Records in files take none.
    pub fn memory_bytes(&self, writer: &Writer) -> usize {
        let in_memory = self.spliced.iter().filter(|(_, records)| matches!(records, Slice::Memory(_)));
        let buffers = if matches!(writer, Writer::Tls(_)) { self.size().min(2 * TLS_CHUNK_BYTES) } else { 0 };
        self.bytes.capacity() + in_memory.map(|(_, records)| records.len()).sum::<usize>() + buffers
    }

    /// Counts the bytes in `sent` as they go.
    pub async fn send(mut self, writer: &mut Writer, sent: &AtomicUsize) -> io::Result<()> {
        let size = i32::try_from(self.size() - 4).map_err(io::Error::other)?;
        self.bytes[..4].copy_from_slice(&size.to_be_bytes());
        let (mut sender, mut done) = (Sender { writer, sent }, 0);
        for (at, records) in &self.spliced {
            sender.bytes(&self.bytes[done..*at], SendFlags::MORE).await?;
            done = *at;
            match records {
                Slice::Empty => {}
                Slice::Memory(bytes) => sender.bytes(bytes, SendFlags::empty()).await?,
                Slice::File { file, position, len } => sender.file(&**file, *position, *len).await?,
                Slice::Spans { file, spans } => {
                    for span in spans {
                        sender.file(&**file, span.start, (span.end - span.start) as usize).await?;
                    }
                }
            }
        }
        sender.bytes(&self.bytes[done..], SendFlags::empty()).await?;
        if let Writer::Tls(stream) = writer {
            stream.flush().await?;
        }
        Ok(())
    }
}

struct Sender<'a> {
    writer: &'a mut Writer,
    sent: &'a AtomicUsize,
}

impl Sender<'_> {
    async fn bytes(&mut self, bytes: &[u8], flags: SendFlags) -> io::Result<()> {
        match self.writer {
            Writer::Plain(socket) => {
                let send = |done| rustix::net::send(socket.as_ref(), &bytes[done..], flags | SendFlags::NOSIGNAL);
                send_all(socket.as_ref(), bytes.len(), self.sent, send).await
            }
            Writer::Tls(stream) => {
                for chunk in bytes.chunks(TLS_CHUNK_BYTES) {
                    stream.write_all(chunk).await?;
                    self.sent.fetch_add(chunk.len(), Ordering::Relaxed);
                }
                Ok(())
            }
        }
    }

    async fn file(&mut self, file: &dyn DiskFile, position: u64, len: usize) -> io::Result<()> {
        if let Writer::Plain(socket) = self.writer {
            let send = |done: usize| {
                rustix::fs::sendfile(socket.as_ref(), file.as_fd(), Some(&mut (position + done as u64)), len - done)
            };
            send_all(socket.as_ref(), len, self.sent, send).await?;
        } else {
            for done in (0..len).step_by(TLS_CHUNK_BYTES) {
                let chunk = file.read_vec_at(position + done as u64, TLS_CHUNK_BYTES.min(len - done))?;
                self.bytes(&chunk, SendFlags::empty()).await?;
            }
        }
        // A reader of history never has to wait, and would otherwise keep this thread from everyone else.
        if len >= YIELD_BYTES {
            tokio::task::yield_now().await;
        }
        Ok(())
    }
}

/// Calls `send` with the count of bytes sent so far until that is `total`.
async fn send_all(
    socket: &TcpStream,
    total: usize,
    counter: &AtomicUsize,
    send: impl Fn(usize) -> rustix::io::Result<usize>,
) -> io::Result<()> {
    let mut done = 0;
    while done < total {
        match socket.async_io(Interest::WRITABLE, || Ok(send(done)?)).await? {
            0 => {
                return Err(io::Error::new(
                    io::ErrorKind::InvalidData,
                    "a segment file is shorter than its index says",
                ));
            }
            sent => {
                done += sent;
                counter.fetch_add(sent, Ordering::Relaxed);
            }
        }
    }
    Ok(())
}
