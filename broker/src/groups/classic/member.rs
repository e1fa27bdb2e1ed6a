//! What the classic protocol's state machine takes in, keeps of a member, and answers.

use std::time::Duration;

use bytes::Bytes;
use kafka_protocol::ResponseError;
use serde::{Deserialize, Serialize};

use crate::groups::member::{Client, MAX_MEMBER_BYTES, MAX_NAME_BYTES};

pub const MAX_PROTOCOLS: usize = 32;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Protocol {
    pub name: String,
    pub metadata: Bytes,
}

/// What a member says of itself when it joins.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Profile {
    /// Set for a static member.
    pub instance: Option<String>,
    pub client: Client,
    pub session_timeout: Duration,
    pub rebalance_timeout: Duration,
    /// In order of preference.
    pub protocols: Vec<Protocol>,
}

impl Profile {
    pub fn metadata(&self, protocol: &str) -> Option<&Bytes> {
        self.protocols.iter().find(|each| each.name == protocol).map(|each| &each.metadata)
    }

    pub fn metadata_bytes(&self) -> usize {
        self.protocols.iter().map(|each| each.name.len() + each.metadata.len()).sum()
    }

    pub fn is_within_bounds(&self) -> bool {
        let mut names = self.protocols.iter().map(|each| &each.name).chain(&self.instance);
        self.protocols.len() <= MAX_PROTOCOLS
            && self.metadata_bytes() <= MAX_MEMBER_BYTES
            && names.all(|name| name.len() <= MAX_NAME_BYTES)
    }
}

/// The part of a group that outlives its coordinator, without the members.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Generation {
    pub number: i32,
    pub protocol_type: String,
    pub protocol: Option<String>,
    pub leader: Option<String>,
}

#[derive(Debug, Clone)]
pub struct Join {
    /// Empty for a new member.
    pub member: String,
    /// The id to use if it is new.
    pub fresh_id: String,
    pub protocol_type: String,
    pub profile: Profile,
    /// From v4 a new member is first told its id, so that one that gives up leaves nothing to wait for.
    pub id_first: bool,
    /// From v9 a leader can be told not to assign.
    pub can_skip_assignment: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Joined {
    pub generation: Generation,
    pub member: String,
    /// For the leader only.
    pub members: Vec<Listed>,
    pub skip_assignment: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Listed {
    pub id: String,
    pub instance: Option<String>,
    pub metadata: Bytes,
}

/// Stands for a JoinGroup or SyncGroup request that awaits its answer.
pub type Ticket = u64;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Answer {
    Joined(Joined),
    IdRequired(String),
    Synced { generation: Generation, assignment: Bytes },
    Refused(ResponseError),
}
