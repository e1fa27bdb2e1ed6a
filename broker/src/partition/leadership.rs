//! A replica's part in leadership: whether it may act as leader, campaigns, hand-overs and changes of membership.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use anabranch_storage::EntryId;
use openraft::async_runtime::WatchReceiver;
use openraft::{ChangeMembers, EmptyNode, ReadPolicy};

use super::Replica;
use super::members::Members;
use super::raft::Vote;
use crate::cluster::catalog::NodeId;
use crate::cluster::messages::{PeerReply, PeerRequest};

/// How long writes are refused for a hand-over before it is called off.
const HAND_OVER_LIMIT: Duration = Duration::from_millis(1500);

#[derive(Default)]
pub(super) struct Tenure {
    /// When a majority last confirmed this node as leader, other than by electing it.
    confirmed_at: Option<Instant>,
    pub handing_over: bool,
}

/// What elections need to know of a replica.
#[derive(Debug, Clone, Copy)]
pub struct Standing {
    pub vote: Vote,
    pub voted_at: Instant,
    pub barren_terms: u32,
    pub last: Option<EntryId>,
    pub applied: Option<EntryId>,
    pub is_voter: bool,
    pub rebuilding: bool,
}

impl Replica {
    /// The term in which this node leads, if it has applied all earlier terms and no other node can have been elected.
    ///
    /// Voters refuse to elect anyone while they hear from a node that claims to lead. So a leader is safe if it has been
    /// in unbroken touch with a majority since it was last confirmed.
    pub fn leading_term(&self) -> Option<u64> {
        self.term_backed_by(|node, confirmed_at| {
            self.peers.in_touch_since(node).is_some_and(|since| since <= confirmed_at)
        })
    }

    /// A write needs less, as its commit proves the leadership. Refusing one in a moment's doubt would let the writes
    /// that are pipelined behind it overtake it.
    pub fn writing_term(&self) -> Option<u64> {
        self.term_backed_by(|node, _| self.peers.is_live(node))
    }

    fn term_backed_by(&self, backs: impl Fn(NodeId, Instant) -> bool) -> Option<u64> {
        let (state, me) = (self.core.state.lock(), self.peers.me());
        let Vote { term, node, won } = state.vote;
        if !won || node != me || state.applied?.term != term || state.failure.is_some() {
            return None;
        }
        let confirmed_at = self.tenure.lock().confirmed_at.map_or(state.voted_at, |at| at.max(state.voted_at));
        state.head.members()?.is_majority(|node| node == me || backs(node, confirmed_at)).then_some(term)
    }

    pub fn standing(&self) -> Standing {
        let state = self.core.state.lock();
        let is_voter = state.head.members().is_some_and(|members| members.is_voter(self.peers.me()));
        let (vote, voted_at, last) = (state.vote, state.voted_at, state.head.last);
        Standing {
            vote,
            voted_at,
            barren_terms: state.barren_terms,
            last,
            applied: state.applied,
            is_voter,
            rebuilding: state.rebuilding,
        }
    }

    pub fn members(&self) -> Members {
        self.core.state.lock().head.members().cloned().unwrap_or_default()
    }

    /// The members and the index of their entry, unless it has yet to be committed.
    pub fn settled_members(&self) -> Option<(u64, Members)> {
        let state = self.core.state.lock();
        let (id, members) = state.head.members_at(u64::MAX)?;
        (Some(*id) <= state.applied).then(|| (id.index, members.clone()))
    }

    /// On the leader: the last index that each member is known to have.
    pub fn progress(&self) -> BTreeMap<NodeId, u64> {
        let metrics = self.raft.data_metrics();
        let metrics = metrics.borrow_watched();
        metrics
            .replication
            .iter()
            .flatten()
            .filter_map(|(node, matched)| Some((*node, matched.as_ref()?.index)))
            .collect()
    }

    /// Whether a member has come back in touch since this leader was last confirmed.
    pub fn needs_confirming(&self) -> bool {
        let state = self.core.state.lock();
        let confirmed_at = self.tenure.lock().confirmed_at.map_or(state.voted_at, |at| at.max(state.voted_at));
        let mut voters = state.head.members().into_iter().flat_map(|members| members.voters.iter().flatten());
        voters.any(|node| self.peers.in_touch_since(*node).is_some_and(|since| since > confirmed_at))
    }

    /// Asks a majority whether this node still leads. If not, their answer deposes it.
    pub async fn confirm(&self) {
        let asked_at = Instant::now();
        let confirmed = tokio::time::timeout(HAND_OVER_LIMIT, self.raft.ensure_linearizable(ReadPolicy::ReadIndex));
        if let Ok(Ok(_)) = confirmed.await {
            self.tenure.lock().confirmed_at = Some(asked_at);
            self.core.news.notify_one();
        }
    }

    pub async fn heartbeat(&self) {
        let _ = self.raft.trigger().heartbeat().await;
    }

    pub async fn campaign(&self) {
        let _ = self.raft.trigger().elect(false).await;
    }

    /// Waits until some leader has committed an entry in a term after `term`.
    pub async fn await_election(&self, term: u64, limit: Duration) {
        let is_over = |metrics: &openraft::RaftMetrics<_>| {
            metrics.last_applied.is_some_and(|id| super::raft::entry_id(id).term > term)
        };
        let _ = self.raft.wait(Some(limit)).metrics(is_over, "election").await;
    }

    /// For a leader that is cut off: its writers should try elsewhere rather than wait.
    pub fn abandon_writes(&self) {
        self.core.state.lock().abandon_replies();
    }

    pub async fn finish_rebuilding(&self) {
        if self.core.state.lock().rebuilding {
            // A failure has taken the replica offline, and has been logged.
            let _ = self.core.keep_house(|core| core.set_rebuilding(false)).await;
        }
    }

    /// Refuses new writes, lets those under way commit and reach `successor`, and has it start an election.
    pub async fn hand_over(&self, successor: NodeId) {
        let Some(term) = self.leading_term() else { return };
        if std::mem::replace(&mut self.tenure.lock().handing_over, true) {
            return;
        }
        let steps = async {
            // Answered behind every proposal that was queued before the flag was set.
            let last = self.raft.with_raft_state(|state| state.log_ids.last().copied()).await.ok()?;
            let waits = self.raft.wait(None);
            let is_level = |metrics: &openraft::RaftMetrics<_>| {
                let matched = metrics.replication.as_ref().and_then(|members| members.get(&successor));
                metrics.last_applied >= last && matched.is_some_and(|matched| *matched >= last)
            };
            waits.metrics(is_level, "hand-over").await.ok()?;
            let asked = self.peers.call(successor, PeerRequest::TakeOver { log: self.id(), term }).await;
            matches!(asked, Ok(PeerReply::Done)).then_some(())?;
            waits.metrics(|metrics| metrics.current_term > term, "successor").await.ok()
        };
        let _ = tokio::time::timeout(HAND_OVER_LIMIT, steps).await;
        self.tenure.lock().handing_over = false;
    }

    pub async fn add_learners(&self, nodes: BTreeSet<NodeId>) {
        self.change_members(ChangeMembers::AddNodes(nodes.into_iter().map(|node| (node, EmptyNode {})).collect()))
            .await;
    }

    pub async fn remove_learners(&self, nodes: BTreeSet<NodeId>) {
        self.change_members(ChangeMembers::RemoveNodes(nodes)).await;
    }

    /// Voters that are left out stay on as learners.
    pub async fn set_voters(&self, voters: BTreeSet<NodeId>) {
        self.change_members(ChangeMembers::ReplaceAllVoters(voters)).await;
    }

    async fn change_members(&self, change: ChangeMembers<NodeId, EmptyNode>) {
        match tokio::time::timeout(Duration::from_secs(5), self.raft.change_membership(change, true)).await {
            Ok(Ok(_)) => self.core.news.notify_one(),
            Ok(Err(error)) => tracing::debug!("log {}: a change of members will be tried again: {error}", self.id()),
            Err(_) => tracing::debug!("log {}: a change of members is slow to commit", self.id()),
        }
    }
}
