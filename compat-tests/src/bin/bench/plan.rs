//! What can be measured: the loads and the brokers, as data.

use std::fmt;

use anyhow::{Result, ensure};

/// Keyed records from idempotent producers with `acks=all`.
#[derive(Clone, Copy)]
pub struct Load {
    pub name: &'static str,
    pub records: u64,
    pub value_bytes: u64,
    pub batch_bytes: u64,
    pub codec: &'static str,
    pub linger_ms: u64,
    /// Records a second, read as they are written. Without it, all are written flat out and then read.
    pub rate: Option<u64>,
    pub partitions: i32,
    pub producers: u32,
    /// Fill a batch for each partition in turn instead of hashing keys, so that batches are full at any count.
    pub whole_batches: bool,
}

pub const BULK: Load = Load {
    name: "bulk",
    records: 1_000_000,
    value_bytes: 1000,
    batch_bytes: 1_000_000,
    codec: "none",
    linger_ms: 5,
    rate: None,
    partitions: 16,
    producers: 1,
    whole_batches: false,
};
pub const SMALL: Load = Load { name: "small", records: 3_000_000, value_bytes: 100, batch_bytes: 16 << 10, ..BULK };
const LZ4: Load = Load { name: "lz4", records: 2_000_000, codec: "lz4", ..SMALL };
pub const PACED: Load = Load { name: "paced", records: 100_000, linger_ms: 0, rate: Some(10_000), ..BULK };
const LOADS: [Load; 4] = [BULK, SMALL, LZ4, PACED];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Server {
    ApacheKafka,
    Anabranch,
    /// No broker: a thread that receives the bytes, appends them to files and sends them back.
    Floor,
}

/// Servers with their default settings, and the kind of topic to use on them.
#[derive(Clone, Copy)]
pub struct Broker {
    pub name: &'static str,
    pub server: Server,
    /// Also the replication factor.
    pub nodes: usize,
    pub topic_settings: &'static [&'static [(&'static str, &'static str)]],
    /// The loads that it gets unless it is asked for by name.
    usual_loads: &'static [&'static str],
}

const FLUSH_EACH_WRITE: &[(&str, &str)] = &[("flush.messages", "1")];
const RELAXED: &[(&str, &str)] = &[("durability", "relaxed")];
const SYNC: &[(&str, &str)] = &[("durability", "sync")];
/// With the scheduler off, so that every run routes over the same ranges.
const DYNAMIC: &[(&str, &str)] = &[
    ("partitioning.mode", "dynamic"),
    ("scheduler.enable.auto.split", "false"),
    ("scheduler.enable.auto.merge", "false"),
];

const KAFKA: Broker = Broker {
    name: "kafka",
    server: Server::ApacheKafka,
    nodes: 1,
    topic_settings: &[],
    usual_loads: &["bulk", "small", "lz4", "paced"],
};
pub const STATIC_RELAXED: Broker =
    Broker { name: "static-relaxed", server: Server::Anabranch, topic_settings: &[RELAXED], ..KAFKA };
pub const STATIC_SYNC: Broker =
    Broker { name: "static-sync", topic_settings: &[SYNC], usual_loads: &["bulk", "small", "paced"], ..STATIC_RELAXED };

const BROKERS: [Broker; 9] = [
    KAFKA,
    STATIC_RELAXED,
    Broker { name: "dynamic-relaxed", topic_settings: &[DYNAMIC, RELAXED], ..STATIC_RELAXED },
    STATIC_SYNC,
    Broker { name: "dynamic-sync", topic_settings: &[DYNAMIC, SYNC], usual_loads: &["bulk"], ..STATIC_RELAXED },
    Broker {
        name: "kafka-sync",
        topic_settings: &[FLUSH_EACH_WRITE],
        usual_loads: &["bulk", "small", "paced"],
        ..KAFKA
    },
    Broker { name: "floor", server: Server::Floor, usual_loads: &["bulk"], ..KAFKA },
    Broker { name: "kafka-3", nodes: 3, usual_loads: &["bulk", "paced"], ..KAFKA },
    Broker { name: "static-relaxed-3", nodes: 3, usual_loads: &["bulk", "paced"], ..STATIC_RELAXED },
];

/// One table: a load on brokers with the same number of nodes.
pub struct Comparison {
    pub load: Load,
    pub brokers: Vec<Broker>,
}

/// Everything, or what `only` names: loads narrow the loads, and brokers the brokers.
pub fn select(only: &[String], scale: f64, partitions: i32) -> Result<Vec<Comparison>> {
    let is_named = |name: &str| only.iter().any(|each| each == name);
    for name in only {
        let known = LOADS.iter().any(|load| load.name == name) || BROKERS.iter().any(|broker| broker.name == name);
        ensure!(known, "there is no load or broker called `{name}`\n\n{}", describe());
    }
    let names_loads = LOADS.iter().any(|load| is_named(load.name));
    let names_brokers = BROKERS.iter().any(|broker| is_named(broker.name));
    let mut comparisons = Vec::new();
    for load in LOADS.into_iter().filter(|load| !names_loads || is_named(load.name)) {
        let load = Load { records: (load.records as f64 * scale) as u64, partitions, ..load };
        let enough = load.records >= 50 * partitions as u64;
        ensure!(enough, "--scale {scale} leaves {} too few records to reach {partitions} partitions", load.name);
        let is_chosen = |broker: &Broker| match (names_brokers, names_loads) {
            (true, true) => is_named(broker.name),
            _ => (!names_brokers || is_named(broker.name)) && broker.usual_loads.contains(&load.name),
        };
        let brokers: Vec<Broker> = BROKERS.into_iter().filter(is_chosen).collect();
        let groups = brokers.chunk_by(|left, right| left.nodes == right.nodes);
        comparisons.extend(groups.map(|brokers| Comparison { load, brokers: brokers.to_vec() }));
    }
    Ok(comparisons)
}

pub fn describe() -> String {
    let mut text = "Loads:\n".to_owned();
    text.extend(LOADS.iter().map(|load| format!("  {:<18}{load}\n", load.name)));
    text += "Brokers:\n";
    for broker in BROKERS {
        let mut words = vec![match broker.server {
            Server::ApacheKafka => format!("Apache Kafka, {} node(s)", broker.nodes),
            Server::Anabranch => format!("Anabranch, {} node(s)", broker.nodes),
            Server::Floor => "receive, append and sendfile, and nothing else".to_owned(),
        }];
        words.extend(broker.topic_settings.concat().iter().map(|(name, value)| format!("{name}={value}")));
        text += &format!("  {:<18}{}\n", broker.name, words.join(", "));
    }
    text
}

impl fmt::Display for Load {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Load { records, value_bytes, batch_bytes, codec, linger_ms, .. } = self;
        write!(
            f,
            "{records} records of {value_bytes} B, batches up to {batch_bytes} B, codec {codec}, linger {linger_ms} ms"
        )?;
        self.rate.map_or(Ok(()), |rate| write!(f, ", {rate} a second"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn selected(only: &[&str]) -> Result<Vec<String>> {
        let comparisons = select(&only.iter().map(|&name| name.to_owned()).collect::<Vec<_>>(), 1.0, 16)?;
        let names = |each: &Comparison| {
            each.brokers.iter().fold(format!("{}:", each.load.name), |names, broker| names + " " + broker.name)
        };
        Ok(comparisons.iter().map(names).collect())
    }

    #[test]
    fn names_narrow_only_their_own_kind() {
        assert_eq!(selected(&["lz4"]).unwrap(), ["lz4: kafka static-relaxed dynamic-relaxed"]);
        assert_eq!(selected(&["floor"]).unwrap(), ["bulk: floor"]);
        assert_eq!(selected(&["kafka-3", "lz4", "kafka"]).unwrap(), ["lz4: kafka", "lz4: kafka-3"]);
        assert!(selected(&["kafak"]).unwrap_err().to_string().contains("`kafak`"));
    }
}
