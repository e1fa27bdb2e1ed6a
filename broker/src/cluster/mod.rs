//! The cluster: its metadata and who changes it, where replicas live, who leads them, and how nodes talk.
//!
//! - Metadata: the `catalog`, stored as `rows`. The `controller` edits it by the rules of `topics`, `settings`,
//!   `throttles`, `placement` and `reassignment`, and does its `chores`. A node comes in by `join`.
//! - This node's copies: `replicas` opens and deletes them, `upkeep` tends them, and `repair` brings them back.
//! - Leadership: the `supervisor` holds `elections`, follows `steering`, and tells `leaders`.
//! - Between nodes: `peers` asks and `peer_server` answers, with `messages` framed by `wire`.

pub mod catalog;
mod chores;
pub mod controller;
pub mod elections;
pub mod join;
pub mod leaders;
pub mod messages;
mod pacer;
pub mod peer_server;
pub mod peers;
pub mod placement;
pub mod reassignment;
pub mod repair;
pub mod replicas;
pub mod rows;
mod section;
pub mod settings;
pub mod steering;
pub mod supervisor;
pub mod throttles;
pub mod topics;
pub mod upkeep;
pub mod wire;
