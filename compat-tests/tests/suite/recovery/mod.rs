//! What a broker finds when it starts: after a stop, a kill, a crash inside a cut, or damage to its files.

mod cuts;
mod damage;
mod kills;
mod lifecycle;
mod moves;

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use compat_tests::requests::METADATA;
use compat_tests::{Broker, wait_for};
use kafka_protocol::messages::MetadataRequest;

fn partition_dir(broker: &Broker, topic: &str, partition: i32) -> PathBuf {
    let id = broker.client().topic_metadata(topic).topic_id;
    broker.data_dir().join("logs").join(format!("{id}-{partition}"))
}

/// Waits until every directory under `logs` belongs to a partition in Metadata or to an internal log.
#[track_caller]
pub fn assert_no_orphans(broker: &Broker) {
    wait_for("the orphan directories to go", || {
        let mut owned = BTreeSet::from(["metadata".to_owned()]);
        for topic in broker.client().call(METADATA, &MetadataRequest::default().with_topics(None)).topics {
            owned.extend(
                topic.partitions.iter().map(|partition| format!("{}-{}", topic.topic_id, partition.partition_index)),
            );
        }
        let entries = fs::read_dir(broker.data_dir().join("logs")).unwrap().map(Result::unwrap);
        let mut orphans: Vec<String> = entries
            .filter(|entry| entry.path().is_dir())
            .map(|entry| entry.file_name().into_string().unwrap())
            .collect();
        orphans.retain(|name| {
            !owned.contains(name) && name.strip_prefix("groups-").is_none_or(|n| n.parse::<u32>().is_err())
        });
        if orphans.is_empty() { Ok(()) } else { Err(format!("{orphans:?}")) }
    });
}
