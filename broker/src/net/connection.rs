//! One client connection. Produce requests overlap; any other request has the connection to itself, as in Kafka.
//! Replies leave in request order.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::FutureExt;
use kafka_protocol::messages::ApiKey;
use parking_lot::Mutex;
use socket2::SockRef;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep_until, timeout};
use uuid::Uuid;

use super::bad_request;
use super::head::Head;
use super::pool::{Lease, stalls_at};
use super::requests::{Progress, Request, RequestReader};
use super::response::Response;
use super::stream::Writer;
use crate::api::{self, FetchSession, Pending};
use crate::broker::Broker;
use crate::groups::ConnectionReads;
use crate::ranges::router::Router;
use crate::scaling::meter::CountedReads;
use crate::security::{self, Admitted, Listener, Principal};

/// Past either limit the connection is not read until replies have gone out.
const MAX_REQUESTS_IN_FLIGHT: usize = 64;
const MAX_BYTES_IN_FLIGHT: usize = 16 * 1024 * 1024;
/// What the kernel may hold for a client that does not read.
const MAX_UNSENT_BYTES: u32 = 1024 * 1024;
/// A connection may hold this much of the node's request memory for as long as it likes.
const TRIFLE_BYTES: usize = 4096;
/// For the TLS handshake and SASL together.
const LOGIN_LIMIT: Duration = Duration::from_secs(30);
/// How long a client that has closed its end may still be waiting for replies.
const CLOSE_GRACE: Duration = Duration::from_secs(5);
/// How long a stopping node waits for a request other than a produce: it may be a long poll, and is safe to repeat.
const STOP_GRACE: Duration = Duration::from_secs(1);
/// How long it then waits for the client to close its end.
const FAREWELL: Duration = Duration::from_millis(100);

/// After this much work for one client, others get the thread.
pub const LONGEST_TURN: Duration = Duration::from_millis(20);

static NEXT_ID: AtomicU64 = AtomicU64::new(0);

pub struct Connection {
    pub id: u64,
    pub peer: SocketAddr,
    pub listener: Arc<Listener>,
    pub principal: Principal,
    /// One for each dynamic topic that the client writes to.
    pub routers: Mutex<HashMap<Uuid, Router>>,
    pub counted_reads: CountedReads,
    pub reads: ConnectionReads,
    pub fetch_session: Mutex<Option<FetchSession>>,
    muted_until: Mutex<Option<Instant>>,
}

impl Connection {
    /// Starts no further request for this long. Those that were started are answered.
    pub fn mute_for(&self, pause: Duration) {
        let mut until = self.muted_until.lock();
        *until = (*until).max(Some(Instant::now() + pause));
    }
}

pub async fn serve(broker: Arc<Broker>, listener: Arc<Listener>, socket: TcpStream) -> io::Result<()> {
    let peer = socket.peer_addr()?;
    let _counted = broker.connections.count(peer.ip())?;
    SockRef::from(&socket).set_tcp_notsent_lowat(MAX_UNSENT_BYTES)?;
    // Boxed, or every connection would keep the handshake's memory.
    let admitted = timeout(LOGIN_LIMIT, Box::pin(security::admit(&broker, &listener, socket))).await;
    let Admitted { stream, principal, software } =
        admitted.map_err(|_| bad_request(format!("it did not log in within {} s", LOGIN_LIMIT.as_secs())))??;
    let connection = Arc::new(Connection {
        id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
        peer,
        listener,
        principal,
        routers: Mutex::default(),
        counted_reads: CountedReads::default(),
        reads: ConnectionReads::default(),
        fetch_session: Mutex::default(),
        muted_until: Mutex::default(),
    });
    connection.reads.note_software(&software);
    let (reader, mut writer) = stream.split();
    let mut reader = RequestReader::new(reader, broker.request_memory.clone(), broker.config.max_request_bytes);
    let mut closing = broker.closing.subscribe();
    let until_closing = closing.wait_for(|closing| *closing).map(drop);
    converse(&broker, &connection, &mut reader, &mut writer, until_closing).await?;
    // Closing over unread requests would reset the connection, and take replies that are on their way with it.
    let _ = timeout(FAREWELL, async { (writer.shutdown().await, reader.frames.discard_rest().await) }).await;
    Ok(())
}

/// A request that has been started and not answered.
struct Started {
    pending: Pending,
    api_key: i16,
    size: usize,
    at: Instant,
    lease: Lease,
}

/// After `closing`, starts no further request and returns when those that were started have been answered.
async fn converse(
    broker: &Arc<Broker>,
    connection: &Arc<Connection>,
    reader: &mut RequestReader,
    writer: &mut Writer,
    closing: impl Future<Output = ()>,
) -> io::Result<()> {
    let (mut closing, idle_limit) = (pin!(closing), broker.config.connection_idle_limit);
    let mut idle = pin!(tokio::time::sleep(idle_limit));
    let mut queue: VecDeque<Started> = VecDeque::new();
    let mut bytes_in_flight = 0;
    // Reading one request ahead is how a client that has gone away is noticed during a long poll.
    let mut next: Option<Request> = None;
    // Once there is no more to read: when to give up on the replies still owed, and how the reading ended.
    let mut ending: Option<(Instant, io::Result<()>)> = None;
    // When the client last did its part.
    let mut active_at = Instant::now();
    loop {
        let muted_until = connection.muted_until.lock().filter(|until| *until > Instant::now());
        let has_room = queue.len() < MAX_REQUESTS_IN_FLIGHT && bytes_in_flight < MAX_BYTES_IN_FLIGHT;
        let may_start = has_room && muted_until.is_none() && queue.back().is_none_or(|last| last.pending.overlaps);
        if let Some(Request { frame, lease }) = next.take_if(|_| may_start) {
            let (api_key, size, at) = (Head::peek(&frame).map_or(-1, |head| head.key), frame.len(), Instant::now());
            match api::start(broker, connection, frame) {
                Ok(pending) => {
                    queue.push_back(Started { pending, api_key, size, at, lease });
                    bytes_in_flight += size;
                }
                Err(error) => ending = Some((Instant::now() + CLOSE_GRACE, Err(error))),
            }
            if at.elapsed() > LONGEST_TURN {
                tokio::task::yield_now().await;
            }
        }
        if let Some((_, ended)) = ending.take_if(|_| queue.is_empty()) {
            return ended;
        }
        let give_up_at = ending.as_ref().map(|(at, _)| *at);
        let has_pending = !queue.is_empty();
        let will_free = queue.back().is_some_and(|last| last.pending.is_quick);
        let may_read = next.is_none() && give_up_at.is_none() && muted_until.is_none();
        let stall = stall_time(queue.front(), next.as_ref(), reader, active_at).filter(|_| muted_until.is_none());
        tokio::select! {
            biased;
            reply = async { queue[0].pending.reply.as_mut().await }, if has_pending => {
                let Some(Started { api_key, size, at, .. }) = queue.pop_front() else { continue };
                bytes_in_flight -= size;
                let reply = reply?;
                broker.metrics.note_request(api_key, at.elapsed(), size, reply.as_ref().map_or(0, Response::size));
                if let Some(response) = reply {
                    let behind = queue.iter().map(|started| &started.lease).chain(next.iter().map(|next| &next.lease));
                    let holds_more = reader.unfinished_bytes().is_some() || behind.map(Lease::bytes).sum::<usize>() > TRIFLE_BYTES;
                    send(broker, response, writer, holds_more).await?;
                }
                active_at = Instant::now();
            }
            () = &mut closing, if give_up_at.is_none() => {
                let grace = if queue.iter().any(|started| started.pending.overlaps) { CLOSE_GRACE } else { STOP_GRACE };
                (next, ending) = (None, Some((Instant::now() + grace, Ok(()))));
            }
            progress = reader.advance(will_free), if may_read => {
                active_at = Instant::now();
                match progress {
                    Ok(Progress::Begun) => {}
                    Ok(Progress::Read(request)) => next = Some(request),
                    ended => ending = Some((Instant::now() + CLOSE_GRACE, ended.map(drop))),
                }
            }
            () = at(give_up_at) => queue.clear(),
            () = at(muted_until) => active_at = Instant::now(),
            () = broker.request_memory.short_after(stall.unwrap_or(active_at)), if stall.is_some() => {
                // More may have arrived meanwhile.
                if stall_time(queue.front(), next.as_ref(), reader, active_at) <= Some(Instant::now()) {
                    return Err(broker.request_memory.refusal());
                }
            }
            () = &mut idle, if !has_pending && muted_until.is_none() => match idle_limit.checked_sub(active_at.elapsed()) {
                Some(left) => idle.set(tokio::time::sleep(left)),
                None => return Err(too_idle(idle_limit)),
            },
        }
    }
}

/// When the connection must give up its memory if that is short. `None` if it holds little, or waits for the disk.
fn stall_time(
    first: Option<&Started>,
    next: Option<&Request>,
    reader: &RequestReader,
    active_at: Instant,
) -> Option<Instant> {
    if first.is_some_and(|first| first.api_key == ApiKey::Produce as i16) {
        return None;
    }
    let held = first.map_or(0, |first| first.lease.bytes()) + next.map_or(0, |next| next.lease.bytes());
    reader.unfinished_bytes().or((held > TRIFLE_BYTES).then_some(0)).map(|arrived| stalls_at(active_at, arrived))
}

/// Gives up on a client that does not take the reply. `holds_more` says whether other requests wait behind it.
async fn send(broker: &Broker, response: Response, writer: &mut Writer, holds_more: bool) -> io::Result<()> {
    let (pool, idle_limit) = (&broker.request_memory, broker.config.connection_idle_limit);
    let (memory, sent) = (response.memory_bytes(writer), AtomicUsize::new(0));
    let stalled = async {
        let (_lease, started) = (pool.take_unasked(memory), Instant::now());
        let deadline = || stalls_at(started, sent.load(Ordering::Relaxed).saturating_sub(MAX_UNSENT_BYTES as usize));
        loop {
            let before = sent.load(Ordering::Relaxed);
            tokio::select! {
                () = pool.short_after(deadline()), if holds_more || memory > TRIFLE_BYTES => if deadline() <= Instant::now() {
                    return pool.refusal();
                },
                () = tokio::time::sleep(idle_limit) => if sent.load(Ordering::Relaxed) == before {
                    return too_idle(idle_limit);
                },
            }
        }
    };
    tokio::select! {
        biased;
        outcome = response.send(writer, &sent) => outcome,
        error = stalled => Err(error),
    }
}

async fn at(time: Option<Instant>) {
    match time {
        Some(time) => sleep_until(time).await,
        None => std::future::pending().await,
    }
}

fn too_idle(limit: Duration) -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, format!("it was idle: connections.max.idle.ms is {}", limit.as_millis()))
}
