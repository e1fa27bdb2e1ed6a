//! Load of a chosen rate and spread over keys, which can be changed while it runs.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::Writer;
use crate::Partition;
use crate::cli::bound;

/// A writer that was held up makes up for no more than this.
const MAX_CATCH_UP: Duration = Duration::from_millis(500);
const WRITERS: usize = 2;

/// Keys in order, each with the share of the load of all up to it.
#[derive(Clone)]
pub struct Keys(Vec<(String, f64)>);

impl Keys {
    /// `prefix1` to `prefix<count>`, where the nth is drawn in proportion to `1 / n^exponent`.
    pub fn zipf(prefix: &str, count: u32, exponent: f64) -> Keys {
        let weight = |rank| f64::from(rank).powf(-exponent);
        let weights: BTreeMap<String, f64> =
            (1..=count).map(|rank| (format!("{prefix}{rank}"), weight(rank))).collect();
        let (total, mut sum) = (weights.values().sum::<f64>(), 0.0);
        let running = weights.into_iter().map(|(key, weight)| {
            sum += weight / total;
            (key, sum)
        });
        Keys(running.collect())
    }

    pub fn even(prefix: &str) -> Keys {
        Keys::zipf(prefix, 1000, 0.0)
    }

    fn draw(&self, random: &mut fastrand::Rng) -> usize {
        let at = random.f64();
        self.0.partition_point(|(_, sum)| *sum <= at).min(self.0.len() - 1)
    }

    /// How many of the keys a range owns, and their share of the load.
    pub fn owned_by(&self, range: &Partition) -> (usize, f64) {
        let before = |at: usize| at.checked_sub(1).map_or(0.0, |at| self.0[at].1);
        let position = |bound: String| self.0.partition_point(|(key, _)| *key < bound);
        let (start, end) = (bound(&range.start).map_or(0, position), bound(&range.end).map_or(self.0.len(), position));
        (end - start, before(end) - before(start))
    }
}

/// Two pinned producers, one idempotent, that share the keys out between them.
pub struct Traffic {
    offered: Arc<Mutex<(Keys, f64)>>,
    pub writers: Vec<Writer>,
}

impl Traffic {
    pub fn start(bootstrap: &str, topic: &str, keys: Keys, records_per_second: f64) -> Traffic {
        let offered = Arc::new(Mutex::new((keys, records_per_second)));
        let start_writer = |nth: usize| {
            let (offered, mut random) = (offered.clone(), fastrand::Rng::with_seed(nth as u64));
            let (mut last_round, mut owed) = (Instant::now(), 0.0);
            let next_round = move || {
                let (keys, rate) = &*offered.lock().unwrap();
                owed +=
                    rate * std::mem::replace(&mut last_round, Instant::now()).elapsed().min(MAX_CATCH_UP).as_secs_f64();
                let drawn = (0..owed as usize).map(|_| keys.draw(&mut random));
                let round = drawn.filter(|at| at % WRITERS == nth).map(|at| keys.0[at].0.clone()).collect();
                owed = owed.fract();
                round
            };
            let settings = [("enable.idempotence", if nth == 0 { "true" } else { "false" })];
            Writer::with_keys(bootstrap, topic, &format!("traffic{nth}"), &settings, next_round)
        };
        let writers = (0..WRITERS).map(start_writer).collect();
        Traffic { offered, writers }
    }

    pub fn change(&self, keys: Keys, records_per_second: f64) {
        *self.offered.lock().unwrap() = (keys, records_per_second);
    }

    pub fn pause(&self) {
        self.offered.lock().unwrap().1 = 0.0;
    }

    pub fn acknowledged(&self) -> usize {
        self.writers.iter().map(Writer::acknowledged).sum()
    }
}
