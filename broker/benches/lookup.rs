//! The time to find a key's range among 1,024: `cargo bench --bench lookup`.

// The crate keeps these private, and this program uses only part of them.
#[allow(dead_code, unused_imports)]
#[path = "../src/ranges"]
mod ranges {
    pub mod key;
    pub mod lookup;
}

use std::hint::black_box;
use std::time::Instant;

use bytes::Bytes;
use ranges::key::Space;
use ranges::lookup::Lookup;

const RANGES: usize = 1024;
const KEYS: usize = 100_000;
const PASSES: usize = 50;

fn measure(name: &str, space: Space, key: impl Fn(u64) -> Vec<u8>) {
    let mut random = fastrand::Rng::with_seed(1);
    let keys: Vec<Vec<u8>> = (0..KEYS).map(|_| key(random.u64(..))).collect();
    let mut points: Vec<Bytes> = keys.iter().map(|key| space.boundary_at(key)).collect();
    points.sort();
    let lookup = Lookup::new((1..RANGES).map(|nth| points[nth * KEYS / RANGES].clone()).collect());
    let started = Instant::now();
    for _ in 0..PASSES {
        keys.iter().for_each(|key| _ = black_box(lookup.find(&space.point(Some(key), 0))));
    }
    println!("{name:<40} {:.1} ns", started.elapsed().as_nanos() as f64 / (KEYS * PASSES) as f64);
}

fn main() {
    measure("8 random bytes", Space::Raw, |number| number.to_be_bytes().to_vec());
    measure("user:NUMBER", Space::Raw, |number| format!("user:{}", number % 10_000_000).into());
    measure("user:NUMBER, hashed", Space::Hash, |number| format!("user:{}", number % 10_000_000).into());
    measure("four long prefixes, then a number", Space::Raw, |number| {
        format!("tenant-{}/customers/{}", number % 4, number >> 40).into()
    });
}
