//! Transactions. Each transactional id is a row in one of the group shards, whose leader coordinates it.
//!
//! `state` decides, and is pure. `coordinator` stores what it decides and writes the markers. `writer` is what a node
//! asks of a coordinator before it stores anything for a transaction. docs/transactions.md tells the behaviour.

mod coordinator;
mod state;
#[cfg(test)]
mod tests;
mod writer;

pub use self::coordinator::{Coordinator, coordinator_of};
pub use self::state::{Additions, ProducerEpoch, STATE_NAMES, Transaction};
pub use self::writer::{Enlistment, Writer};
