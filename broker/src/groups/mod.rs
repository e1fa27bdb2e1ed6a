//! Consumer groups: their coordinator, and the gate that keeps each key in order through splits and merges.
//!
//! `classic` and `incremental` (KIP-848) are the two protocols, and `gate` tells both what may be read. `group`,
//! `offsets`, `pending` and `expiry` keep what they decide in the `store` of a replicated `shard`, and `driver` gives
//! them time and news. `describe`, `lag` and `reset` serve the commands and the console.
//! docs/consumer-groups.md tells the behaviour.

pub mod classic;
pub mod describe;
mod driver;
mod expiry;
mod gate;
mod group;

pub mod incremental;
pub mod lag;
pub mod member;

mod offsets;
mod peer;
mod pending;

pub mod reset;
mod shard;
pub mod store;

#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use kafka_protocol::ResponseError;
use tokio::sync::watch;
use xxhash_rust::xxh64::xxh64;

use self::gate::holds::Holds;
pub use self::gate::holds::{ConnectionReads, held_back, note_fetch};
use self::group::Group;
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
