//! What nodes ask of each other. Variants are only ever added at the end, so that releases can run side by side.

use std::sync::Arc;

use anabranch_storage::EntryId;
use anabranch_storage::batch::Batch;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::catalog::{LogId, Node, NodeId};
use super::controller::{ControlReply, ControlRequest};
use super::elections::Ballot;
use super::leaders::Claims;
use crate::compaction;
use crate::error::ApiError;
use crate::groups;
use crate::partition::copying::{CopyReply, CopyRequest};
use crate::partition::replication::{RaftReply, RaftRequest};
use crate::partition::{Command, Outcome, WriteError};
use crate::partition::{Marker, Permit};
use crate::scaling::meter::Report;
use crate::scaling::sample::{SampleRequest, SampledKey};
use crate::scaling::scheduler::Overview;
use crate::transactions::Enlistment;

pub const PROTOCOL_VERSION: u16 = 1;

/// Opens every connection.
#[derive(Debug, Serialize, Deserialize)]
pub struct Hello {
    pub protocol: u16,
    pub from: NodeId,
    pub to: NodeId,
    /// `None` from a node that has yet to found or join one.
    pub cluster: Option<Uuid>,
}

/// The answering node's cluster, or why it refuses.
pub type Welcome = Result<Option<Uuid>, Refusal>;

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("{0}")]
    Mismatch(String),
    #[error("node {0} was removed from the cluster; join with a new id and an empty data directory")]
    Removed(NodeId),
}

#[derive(Debug, Serialize, Deserialize)]
pub enum PeerRequest {
    /// Answered when the node's claims are no longer version `seen`, or after a short while to show that it lives.
    Pulse {
        seen: u64,
    },
    Raft(LogId, RaftRequest),
    PreVote {
        log: LogId,
        last: Option<EntryId>,
    },
    /// From a follower that has not heard from its leader, or not of the last commit.
    Nudge(LogId),
    /// From a leader that is handing over.
    TakeOver {
        log: LogId,
        term: u64,
    },
    Propose {
        log: LogId,
        command: Command,
        #[serde(skip)]
        batches: Vec<Batch>,
    },
    Control(ControlRequest),
    /// Any member passes this on to the controller, which a newcomer does not know yet.
    Register(NodeId, Node),
    /// Answered once the node has this catalog version, and knows a leader for each partition of the topic.
    Settle {
        version: u64,
        topic: Option<Uuid>,
    },
    UnpinnedProducers(Uuid),
    SampleKeys(SampleRequest),
    /// For the ranges of these topics that the node leads.
    Loads(Vec<Uuid>),
    WriteRate,
    /// Asked of the controller.
    Scaling(Uuid),
    Groups(groups::PeerRequest),
    /// Asked of a transaction's coordinator.
    Enlist(Enlistment),
    /// Asked of a group's coordinator, about the offsets that a transaction gave it.
    SettleOffsets {
        group: String,
        marker: Marker,
    },
    /// From a replica that has been sent a snapshot, for the records before it.
    Copy(LogId, CopyRequest),
    Compaction(LogId, compaction::Question),
}

#[derive(Debug, Serialize, Deserialize)]
pub enum PeerReply {
    Done,
    /// The node has no such replica, or is not in a position to act.
    Unable,
    Pulse(Option<Arc<Claims>>),
    Raft(RaftReply),
    Ballot(Ballot),
    Proposed(Result<Outcome, WriteError>),
    Control(Result<ControlReply, ApiError>),
    ClientIds(Vec<String>),
    Sample(Vec<SampledKey>),
    Loads(Vec<(LogId, Report)>),
    WriteRate(u64),
    Scaling(Overview),
    Groups(groups::PeerReply),
    /// The error is a Kafka error code.
    Enlisted(Result<Permit, i16>),
    Copied(CopyReply),
    Compaction(compaction::Answer),
}

impl PeerRequest {
    /// Batches travel behind the message, so that they are never copied into or out of it.
    pub fn batches(&mut self) -> Option<&mut Vec<Batch>> {
        match self {
            Self::Raft(_, RaftRequest::Append(append)) => Some(&mut append.batches),
            Self::Propose { batches, .. } => Some(batches),
            _ => None,
        }
    }
}
