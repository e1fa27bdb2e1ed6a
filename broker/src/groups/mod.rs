//! Consumer groups: their coordinator, and the gate that keeps each key in order through splits and merges.
//!
//! `membership`, `gate`, `assign` and `readers` decide, and are pure. `group`, `offsets` and `store` keep what they
//! decide in a replicated shard; `driver` gives them time and news; `holds` is their place in Fetch.
//! `incremental` takes the place of `membership` and `assign` for groups of KIP-848.
//! docs/consumer-groups.md tells the behaviour.

mod assign;
pub mod consumer;
pub mod describe;
mod driver;
mod expiry;
mod gate;
mod group;
mod holds;
pub mod incremental;
pub mod lag;
pub mod member;
mod membership;
mod offsets;
mod peer;
mod pending;
mod readers;
pub mod reset;
mod shard;
pub mod store;
mod tails;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use kafka_protocol::ResponseError;
use tokio::sync::watch;
use xxhash_rust::xxh64::xxh64;

use self::group::Group;
use self::holds::Holds;
pub use self::holds::{ConnectionReads, held_back, note_fetch};
pub use self::peer::{PeerReply, PeerRequest, handle as handle_peer_request};
use self::shard::Shard;
pub use self::store::Commit;
use crate::broker::Broker;
use crate::cluster::catalog::{GROUP_SHARDS, LogId};
use crate::transactions::Coordinator;

/// How long a request waits for its shard to load before the client is told to try again.
const LOAD_WAIT: Duration = Duration::from_secs(1);

/// Stored groups depend on this, so it can never change.
pub fn shard_of(group: &str) -> i32 {
    (xxh64(group.as_bytes(), 0) % GROUP_SHARDS as u64) as i32
}

#[derive(Default)]
pub struct Groups {
    /// Those that this node leads and has loaded.
    shards: [watch::Sender<Option<Arc<Shard>>>; GROUP_SHARDS as usize],
    holds: Arc<Holds>,
}

/// Coordinates the groups of whichever shards this node leads, until it is dropped.
pub async fn run(broker: Arc<Broker>) {
    join_all((0..GROUP_SHARDS).map(|number| shard::keep(broker.clone(), number))).await;
}

impl Groups {
    async fn shard(&self, broker: &Broker, number: i32) -> Result<Arc<Shard>, ResponseError> {
        let slot = self.shards.get(number as usize).ok_or(ResponseError::NotCoordinator)?;
        let current = |shard: &Option<Arc<Shard>>| shard.clone().filter(|shard| shard.store.is_current());
        if let Some(shard) = current(&slot.borrow()) {
            return Ok(shard);
        }
        if broker.leaders.get(LogId::group_shard(number)).is_none_or(|leader| leader.node != broker.id) {
            return Err(ResponseError::NotCoordinator);
        }
        let _ = tokio::time::timeout(LOAD_WAIT, slot.subscribe().wait_for(|shard| current(shard).is_some())).await;
        current(&slot.borrow()).ok_or(ResponseError::CoordinatorLoadInProgress)
    }

    pub async fn shard_for(&self, broker: &Broker, group: &str) -> Result<Arc<Shard>, ResponseError> {
        if group.len() > member::MAX_NAME_BYTES {
            return Err(ResponseError::InvalidGroupId);
        }
        self.shard(broker, shard_of(group)).await
    }

    /// The transactional ids that share a shard with its groups.
    pub async fn transactions(&self, broker: &Broker, shard: i32) -> Result<Arc<Coordinator>, ResponseError> {
        Ok(self.shard(broker, shard).await?.transactions.clone())
    }

    /// The group that a request from one of its members names.
    pub async fn joined(&self, broker: &Broker, group: &str) -> Result<Arc<Group>, ResponseError> {
        if group.is_empty() {
            return Err(ResponseError::InvalidGroupId);
        }
        self.shard_for(broker, group).await?.group(group).ok_or(ResponseError::UnknownMemberId)
    }
}
