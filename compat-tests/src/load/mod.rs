//! Stock rdkafka clients that put load on a topic and keep its [history](crate::history).

mod group;
mod traffic;
mod writer;

pub use group::Group;
use rdkafka::ClientConfig;
pub use traffic::{Keys, Traffic};
pub use writer::Writer;

use crate::history::{Place, Seen};
use crate::{Broker, Partition};

/// Each writer has one key for each of these first letters, and the others are where ranges are split.
const LETTERS: std::ops::RangeInclusive<char> = 'a'..='z';

fn client_config(bootstrap: &str, defaults: &[(&str, &str)], overrides: &[(&str, &str)]) -> ClientConfig {
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", bootstrap).set("reconnect.backoff.ms", "20").set("reconnect.backoff.max.ms", "200");
    for &(name, value) in defaults.iter().chain(overrides) {
        config.set(name, value);
    }
    config
}

impl Broker {
    /// Makes one random split or merge, keeping the topic at six ranges or fewer.
    pub fn reshape(&self, topic: &str, rng: &mut fastrand::Rng) {
        let ranges = self.active_ranges(topic);
        if rng.usize(1..6) < ranges.len() {
            let left = rng.usize(..ranges.len() - 1);
            self.merge(topic, ranges[left].id, ranges[left + 1].id);
        } else {
            let mut points: Vec<String> = LETTERS.skip(1).map(String::from).collect();
            points.retain(|point| ranges.iter().all(|range| range.start.as_ref() != Some(point)));
            self.split(topic, &points[rng.usize(..points.len())]);
        }
    }

    /// All that writers have stored in a topic, with parents before their children.
    pub fn stored(&self, topic: &str) -> Vec<Seen> {
        let mut client = self.client();
        let mut unread = self.partitions(topic);
        let mut stored = Vec::new();
        while !unread.is_empty() {
            let is_next = |partition: &Partition| unread.iter().all(|other| !partition.parents.contains(&other.id));
            let partition = unread.remove(unread.iter().position(is_next).expect("the lineage has no cycle")).id;
            let records = client.connect_to_leader(topic, partition).read_records(topic, partition);
            stored.extend(records.iter().map(|record| {
                Seen::parse(&record.key_text(), &record.value_text(), Place { partition, offset: record.offset })
            }));
        }
        stored
    }
}
