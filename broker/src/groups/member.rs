//! What the classic protocol's state machine takes in, keeps of a member, and answers.

use std::net::IpAddr;
use std::time::Duration;

use bytes::Bytes;
use kafka_protocol::ResponseError;
use serde::{Deserialize, Serialize};

/// Group ids, instance ids, protocol types and protocol names.
pub const MAX_NAME_BYTES: usize = 4096;
pub const MAX_PROTOCOLS: usize = 32;
/// One member's metadata for all its protocols, or its assignment.
pub const MAX_MEMBER_BYTES: usize = 1 << 20;
/// The same for all members together.
pub const MAX_GROUP_BYTES: usize = 16 << 20;
pub const MAX_MEMBERS: usize = 2000;
const MAX_CLIENT_ID_BYTES: usize = 255;

/// All that a group request and a Fetch have in common. Several consumers may share it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Client {
    pub id: String,
    pub host: IpAddr,
}

impl Client {
    pub fn new(id: &str, host: IpAddr) -> Self {
        Self { id: id[..id.floor_char_boundary(MAX_CLIENT_ID_BYTES)].to_owned(), host: host.to_canonical() }
    }
}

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

/// Who a request claims to come from.
#[derive(Debug, Clone, Copy)]
pub struct Caller<'a> {
    pub member: &'a str,
    pub instance: Option<&'a str>,
    pub generation: i32,
}

impl Caller<'_> {
    pub fn is_anonymous(&self) -> bool {
        self.generation < 0 && self.member.is_empty() && self.instance.is_none()
    }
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
