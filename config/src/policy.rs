//! When a dynamic topic's ranges should split and merge.

use std::time::Duration;

use crate::codec::{Codec, Span, TIME_UNITS, unit_millis};

#[derive(Clone, Debug, PartialEq)]
pub struct SplitPolicy {
    pub strategy: SplitStrategy,
    /// Bytes written since the range last changed.
    pub max_partition_size: u64,
    pub max_segment_count: u32,
    /// Records a second.
    pub max_write_rate: f64,
    pub max_read_rate: f64,
    /// Times the average load of the topic's ranges.
    pub load_imbalance_threshold: f64,
    pub min_partition_lifetime: Duration,
    pub max_split_frequency: Frequency,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SplitStrategy {
    #[default]
    Load,
    Median,
    Midpoint,
}

#[derive(Clone, Debug, PartialEq)]
pub struct MergePolicy {
    pub min_partition_size: u64,
    pub max_merged_size: u64,
    /// Records a second.
    pub min_write_rate: f64,
    pub idle_duration: Duration,
    /// Counts active ranges.
    pub min_partition_count: u32,
    pub max_merge_frequency: Frequency,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SchedulerPolicy {
    pub check_interval: Duration,
    pub enable_auto_split: bool,
    pub enable_auto_merge: bool,
}

/// At most `count` times in any stretch of `per`. Neither is zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frequency {
    pub count: u32,
    pub per: Duration,
}

impl Default for SplitPolicy {
    fn default() -> Self {
        Self {
            strategy: SplitStrategy::default(),
            max_partition_size: 10_000_000_000,
            max_segment_count: 100,
            max_write_rate: 100_000.0,
            max_read_rate: 500_000.0,
            load_imbalance_threshold: 2.0,
            min_partition_lifetime: Duration::from_secs(10),
            max_split_frequency: Frequency { count: 6, per: Duration::from_mins(1) },
        }
    }
}

impl Default for MergePolicy {
    fn default() -> Self {
        Self {
            min_partition_size: 1_000_000_000,
            max_merged_size: 5_000_000_000,
            min_write_rate: 100.0,
            idle_duration: Duration::from_hours(24),
            min_partition_count: 3,
            max_merge_frequency: Frequency { count: 1, per: Duration::from_mins(1) },
        }
    }
}

impl Default for SchedulerPolicy {
    fn default() -> Self {
        Self { check_interval: Duration::from_secs(1), enable_auto_split: true, enable_auto_merge: true }
    }
}

/// `6/minute` or `1/30s`.
pub(crate) struct Rate;

const PERIOD: Span = Span(Duration::from_millis(1));

impl Codec<Frequency> for Rate {
    fn wanted(&self) -> String {
        "a count of 1 or more per second, minute, hour, day or duration, such as 6/minute or 1/30s".to_owned()
    }

    fn parse(&self, text: &str) -> Option<Frequency> {
        let (count, per) = text.split_once('/')?;
        let count = count.trim().parse().ok().filter(|&count| count > 0)?;
        let per = unit_millis(per.trim()).map(Duration::from_millis).or_else(|| PERIOD.parse(per.trim()))?;
        Some(Frequency { count, per })
    }

    fn show(&self, Frequency { count, per }: &Frequency) -> String {
        match TIME_UNITS.iter().find(|(_, _, millis)| Duration::from_millis(*millis) == *per) {
            Some((_, unit, _)) => format!("{count}/{unit}"),
            None => format!("{count}/{}", PERIOD.show(per)),
        }
    }
}
