//! Dynamic topics: key ranges, their lineage, routing by key, and splits and merges.

pub mod admission;
pub mod change;
pub mod cut;
pub mod key;
pub mod lineage;
mod lookup;
pub mod pinning;
pub mod router;
pub mod sample;
mod sequencer;
pub mod splitter;
pub mod streams;
