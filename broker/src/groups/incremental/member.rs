//! What the roster takes in, keeps of a member, and answers.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::assignors::Assignor;
use crate::cluster::catalog::LogId;
use crate::groups::member::Client;

/// Below this, a member is leaving.
pub const JOIN_EPOCH: i32 = 0;
/// A static member has left, and its partitions wait for it until its session ends.
pub const AWAY_EPOCH: i32 = -2;

pub type Share = BTreeSet<LogId>;

pub fn by_topic(logs: &Share) -> BTreeMap<Uuid, Vec<i32>> {
    let mut topics: BTreeMap<Uuid, Vec<i32>> = BTreeMap::new();
    logs.iter().for_each(|log| topics.entry(log.topic).or_default().push(log.partition));
    topics
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Subscription {
    pub topics: BTreeSet<String>,
    pub regex: Option<String>,
    pub assignor: Option<Assignor>,
}

impl Subscription {
    pub fn bytes(&self) -> usize {
        self.topics.iter().chain(&self.regex).map(|name| name.len() + size_of::<String>()).sum()
    }
}

/// The part of a member that outlives its coordinator.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seat {
    /// Set for a static member.
    pub instance: Option<String>,
    pub rack: Option<String>,
    pub client: Client,
    pub rebalance_timeout: Duration,
    pub subscription: Subscription,
    pub epoch: i32,
    /// What it still says if it missed the reply that gave it `epoch`.
    pub previous_epoch: i32,
    /// What it may read, each with the epoch at which it got it.
    pub assigned: BTreeMap<LogId, i32>,
    /// What it has been told to give up, likewise.
    pub revoking: BTreeMap<LogId, i32>,
    pub target: Share,
}

impl Seat {
    pub fn new(client: Client) -> Self {
        Self {
            instance: None,
            rack: None,
            client,
            rebalance_timeout: Duration::ZERO,
            subscription: Subscription::default(),
            epoch: JOIN_EPOCH,
            previous_epoch: JOIN_EPOCH,
            assigned: BTreeMap::new(),
            revoking: BTreeMap::new(),
            target: Share::new(),
        }
    }

    /// What it may be reading.
    pub fn held(&self) -> impl Iterator<Item = LogId> {
        self.assigned.keys().chain(self.revoking.keys()).copied()
    }

    /// Whether it has just its target, which is that of `epoch`.
    pub fn is_settled_at(&self, epoch: i32) -> bool {
        self.epoch == epoch && self.revoking.is_empty() && self.assigned.len() == self.target.len()
    }
}

/// `None` stands for "as before".
#[derive(Debug, Clone)]
pub struct Heartbeat {
    pub member: String,
    pub epoch: i32,
    pub client: Client,
    pub instance: Option<String>,
    pub rack: Option<String>,
    pub rebalance_timeout: Option<Duration>,
    pub topics: Option<BTreeSet<String>>,
    /// Empty for none.
    pub regex: Option<String>,
    pub assignor: Option<Assignor>,
    pub owned: Option<Share>,
}

impl Heartbeat {
    /// A client says everything again when it may have missed a reply.
    pub fn is_full(&self) -> bool {
        let subscribes = self.topics.is_some() || self.regex.is_some();
        self.epoch == JOIN_EPOCH || subscribes && self.rebalance_timeout.is_some() && self.owned.is_some()
    }

    pub fn applied_to(&self, before: &Subscription) -> Option<Subscription> {
        let says_any = self.topics.is_some() || self.regex.is_some() || self.assignor.is_some();
        let after = says_any.then(|| Subscription {
            topics: self.topics.as_ref().unwrap_or(&before.topics).clone(),
            regex: self.regex.as_ref().or(before.regex.as_ref()).filter(|regex| !regex.is_empty()).cloned(),
            assignor: self.assignor.or(before.assignor),
        });
        after.filter(|after| after != before)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Reply {
    pub epoch: i32,
    /// Given when the member may not know it.
    pub assignment: Option<Share>,
    /// It has more to give up or to get.
    pub is_pending: bool,
}

/// The part of a group that outlives its coordinator, without the members.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Epochs {
    /// Goes up with every cause for new targets.
    pub group: i32,
    /// The group epoch that the targets are for.
    pub assignment: i32,
    /// A hash of the subscribed topics and their sizes.
    pub topics: u64,
}

impl Default for Epochs {
    /// Members need an epoch above 0 even before they have targets.
    fn default() -> Self {
        Self { group: 1, assignment: 1, topics: 0 }
    }
}

/// New targets, by member.
#[derive(Debug, Clone)]
pub struct Plan {
    /// The roster's, when the plan was made.
    pub revision: u64,
    pub epoch: i32,
    pub targets: BTreeMap<String, Share>,
    /// Partitions that change hands, and that their next owner gets only by a plan made after they are given up.
    pub barred: Share,
}
