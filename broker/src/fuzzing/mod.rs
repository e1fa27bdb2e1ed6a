//! The bodies of the fuzz targets in fuzz/, and a seeded run of each for the test suite. See `scripts/fuzz --help`.

pub mod allocations;
mod batch;
mod config;
mod guard;
mod peer;
pub mod requests;
mod sasl;
mod segment;
#[cfg(test)]
mod tests;

use fastrand::Rng;
use tempfile::TempDir;

pub const GUARD: Target = Target { check: guard::check, seed: guard::seed, seeds: 2000 };
pub const BATCH: Target = Target { check: batch::check, seed: batch::seed, seeds: 500 };
pub const SEGMENT: Target = Target { check: segment::check, seed: segment::seed, seeds: 100 };
pub const PEER: Target = Target { check: peer::check, seed: peer::seed, seeds: 1000 };
pub const CONFIG: Target = Target { check: config::check, seed: config::seed, seeds: 100 };

pub struct Target {
    /// Panics if an invariant is broken, and otherwise tells whether the parser took the input.
    check: fn(&[u8]) -> bool,
    /// An input that the parser takes.
    seed: fn(&mut Rng) -> Vec<u8>,
    /// How many of them a run starts from.
    seeds: u64,
}

impl Target {
    pub fn run(&self, input: &[u8]) {
        (self.check)(input);
    }

    /// Fills the directory that `ANABRANCH_FUZZ_SEEDS` names, if it is set.
    pub fn write_seeds(&self) {
        let Some(dir) = std::env::var_os("ANABRANCH_FUZZ_SEEDS").map(std::path::PathBuf::from) else { return };
        for number in 0..self.seeds {
            std::fs::write(dir.join(number.to_string()), (self.seed)(&mut Rng::with_seed(number))).unwrap();
        }
    }
}

/// In memory where that can be had, since every input writes and syncs files.
fn scratch_dir() -> TempDir {
    let mut builder = tempfile::Builder::new();
    builder.prefix("anabranch-fuzz-").tempdir_in("/dev/shm").or_else(|_| builder.tempdir()).unwrap()
}

fn pick<T: Copy>(rng: &mut Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())]
}

pub fn push_varint(out: &mut Vec<u8>, mut value: usize) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}
