//! What the scheduler remembers of one topic: each range's moving averages, peaks and back-offs.

use std::collections::{BTreeMap, VecDeque};

use anabranch_config::TopicConfig;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::journal::Journal;
use super::meter::Report;
use super::{Millis, millis};
use crate::ranges::key::KeyRange;
use crate::ranges::lineage::{ActiveRange, RangeMap};

/// The time constant of the moving averages is this many checks, but no longer than with the default interval.
const SMOOTHING_CHECKS: Millis = 5;
const LONGEST_SMOOTHING_MS: Millis = 5000;
/// Reports closer together than this say nothing of a rate.
const MIN_INTERVAL_MS: Millis = 50;
/// A window's peaks are kept at about this many points.
const PEAK_POINTS: usize = 16;

/// Records a second.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Rate {
    pub average: f64,
    /// Between the last two reports.
    pub latest: f64,
    /// Falling values, each the highest since its time.
    peaks: VecDeque<(Millis, f64)>,
}

impl Rate {
    fn observe(&mut self, now: Millis, elapsed: Millis, count: u64, config: &TopicConfig) {
        let window = millis(config.merge.idle_duration);
        let smoothing =
            millis(config.scheduler.check_interval).saturating_mul(SMOOTHING_CHECKS).clamp(1, LONGEST_SMOOTHING_MS);
        self.latest = count as f64 * 1000.0 / elapsed as f64;
        self.average += (self.latest - self.average) * (1.0 - (-(elapsed as f64) / smoothing as f64).exp());
        let grain = window / PEAK_POINTS as Millis;
        self.peaks.retain(|(at, peak)| *peak > self.latest && now - at <= window + grain);
        if self.peaks.len() < 2 * PEAK_POINTS && self.peaks.back().is_none_or(|(at, _)| now - at >= grain) {
            self.peaks.push_back((now, self.latest));
        }
    }

    /// The highest rate within the merge policy's idle duration.
    pub fn peak(&self) -> f64 {
        self.peaks.front().map_or(0.0, |(_, peak)| *peak).max(self.average)
    }

    /// What it has both been on average and is now: neither a blip nor a load that has already gone.
    pub fn sustained(&self) -> f64 {
        self.average.min(self.latest)
    }

    fn inherit(&mut self, parent: &Self, share: f64) {
        self.average += parent.average * share;
        self.latest += parent.latest * share;
        let at = self.peaks.iter().chain(&parent.peaks).take(2).map(|(at, _)| *at).max();
        let peak = self.peaks.front().map_or(0.0, |(_, peak)| *peak) + parent.peak() * share;
        self.peaks = at.map(|at| (at, peak)).into_iter().collect();
    }
}

/// A wait that doubles with each strike.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Backoff {
    pub until: Millis,
    pub strikes: u32,
}

impl Backoff {
    pub fn strike(&mut self, now: Millis, first: Millis, longest: Millis) {
        self.until = now + first.saturating_mul(1 << self.strikes.min(30)).min(longest);
        self.strikes = self.strikes.saturating_add(1);
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct RangeHistory {
    pub range: KeyRange,
    changed: u64,
    /// `None` for a range that the topic started with.
    pub changed_at: Option<Millis>,
    pub writes: Rate,
    pub reads: Rate,
    /// Its share of what its parents held, until retention has had time to remove that.
    inherited_bytes: u64,
    /// Since when it has been small or cold.
    pub quiet_since: Option<Millis>,
    pub refused: Backoff,
    /// A new controller starts from new reports.
    #[serde(skip)]
    pub last_report: Option<(Millis, Report)>,
    /// Whether the last look gave a rate. Without one, nothing is decided about the range.
    #[serde(skip)]
    pub is_measured: bool,
}

impl RangeHistory {
    pub fn report(&self) -> Report {
        self.last_report.map(|(_, report)| report).unwrap_or_default()
    }

    /// The bytes of its keys that are still stored, here or in its ancestors.
    pub fn size(&self) -> u64 {
        self.report().stored_bytes.min(self.report().bytes) + self.inherited_bytes
    }

    fn observe(&mut self, now: Millis, config: &TopicConfig, report: Option<&Report>) {
        let Some(&report) = report.filter(|report| report.changed == self.changed) else {
            self.is_measured = false;
            return;
        };
        if let Some((then, before)) = self.last_report.filter(|(then, _)| *then <= now) {
            if now - then < MIN_INTERVAL_MS {
                return;
            }
            self.writes.observe(now, now - then, report.records.saturating_sub(before.records), config);
            if report.term == before.term {
                self.reads.observe(now, now - then, report.reads.saturating_sub(before.reads), config);
            }
            self.is_measured = true;
        }
        self.last_report = Some((now, report));
        let has_expired =
            config.retention.zip(self.changed_at).is_some_and(|(retention, at)| now - at > millis(retention));
        self.inherited_bytes =
            if has_expired { 0 } else { self.inherited_bytes.min(config.retention_bytes.unwrap_or(u64::MAX)) };
        let is_quiet =
            self.size() < config.merge.min_partition_size || self.writes.average < config.merge.min_write_rate;
        self.quiet_since = is_quiet.then(|| self.quiet_since.unwrap_or(now));
    }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct TopicHistory {
    /// By partition, for the active ones.
    pub ranges: BTreeMap<i32, RangeHistory>,
    pub journal: Journal,
    /// For the split under way: by where each piece starts, the share of its parent that the sample gave it.
    pub expected_shares: BTreeMap<Bytes, f64>,
}

impl TopicHistory {
    pub fn observe(&mut self, now: Millis, config: &TopicConfig, map: &RangeMap, reports: &BTreeMap<i32, Report>) {
        self.follow(now, map);
        for (partition, range) in &mut self.ranges {
            range.observe(now, config, reports.get(partition));
        }
    }

    /// Gives each range that is new or has changed its share of the histories that it overlaps.
    fn follow(&mut self, now: Millis, map: &RangeMap) {
        let is_known =
            |active: &ActiveRange| self.ranges.get(&active.partition).is_some_and(|old| old.changed == active.changed);
        let changed: Vec<&ActiveRange> = map.active().iter().filter(|active| !is_known(active)).collect();
        if changed.is_empty() {
            return;
        }
        let is_gone = |partition: &i32, old: &mut RangeHistory| {
            map.slot(*partition).is_none_or(|slot| slot.changed != old.changed)
        };
        let parents: Vec<RangeHistory> = self.ranges.extract_if(.., is_gone).map(|(_, old)| old).collect();
        let expected = std::mem::take(&mut self.expected_shares);
        for active in &changed {
            let changed_at = (active.changed > 0).then_some(now);
            let mut child =
                RangeHistory { range: active.range.clone(), changed: active.changed, changed_at, ..Default::default() };
            let mut quiet_since = Vec::new();
            for parent in parents.iter().filter(|parent| parent.range.intersection(&active.range).is_some()) {
                let heirs = changed.iter().filter(|each| parent.range.intersection(&each.range).is_some()).count();
                let share =
                    expected.get(&active.range.start).copied().filter(|_| heirs > 1).unwrap_or(1.0 / heirs as f64);
                child.writes.inherit(&parent.writes, share);
                child.reads.inherit(&parent.reads, share);
                child.inherited_bytes += (parent.size() as f64 * share) as u64;
                quiet_since.push(parent.quiet_since.filter(|_| heirs == 1));
            }
            child.quiet_since =
                quiet_since.into_iter().collect::<Option<Vec<_>>>().and_then(|since| since.into_iter().max());
            self.ranges.insert(active.partition, child);
        }
    }

    /// For when a setting has changed: what was refused or failed may now be worth trying.
    pub fn forgive(&mut self) {
        self.journal.cooldown = Backoff::default();
        self.ranges.values_mut().for_each(|range| range.refused = Backoff::default());
    }
}
