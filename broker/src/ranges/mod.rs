//! Dynamic topics: key ranges, their lineage, routing by key, and splits and merges.

pub mod admission;
pub mod change;
pub mod convert;
pub mod cut;
pub mod key;
pub mod lineage;
mod lookup;
#[cfg(test)]
mod model_test;
pub mod pinning;
pub mod router;
mod sequencer;
pub mod splitter;
pub mod streams;
