//! Readers with no group: one that follows the tail on every node during the faults, and one that reads all afterwards.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use kafka_protocol::messages::fetch_response::PartitionData;

use super::background::Background;
use crate::history::{Place, Seen};
use crate::requests::{FETCH, METADATA, committed_records, error, fetch_request, metadata_request, only, records};
use crate::{Broker, Client, wait_for};

const POLL_INTERVAL: Duration = Duration::from_millis(300);

/// Takes records from any node that will serve them, so it sees what a deposed or cut-off leader lets out too.
pub struct TailReader(Vec<Background<Vec<Seen>>>);

type Positions = Mutex<HashMap<i32, i64>>;

impl TailReader {
    pub fn start(addresses: Vec<String>, topic: &'static str) -> TailReader {
        let positions = Arc::<Positions>::default();
        let follow = |address: String| {
            let (positions, mut connection) = (positions.clone(), None);
            Background::start(Vec::new(), move |seen| {
                let client = connection.take().map_or_else(|| Client::try_connect(&address), Ok);
                connection = client.and_then(|client| poll(client, topic, &positions, seen)).ok();
                POLL_INTERVAL
            })
        };
        TailReader(addresses.into_iter().map(follow).collect())
    }

    pub fn finish(self) -> Vec<Seen> {
        self.0.into_iter().flat_map(Background::finish).collect()
    }
}

fn poll(mut client: Client, topic: &str, positions: &Positions, seen: &mut Vec<Seen>) -> io::Result<Client> {
    let metadata = client.try_call(METADATA, &metadata_request(topic).with_allow_auto_topic_creation(false))?;
    let partitions = 0..only(metadata.topics).partitions.len() as i32;
    let asked: Vec<(i32, i64)> =
        partitions.map(|partition| (partition, *positions.lock().unwrap().entry(partition).or_default())).collect();
    let reply = client.try_call(FETCH, &fetch_request(topic, &asked).with_isolation_level(1))?;
    for found in reply.responses.iter().flat_map(|topic| &topic.partitions).flat_map(parse) {
        let Place { partition, offset } = found.place;
        positions.lock().unwrap().entry(partition).and_modify(|next| *next = (*next).max(offset + 1));
        seen.push(found);
    }
    Ok(client)
}

fn parse(data: &PartitionData) -> Vec<Seen> {
    let place = |offset| Place { partition: data.partition_index, offset };
    committed_records(data)
        .iter()
        .map(|each| Seen::parse(&each.key_text(), &each.value_text(), place(each.offset)))
        .collect()
}

/// The node that leads a partition, in the view of `node`.
pub fn leader(node: &Broker, topic: &str, partition: i32) -> Result<i32, String> {
    let partitions = node.client().topic_metadata(topic).partitions;
    let leader = partitions.iter().find(|each| each.partition_index == partition).map(|each| each.leader_id.0);
    leader.filter(|id| *id > 0).ok_or_else(|| format!("{topic}-{partition} has no leader"))
}

/// All that a topic holds for a reader of committed records, with parents before their children.
pub fn stored(nodes: &[Broker], topic: &str) -> Vec<Seen> {
    let mut stored = Vec::new();
    for partition in nodes[0].parents_first(topic) {
        let mut next = 0;
        wait_for(&format!("{topic}-{partition} to be readable"), || {
            let mut client = nodes[leader(&nodes[0], topic, partition)? as usize - 1].client();
            loop {
                let data = client.fetch_committed(topic, partition, next);
                let found = records(&data);
                if data.error_code == 0 && next == data.high_watermark {
                    return Ok(());
                } else if found.is_empty() {
                    return Err(format!("{:?} at offset {next} of {}", error(data.error_code), data.high_watermark));
                }
                for record in found {
                    assert_eq!(record.offset, next, "the offsets of {topic}-{partition} are not consecutive");
                    next += 1;
                }
                stored.extend(parse(&data));
            }
        });
    }
    stored
}
