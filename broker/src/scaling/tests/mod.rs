//! The scheduler against simulated load: the real history, policy and range map, with a made-up clock and topic.

mod rules;
mod week;

use std::collections::BTreeMap;

use anabranch_config::{Overrides, TopicConfig};
use bytes::Bytes;

use super::Millis;
use super::history::TopicHistory;
use super::journal::{Action, Decision};
use super::meter::Report;
use super::policy::{self, Look, Step};
use super::sample::SampledKey;
use crate::ranges::change::Change;
use crate::ranges::key::KeyRange;
use crate::ranges::lineage::{RangeMap, SlotState};

const SECOND: Millis = 1000;
const HOUR: Millis = 3600 * SECOND;
const DAY: Millis = 24 * HOUR;
const SAMPLE: usize = 2048;

#[derive(Clone)]
enum Keys {
    /// Sorted, each with the share of the load of all keys up to it.
    Weighted(Vec<(Bytes, f64)>),
    Growing,
}

impl Keys {
    fn weighted(keys: impl Iterator<Item = (String, f64)>) -> Self {
        let keys: BTreeMap<String, f64> = keys.collect();
        let (total, mut sum) = (keys.values().sum::<f64>(), 0.0);
        let running = keys.into_iter().map(|(key, weight)| {
            sum += weight / total;
            (key.into(), sum)
        });
        Self::Weighted(running.collect())
    }

    fn zipf(prefix: &str) -> Self {
        Self::weighted((1..=5000).map(|rank| (format!("{prefix}{rank}"), 1.0 / f64::from(rank))))
    }

    fn even(prefix: &str) -> Self {
        Self::weighted((0..2000).map(|nth| (format!("{prefix}{nth:04}"), 1.0)))
    }

    /// The stretch of 0..1 that the range's keys take up.
    fn span(&self, range: &KeyRange) -> (f64, f64) {
        let Self::Weighted(keys) = self else { return (0.0, if range.contains(b"order:9") { 1.0 } else { 0.0 }) };
        let below =
            |point: &Bytes| keys[..keys.partition_point(|(key, _)| key < point)].last().map_or(0.0, |(_, sum)| *sum);
        (below(&range.start), range.end.as_ref().map_or(1.0, below))
    }

    fn keys_in(&self, range: &KeyRange) -> usize {
        let Self::Weighted(keys) = self else { return 0 };
        let below = |point: &Bytes| keys.partition_point(|(key, _)| key < point);
        range.end.as_ref().map_or(keys.len(), below) - below(&range.start)
    }

    fn sample(&self, range: &KeyRange, now: Millis, random: &mut fastrand::Rng) -> Vec<SampledKey> {
        let (low, high) = self.span(range);
        let draw = |nth: usize| match self {
            Self::Growing => format!("order:{now:013}{:05}", nth + random.usize(..8)).into(),
            Self::Weighted(keys) => {
                let at = low + (high - low) * random.f64();
                keys[keys.partition_point(|(_, sum)| *sum <= at).min(keys.len() - 1)].0.clone()
            }
        };
        // A week of refusals takes thousands of samples, so they are small where there is little to tell apart.
        let count = if high <= low {
            0
        } else if self.keys_in(range) > 200 {
            SAMPLE
        } else {
            SAMPLE / 8
        };
        (0..count).map(draw).map(SampledKey::Raw).collect()
    }
}

struct World {
    now: Millis,
    config: TopicConfig,
    map: RangeMap,
    history: TopicHistory,
    reports: BTreeMap<i32, Report>,
    keys: Keys,
    record_bytes: u64,
    segment_bytes: u64,
    live_readers: u64,
    /// If set, each step fails after this long.
    fails_after: Option<Millis>,
    decisions: Vec<Decision>,
    random: fastrand::Rng,
}

impl World {
    fn new(keys: Keys, settings: &[(&str, &str)]) -> Self {
        let settings =
            [("partitioning.mode", "dynamic"), ("split.policy.max.write.rate", "1000")].iter().chain(settings);
        let overrides: Overrides = settings.map(|(name, value)| (name.to_string(), value.to_string())).collect();
        let config = TopicConfig::resolve(&Overrides::new(), &overrides).unwrap();
        let boundaries = crate::cluster::topics::first_boundaries(&config, 1).unwrap();
        Self {
            now: 0,
            map: RangeMap::initial(config.key_space.into(), &boundaries, 0),
            segment_bytes: config.segment_bytes,
            config,
            history: TopicHistory::default(),
            reports: BTreeMap::new(),
            keys,
            record_bytes: 10,
            live_readers: 1,
            fails_after: None,
            decisions: Vec::new(),
            random: fastrand::Rng::with_seed(7),
        }
    }

    /// Looks every `tick` for `duration`, under a load in records a second that depends on the time.
    fn run(&mut self, duration: Millis, tick: Millis, load: impl Fn(Millis) -> f64) {
        for _ in 0..duration / tick {
            self.now += tick;
            let written = load(self.now) * (0.9 + 0.2 * self.random.f64()) * tick as f64 / 1000.0;
            for active in self.map.active() {
                let report = self.reports.entry(active.partition).or_default();
                if report.changed != active.changed {
                    *report = Report { changed: active.changed, ..Report::default() };
                }
                let (low, high) = self.keys.span(&active.range);
                let records = (written * (high - low)) as u64;
                report.records += records;
                report.reads += records * self.live_readers;
                report.bytes += records * self.record_bytes;
                (report.stored_bytes, report.segments) =
                    (report.bytes, report.bytes.div_ceil(self.segment_bytes) as u32);
            }
            self.look();
        }
    }

    fn look(&mut self) {
        self.history.observe(self.now, &self.config, &self.map, &self.reports);
        let look = Look { now: self.now, config: &self.config, map: &self.map };
        let sampled = look.candidates(&mut self.history).into_iter().map(|candidate| {
            let range = self.map.slot(candidate.partition).unwrap().range().unwrap();
            (candidate, self.keys.sample(range, self.now, &mut self.random))
        });
        let sampled: Vec<_> = sampled.collect();
        let verdict = look.decide(&mut self.history, &sampled);
        self.decisions.extend(verdict.refusals);
        let Some((step, decisions)) = verdict.step else { return };
        policy::begin(&mut self.history, self.now, &self.config, &step);
        match self.fails_after {
            Some(cost) => self.now += cost,
            None => self.take(step),
        }
        self.decisions.extend(policy::end(
            &mut self.history,
            self.now,
            decisions,
            self.fails_after.map(|_| "no leader"),
        ));
    }

    fn take(&mut self, step: Step) {
        let change = match step {
            Step::Split(points) => Change::split(&self.map, points, self.config.max_partitions),
            Step::Merge(pairs) => Change::merge(&self.map, &pairs, self.config.max_partitions),
        };
        let change = change.unwrap();
        self.map = self.map.after(&change, &(0..2048).map(|partition| (partition, 0)).collect());
        for partition in 0..self.map.slots().len() {
            if matches!(self.map.slots()[partition].state, SlotState::Sealed { .. }) {
                self.map.free(partition as i32);
            }
        }
    }

    fn of(&self, action: Action) -> Vec<&Decision> {
        self.decisions.iter().filter(|decision| decision.action == action).collect()
    }

    fn ranges(&self) -> usize {
        self.map.active().len()
    }

    /// The highest share of the load on a range that holds more than one key.
    fn heaviest_splittable(&self) -> f64 {
        let splittable = self.map.active().iter().filter(|each| self.keys.keys_in(&each.range) > 1);
        splittable.map(|each| self.keys.span(&each.range)).map(|(low, high)| high - low).fold(0.0, f64::max)
    }
}
