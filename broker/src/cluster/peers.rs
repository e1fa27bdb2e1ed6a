//! This node's connections to the others: one each, shared by every Raft group and every forwarded write.
//!
//! A pulse is always outstanding on a connection. Its answers bring the peer's leaderships and show that it lives, which
//! is all the failure detection there is.

use std::collections::{BTreeMap, HashMap};
use std::future::Future;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::{Duration, Instant};

use anabranch_config::{BrokerConfig, HostPort};
use futures_util::FutureExt;
use parking_lot::{Mutex, RwLock};
use tokio::net::TcpStream;

use tokio::sync::{Semaphore, mpsc, oneshot, watch};
use tokio::task::AbortHandle;
use tokio::time::timeout;
use uuid::Uuid;

use super::catalog::{Catalog, NodeId};
use super::leaders::Leaders;
use super::messages::{Hello, PROTOCOL_VERSION, PeerReply, PeerRequest, Refusal, Welcome};
use super::pacer::MovePacer;
use super::wire::{self, Frame, Link};
use crate::security::files::Followed;
use crate::security::peer_secret::{self, PeerSecret};

/// The longest that a pulse is kept waiting.
pub const PULSE_INTERVAL: Duration = Duration::from_millis(200);
/// After this much silence a leader no longer counts on a peer...
static OUT_OF_TOUCH: LazyLock<Duration> = LazyLock::new(|| silence(1200));
/// ...and only after this much does a follower give up on a leader.
pub static DEAD: LazyLock<Duration> = LazyLock::new(|| silence(1500));
const REDIAL_INTERVAL: Duration = Duration::from_millis(100);
const REDIAL_AFTER_REFUSAL: Duration = Duration::from_secs(1);
/// Record bytes that may wait to be written to one peer.
const BUFFER_BYTES: usize = 16 * 1024 * 1024;

/// Tests that count on no node being given up by mistake need longer limits on an overloaded machine.
fn silence(millis: u64) -> Duration {
    Duration::from_millis(millis) * if crate::hooks::is_on("patient-peers") { 8 } else { 1 }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    #[error("the node cannot be reached")]
    Unsent,
    #[error("the node did not answer")]
    Unanswered,
}

struct Session {
    outbox: mpsc::UnboundedSender<Frame>,
    room: Arc<Semaphore>,
    revision: u64,
    next_call: AtomicU64,
    /// `None` once the connection has ended.
    awaited: Mutex<Option<HashMap<u64, oneshot::Sender<PeerReply>>>>,
    /// The start of the present unbroken contact, and the last time that the peer was heard.
    contact: Mutex<(Instant, Instant)>,
}

impl Session {
    async fn send(&self, mut request: PeerRequest) -> Result<oneshot::Receiver<PeerReply>, CallError> {
        let batches = request.batches().map(std::mem::take).unwrap_or_default();
        let call = self.next_call.fetch_add(1, Ordering::Relaxed);
        let mut frame = Frame::new(call, &request, &batches);
        let bytes = batches.iter().map(|batch| batch.bytes().len()).sum::<usize>().min(BUFFER_BYTES);
        if bytes > 0 {
            frame.room = Some(self.room.clone().acquire_many_owned(bytes as u32).await.map_err(|_| CallError::Unsent)?);
        }
        let (sender, reply) = oneshot::channel();
        self.awaited.lock().as_mut().ok_or(CallError::Unsent)?.insert(call, sender);
        self.outbox.send(frame).map_err(|_| CallError::Unsent)?;
        Ok(reply)
    }
}

pub struct Peers {
    me: NodeId,
    pub cluster: OnceLock<Uuid>,
    /// Set before any connection is made, if the config names one.
    pub secret: OnceLock<Arc<Followed<PeerSecret>>>,
    /// This node's own `--peers`, which count above the catalog's addresses.
    configured: BTreeMap<NodeId, HostPort>,
    dialers: Mutex<HashMap<NodeId, (HostPort, AbortHandle)>>,
    sessions: RwLock<HashMap<NodeId, Arc<Session>>>,
    refusals: Mutex<BTreeMap<NodeId, String>>,
    /// What was last logged about each node that did not prove itself.
    strangers: Mutex<BTreeMap<NodeId, String>>,
    connected: watch::Sender<()>,
    /// Whether a peer has said that this node was removed from the cluster.
    pub removed: watch::Sender<bool>,
    leaders: Arc<Leaders>,
    pub moves: MovePacer,
}

pub struct Greeted {
    pub cluster: Option<Uuid>,
    revision: u64,
    link: Link,
}

impl Peers {
    pub fn new(config: &BrokerConfig, leaders: Arc<Leaders>) -> Self {
        Self {
            me: config.node_id,
            cluster: OnceLock::new(),
            secret: OnceLock::new(),
            configured: config.peers.clone(),
            dialers: Mutex::default(),
            sessions: RwLock::default(),
            refusals: Mutex::default(),
            strangers: Mutex::default(),
            connected: watch::Sender::new(()),
            removed: watch::Sender::new(false),
            leaders,
            moves: MovePacer::new(config.move_bytes_per_second),
        }
    }

    pub fn me(&self) -> NodeId {
        self.me
    }

    /// Keeps a connection to every other node of the catalog and of `--peers`.
    pub fn follow(self: &Arc<Self>, catalog: &Catalog) {
        self.moves.set_throttle(catalog.move_rate(self.me));
        let listed = catalog.nodes.iter().filter_map(|(id, node)| Some((id, node.peer_address.as_ref()?)));
        let mut wanted: BTreeMap<&NodeId, &HostPort> = listed.chain(&self.configured).collect();
        wanted.retain(|id, _| **id != self.me && !catalog.removed.contains(id));
        let mut dialers = self.dialers.lock();
        dialers
            .extract_if(|id, (address, _)| wanted.get(id) != Some(&&*address))
            .for_each(|(_, (_, task))| task.abort());
        for (id, address) in wanted {
            let dial = || tokio::spawn(self.clone().dial(*id, address.clone())).abort_handle();
            dialers.entry(*id).or_insert_with(|| (address.clone(), dial()));
        }
    }

    pub fn in_touch_since(&self, node: NodeId) -> Option<Instant> {
        let (since, heard_at) = *self.sessions.read().get(&node)?.contact.lock();
        (heard_at.elapsed() < *OUT_OF_TOUCH).then_some(since)
    }

    pub fn is_live(&self, node: NodeId) -> bool {
        node == self.me || self.sessions.read().contains_key(&node)
    }

    /// Whether the node runs a release that does not know every request that this one does.
    pub fn is_outdated(&self, node: NodeId) -> bool {
        self.sessions.read().get(&node).is_some_and(|session| session.revision < wire::REVISION)
    }

    pub fn connected_nodes(&self) -> Vec<NodeId> {
        self.sessions.read().keys().copied().collect()
    }

    /// The reason that one peer gives, if every peer refuses this node.
    pub fn refused_by_all(&self) -> Option<String> {
        let (dialers, refusals) = (self.dialers.lock(), self.refusals.lock());
        dialers.keys().map(|node| refusals.get(node)).collect::<Option<Vec<_>>>()?.pop().cloned()
    }

    pub async fn reachable(&self, node: NodeId) {
        let mut connected = self.connected.subscribe();
        while !self.is_live(node) && connected.changed().await.is_ok() {}
    }

    /// Waits for room on the connection and queues the request. The reply is a second future.
    pub async fn send(
        &self,
        node: NodeId,
        request: PeerRequest,
    ) -> Result<impl Future<Output = Result<PeerReply, CallError>> + use<>, CallError> {
        let session = self.sessions.read().get(&node).cloned().ok_or(CallError::Unsent)?;
        Ok(session.send(request).await?.map(|reply| reply.map_err(|_| CallError::Unanswered)))
    }

    pub async fn call(&self, node: NodeId, request: PeerRequest) -> Result<PeerReply, CallError> {
        self.send(node, request).await?.await
    }

    /// Connects and says hello. A refusal comes back as `PermissionDenied`, and a failure to prove the secret as
    /// `InvalidData`: what an unproven node says must not stop this one.
    pub async fn greet(&self, node: NodeId, address: &HostPort) -> io::Result<Greeted> {
        let exchange = async {
            let socket = TcpStream::connect((address.host.as_str(), address.port)).await?;
            socket.set_nodelay(true)?;
            let mut link = match self.secret.get() {
                Some(secret) => Link::secured(secret.get().connect(socket).await?),
                None => Link::plain(socket),
            };
            let hello =
                Hello { protocol: PROTOCOL_VERSION, from: self.me, to: node, cluster: self.cluster.get().copied() };
            wire::write(&mut link.writer, &[Frame::new(0, &hello, &[])]).await?;
            let (revision, welcome, _) = wire::parse::<Welcome>(link.reader.expect(wire::MAX_HELLO_BYTES).await?)?;
            if matches!(welcome, Err(Refusal::Removed(_))) {
                self.removed.send_replace(true);
            }
            let cluster = welcome.map_err(|cause| io::Error::new(io::ErrorKind::PermissionDenied, cause))?;
            Ok(Greeted { cluster, revision, link })
        };
        timeout(*DEAD, exchange).await?.map_err(peer_secret::explain)
    }

    /// Logs, once, a greeting that failed for want of the secret.
    pub fn report_stranger(&self, node: NodeId, address: &HostPort, error: &io::Error) {
        let cause = match error.kind() {
            _ if self.secret.get().is_none() => return,
            io::ErrorKind::InvalidData => error.to_string(),
            io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset => {
                "it hung up: it is stopping, or runs a release without peer.secret.file".to_owned()
            }
            _ => return,
        };
        if self.strangers.lock().insert(node, cause.clone()).as_ref() != Some(&cause) {
            tracing::warn!("cannot authenticate node {node} at {address}: {cause}");
        }
    }

    async fn dial(self: Arc<Self>, node: NodeId, address: HostPort) {
        loop {
            match self.greet(node, &address).await {
                Ok(greeted) if greeted.cluster.is_some() => {
                    self.refusals.lock().remove(&node);
                    self.strangers.lock().remove(&node);
                    tracing::info!("connected to node {node} at {address}");
                    let Err(error) = self.converse(node, greeted).await.map_err(peer_secret::explain);
                    tracing::warn!("lost node {node}: {error}");
                }
                Err(_) if *self.removed.borrow() => {}
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                    let refusal = format!("node {node} at {address} refuses this node: {error}");
                    if self.refusals.lock().insert(node, refusal.clone()).as_ref() != Some(&refusal) {
                        tracing::error!("{refusal}");
                    }
                    tokio::time::sleep(REDIAL_AFTER_REFUSAL).await;
                }
                Err(error) => {
                    self.report_stranger(node, &address, &error);
                    if error.kind() == io::ErrorKind::InvalidData {
                        tokio::time::sleep(REDIAL_AFTER_REFUSAL).await;
                    }
                }
                Ok(_) => {}
            }
            tokio::time::sleep(REDIAL_INTERVAL).await;
        }
    }

    async fn converse(&self, node: NodeId, greeted: Greeted) -> io::Result<std::convert::Infallible> {
        let (outbox, queue) = mpsc::unbounded_channel();
        let session = Arc::new(Session {
            outbox,
            room: Arc::new(Semaphore::new(BUFFER_BYTES)),
            revision: greeted.revision,
            next_call: AtomicU64::new(1),
            awaited: Mutex::new(Some(HashMap::new())),
            contact: Mutex::new((Instant::now(), Instant::now())),
        });
        let _ended = Ending { peers: self, node, session: &session };
        let Link { mut reader, writer } = greeted.link;
        let replies = async {
            loop {
                let (call, reply, _) = wire::parse(timeout(*DEAD, reader.expect(wire::MAX_FRAME_BYTES)).await??)?;
                let (now, mut contact) = (Instant::now(), session.contact.lock());
                *contact = (if now - contact.1 < *OUT_OF_TOUCH { contact.0 } else { now }, now);
                if let Some(caller) = session.awaited.lock().as_mut().and_then(|awaited| awaited.remove(&call)) {
                    let _ = caller.send(reply);
                }
            }
        };
        let pulses = async {
            let mut seen = 0;
            while let Ok(reply) = session.send(PeerRequest::Pulse { seen }).await {
                if let Ok(PeerReply::Pulse(Some(claims))) = reply.await {
                    // The peer counts as live only once its claims are known, or its logs would look leaderless.
                    if std::mem::replace(&mut seen, claims.version) == 0 {
                        self.sessions.write().insert(node, session.clone());
                        self.connected.send_replace(());
                    }
                    self.leaders.learn(node, Some(claims));
                }
            }
        };
        let closed = || Err(io::ErrorKind::BrokenPipe.into());
        tokio::select! {
            failed = replies => failed,
            written = wire::write_queued(writer, queue) => written.and_then(|()| closed()),
            () = pulses => closed(),
        }
    }
}

/// Cleans up after a connection, however its task ends.
struct Ending<'a> {
    peers: &'a Peers,
    node: NodeId,
    session: &'a Arc<Session>,
}

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.peers.sessions.write().retain(|_, session| !Arc::ptr_eq(session, self.session));
        self.session.awaited.lock().take();
        self.session.room.close();
        self.peers.leaders.learn(self.node, None);
    }
}
