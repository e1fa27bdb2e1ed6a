//! Dynamic topics: key ranges, their lineage, routing by key, and splits and merges.
//!
//! - The map: `key`, `lineage` and `lookup`.
//! - A write: the `router` has the `sequencer` stamp each batch and the `splitter` sort its records by range. On the
//!   range's leader, `admission` drops what `streams` shows to be stored already. `pinning` keeps the producer steady.
//! - A change of the map: `change` plans it, `convert` for a static topic, and `cut` carries it out.

pub mod admission;
pub mod change;
pub mod convert;
pub mod cut;
pub mod key;
pub mod lineage;
mod lookup;

pub mod pinning;
pub mod router;
mod sequencer;
pub mod splitter;
pub mod streams;
#[cfg(test)]
mod tests;
