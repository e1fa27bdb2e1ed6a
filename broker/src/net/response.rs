//! A reply on its way out: encoded bytes, with stretches of segment files spliced in for `sendfile`.

use std::io;

use anabranch_storage::DiskFile;
use anabranch_storage::Slice;
use bytes::{BufMut, BytesMut};
use rustix::net::SendFlags;
use tokio::io::Interest;
use tokio::net::TcpStream;

/// Below this, copying records costs less than another system call.
const SPLICE_FROM_BYTES: usize = 16 * 1024;
const YIELD_BYTES: usize = 256 * 1024;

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

    pub async fn send(mut self, socket: &TcpStream) -> io::Result<()> {
        let size = self.bytes.len() - 4 + self.spliced.iter().map(|(_, records)| records.len()).sum::<usize>();
        self.bytes[..4].copy_from_slice(&i32::try_from(size).map_err(io::Error::other)?.to_be_bytes());
        let mut sent = 0;
        for (at, records) in &self.spliced {
            send_bytes(socket, &self.bytes[sent..*at], SendFlags::MORE).await?;
            sent = *at;
            match records {
                Slice::Empty => {}
                Slice::Memory(bytes) => send_bytes(socket, bytes, SendFlags::empty()).await?,
                Slice::File { file, position, len } => send_file(socket, &**file, *position, *len).await?,
                Slice::Spans { file, spans } => {
                    for span in spans {
                        send_file(socket, &**file, span.start, (span.end - span.start) as usize).await?;
                    }
                }
            }
        }
        send_bytes(socket, &self.bytes[sent..], SendFlags::empty()).await
    }
}

async fn send_file(socket: &TcpStream, file: &dyn DiskFile, position: u64, len: usize) -> io::Result<()> {
    let send =
        |done: usize| rustix::fs::sendfile(socket, file.as_fd(), Some(&mut (position + done as u64)), len - done);
    send_all(socket, len, send).await?;
    // A reader of history never has to wait, and would otherwise keep this thread from everyone else.
    if len >= YIELD_BYTES {
        tokio::task::yield_now().await;
    }
    Ok(())
}

async fn send_bytes(socket: &TcpStream, bytes: &[u8], flags: SendFlags) -> io::Result<()> {
    send_all(socket, bytes.len(), |done| rustix::net::send(socket, &bytes[done..], flags | SendFlags::NOSIGNAL)).await
}

/// Calls `send` with the count of bytes sent so far until that is `total`.
async fn send_all(
    socket: &TcpStream,
    total: usize,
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
            sent => done += sent,
        }
    }
    Ok(())
}
