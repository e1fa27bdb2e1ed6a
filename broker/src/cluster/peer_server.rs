//! Answers the other nodes.

use std::io;
use std::sync::atomic::Ordering;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::net::TcpStream;
use tokio::sync::{Semaphore, mpsc, watch};
use tokio::time::timeout;

use super::catalog::NodeId;
use super::controller::ControlRequest;
use super::messages::{Hello, PROTOCOL_VERSION, PeerReply, PeerRequest, Refusal, Welcome};
use super::peers::{DEAD, PULSE_INTERVAL};
use super::wire::{self, Frame, Link};
use super::{controller, elections};
use crate::broker::Broker;
use crate::partition::WriteError;
use crate::scaling::{meter, sample};
use crate::security::{peer_secret, tls};

/// Past this many unanswered calls a connection is not read.
const MAX_OPEN_CALLS: usize = 1 << 17;
/// A new log's first election may reach a node just before its own catalog does.
const REPLICA_WAIT: Duration = Duration::from_millis(300);
/// Connections that have not said which node they are.
const MAX_STRANGERS: u64 = 512;
const SETTLE_LIMIT: Duration = Duration::from_secs(60);

/// Lets a node in if both have the same secret, or neither has one. Otherwise both are told why not.
async fn admit(broker: &Broker, socket: TcpStream) -> io::Result<Link> {
    let mut first = [0];
    if socket.peek(&mut first).await? == 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    let (ours, theirs) = match (broker.peers.secret.get(), first == [tls::HANDSHAKE_BYTE]) {
        (Some(secret), true) => {
            return secret.get().accept(socket).await.map(Link::secured).map_err(peer_secret::explain);
        }
        (None, false) => return Ok(Link::plain(socket)),
        (Some(_), false) => {
            ("this node has a peer.secret.file, and it has none", "it has a peer.secret.file, and this node has none")
        }
        (None, true) => ("it has a peer.secret.file, and this node has none", ""),
    };
    let mut link = Link::plain(socket);
    wire::write(&mut link.writer, &[Frame::new(0, &Welcome::Err(Refusal::Mismatch(theirs.to_owned())), &[])]).await?;
    // Closing over its unread greeting would reset the connection, and might take the answer with it.
    let _ = timeout(*DEAD / 4, link.reader.discard_rest()).await;
    Err(io::Error::new(io::ErrorKind::InvalidData, ours))
}

async fn greet(broker: &Broker, socket: TcpStream) -> io::Result<(Link, Hello)> {
    let mut link = timeout(*DEAD, admit(broker, socket)).await??;
    let (_, hello, _) = wire::parse(timeout(*DEAD, link.reader.expect(wire::MAX_HELLO_BYTES)).await??)?;
    Ok((link, hello))
}

/// The oldest gives way, so that strangers cannot keep a node out by taking every place.
async fn crowded_out() -> io::Error {
    static ARRIVALS: LazyLock<watch::Sender<u64>> = LazyLock::new(watch::Sender::default);
    ARRIVALS.send_modify(|count| *count += 1);
    let own = *ARRIVALS.borrow();
    let _ = ARRIVALS.subscribe().wait_for(|count| count - own >= MAX_STRANGERS).await;
    io::Error::new(io::ErrorKind::InvalidData, format!("it had not said who it is when {MAX_STRANGERS} more had come"))
}

pub async fn serve(broker: Arc<Broker>, socket: TcpStream) -> io::Result<()> {
    let (Link { mut reader, mut writer }, hello) = tokio::select! {
        biased;
        greeted = greet(&broker, socket) => greeted?,
        error = crowded_out() => return Err(error),
    };
    let welcome = welcome(&broker, &hello);
    wire::write(&mut writer, &[Frame::new(wire::REVISION, &welcome, &[])]).await?;
    if hello.cluster.is_none() || welcome != Ok(hello.cluster) {
        return Ok(());
    }
    let (outbox, queue) = mpsc::unbounded_channel();
    let open_calls = Arc::new(Semaphore::new(MAX_OPEN_CALLS));
    let requests = async {
        loop {
            let room = open_calls.clone().acquire_owned().await.ok();
            let frame = timeout(4 * *DEAD, reader.expect(wire::MAX_FRAME_BYTES)).await??;
            let (call, mut request, batches) = wire::parse::<PeerRequest>(frame)?;
            if let Some(slot) = request.batches() {
                *slot = batches;
            }
            let outbox = outbox.clone();
            let mut reply = answer(broker.clone(), hello.from, request).map(move |reply| {
                let mut frame = Frame::new(call, &reply, &[]);
                frame.room = room;
                let _ = outbox.send(frame);
            });
            // The first poll queues an append with its Raft group, so it must happen here, in the connection's order.
            if tokio::task::unconstrained(&mut reply).now_or_never().is_none() {
                tokio::spawn(reply);
            }
        }
    };
    let mut catalogs = broker.watch_catalog();
    tokio::select! {
        // A removed node is sent no more metadata. It learns of its removal by being refused when it dials again.
        _ = catalogs.wait_for(|catalog| catalog.removed.contains(&hello.from)) => Ok(()),
        failed = requests => failed,
        written = wire::write_queued(writer, queue) => written,
    }
}

fn welcome(broker: &Broker, hello: &Hello) -> Welcome {
    let ours = broker.peers.cluster.get().copied();
    let mismatch = |cause| Err(Refusal::Mismatch(cause));
    if hello.protocol != PROTOCOL_VERSION {
        mismatch(format!("it speaks version {PROTOCOL_VERSION} of the peer protocol, not {}", hello.protocol))
    } else if hello.to != broker.id {
        mismatch(format!("it is node {}, not node {}; check --peers", broker.id, hello.to))
    } else if let Some((ours, theirs)) = ours.zip(hello.cluster).filter(|(ours, theirs)| ours != theirs) {
        mismatch(format!("it belongs to cluster {ours}, and this node's data to another cluster, {theirs}"))
    } else if broker.catalog().removed.contains(&hello.from) {
        Err(Refusal::Removed(hello.from))
    } else {
        Ok(ours)
    }
}

/// Also serves the requests that a node makes of itself.
pub fn answer(broker: Arc<Broker>, from: NodeId, request: PeerRequest) -> BoxFuture<'static, PeerReply> {
    async move { try_answer(&broker, from, request).await.unwrap_or(PeerReply::Unable) }.boxed()
}

async fn try_answer(broker: &Arc<Broker>, from: NodeId, request: PeerRequest) -> Option<PeerReply> {
    Some(match request {
        PeerRequest::Pulse { seen } => {
            let mut own = broker.leaders.own();
            let changed = timeout(PULSE_INTERVAL, own.wait_for(|claims| claims.version != seen)).await;
            PeerReply::Pulse(changed.ok().and_then(Result::ok).map(|claims| claims.clone()))
        }
        PeerRequest::Raft(log, request) => {
            PeerReply::Raft(broker.replicas.get_soon(log, REPLICA_WAIT).await?.answer_from(from, request).await?)
        }
        PeerRequest::PreVote { log, last } => {
            let replica = broker.replicas.get_soon(log, REPLICA_WAIT).await?;
            PeerReply::Ballot(elections::ballot(broker, &replica, from, last)?)
        }
        PeerRequest::Nudge(log) => {
            broker.replicas.get(log)?.heartbeat().await;
            PeerReply::Done
        }
        PeerRequest::TakeOver { log, term } => {
            let replica = broker
                .replicas
                .get(log)
                .filter(|replica| replica.standing().vote.term == term && !broker.is_stopping())?;
            replica.campaign().await;
            PeerReply::Done
        }
        PeerRequest::Propose { log, command, batches } => PeerReply::Proposed(match broker.replicas.get(log) {
            Some(replica) if !replica.is_backed_up() => replica.propose(command, batches).await,
            _ => Err(WriteError::NotLeader),
        }),
        PeerRequest::Control(request) => PeerReply::Control(controller::handle(broker.clone(), request).await),
        PeerRequest::Register(id, node) => PeerReply::Control(broker.control(ControlRequest::Register(id, node)).await),
        PeerRequest::Settle { version, topic } => {
            let settled = async {
                let catalog = broker.catalog_at(version).await;
                if let Some(topic) = topic.and_then(|id| catalog.all_topics().find(|topic| topic.id == id)) {
                    broker.leaders.wait_for((0..topic.partition_count()).map(|partition| topic.log(partition))).await;
                }
            };
            timeout(SETTLE_LIMIT, settled).await.ok()?;
            PeerReply::Done
        }
        PeerRequest::UnpinnedProducers(topic) => PeerReply::ClientIds(broker.unpinned.of(topic)),
        PeerRequest::Groups(request) => PeerReply::Groups(crate::groups::handle_peer_request(broker, request).await),
        PeerRequest::Enlist(enlistment) => {
            PeerReply::Enlisted(enlistment.carry_out(broker).await.map_err(|error| error.code()))
        }
        PeerRequest::SettleOffsets { group, marker } => {
            if let Some(group) = broker.groups.shard_for(broker, &group).await.ok()?.group(&group) {
                group.settle_offsets(marker).await.ok()?;
            }
            PeerReply::Done
        }
        PeerRequest::Copy(log, request) => {
            PeerReply::Copied(broker.replicas.get(log)?.serve_copy(from, request).await?)
        }
        PeerRequest::Compaction(log, question) => {
            PeerReply::Compaction(crate::compaction::answer(broker.replicas.get(log)?, question).await?)
        }
        PeerRequest::SampleKeys(request) => PeerReply::Sample(sample::take(broker, request).await?),
        PeerRequest::Loads(topics) => PeerReply::Loads(meter::reports(broker, &topics)),
        PeerRequest::WriteRate => PeerReply::WriteRate(broker.write_rate.load(Ordering::Relaxed)),
        PeerRequest::Scaling(topic) => PeerReply::Scaling(broker.scheduler.overview(topic)?),
    })
}
