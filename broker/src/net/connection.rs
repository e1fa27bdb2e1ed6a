//! One client connection. Produce requests overlap; any other request has the connection to itself, as in Kafka.
//! Replies leave in request order.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::Instant;
use uuid::Uuid;

use super::frames::FrameReader;
use crate::api::FetchSession;
use crate::api::{self, Pending};
use crate::broker::Broker;
use crate::groups::ConnectionReads;
use crate::ranges::router::Router;
use crate::scaling::meter::CountedReads;

/// Past either limit the connection is not read until replies have gone out.
const MAX_REQUESTS_IN_FLIGHT: usize = 64;
const MAX_BYTES_IN_FLIGHT: usize = 16 * 1024 * 1024;
/// How long a client that has closed its end may still be waiting for replies.
const CLOSE_GRACE: Duration = Duration::from_secs(5);
/// How long a stopping node waits for a request other than a produce: it may be a long poll, and is safe to repeat.
const STOP_GRACE: Duration = Duration::from_secs(1);
/// How long it then waits for the client to close its end.
const FAREWELL: Duration = Duration::from_millis(100);

static NEXT_ID: AtomicU64 = AtomicU64::new(0);

pub struct Connection {
    pub id: u64,
    pub peer: SocketAddr,
    /// One for each dynamic topic that the client writes to.
    pub routers: Mutex<HashMap<Uuid, Router>>,
    pub counted_reads: CountedReads,
    pub reads: ConnectionReads,
    pub fetch_session: Mutex<Option<FetchSession>>,
}

pub async fn serve(broker: Arc<Broker>, mut socket: TcpStream) -> io::Result<()> {
    let mut closing = broker.closing.subscribe();
    converse(&broker, &mut socket, closing.wait_for(|closing| *closing).map(drop)).await?;
    if *closing.borrow() {
        // Closing over unread requests would reset the connection, and take replies that are on their way with it.
        socket.shutdown().await?;
        let _ = tokio::time::timeout(FAREWELL, tokio::io::copy(&mut socket, &mut tokio::io::sink())).await;
    }
    Ok(())
}

/// After `closing`, starts no further request and returns when those that were started have been answered.
async fn converse(broker: &Arc<Broker>, socket: &mut TcpStream, closing: impl Future<Output = ()>) -> io::Result<()> {
    let mut closing = std::pin::pin!(closing);
    let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
    let connection = Arc::new(Connection {
        id,
        peer: socket.peer_addr()?,
        routers: Mutex::default(),
        counted_reads: CountedReads::default(),
        reads: ConnectionReads::default(),
        fetch_session: Mutex::default(),
    });
    let (reader, writer) = socket.split();
    let mut reader = FrameReader::new(reader);
    let mut queue: VecDeque<(Pending, usize)> = VecDeque::new();
    let mut bytes_in_flight = 0;
    // Reading one frame ahead is how a client that has gone away is noticed during a long poll.
    let mut next: Option<Bytes> = None;
    // Once there is no more to read: when to give up on the replies still owed, and how the reading ended.
    let mut ending: Option<(Instant, io::Result<()>)> = None;
    loop {
        let has_room = queue.len() < MAX_REQUESTS_IN_FLIGHT && bytes_in_flight < MAX_BYTES_IN_FLIGHT;
        if let Some(frame) = next.take_if(|_| has_room && queue.back().is_none_or(|(last, _)| last.overlaps)) {
            let size = frame.len();
            match api::start(broker, &connection, frame) {
                Ok(pending) => {
                    queue.push_back((pending, size));
                    bytes_in_flight += size;
                }
                Err(error) => ending = Some((Instant::now() + CLOSE_GRACE, Err(error))),
            }
        }
        if let Some((_, ended)) = ending.take_if(|_| queue.is_empty()) {
            return ended;
        }
        let give_up_at = ending.as_ref().map(|(at, _)| *at);
        let has_pending = !queue.is_empty();
        let will_free = queue.back().is_some_and(|(last, _)| last.is_quick);
        tokio::select! {
            biased;
            reply = async { queue[0].0.reply.as_mut().await }, if has_pending => {
                bytes_in_flight -= queue.pop_front().map_or(0, |(_, size)| size);
                if let Some(response) = reply? {
                    response.send(writer.as_ref()).await?;
                }
            }
            () = &mut closing, if give_up_at.is_none() => {
                let grace = if queue.iter().any(|(pending, _)| pending.overlaps) { CLOSE_GRACE } else { STOP_GRACE };
                (next, ending) = (None, Some((Instant::now() + grace, Ok(()))));
            }
            frame = reader.next(broker.config.max_request_bytes, will_free), if next.is_none() && give_up_at.is_none() => match frame {
                Ok(Some(frame)) => next = Some(frame),
                ended => ending = Some((Instant::now() + CLOSE_GRACE, ended.map(drop))),
            },
            () = async { tokio::time::sleep_until(give_up_at.unwrap_or_else(Instant::now)).await }, if give_up_at.is_some() => queue.clear(),
        }
    }
}
