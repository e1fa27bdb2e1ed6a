//! The cluster: its metadata and who changes it, where replicas live, who leads them, and how nodes talk.

pub mod catalog;
mod chores;
pub mod controller;
pub mod elections;
pub mod join;
pub mod leaders;
pub mod messages;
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
pub mod wire;
