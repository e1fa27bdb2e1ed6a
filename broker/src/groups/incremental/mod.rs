//! Groups whose coordinator assigns, and whose members take up changes one by one (KIP-848).
//!
//! `roster`, `assignors` and `rates` decide, and are pure. `interests` matches subscriptions with topics, `heartbeat`
//! serves the members, and `planner` is the part of the group's driver that works out their targets.

pub mod assignors;
mod heartbeat;
pub mod interests;
pub mod member;
mod planner;
pub mod rates;
pub mod roster;

pub(super) use self::planner::Loads;
