//! Anabranch: a Kafka-compatible broker whose topics split when hot and merge when cold.

mod access;
mod admin;
mod api;
mod broker;
mod cli;
mod clock;
mod clones;
mod cluster;
mod codec;
mod compaction;
mod data_dir;
mod error;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod groups;
mod hooks;
mod http;
mod log_quota;
mod memory;
mod metrics;
mod net;
mod partition;
mod pattern;
mod ranges;
mod scaling;
mod security;
mod server;
mod transactions;

// A build for fuzzing is quicker without the code that only this reaches.
#[cfg(not(fuzzing))]
pub use cli::main;
