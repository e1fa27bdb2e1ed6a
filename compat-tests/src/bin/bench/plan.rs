//! What can be measured: the loads and the brokers, as data.

use std::fmt;

use anyhow::{Result, ensure};

/// Keyed records from one idempotent producer with `acks=all`.
#[derive(Clone, Copy)]
pub struct Load {
    pub name: &'static str,
    by_default: bool,
    pub records: u64,
    pub value_bytes: u64,
    pub batch_bytes: u64,
    pub codec: &'static str,
    pub linger_ms: u64,
    /// Records a second, read as they are written. Without it, all are written flat out and then read.
    pub rate: Option<u64>,
}

const BULK: Load = Load {
    name: "bulk",
    by_default: true,
    records: 1_000_000,
    value_bytes: 1000,
    batch_bytes: 1_000_000,
    codec: "none",
    linger_ms: 5,
    rate: None,
};
const SMALL: Load =
    Load { name: "small", by_default: false, records: 3_000_000, value_bytes: 100, batch_bytes: 16 << 10, ..BULK };
const LZ4: Load = Load { name: "lz4", records: 2_000_000, codec: "lz4", ..SMALL };
const PACED: Load =
    Load { name: "paced", by_default: false, records: 100_000, linger_ms: 0, rate: Some(10_000), ..BULK };
const LOADS: [Load; 4] = [BULK, SMALL, LZ4, PACED];

#[derive(Clone, Copy)]
pub enum Server {
    ApacheKafka,
    Anabranch,
}

/// A server with its default settings, and the kind of topic to use on it.
#[derive(Clone, Copy)]
pub struct Broker {
    pub name: &'static str,
    by_default: bool,
    pub server: Server,
    pub topic_settings: &'static [&'static [(&'static str, &'static str)]],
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

/// The broker that the others' ratios refer to.
pub const BASELINE: &str = "kafka";

const BROKERS: [Broker; 6] = [
    Broker { name: BASELINE, by_default: true, server: Server::ApacheKafka, topic_settings: &[] },
    Broker { name: "static-relaxed", by_default: true, server: Server::Anabranch, topic_settings: &[RELAXED] },
    Broker {
        name: "dynamic-relaxed",
        by_default: true,
        server: Server::Anabranch,
        topic_settings: &[DYNAMIC, RELAXED],
    },
    Broker { name: "kafka-sync", by_default: false, server: Server::ApacheKafka, topic_settings: &[FLUSH_EACH_WRITE] },
    Broker { name: "static-sync", by_default: true, server: Server::Anabranch, topic_settings: &[SYNC] },
    Broker { name: "dynamic-sync", by_default: true, server: Server::Anabranch, topic_settings: &[DYNAMIC, SYNC] },
];

pub struct Plan {
    pub loads: Vec<Load>,
    pub brokers: Vec<Broker>,
}

impl Plan {
    /// Loads named in `only` replace the default loads, and brokers the default brokers.
    pub fn select(only: &[String], all: bool, scale: f64, partitions: i32) -> Result<Plan> {
        for name in only {
            let known = LOADS.iter().any(|load| load.name == name) || BROKERS.iter().any(|broker| broker.name == name);
            ensure!(known, "there is no load or broker called `{name}`\n\n{}", describe());
        }
        let mut loads = choose(&LOADS, only, |load| (load.name, all || load.by_default));
        for load in &mut loads {
            load.records = (load.records as f64 * scale) as u64;
            let enough = load.records >= 50 * partitions as u64;
            ensure!(enough, "--scale {scale} leaves {} too few records to reach {partitions} partitions", load.name);
        }
        Ok(Plan { loads, brokers: choose(&BROKERS, only, |broker| (broker.name, all || broker.by_default)) })
    }
}

fn choose<T: Copy>(items: &[T], only: &[String], name_and_default: impl Fn(&T) -> (&str, bool)) -> Vec<T> {
    let is_named = |item: &T| only.iter().any(|name| name == name_and_default(item).0);
    let any_named = items.iter().any(is_named);
    items.iter().copied().filter(|item| if any_named { is_named(item) } else { name_and_default(item).1 }).collect()
}

pub fn describe() -> String {
    let line =
        |name: &str, by_default, what: &str| format!("  {} {name:<16} {what}\n", if by_default { '*' } else { ' ' });
    let mut text = "Loads (* by default):\n".to_owned();
    text.extend(LOADS.iter().map(|load| line(load.name, load.by_default, &load.to_string())));
    text += "Brokers:\n";
    for broker in BROKERS {
        let mut words = vec![match broker.server {
            Server::ApacheKafka => "Apache Kafka".to_owned(),
            Server::Anabranch => "Anabranch".to_owned(),
        }];
        words.extend(broker.topic_settings.concat().iter().map(|(name, value)| format!("{name}={value}")));
        text += &line(broker.name, broker.by_default, &words.join(", "));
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

    fn selected(only: &[&str], all: bool) -> Result<String> {
        let plan = Plan::select(&only.iter().map(|&name| name.to_owned()).collect::<Vec<_>>(), all, 1.0, 16)?;
        let names = plan.loads.iter().map(|load| load.name).chain(plan.brokers.iter().map(|broker| broker.name));
        Ok(names.collect::<Vec<_>>().join(" "))
    }

    #[test]
    fn names_replace_only_the_defaults_of_their_own_kind() {
        assert_eq!(
            selected(&["lz4"], false).unwrap(),
            "lz4 kafka static-relaxed dynamic-relaxed static-sync dynamic-sync"
        );
        assert_eq!(selected(&["kafka-sync", "kafka"], false).unwrap(), "bulk kafka kafka-sync");
        assert_eq!(selected(&["kafka"], true).unwrap(), "bulk small lz4 paced kafka");
        assert!(selected(&["kafak"], false).unwrap_err().to_string().contains("`kafak`"));
    }
}
