//! The table of topic settings.

use std::time::Duration;

use crate::MAX_PARTITIONS;
use crate::codec::{Choice, Codec, Flag, INT_MAX, Millis, Number, Optional, Span, Whole, list_items};
use crate::keys::KeyList;
use crate::policy::{Rate, SplitStrategy};
use crate::setting::{Setting, ValueType, field};
use crate::topic::{CleanupPolicy, Compression, Durability, KeySpace, PartitioningMode, TopicConfig};

type Target = TopicConfig;

/// The topics on which a setting means something.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Scope {
    All,
    /// Dynamic and guarded topics.
    Ranged,
    Dynamic,
    /// Any topic may carry it, for Kafka's sake, and it changes nothing.
    Accepted,
}

impl Scope {
    pub fn covers(self, mode: PartitioningMode) -> bool {
        match self {
            Self::All | Self::Accepted => true,
            Self::Ranged => mode != PartitioningMode::Static,
            Self::Dynamic => mode == PartitioningMode::Dynamic,
        }
    }
}

pub(crate) fn all() -> impl Iterator<Item = (Scope, &'static Setting<TopicConfig>)> {
    [(Scope::All, COMMON), (Scope::Ranged, RANGED), (Scope::Dynamic, DYNAMIC), (Scope::Accepted, ACCEPTED)]
        .into_iter()
        .flat_map(|(scope, table)| table.iter().map(move |setting| (scope, setting)))
}

pub(crate) fn names() -> impl Iterator<Item = &'static str> {
    all().map(|(_, setting)| setting.name)
}

pub(crate) fn find(name: &str) -> Option<(Scope, &'static Setting<TopicConfig>)> {
    all().find(|(_, setting)| setting.name == name)
}

const MODES: Choice<PartitioningMode> = Choice(&[
    ("static", PartitioningMode::Static),
    ("dynamic", PartitioningMode::Dynamic),
    ("guarded", PartitioningMode::Guarded),
]);
const DURABILITIES: Choice<Durability> = Choice(&[("sync", Durability::Sync), ("relaxed", Durability::Relaxed)]);
const TIMESTAMP_TYPES: Choice<bool> = Choice(&[("CreateTime", false), ("LogAppendTime", true)]);
const KEY_SPACES: Choice<KeySpace> = Choice(&[("raw", KeySpace::Raw), ("hash", KeySpace::Hash)]);
const STRATEGIES: Choice<SplitStrategy> =
    Choice(&[("load", SplitStrategy::Load), ("median", SplitStrategy::Median), ("midpoint", SplitStrategy::Midpoint)]);
const COMPRESSIONS: Choice<Compression> = Choice(&[
    ("producer", Compression::Producer),
    ("uncompressed", Compression::Uncompressed),
    ("gzip", Compression::Gzip),
    ("snappy", Compression::Snappy),
    ("lz4", Compression::Lz4),
    ("zstd", Compression::Zstd),
]);
pub(crate) const PARTITION_COUNT: Whole = Whole(1, MAX_PARTITIONS as i64);
pub(crate) const REPLICA_COUNT: Whole = Whole(1, i16::MAX as i64);
const NATURAL: Whole = Whole(0, i64::MAX);
const POSITIVE: Whole = Whole(1, i64::MAX);
const ANY_SPAN: Span = Span(Duration::ZERO);

#[rustfmt::skip]
static COMMON: &[Setting<Target>] = &[
    field!("partitioning.mode", mode, MODES,
        "`static` works as Kafka does. `dynamic` has key ranges that split and merge. `guarded` has key ranges that change only by hand."),
    field!("durability", durability, DURABILITIES,
        "`sync` answers `acks=all` once a majority has the records on disk. `relaxed` answers from the page cache."),
    field!("cleanup.policy", cleanup, Cleanup,
        "`delete`, `compact` or both. Without `delete`, the retention limits are off. With `compact`, records need a key."),
    field!("retention.ms", retention, Optional("-1", Millis(NATURAL)),
        "A segment is deleted once its newest record is this old. -1 keeps it for ever."),
    field!("retention.bytes", retention_bytes, Optional("-1", NATURAL),
        "The oldest segments of a partition are deleted while the rest still hold this much. -1 is no limit."),
    field!("delete.retention.ms", delete_retention, Millis(NATURAL),
        "How long compaction keeps a tombstone, for readers to see it."),
    field!("min.compaction.lag.ms", min_compaction_lag, Millis(NATURAL),
        "Compaction leaves a record alone until it is this old."),
    field!("max.compaction.lag.ms", max_compaction_lag, Millis(POSITIVE),
        "A record of this age makes compaction due, whatever `min.cleanable.dirty.ratio` says."),
    field!("min.cleanable.dirty.ratio", min_cleanable_dirty_ratio, Number(0.0, 1.0),
        "Compaction is due once this share of a partition's bytes has not been through it."),
    field!("segment.bytes", segment_bytes, Whole(1024, INT_MAX),
        "The size at which a new segment file starts, 1024 or more."),
    field!("segment.ms", segment_age, Millis(POSITIVE),
        "The age at which a new segment file starts."),
    field!("max.message.bytes", max_message_bytes, Whole(0, INT_MAX),
        "The largest record batch accepted, both as sent and as stored."),
    field!("compression.type", compression, COMPRESSIONS,
        "`producer` stores batches as sent. `uncompressed`, `gzip`, `snappy`, `lz4` or `zstd` converts them, unless that makes one over 16 times as large. One that would then exceed `max.message.bytes` is refused."),
    field!("message.timestamp.type", log_append_time, TIMESTAMP_TYPES,
        "`CreateTime` keeps the producer's timestamps. `LogAppendTime` puts the broker's in their place."),
    field!("message.timestamp.before.max.ms", timestamp_before_max_ms, NATURAL,
        "With `CreateTime`, a batch is refused if a timestamp is more than this behind the broker's clock."),
    field!("message.timestamp.after.max.ms", timestamp_after_max_ms, NATURAL,
        "With `CreateTime`, a batch is refused if a timestamp is more than this ahead of the broker's clock."),
    field!("min.insync.replicas", min_in_sync_replicas, Whole(1, INT_MAX),
        "Every write waits for a majority of the replicas, which meets any value up to that. A higher one is refused, except that with one or two replicas a majority is all of them, which meets any value."),
    field!("flush.messages", flush_messages, POSITIVE,
        "Any value but the default syncs every write, as `durability=sync` does."),
    field!("flush.ms", flush_ms, NATURAL,
        "Any value but the default syncs every write, as `durability=sync` does."),
];

#[rustfmt::skip]
static RANGED: &[Setting<Target>] = &[
    field!("key.space", key_space, KEY_SPACES,
        "`raw` orders keys by their bytes. `hash` orders them by their xxHash64, which suits keys that only grow."),
    field!("guard.keys", guard_keys, KeyList,
        "The first boundaries: `uniform`, or a list of keys."),
    field!("reserved.partitions", reserved_partitions, Whole(0, MAX_PARTITIONS as i64),
        "Show this many partitions from the start, the unused ones empty, so that splits leave the count alone."),
    field!("max.partitions", max_partitions, PARTITION_COUNT,
        "The partition count at which the topic stops growing."),
    field!("handoff.timeout", handoff_timeout, Optional("never", ANY_SPAN),
        "How long a group that has read a parent partition, but not committed it, is kept from the children. May be `never`."),
    field!("split.policy.strategy", split.strategy, STRATEGIES,
        "Where to cut: `load` halves the traffic, `median` the keys, and `midpoint` the range."),
];

#[rustfmt::skip]
static DYNAMIC: &[Setting<Target>] = &[
    field!("split.policy.max.partition.size", split.max_partition_size, POSITIVE,
        "Split after this many bytes, counted from the range's last change."),
    field!("split.policy.max.segment.count", split.max_segment_count, Whole(1, INT_MAX),
        "Split after this many segments, counted from the range's last change."),
    field!("split.policy.max.write.rate", split.max_write_rate, Number(0.001, f64::MAX),
        "Split above this many records written a second."),
    field!("split.policy.max.read.rate", split.max_read_rate, Number(0.001, f64::MAX),
        "Split above this many records read a second."),
    field!("split.policy.load.imbalance.threshold", split.load_imbalance_threshold, Number(1.0, f64::MAX),
        "Split above this many times the average load of the topic's ranges."),
    field!("split.policy.min.partition.lifetime", split.min_partition_lifetime, ANY_SPAN,
        "Leave a range alone for this long after a split or merge."),
    field!("split.policy.max.split.frequency", split.max_split_frequency, Rate,
        "How often the topic may split. One step may cut many ranges."),
    field!("merge.policy.min.partition.size", merge.min_partition_size, NATURAL,
        "A range is small below this many bytes."),
    field!("merge.policy.max.merged.size", merge.max_merged_size, NATURAL,
        "Never merge ranges that together hold more bytes than this."),
    field!("merge.policy.min.write.rate", merge.min_write_rate, Number(0.0, f64::MAX),
        "A range is cold below this many records written a second."),
    field!("merge.policy.idle.duration", merge.idle_duration, ANY_SPAN,
        "Merge neighbours that have been small or cold for this long."),
    field!("merge.policy.min.partition.count", merge.min_partition_count, PARTITION_COUNT,
        "Never merge below this many active ranges."),
    field!("merge.policy.max.merge.frequency", merge.max_merge_frequency, Rate,
        "How often the topic may merge."),
    field!("scheduler.check.interval", scheduler.check_interval, Span(Duration::from_millis(1)),
        "How often the policies are held against the load."),
    field!("scheduler.enable.auto.split", scheduler.enable_auto_split, Flag,
        "Whether the split policy applies."),
    field!("scheduler.enable.auto.merge", scheduler.enable_auto_merge, Flag,
        "Whether the merge policy applies."),
];

/// The row for a setting that is only checked: name, type, codec, Kafka's default, and why it has no effect.
macro_rules! accepted {
    ($name:literal, $value:ty, $codec:expr, $default:expr, $why:literal) => {
        Setting {
            name: $name,
            doc: concat!("No effect here: ", $why, "."),
            value_type: || Codec::<$value>::value_type(&$codec),
            wanted: || Codec::<$value>::wanted(&$codec),
            read: |_, text| Codec::<$value>::parse(&$codec, text).map(drop),
            show: |_| $default.to_string(),
        }
    };
}

#[rustfmt::skip]
static ACCEPTED: &[Setting<Target>] = &[
    accepted!("compression.gzip.level", Option<i64>, Optional("-1", Whole(1, 9)), -1, "each codec has a fixed level"),
    accepted!("compression.lz4.level", i64, Whole(1, 17), 9, "each codec has a fixed level"),
    accepted!("compression.zstd.level", i64, Whole(-131_072, 22), 3, "each codec has a fixed level"),
    accepted!("errors.deadletterqueue.group.enable", bool, Flag, false, "there are no share groups"),
    accepted!("file.delete.delay.ms", i64, NATURAL, 60_000, "files are deleted at once"),
    accepted!("follower.replication.throttled.replicas", String, ReplicaList, "", "every replica that moves is throttled"),
    accepted!("index.interval.bytes", i64, Whole(0, INT_MAX), 4096, "indexes have a fixed density"),
    accepted!("leader.replication.throttled.replicas", String, ReplicaList, "", "every replica that moves is throttled"),
    accepted!("local.retention.bytes", i64, Whole(-2, i64::MAX), -2, "there is no tiered storage"),
    accepted!("local.retention.ms", i64, Whole(-2, i64::MAX), -2, "there is no tiered storage"),
    accepted!("max.decompressed.message.bytes", i64, Whole(1, INT_MAX - 8), INT_MAX - 8, "a batch may always inflate to 64 MiB"),
    accepted!("preallocate", bool, Flag, false, "files grow as they are written"),
    accepted!("remote.copy.lag.bytes", i64, Whole(-1, i64::MAX), -1, "there is no tiered storage"),
    accepted!("remote.copy.lag.ms", i64, Whole(-1, i64::MAX), 0, "there is no tiered storage"),
    accepted!("remote.log.copy.disable", bool, Flag, false, "there is no tiered storage"),
    accepted!("remote.log.delete.on.disable", bool, Flag, false, "there is no tiered storage"),
    accepted!("remote.storage.enable", bool, NoTiers, false, "there is no tiered storage"),
    accepted!("segment.index.bytes", i64, Whole(4, INT_MAX), 10_485_760, "an index never ends its segment"),
    accepted!("segment.jitter.ms", i64, NATURAL, 0, "segments roll without jitter"),
    accepted!("unclean.leader.election.enable", bool, Flag, false, "a leader always needs a majority"),
];

struct Cleanup;

impl Codec<CleanupPolicy> for Cleanup {
    fn value_type(&self) -> ValueType {
        ValueType::List
    }

    fn wanted(&self) -> String {
        "a list of delete, compact or both".to_owned()
    }

    fn parse(&self, text: &str) -> Option<CleanupPolicy> {
        let mut policy = CleanupPolicy { delete: false, compact: false };
        for item in list_items(&text.to_ascii_lowercase()) {
            match item {
                "delete" => policy.delete = true,
                "compact" => policy.compact = true,
                _ => return None,
            }
        }
        Some(policy)
    }

    fn show(&self, policy: &CleanupPolicy) -> String {
        let words = [policy.compact.then_some("compact"), policy.delete.then_some("delete")];
        words.into_iter().flatten().collect::<Vec<_>>().join(",")
    }
}

/// Whoever turns tiered storage on counts on the disk holding little, so that is refused.
struct NoTiers;

impl Codec<bool> for NoTiers {
    fn value_type(&self) -> ValueType {
        ValueType::Boolean
    }

    fn wanted(&self) -> String {
        "false, as there is no tiered storage".to_owned()
    }

    fn parse(&self, text: &str) -> Option<bool> {
        Flag.parse(text).filter(|is_on| !is_on)
    }

    fn show(&self, is_on: &bool) -> String {
        Flag.show(is_on)
    }
}

struct ReplicaList;

impl Codec<String> for ReplicaList {
    fn value_type(&self) -> ValueType {
        ValueType::List
    }

    fn wanted(&self) -> String {
        "* or a list of PARTITION:NODE".to_owned()
    }

    fn parse(&self, text: &str) -> Option<String> {
        let is_id = |id: &str| id.parse::<u32>().is_ok();
        let is_replica =
            |item: &str| item.split_once(':').is_some_and(|(partition, node)| is_id(partition) && is_id(node));
        (text == "*" || list_items(text).all(is_replica)).then(|| text.to_owned())
    }

    fn show(&self, list: &String) -> String {
        list.clone()
    }
}
