//! Stock rdkafka clients that put load on a topic and keep its [history](crate::history).

mod group;
mod traffic;
mod writer;

pub use group::Group;
use rdkafka::ClientConfig;
pub use traffic::{Keys, Traffic};
pub use writer::Writer;

use crate::batch::Record;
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
        self.stored_by(topic, |partition| client.connect_to_leader(topic, partition).read_records(topic, partition))
    }

    /// As [`Broker::stored`], with the caller's way to read a partition.
    pub fn stored_by(&self, topic: &str, mut read: impl FnMut(i32) -> Vec<Record>) -> Vec<Seen> {
        let mut stored = Vec::new();
        for partition in self.parents_first(topic) {
            stored.extend(read(partition).iter().map(|record| {
                Seen::parse(&record.key_text(), &record.value_text(), Place { partition, offset: record.offset })
            }));
        }
        stored
    }

    /// The ids of a topic's partitions, with parents before their children.
    pub(crate) fn parents_first(&self, topic: &str) -> Vec<i32> {
        let (mut left, mut ids) = (self.partitions(topic), Vec::new());
        while !left.is_empty() {
            let is_next = |partition: &Partition| left.iter().all(|other| !partition.parents.contains(&other.id));
            ids.push(left.remove(left.iter().position(is_next).expect("the lineage has no cycle")).id);
        }
        ids
    }
}
