//! Raft's messages between the replicas of one log, carried by the nodes' shared connections.

use std::future::Future;
use std::sync::{Arc, Weak};
use std::time::Duration;

use anabranch_storage::batch::Batch;
use anabranch_storage::{Entry, EntryId};
use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, Stream, StreamExt};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{RPCOption, RaftNetworkFactory, RaftNetworkV2};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, StreamAppendError, StreamAppendResult, VoteRequest,
    VoteResponse,
};
use openraft::type_config::alias::VoteOf;
use serde::{Deserialize, Serialize};

use super::Replica;
use super::core::Core;
use super::raft::{self, RaftLogId, RaftSnapshot, Snapshot, Types, Vote};
use crate::cluster::catalog::NodeId;
use crate::cluster::messages::{PeerReply, PeerRequest};
use crate::cluster::peers::{CallError, Peers};

/// How many appends one leader has in flight to one follower.
const PIPELINE_DEPTH: usize = 8;
/// openraft purges nothing that a stream has yet to send, so the one to a dead follower must end now and then.
const FOLLOWER_WAIT: Duration = Duration::from_secs(5);

#[derive(Debug, Serialize, Deserialize)]
pub struct Append {
    vote: Vote,
    previous: Option<EntryId>,
    committed: Option<EntryId>,
    /// Each entry's id, note and number of batches.
    entries: Vec<(EntryId, Bytes, u32)>,
    #[serde(skip)]
    pub batches: Vec<Batch>,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum RaftRequest {
    Append(Append),
    Vote {
        vote: Vote,
        last: Option<EntryId>,
    },
    Snapshot {
        vote: Vote,
        snapshot: Snapshot,
    },
    /// The sender's disk is full. It says so over and over, to the metadata log, which every node has.
    NoRoom,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum RaftReply {
    Matched,
    Conflict,
    /// The follower's own vote: higher than an append's, or after a snapshot.
    Vote(Vote),
    Voted {
        vote: Vote,
        granted: bool,
        last: Option<EntryId>,
    },
}

impl From<AppendEntriesRequest<Types>> for Append {
    fn from(request: AppendEntriesRequest<Types>) -> Self {
        let mut batches = Vec::new();
        let entries = request.entries.into_iter().filter_map(|entry| raft::to_stored(entry).ok()).map(|entry| {
            let count = entry.batches.len() as u32;
            batches.extend(entry.batches);
            (entry.id, entry.note, count)
        });
        Self {
            vote: Vote::from(&request.vote),
            previous: request.prev_log_id.map(raft::entry_id),
            committed: request.leader_commit.map(raft::entry_id),
            entries: entries.collect(),
            batches,
        }
    }
}

impl From<Append> for AppendEntriesRequest<Types> {
    fn from(append: Append) -> Self {
        let mut batches = append.batches.into_iter();
        let entries = append.entries.into_iter().map(|(id, note, count)| {
            raft::from_stored(Entry { id, note, batches: batches.by_ref().take(count as usize).collect() })
        });
        Self {
            vote: append.vote.into_raft(),
            prev_log_id: append.previous.map(raft::log_id),
            entries: entries.collect(),
            leader_commit: append.committed.map(raft::log_id),
        }
    }
}

impl Replica {
    /// `None` if the group has stopped. An append is queued by the first poll, which keeps a connection's in order.
    pub async fn answer(&self, request: RaftRequest) -> Option<RaftReply> {
        Some(match request {
            RaftRequest::Append(mut append) if crate::hooks::is_on("founding-entry-only") => {
                append.entries.retain(|(id, ..)| id.index == 0);
                let has_it = !append.entries.is_empty();
                let reply = self.raft.append_entries(Append { committed: None, ..append }.into()).await.ok()?;
                if has_it {
                    tracing::warn!("test hook: this log stops at its founding entry");
                }
                matches!(reply, AppendEntriesResponse::Conflict).then_some(RaftReply::Conflict)?
            }
            // The leader tries again. Entries without records are let in, as they may be what makes room.
            RaftRequest::Append(append)
                if append.batches.iter().any(|batch| !batch.is_control()) && self.core.room.is_spent() =>
            {
                return None;
            }
            RaftRequest::NoRoom => return None,
            RaftRequest::Append(append) => {
                let end = append.entries.last().map(|(id, ..)| *id).or(append.previous);
                let is_level = append.committed.is_some_and(|id| id.term == append.vote.term && Some(id) <= end);
                match self.raft.append_entries(append.into()).await.ok()? {
                    AppendEntriesResponse::HigherVote(vote) => RaftReply::Vote(Vote::from(&vote)),
                    AppendEntriesResponse::Success => {
                        if is_level {
                            self.finish_rebuilding().await;
                        }
                        RaftReply::Matched
                    }
                    _ => RaftReply::Conflict,
                }
            }
            RaftRequest::Vote { vote, last } => {
                // The candidate has won a pre-vote, which stands in for the lease that this flag overrides.
                let request = VoteRequest {
                    vote: vote.into_raft(),
                    last_log_id: last.map(raft::log_id),
                    leadership_transfer: true,
                };
                let reply = self.raft.vote(request).await.ok()?;
                let last = reply.last_log_id.map(raft::entry_id);
                RaftReply::Voted { vote: Vote::from(&reply.vote), granted: reply.vote_granted, last }
            }
            RaftRequest::Snapshot { vote, snapshot } => {
                let reply = self.raft.install_full_snapshot(vote.into_raft(), snapshot.into_raft().ok()?).await.ok()?;
                RaftReply::Vote(Vote::from(&reply.vote))
            }
        })
    }
}

pub struct Network {
    pub core: Weak<Core>,
    pub peers: Arc<Peers>,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Link;

    async fn new_client(&mut self, target: NodeId, _: &openraft::EmptyNode) -> Link {
        Link { core: self.core.clone(), peers: self.peers.clone(), target }
    }
}

pub struct Link {
    core: Weak<Core>,
    peers: Arc<Peers>,
    target: NodeId,
}

type Answer = BoxFuture<'static, Result<StreamAppendResult<Types>, RPCError<Types>>>;

fn failed(error: CallError) -> RPCError<Types> {
    RPCError::Unreachable(Unreachable::new(&error))
}

impl Link {
    /// Waits for room on the connection, queues the request, and gives its reply to wait for.
    async fn send(
        &self,
        request: RaftRequest,
    ) -> Result<impl Future<Output = Result<RaftReply, CallError>> + use<>, CallError> {
        let core = self.core.upgrade().ok_or(CallError::Unsent)?;
        if let RaftRequest::Append(append) = &request
            && !append.batches.is_empty()
            && !core.state.lock().head.members().is_some_and(|members| members.is_voter(self.target))
        {
            self.peers.moves.wait_for_turn(append.batches.iter().map(|batch| batch.bytes().len()).sum()).await;
        }
        let reply = self.peers.send(self.target, PeerRequest::Raft(core.id, request)).await?;
        Ok(reply.map(|reply| match reply? {
            PeerReply::Raft(reply) => Ok(reply),
            _ => Err(CallError::Unanswered),
        }))
    }

    async fn call(&self, request: RaftRequest) -> Result<RaftReply, CallError> {
        self.send(request).await?.await
    }

    async fn start_append(&self, request: AppendEntriesRequest<Types>) -> Answer {
        let previous: Option<RaftLogId> = request.prev_log_id;
        let last = request.entries.last().map(|entry| entry.log_id).or(previous);
        let sent = self.send(RaftRequest::Append(request.into())).await;
        async move {
            match (sent.map_err(failed)?.await.map_err(failed)?, previous) {
                (RaftReply::Matched, _) => Ok(Ok(last)),
                (RaftReply::Conflict, Some(previous)) => Ok(Err(StreamAppendError::Conflict(previous))),
                (RaftReply::Vote(vote), _) => Ok(Err(StreamAppendError::HigherVote(vote.into_raft()))),
                _ => Err(failed(CallError::Unanswered)),
            }
        }
        .boxed()
    }
}

impl RaftNetworkV2<Types> for Link {
    type SnapshotData = Snapshot;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        Ok(match self.start_append(request).await.await? {
            Ok(_) => AppendEntriesResponse::Success,
            Err(StreamAppendError::Conflict(_)) => AppendEntriesResponse::Conflict,
            Err(StreamAppendError::HigherVote(vote)) => AppendEntriesResponse::HigherVote(vote),
        })
    }

    fn stream_append<'s, S>(
        &'s mut self,
        requests: S,
        _: RPCOption,
    ) -> BoxFuture<'s, Result<BoxStream<'s, Result<StreamAppendResult<Types>, RPCError<Types>>>, RPCError<Types>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let link = &*self;
        async move {
            // Waiting here, instead of failing and being retried, makes a group with a dead follower cost next to nothing.
            let reachable = tokio::time::timeout(FOLLOWER_WAIT, link.peers.reachable(link.target));
            reachable.await.map_err(|_| failed(CallError::Unsent))?;
            Ok(requests.then(|request| link.start_append(request)).buffered(PIPELINE_DEPTH).boxed())
        }
        .boxed()
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let request =
            RaftRequest::Vote { vote: Vote::from(&request.vote), last: request.last_log_id.map(raft::entry_id) };
        match self.call(request).await.map_err(failed)? {
            RaftReply::Voted { vote, granted, last } => {
                Ok(VoteResponse::new(vote.into_raft(), last.map(raft::log_id), granted))
            }
            _ => Err(failed(CallError::Unanswered)),
        }
    }

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: RaftSnapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let installed = async {
            self.peers.reachable(self.target).await;
            self.call(RaftRequest::Snapshot { vote: Vote::from(&vote), snapshot: snapshot.snapshot }).await
        };
        tokio::select! {
            closed = cancel => Err(StreamingError::Closed(closed)),
            reply = installed => match reply {
                Ok(RaftReply::Vote(vote)) => Ok(SnapshotResponse::new(vote.into_raft())),
                _ => Err(StreamingError::Unreachable(Unreachable::new(&CallError::Unanswered))),
            },
        }
    }
}
