//! A topic's settings as typed values, and the rules that hold between them.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::address::is_name_character;
use crate::error::{ConfigError, quoted};
use crate::keys::GuardKeys;
use crate::policy::{MergePolicy, SchedulerPolicy, SplitPolicy};
use crate::setting::Spelling;
use crate::topic_settings::{self, Scope};

/// Topic settings by dotted name, with their values as text. This is the form that the cluster stores.
pub type Overrides = BTreeMap<String, String>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PartitioningMode {
    /// The client picks the partition, as in Kafka.
    #[default]
    Static,
    /// Partitions own key ranges, which split and merge.
    Dynamic,
    /// Partitions own key ranges, whose boundaries move only by hand.
    Guarded,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Durability {
    /// Acknowledge what is on disk.
    #[default]
    Sync,
    /// Acknowledge what is in the page cache.
    Relaxed,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum KeySpace {
    #[default]
    Raw,
    Hash,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CleanupPolicy {
    pub delete: bool,
    pub compact: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    /// As the producer sent it.
    Producer,
    Uncompressed,
    Gzip,
    Snappy,
    Lz4,
    Zstd,
}

#[derive(Clone, Debug, PartialEq)]
pub struct TopicConfig {
    pub mode: PartitioningMode,
    pub durability: Durability,
    pub key_space: KeySpace,
    pub guard_keys: GuardKeys,
    pub reserved_partitions: u32,
    pub max_partitions: u32,
    /// `None` is never.
    pub handoff_timeout: Option<Duration>,
    pub cleanup: CleanupPolicy,
    /// `None` keeps records for ever. Both limits are `None` unless the cleanup policy deletes.
    pub retention: Option<Duration>,
    pub retention_bytes: Option<u64>,
    /// How long compaction keeps a tombstone.
    pub delete_retention: Duration,
    pub min_compaction_lag: Duration,
    /// By default `i64::MAX` milliseconds, which overflows when added to a time.
    pub max_compaction_lag: Duration,
    pub min_cleanable_dirty_ratio: f64,
    pub segment_bytes: u64,
    pub segment_age: Duration,
    pub max_message_bytes: usize,
    pub compression: Compression,
    pub log_append_time: bool,
    /// How far a record's timestamp may lie before and after the broker's clock. `i64::MAX` is no limit.
    pub timestamp_before_max_ms: i64,
    pub timestamp_after_max_ms: i64,
    pub min_in_sync_replicas: usize,
    /// Either of these below `i64::MAX` has made `durability` sync.
    pub flush_messages: i64,
    pub flush_ms: i64,
    pub split: SplitPolicy,
    pub merge: MergePolicy,
    pub scheduler: SchedulerPolicy,
}

impl Default for TopicConfig {
    fn default() -> Self {
        const WEEK: Duration = Duration::from_hours(7 * 24);
        Self {
            mode: PartitioningMode::default(),
            durability: Durability::default(),
            key_space: KeySpace::default(),
            guard_keys: GuardKeys::default(),
            reserved_partitions: 0,
            max_partitions: 1024,
            handoff_timeout: Some(Duration::from_mins(5)),
            cleanup: CleanupPolicy { delete: true, compact: false },
            retention: Some(WEEK),
            retention_bytes: None,
            delete_retention: Duration::from_hours(24),
            min_compaction_lag: Duration::ZERO,
            max_compaction_lag: Duration::from_millis(i64::MAX as u64),
            min_cleanable_dirty_ratio: 0.5,
            segment_bytes: 1 << 30,
            segment_age: WEEK,
            max_message_bytes: 1_048_588,
            compression: Compression::Producer,
            log_append_time: false,
            timestamp_before_max_ms: i64::MAX,
            timestamp_after_max_ms: 3_600_000,
            min_in_sync_replicas: 1,
            flush_messages: i64::MAX,
            flush_ms: i64::MAX,
            split: SplitPolicy::default(),
            merge: MergePolicy::default(),
            scheduler: SchedulerPolicy::default(),
        }
    }
}

impl TopicConfig {
    /// Lays the broker's `defaults` over the built-in ones, and the topic's own `overrides` over both.
    pub fn resolve(defaults: &Overrides, overrides: &Overrides) -> Result<Self, ConfigError> {
        Self::resolve_spelled(defaults, overrides, Spelling::Dotted)
    }

    pub(crate) fn resolve_spelled(
        defaults: &Overrides,
        overrides: &Overrides,
        spelling: Spelling,
    ) -> Result<Self, ConfigError> {
        let mut config = Self::default();
        for (name, value) in defaults.iter().chain(overrides) {
            let Some((_, setting)) = topic_settings::find(name) else {
                return Err(spelling.unknown("topic", name, topic_settings::names()));
            };
            setting.set(&mut config, value, &spelling.of(name))?;
        }
        config.check_scopes(overrides, spelling)?;
        config.check_bounds(overrides, spelling)?;
        if config.flush_messages.min(config.flush_ms) < i64::MAX {
            config.durability = Durability::Sync;
        }
        if !config.cleanup.delete {
            config.retention = None;
            config.retention_bytes = None;
        }
        Ok(config)
    }

    fn check_scopes(&self, overrides: &Overrides, spelling: Spelling) -> Result<(), ConfigError> {
        let mut given = overrides.keys().filter_map(|name| topic_settings::find(name));
        let Some((scope, setting)) = given.find(|(scope, _)| !scope.covers(self.mode)) else { return Ok(()) };
        let modes = if scope == Scope::Dynamic { "dynamic" } else { "dynamic or guarded" };
        let message = format!(
            "{} does not apply to a {} topic: remove it, or set {} to {modes}",
            spelling.of(setting.name),
            self.mode.as_str(),
            spelling.of("partitioning.mode"),
        );
        Err(ConfigError::about(&[setting.name], message))
    }

    fn check_bounds(&self, overrides: &Overrides, spelling: Spelling) -> Result<(), ConfigError> {
        let show = |name: &str| {
            let value = topic_settings::find(name).map(|(_, setting)| (setting.show)(self)).unwrap_or_default();
            format!("{} ({value})", spelling.of(name))
        };
        let exceeds = |low: &'static str, high: &'static str| {
            Err(ConfigError::about(&[low, high], format!("{} is more than {}", show(low), show(high))))
        };
        if self.reserved_partitions > self.max_partitions {
            return exceeds("reserved.partitions", "max.partitions");
        }
        if self.min_compaction_lag > self.max_compaction_lag {
            return exceeds("min.compaction.lag.ms", "max.compaction.lag.ms");
        }
        let Self { split, merge, .. } = self;
        let policy_pairs = [
            (
                "merge.policy.min.partition.size",
                "split.policy.max.partition.size",
                merge.min_partition_size > split.max_partition_size,
            ),
            (
                "merge.policy.max.merged.size",
                "split.policy.max.partition.size",
                merge.max_merged_size > split.max_partition_size,
            ),
            ("merge.policy.min.write.rate", "split.policy.max.write.rate", merge.min_write_rate > split.max_write_rate),
            ("merge.policy.min.partition.count", "max.partitions", merge.min_partition_count > self.max_partitions),
        ];
        for (low, high, crossed) in policy_pairs {
            // Lowering one limit must not force the user to restate its counterpart.
            if crossed && overrides.contains_key(low) && overrides.contains_key(high) {
                return exceeds(low, high);
            }
        }
        let GuardKeys::Keys(keys) = &self.guard_keys else { return Ok(()) };
        let fault = if self.key_space == KeySpace::Hash {
            format!("cannot list keys under {}, where keys have no order: use \"uniform\"", show("key.space"))
        } else if keys.len() >= self.max_partitions as usize {
            format!("makes {} ranges, more than {}", keys.len() + 1, show("max.partitions"))
        } else {
            return Ok(());
        };
        Err(ConfigError::about(&["guard.keys"], format!("{} {fault}", spelling.of("guard.keys"))))
    }
}

impl PartitioningMode {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Static => "static",
            Self::Dynamic => "dynamic",
            Self::Guarded => "guarded",
        }
    }
}

/// Kafka's rule for topic names, which also makes them safe as file names.
pub fn check_topic_name(name: &str) -> Result<(), ConfigError> {
    const MAX_NAME_CHARS: usize = 249;
    let fault = if name.is_empty() {
        "it is empty".to_owned()
    } else if name == "." || name == ".." {
        "it may not be \".\" or \"..\"".to_owned()
    } else if !name.chars().all(is_name_character) {
        "it may hold only ASCII letters, digits, '.', '_' and '-'".to_owned()
    } else if name.len() > MAX_NAME_CHARS {
        format!("it is longer than {MAX_NAME_CHARS} characters")
    } else {
        return Ok(());
    };
    Err(ConfigError::new(format!("{} is not a valid topic name: {fault}", quoted(name))))
}

/// Those of `overrides` that are accepted for Kafka's sake but not acted on.
pub fn without_effect(overrides: &Overrides) -> Vec<&str> {
    let is_idle = |name: &&str| matches!(topic_settings::find(name), Some((Scope::Accepted, _)));
    overrides.keys().map(String::as_str).filter(is_idle).collect()
}
