//! Anabranch: a Kafka-compatible broker whose topics split when hot and merge when cold.

mod admin;
mod api;
mod broker;
mod cli;
mod clock;
mod cluster;
mod codec;
mod compaction;
mod data_dir;
mod error;
mod groups;
mod hooks;
mod memory;
mod net;
mod partition;
mod pattern;
mod ranges;
mod scaling;
mod server;
mod transactions;

pub use cli::main;
