//! Keeps a producer's view of a dynamic topic steady, and notes the producers whose view is not.
//!
//! A producer that learns of a new partition count moves keys between its own send queues, where a newer record can
//! overtake an older one out of the broker's reach.

use std::collections::{BTreeSet, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;
use std::time::Instant;

use kafka_protocol::ResponseError;
use parking_lot::Mutex;
use uuid::Uuid;

use crate::cluster::catalog::{Catalog, NodeId, Topic};
use crate::log_quota::LogQuota;

const MAX_CLIENT_IDS_PER_TOPIC: usize = 32;
const MAX_CLIENT_ID_CHARS: usize = 128;

/// The node that a pinned producer is told leads a partition. Any node can route, so producers are spread over all of
/// them, and one stays where it is while that node lives.
pub fn ingress_node(nodes: &[NodeId], client: (IpAddr, &str), partition: i32) -> Option<NodeId> {
    nodes.iter().copied().max_by_key(|node| {
        let mut hasher = DefaultHasher::new();
        (client, partition, node).hash(&mut hasher);
        hasher.finish()
    })
}

/// The error for a pinned client that tries to consume: one that clients report and do not retry in silence. The
/// protocol has no room for words here, so the reason goes to the log, though not for every attempt.
pub fn refuse_consumer(client_id: &str, topic: &Topic) -> ResponseError {
    static LOGGED: Mutex<LogQuota> = Mutex::new(LogQuota::new(1));
    let reason = format!(
        "refused client id {client_id:?} as a consumer of the dynamic topic {}: the id matches producer_client_ids, so it \
         is pinned to the first partitions and would miss records. Give the consumer another client.id",
        topic.name
    );
    if LOGGED.lock().allows(&reason, Instant::now()) {
        tracing::warn!("{reason}");
    }
    ResponseError::TopicAuthorizationFailed
}

#[derive(Default)]
pub struct UnpinnedProducers(Mutex<HashMap<Uuid, Unpinned>>);

#[derive(Default)]
struct Unpinned {
    client_ids: BTreeSet<String>,
    connections: u64,
}

impl UnpinnedProducers {
    /// Warns, once per client id, if the topic's partition count can still grow.
    pub fn note(&self, catalog: &Catalog, topic: &Topic, client_id: &str) {
        if topic.partition_count() as u32 >= topic.config.max_partitions {
            return;
        }
        let mut topics = self.0.lock();
        topics.retain(|id, _| catalog.topic_by_id(*id).is_some());
        let Unpinned { client_ids: seen, connections } = topics.entry(topic.id).or_default();
        *connections += 1;
        if seen.len() < MAX_CLIENT_IDS_PER_TOPIC && seen.insert(client_id.chars().take(MAX_CLIENT_ID_CHARS).collect()) {
            tracing::warn!(
                "unpinned producer {client_id:?} writes to the dynamic topic {}: it can reorder a key when the partition \
                 count grows. End its client.id in \"-producer\", or set reserved_partitions and max_partitions alike",
                topic.name
            );
        }
    }

    pub fn of(&self, topic: Uuid) -> Vec<String> {
        self.0.lock().get(&topic).into_iter().flat_map(|unpinned| &unpinned.client_ids).cloned().collect()
    }

    /// How many have written to the topic since this node started.
    pub fn connections(&self, topic: Uuid) -> u64 {
        self.0.lock().get(&topic).map_or(0, |unpinned| unpinned.connections)
    }
}
