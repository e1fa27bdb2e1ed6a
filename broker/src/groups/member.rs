//! What both protocols know of a member: its client, who a request says it is, and the limits on members.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

/// Group ids, instance ids, protocol types and protocol names.
pub const MAX_NAME_BYTES: usize = 4096;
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
