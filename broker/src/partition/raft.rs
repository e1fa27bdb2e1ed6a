//! The openraft types of every log, and their conversion to ours. No stored or sent byte depends on openraft's own.

use std::collections::BTreeSet;
use std::fmt;
use std::io;
use std::sync::Arc;

use anabranch_storage::batch::Batch;
use anabranch_storage::{Checkpoint, Entry, EntryId};
use bytes::Bytes;
use openraft::impls::leader_id_std::LeaderId;
use openraft::type_config::alias::{EntryOf, LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf, VoteOf};
use openraft::{EmptyNode, EntryPayload, Membership, SnapshotPolicy};
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use super::command::{Command, Note, Outcome};
use super::head::Head;
use super::members::Members;
use crate::cluster::catalog::NodeId;
use crate::codec::{decode, encode};

openraft::declare_raft_types!(
    pub Types:
        D = Data,
        R = (),
        NodeId = NodeId,
        Node = EmptyNode,
        LeaderId = LeaderId<u64, NodeId>,
);

pub type Raft = openraft::Raft<Types, super::state_machine::StateMachine>;
pub type RaftEntry = EntryOf<Types>;
pub type RaftLogId = LogIdOf<Types>;
pub type RaftSnapshot = SnapshotOf<Types, Snapshot>;

/// openraft's timers stay off, so that an idle group costs nothing; `cluster::elections` does their work per node.
/// The leader lease is so long that it never runs out, or an idle leader would refuse writes.
pub fn config() -> Arc<openraft::Config> {
    const YEAR_MS: u64 = 365 * 24 * 3600 * 1000;
    let config = openraft::Config {
        enable_tick: false,
        // With ticks off this only bounds the wait for the answer to a heartbeat.
        heartbeat_interval: 2000,
        election_timeout_min: 50 * YEAR_MS,
        election_timeout_max: 51 * YEAR_MS,
        snapshot_policy: SnapshotPolicy::Never,
        // Logs are purged on request alone, at the retention boundary.
        max_in_snapshot_log_to_keep: u64::MAX / 2,
        // Slots are allocated as they are used. Proposals are queued without waiting, which keeps them in order.
        api_channel_size: Some(1 << 16),
        log_stage_capacity: Some(1),
        // A relaxed log can lose its tail, and a damaged one is rebuilt from nothing.
        enable_leader_restore: Some(false),
        allow_log_reversion: Some(true),
        ..openraft::Config::default()
    };
    Arc::new(config.validate().expect("the constants above are valid"))
}

pub struct Proposal {
    pub command: Command,
    pub batches: Vec<Batch>,
    /// Answered when the entry is committed; dropped if this node cannot tell whether it will be.
    pub reply: oneshot::Sender<Outcome>,
}

#[derive(Serialize, Deserialize)]
pub enum Data {
    /// On its way into the leader's log, which stores what it decides instead.
    #[serde(skip)]
    Proposed(Proposal),
    Stored {
        note: Bytes,
        batches: Vec<Batch>,
    },
}

impl fmt::Debug for Data {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("data")
    }
}

impl fmt::Display for Data {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, out)
    }
}

/// A log's state where its oldest entry begins, and for a table its rows there.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Snapshot {
    pub start: Checkpoint,
    pub rows: Vec<(Bytes, Bytes)>,
}

impl Snapshot {
    pub fn into_raft(self) -> io::Result<RaftSnapshot> {
        let last_membership = stored_membership(&Head::restore(&self.start)?, self.start.last);
        let meta = SnapshotMetaOf::<Types> { last_log_id: self.start.last.map(log_id), last_membership };
        Ok(RaftSnapshot { meta, snapshot: self })
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote {
    pub term: u64,
    pub node: NodeId,
    /// A majority has elected `node`.
    pub won: bool,
}

impl From<&VoteOf<Types>> for Vote {
    fn from(vote: &VoteOf<Types>) -> Self {
        Self { term: vote.leader_id.term, node: vote.leader_id.voted_for, won: vote.committed }
    }
}

impl Vote {
    pub fn into_raft(self) -> VoteOf<Types> {
        openraft::Vote { leader_id: LeaderId { term: self.term, voted_for: self.node }, committed: self.won }
    }
}

pub fn log_id(id: EntryId) -> RaftLogId {
    RaftLogId::new(id.term.into(), id.index)
}

pub fn entry_id(id: RaftLogId) -> EntryId {
    EntryId { term: id.leader_id.term, index: id.index }
}

pub fn membership(members: &Members) -> Membership<NodeId, EmptyNode> {
    Membership::new_with_defaults(members.voters.clone(), members.learners.iter().copied())
}

pub fn stored_membership(head: &Head, at: Option<EntryId>) -> StoredMembershipOf<Types> {
    let found = at.and_then(|at| head.members_at(at.index));
    found
        .map(|(id, members)| StoredMembershipOf::<Types>::new(Some(log_id(*id)), membership(members)))
        .unwrap_or_default()
}

/// The stored form of an entry, or the proposal that has yet to be decided.
pub fn to_stored(entry: RaftEntry) -> Result<Entry, (EntryId, Proposal)> {
    let id = entry_id(entry.log_id);
    let (note, batches) = match entry.payload {
        EntryPayload::Normal(Data::Proposed(proposal)) => return Err((id, proposal)),
        EntryPayload::Normal(Data::Stored { note, batches }) => (note, batches),
        EntryPayload::Blank => (encode(&Note::Nothing), Vec::new()),
        EntryPayload::Membership(membership) => {
            let learners: BTreeSet<NodeId> = membership.learner_ids().collect();
            (encode(&Note::Members(Members { voters: membership.get_joint_config().clone(), learners })), Vec::new())
        }
    };
    Ok(Entry { id, note, batches })
}

pub fn from_stored(entry: Entry) -> RaftEntry {
    let note = (entry.batches.is_empty()).then(|| decode(&entry.note));
    let payload = match note {
        Some(Ok(Note::Members(members))) => EntryPayload::Membership(membership(&members)),
        _ => EntryPayload::Normal(Data::Stored { note: entry.note, batches: entry.batches }),
    };
    RaftEntry { log_id: log_id(entry.id), payload }
}
