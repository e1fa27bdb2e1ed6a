//! Topics that scale themselves.
//!
//! Leaders count (`meter`) and sample (`sample`). On the controller, `scheduler` feeds those reports and the time to
//! the pure rest: `history` remembers, `policy` says which ranges should split or merge, `cut_points` says where.

mod cut_points;
pub mod history;
pub mod journal;
pub mod meter;
mod policy;
pub mod sample;
pub mod scheduler;
mod stored;

#[cfg(test)]
mod tests;

pub use cut_points::{even_cuts, halving_point};

use crate::clock::millis;

/// Wall-clock milliseconds: what the scheduler remembers outlives the process.
pub type Millis = i64;
