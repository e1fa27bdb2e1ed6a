//! The settings of a broker and of its topics: their types, their text form, and the config files.
//!
//! Each kind of setting has one table, which drives parsing, checking and describing. A setting's name is its
//! dotted name on the Kafka protocol; the file spells the same name with underscores.

mod address;
mod broker;
mod broker_settings;
mod codec;
mod describe;
mod error;
mod file;
mod kafka_file;
mod keys;
mod listeners;
mod policy;
mod properties;
mod setting;
mod text_file;
mod topic;
mod topic_settings;

pub use address::HostPort;
pub use broker::{BrokerConfig, ClientIdPattern, DeclaredTopic};
pub use describe::{Description, Layer, Source, describe_topic};
pub use error::ConfigError;
pub use keys::{GuardKeys, format_key, guard_keys_from_sample, parse_key};
pub use listeners::{ClientAuth, ListenerConfig, ListenerSecurity, SecurityProtocol};
pub use policy::{Frequency, MergePolicy, SchedulerPolicy, SplitPolicy, SplitStrategy};
pub use setting::ValueType;
pub use topic::{
    CleanupPolicy, Compression, Durability, KeySpace, Overrides, PartitioningMode, TopicConfig, check_topic_name,
    without_effect,
};

/// The most partitions that any setting may ask for in one topic.
pub const MAX_PARTITIONS: u32 = 100_000;

/// The port of `http.listen`, unless that is set.
pub const DEFAULT_HTTP_PORT: u16 = 9780;

#[cfg(test)]
mod manual;
