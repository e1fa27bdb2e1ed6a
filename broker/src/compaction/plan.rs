//! When a replica is due for compaction, by Kafka's rules.
//!
//! `cuts` are the offsets at which descendants took keys over whose newer records are waiting to be heard of.

use std::time::Duration;

use anabranch_config::TopicConfig;
use anabranch_storage::{Offset, SegmentInfo};

use crate::clock::millis;
use crate::partition::cleaning::Survey;

/// This many segments are compacted whatever the dirty ratio, or a trickle of records would leave ever more files.
const MAX_DIRTY_SEGMENTS: usize = 64;

pub struct Rules<'a> {
    pub config: &'a TopicConfig,
    pub now_ms: i64,
}

impl Rules<'_> {
    fn is_older(&self, ms: Option<i64>, age: Duration) -> bool {
        ms.is_some_and(|ms| self.now_ms.saturating_sub(ms) > millis(age))
    }

    /// `active` has had records since `seen_ms` at least.
    pub fn must_roll(&self, active: &SegmentInfo, seen_ms: i64, cuts: &[Offset]) -> bool {
        let first_ms = active.first_timestamp.map_or(seen_ms, |first_ms| first_ms.min(seen_ms));
        self.is_older(Some(first_ms), self.config.segment_age.min(self.config.max_compaction_lag))
            || cuts.iter().any(|cut| *cut > active.base_offset)
    }

    /// The end of the closed segments that should now be handed to compaction.
    pub fn retire_before(&self, survey: &Survey, cuts: &[Offset]) -> Option<Offset> {
        let TopicConfig { min_compaction_lag, max_compaction_lag, min_cleanable_dirty_ratio, .. } = *self.config;
        let is_cleanable = |segment: &&SegmentInfo| {
            let is_young = segment.max_timestamp.is_some() && !self.is_older(segment.max_timestamp, min_compaction_lag);
            segment.next_offset <= survey.committed.stable && (min_compaction_lag.is_zero() || !is_young)
        };
        let dirty = &survey.closed[..survey.closed.iter().take_while(is_cleanable).count()];
        let end = dirty.last()?.next_offset;
        let [clean_bytes, dirty_bytes] =
            [&survey.kept[..], dirty].map(|all| all.iter().map(|each| each.bytes).sum::<u64>());
        let is_due = dirty_bytes as f64 >= min_cleanable_dirty_ratio * (clean_bytes + dirty_bytes) as f64
            || dirty.iter().any(|each| self.is_older(each.first_timestamp.or(each.max_timestamp), max_compaction_lag))
            || dirty.len() >= MAX_DIRTY_SEGMENTS
            || cuts.iter().any(|cut| (survey.kept_end() + 1..=end).contains(cut));
        is_due.then_some(end)
    }

    pub fn horizon(&self, survey: &Survey) -> Offset {
        survey.progress.horizon(self.now_ms, millis(self.config.delete_retention))
    }

    pub fn is_pass_due(&self, survey: &Survey, has_news: bool) -> bool {
        let has_expired = survey.progress.first_waiting.is_some_and(|first| first < self.horizon(survey));
        let has_work = survey.progress.cleaned_to < survey.kept_end() || has_expired || has_news;
        has_work && !survey.kept.is_empty() && survey.committed.stable >= survey.kept_end()
    }

    /// Retention waits for a segment's newest record, so old records must not be joined with ever newer ones.
    pub fn max_span_ms(&self) -> Option<i64> {
        self.config.retention.map(|retention| millis(retention / 8))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The nth of ten records and 100 bytes each, written in the nth second.
    fn segment(nth: i64) -> SegmentInfo {
        let (first_timestamp, max_timestamp) = (Some(nth * 1000), Some(nth * 1000 + 900));
        SegmentInfo {
            start: None,
            base_offset: nth * 10,
            next_offset: nth * 10 + 10,
            bytes: 100,
            first_timestamp,
            max_timestamp,
        }
    }

    fn survey(kept: i64, closed: i64) -> Survey {
        let (kept, closed, active) =
            ((0..kept).map(segment), (kept..kept + closed).map(segment), segment(kept + closed));
        let mut survey = Survey { kept: kept.collect(), closed: closed.collect(), active, ..Survey::default() };
        survey.committed.stable = active.next_offset;
        survey
    }

    fn retired(survey: &Survey, cuts: &[Offset], change: impl FnOnce(&mut TopicConfig)) -> Option<Offset> {
        let mut config = TopicConfig::default();
        change(&mut config);
        Rules { config: &config, now_ms: 10_000 }.retire_before(survey, cuts)
    }

    #[test]
    fn a_log_waits_for_its_dirty_ratio_unless_something_else_is_pressing() {
        assert_eq!(retired(&survey(3, 3), &[], |_| {}), Some(60));
        assert_eq!(retired(&survey(3, 2), &[], |_| {}), None);
        assert_eq!(retired(&survey(3, 2), &[], |config| config.min_cleanable_dirty_ratio = 0.3), Some(50));
        assert_eq!(retired(&survey(3, 2), &[], |config| config.max_compaction_lag = Duration::from_secs(8)), None);
        assert_eq!(retired(&survey(3, 2), &[], |config| config.max_compaction_lag = Duration::from_secs(6)), Some(50));
        assert_eq!([30, 31, 51].map(|cut| retired(&survey(3, 2), &[cut], |_| {})), [None, Some(50), None]);
        assert_eq!([63, 64].map(|closed| retired(&survey(100, closed), &[], |_| {})), [None, Some(1640)]);
    }

    #[test]
    fn young_records_and_open_transactions_are_left_alone() {
        let mut survey = survey(0, 8);
        assert_eq!(retired(&survey, &[], |config| config.min_compaction_lag = Duration::from_secs(5)), Some(50));
        survey.committed.stable = 39;
        assert_eq!(retired(&survey, &[70], |_| {}), Some(30));
    }

    #[test]
    fn an_idle_segment_is_rolled_whatever_its_timestamps() {
        let config = TopicConfig { max_compaction_lag: Duration::from_secs(2), ..TopicConfig::default() };
        let must_roll = |nth, seen_ms, cuts: &[Offset]| {
            Rules { config: &config, now_ms: 10_000 }.must_roll(&segment(nth), seen_ms, cuts)
        };
        assert!(must_roll(7, 10_000, &[]) && must_roll(99, 7000, &[]) && must_roll(9, 10_000, &[91]));
        assert!(!must_roll(9, 10_000, &[90]) && !must_roll(99, 9000, &[]));
    }
}
