//! The scheduler's decisions: a pure function of a topic's history, its settings, key samples and the time.

use std::collections::{BTreeMap, BTreeSet};

use anabranch_config::{GuardKeys, SplitStrategy, TopicConfig};
use bytes::Bytes;

use super::cut_points::{self, Useless};
use super::history::{Backoff, RangeHistory, TopicHistory};
use super::journal::{Action, Decision};
use super::sample::SampledKey;
use super::{Millis, millis};
use crate::ranges::key::uniform_boundaries;
use crate::ranges::lineage::{RangeMap, SlotState};

/// Below this share of the rate limits a range is never split for imbalance, so a quiet topic stays whole.
const IMBALANCE_FLOOR: f64 = 0.25;
/// A merged range must stay under this share of the limits that would split it.
const MERGE_HEADROOM: f64 = 0.5;
/// For imbalance, half of the default threshold would be the average itself, which no two even ranges stay under.
const IMBALANCE_HEADROOM: f64 = 0.75;
/// Keys are sampled from this many seconds of writes. Each refusal doubles it, to see the end of a long loop over keys.
const SAMPLE_SECONDS: f64 = 10.0;
const MIN_SAMPLE_RECORDS: u64 = 1000;
/// Each costs its leader a sample.
const MAX_CANDIDATES: usize = 32;
/// A merge needs a partition for its child, so splits leave one over, unless the topic is allowed very few.
const SPARE_FROM_PARTITIONS: usize = 16;
const FIRST_REFUSAL_MS: Millis = 2000;
const LONGEST_REFUSAL_MS: Millis = 5 * 60_000;
const FIRST_COOLDOWN_MS: Millis = 5000;
const COOLDOWN_PER_COST: Millis = 20;
const LONGEST_COOLDOWN_MS: Millis = 3_600_000;

/// A range that is over a limit.
#[derive(Debug, Clone, PartialEq)]
pub struct Candidate {
    pub partition: i32,
    /// How many of its latest records to sample.
    pub sample_records: u64,
    cause: &'static str,
    measured: f64,
    limit: f64,
    finding: String,
}

impl Candidate {
    fn overload(&self) -> f64 {
        self.measured / self.limit
    }

    fn decision(&self, now: Millis, action: Action, cause: &str, outcome: &str) -> Decision {
        let Self { partition, measured, limit, finding, .. } = self;
        let (cause, reason) = (cause.to_owned(), format!("{finding}; {outcome}"));
        Decision {
            at_ms: now,
            action,
            partitions: vec![*partition],
            cause,
            measured: *measured,
            limit: *limit,
            reason,
            times: 1,
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub enum Step {
    Split(Vec<Bytes>),
    Merge(Vec<[i32; 2]>),
}

/// What one look comes to. The decisions to act are recorded only once the step has been taken.
#[derive(Debug, Default)]
pub struct Verdict {
    pub step: Option<(Step, Vec<Decision>)>,
    pub refusals: Vec<Decision>,
}

pub struct Look<'a> {
    pub now: Millis,
    pub config: &'a TopicConfig,
    pub map: &'a RangeMap,
}

impl Look<'_> {
    /// A rate as a share of its limit, for the busier of writes and reads.
    fn fill(&self, writes: f64, reads: f64) -> f64 {
        (writes / self.config.split.max_write_rate).max(reads / self.config.split.max_read_rate)
    }

    fn imbalance_limit(&self, total_fill: f64, ranges: usize) -> f64 {
        (self.config.split.load_imbalance_threshold * total_fill / ranges as f64).max(IMBALANCE_FLOOR)
    }

    fn may_change(&self, range: &RangeHistory) -> bool {
        range.is_measured
            && range.changed_at.is_none_or(|at| self.now - at >= millis(self.config.split.min_partition_lifetime))
    }

    fn unused_partitions(&self) -> usize {
        let used = self.map.slots().iter().filter(|slot| slot.state != SlotState::Free).count();
        self.map.slots().len().max(self.config.max_partitions as usize) - used
    }

    /// The ranges that should split, worst first. The caller samples their keys and then asks [`Self::decide`].
    pub fn candidates(&self, history: &mut TopicHistory) -> Vec<Candidate> {
        let journal = &history.journal;
        if !self.config.scheduler.enable_auto_split
            || self.now < journal.cooldown.until
            || journal.splits.allowance(self.now, self.config.split.max_split_frequency) == 0
        {
            return Vec::new();
        }
        let fill = |range: &RangeHistory| {
            self.fill(range.writes.average.max(range.writes.latest), range.reads.average.max(range.reads.latest))
        };
        let imbalance_limit = self.imbalance_limit(history.ranges.values().map(fill).sum(), history.ranges.len());
        let mut candidates = Vec::new();
        for (partition, range) in
            history.ranges.iter_mut().filter(|(_, range)| self.may_change(range) && self.now >= range.refused.until)
        {
            match self.worst_excess(*partition, range, imbalance_limit) {
                Some(candidate) => candidates.push(candidate),
                None => range.refused = Backoff::default(),
            }
        }
        candidates.sort_by(|left, right| right.overload().total_cmp(&left.overload()));
        candidates.truncate(MAX_CANDIDATES);
        candidates
    }

    fn worst_excess(&self, partition: i32, range: &RangeHistory, imbalance_limit: f64) -> Option<Candidate> {
        let (policy, report) = (&self.config.split, range.report());
        let (writes, reads) = (range.writes.sustained(), range.reads.sustained());
        let recent = match policy.strategy {
            SplitStrategy::Median => u64::MAX,
            _ => MIN_SAMPLE_RECORDS
                .max((range.writes.latest * SAMPLE_SECONDS * 2f64.powi(range.refused.strikes.min(8) as i32)) as u64),
        };
        let candidate = |cause, measured: f64, limit: f64, sample_records, finding| Candidate {
            partition,
            sample_records,
            cause,
            measured,
            limit,
            finding,
        };
        let mut excesses = Vec::new();
        // The average lags behind a load that has just come, so the latest rate decides the number of pieces.
        if writes > policy.max_write_rate {
            let (rate, limit) = (range.writes.latest, policy.max_write_rate);
            excesses.push(candidate(
                "write_rate",
                rate,
                limit,
                recent,
                format!("{rate:.0} records a second are written, over max_write_rate {limit}"),
            ));
        }
        if reads > policy.max_read_rate {
            let (rate, limit) = (range.reads.latest, policy.max_read_rate);
            excesses.push(candidate(
                "read_rate",
                rate,
                limit,
                recent,
                format!("{rate:.0} live records a second are read, over max_read_rate {limit}"),
            ));
        }
        if report.bytes > policy.max_partition_size {
            let (bytes, limit) = (report.bytes, policy.max_partition_size);
            let finding = format!("{bytes} bytes were written since it last changed, over max_partition_size {limit}");
            excesses.push(candidate("size", bytes as f64, limit as f64, u64::MAX, finding));
        }
        if report.segments > policy.max_segment_count {
            let (count, limit) = (report.segments, policy.max_segment_count);
            let finding =
                format!("{count} segments were written since it last changed, over max_segment_count {limit}");
            excesses.push(candidate("segment_count", count.into(), limit.into(), u64::MAX, finding));
        }
        let fill = self.fill(writes, reads);
        if excesses.is_empty() && fill > imbalance_limit {
            let (percent, limit) = (fill * 100.0, imbalance_limit * 100.0);
            let threshold = policy.load_imbalance_threshold;
            let finding =
                format!("it is at {percent:.0}% of its rate limits, over {threshold} times the topic's average");
            excesses.push(candidate("imbalance", percent, limit, recent, finding));
        }
        excesses.into_iter().max_by(|left, right| left.overload().total_cmp(&right.overload()))
    }

    /// Splits what can usefully be split, in one step; failing that, merges.
    pub fn decide(&self, history: &mut TopicHistory, sampled: &[(Candidate, Vec<SampledKey>)]) -> Verdict {
        let mut verdict = Verdict::default();
        let keeps_spare =
            self.config.scheduler.enable_auto_merge && self.config.max_partitions as usize >= SPARE_FROM_PARTITIONS;
        let mut room = self.unused_partitions().saturating_sub(keeps_spare.into());
        let (mut points, mut decisions, mut shares) = (Vec::new(), Vec::new(), BTreeMap::new());
        for (candidate, sample) in sampled {
            let Some(range) = history.ranges.get_mut(&candidate.partition) else { continue };
            let chosen = cut_points::choose(
                self.map,
                &range.range,
                sample,
                self.config.split.strategy,
                candidate.overload(),
                room,
            );
            let (cause, why) = match chosen {
                Ok(_) if room == 0 => ("max_partitions", self.no_room()),
                Ok((cuts, fractions)) => {
                    room -= cuts.len();
                    let outcome = format!("split into {} ranges", cuts.len() + 1);
                    decisions.push(candidate.decision(self.now, Action::Split, candidate.cause, &outcome));
                    shares.extend(range.range.pieces(&cuts).into_iter().map(|piece| piece.start).zip(fractions));
                    points.extend(cuts);
                    continue;
                }
                Err(useless) => explain(useless),
            };
            range.refused.strike(self.now, FIRST_REFUSAL_MS, LONGEST_REFUSAL_MS);
            verdict.refusals.push(candidate.decision(self.now, Action::Refused, cause, &format!("not split: {why}")));
        }
        if points.is_empty() {
            self.plan_merges(history, &mut verdict);
        } else {
            history.expected_shares = shares;
            verdict.step = Some((Step::Split(points), decisions));
        }
        verdict
    }

    fn no_room(&self) -> String {
        format!("max_partitions is {} and no partition is free for it", self.config.max_partitions)
    }

    fn plan_merges(&self, history: &mut TopicHistory, verdict: &mut Verdict) {
        let policy = &self.config.merge;
        let surplus = history.ranges.len().saturating_sub(policy.min_partition_count as usize);
        let allowed = history.journal.merges.allowance(self.now, policy.max_merge_frequency).min(surplus);
        if !self.config.scheduler.enable_auto_merge || self.now < history.journal.cooldown.until || allowed == 0 {
            return;
        }
        let (mut pairs, mut decisions) = (Vec::<[i32; 2]>::new(), Vec::new());
        for (pair, decision) in self.mergeable(history) {
            if pairs.len() < allowed && !pairs.iter().flatten().any(|taken| pair.contains(taken)) {
                pairs.push(pair);
                decisions.push(decision);
            }
        }
        let room = self.unused_partitions();
        if room == 0
            && let Some((pair, decision)) = pairs.first().zip(decisions.first())
            && let Some(range) = history.ranges.get_mut(&pair[0]).filter(|range| self.now >= range.refused.until)
        {
            range.refused.strike(self.now, LONGEST_REFUSAL_MS, LONGEST_REFUSAL_MS);
            let reason = format!("{}; not merged: {}", decision.reason, self.no_room());
            verdict.refusals.push(Decision {
                action: Action::Refused,
                cause: "max_partitions".into(),
                reason,
                ..decision.clone()
            });
        }
        pairs.truncate(room);
        decisions.truncate(room);
        verdict.step = (!pairs.is_empty()).then_some((Step::Merge(pairs), decisions));
    }

    /// The neighbours that may merge, those of closest load first.
    fn mergeable(&self, history: &TopicHistory) -> Vec<([i32; 2], Decision)> {
        let (split, merge) = (&self.config.split, &self.config.merge);
        let idle_for = |range: &RangeHistory| {
            range.quiet_since.map(|since| self.now - since).filter(|ms| *ms >= millis(merge.idle_duration))
        };
        let peak_fill = |range: &RangeHistory| self.fill(range.writes.peak(), range.reads.peak());
        let imbalance_limit =
            self.imbalance_limit(history.ranges.values().map(peak_fill).sum(), history.ranges.len() - 1);
        let guards = self.guards();
        let mut found = Vec::new();
        for pair in self.map.active().windows(2).filter(|pair| !guards.contains(&pair[1].range.start)) {
            let partitions = [pair[0].partition, pair[1].partition];
            let [low, high] = partitions.map(|partition| &history.ranges[&partition]);
            let Some(idle_ms) = idle_for(low).zip(idle_for(high)).map(|(low, high)| low.min(high)) else { continue };
            let (writes, reads) = (low.writes.peak() + high.writes.peak(), low.reads.peak() + high.reads.peak());
            let size = low.size() + high.size();
            let fits = self.fill(writes, reads) < MERGE_HEADROOM.min(IMBALANCE_HEADROOM * imbalance_limit)
                && size <= merge.max_merged_size
                && (size as f64) < MERGE_HEADROOM * split.max_partition_size as f64
                && f64::from(low.report().segments + high.report().segments)
                    < MERGE_HEADROOM * f64::from(split.max_segment_count.max(5));
            if fits && self.may_change(low) && self.may_change(high) {
                let reason = format!(
                    "both have been small or cold for {} s; together they hold {size} bytes and peaked at {writes:.0} records a second",
                    idle_ms / 1000
                );
                let (measured, limit) = (writes, MERGE_HEADROOM * split.max_write_rate);
                let decision = Decision {
                    at_ms: self.now,
                    action: Action::Merge,
                    partitions: partitions.into(),
                    cause: "idle".into(),
                    measured,
                    limit,
                    reason,
                    times: 1,
                };
                found.push(((peak_fill(low) - peak_fill(high)).abs(), partitions, decision));
            }
        }
        found.sort_by(|left, right| left.0.total_cmp(&right.0));
        found.into_iter().map(|(_, partitions, decision)| (partitions, decision)).collect()
    }

    fn guards(&self) -> BTreeSet<Bytes> {
        match &self.config.guard_keys {
            GuardKeys::None => BTreeSet::new(),
            GuardKeys::Uniform => uniform_boundaries(self.map.origin.ranges as usize).into_iter().collect(),
            GuardKeys::Keys(keys) => keys.iter().map(|key| self.map.space.boundary_at(key)).collect(),
        }
    }
}

fn explain(useless: Useless) -> (&'static str, String) {
    match useless {
        Useless::HotKey { key, share } => {
            ("hot_key", format!("{:.0}% of its records have {}, and one key cannot be halved", share * 100.0, key.describe()))
        }
        Useless::GrowingKeys => (
            "growing_keys",
            "its keys only grow, so every new record would land on one side of any cut. A topic with key_space = \"hash\" would spread them".into(),
        ),
        Useless::NoSample => ("no_sample", "it holds too few different keys to choose a cut from".into()),
    }
}

/// Counts a step against the frequency limits before it is taken, so that a failover cannot forget it.
pub fn begin(history: &mut TopicHistory, now: Millis, config: &TopicConfig, step: &Step) {
    match step {
        Step::Split(_) => history.journal.splits.add(now, config.split.max_split_frequency),
        Step::Merge(pairs) => {
            pairs.iter().for_each(|_| history.journal.merges.add(now, config.merge.max_merge_frequency))
        }
    }
}

/// What to record of a step that ended at `now`. A failure cools the topic down, the longer the more time it took.
pub fn end(history: &mut TopicHistory, now: Millis, decisions: Vec<Decision>, failure: Option<&str>) -> Vec<Decision> {
    let Some(failure) = failure else {
        history.journal.cooldown = Backoff::default();
        return decisions;
    };
    let cost = decisions.first().map_or(0, |decision| now - decision.at_ms);
    history.journal.cooldown.strike(now, FIRST_COOLDOWN_MS + COOLDOWN_PER_COST * cost.max(0), LONGEST_COOLDOWN_MS);
    let wait = (history.journal.cooldown.until - now) / 1000;
    let failed = |decision: Decision| {
        let reason =
            format!("{}; this failed after {cost} ms ({failure}), and nothing is tried for {wait} s", decision.reason);
        Decision { action: Action::Failed, reason, ..decision }
    };
    decisions.into_iter().map(failed).collect()
}
