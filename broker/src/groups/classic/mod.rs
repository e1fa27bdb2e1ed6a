//! Groups whose leader proposes an assignment, and whose members rebalance all together.
//!
//! `membership` and `assign` decide, and are pure. `consumer` reads and writes the bytes that members exchange, and
//! `dealer` is the part of the group's driver that turns a proposal into an assignment.

pub(super) mod assign;
pub mod consumer;
mod dealer;
pub mod member;
pub(super) mod membership;
