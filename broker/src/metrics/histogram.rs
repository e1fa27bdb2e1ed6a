//! A histogram of durations that takes no lock, as the Prometheus library's does.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

const BOUNDS_MICROS: [u64; 16] = [
    100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000, 2_500_000,
    10_000_000, 30_000_000,
];

#[derive(Default)]
pub struct Histogram {
    /// The last is for what is beyond every bound.
    counts: [AtomicU64; BOUNDS_MICROS.len() + 1],
    sum_micros: AtomicU64,
}

/// A histogram at one moment, in seconds.
#[derive(Debug)]
pub struct Distribution {
    pub sum: f64,
    pub count: u64,
    /// Upper bounds, each with how many fell between it and the one before.
    pub buckets: Vec<(f64, u64)>,
}

impl Histogram {
    pub fn observe(&self, took: Duration) {
        let micros = took.as_micros() as u64;
        self.counts[BOUNDS_MICROS.partition_point(|bound| *bound < micros)].fetch_add(1, Relaxed);
        self.sum_micros.fetch_add(micros, Relaxed);
    }

    pub fn distribution(&self) -> Distribution {
        let seconds = |micros: u64| micros as f64 / 1e6;
        // The library writes the largest number as +Inf.
        let bounds = BOUNDS_MICROS.into_iter().map(seconds).chain([f64::MAX]);
        let buckets: Vec<_> = bounds.zip(self.counts.iter().map(|count| count.load(Relaxed))).collect();
        let count = buckets.iter().map(|(_, count)| count).sum();
        Distribution { sum: seconds(self.sum_micros.load(Relaxed)), count, buckets }
    }
}
