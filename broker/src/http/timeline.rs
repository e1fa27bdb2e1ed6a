//! When this node saw each of a topic's latest changes. The catalog has their order, but not their times.

use std::collections::{BTreeMap, HashMap};

use parking_lot::Mutex;
use uuid::Uuid;

use crate::broker::Broker;
use crate::clock::now_ms;

/// As many as the console draws.
const KEPT_CHANGES: u64 = 24;

#[derive(Default)]
pub struct Timeline(Mutex<HashMap<Uuid, Seen>>);

struct Seen {
    generation: u64,
    at_ms: BTreeMap<u64, i64>,
}

impl Timeline {
    /// By generation.
    pub fn of(&self, topic: Uuid) -> BTreeMap<u64, i64> {
        self.0.lock().get(&topic).map(|seen| seen.at_ms.clone()).unwrap_or_default()
    }

    pub async fn follow(&self, broker: &Broker) {
        let mut catalogs = broker.watch_catalog();
        while catalogs.changed().await.is_ok() {
            let (catalog, mut topics) = (broker.catalog(), self.0.lock());
            topics.retain(|id, _| catalog.topic_by_id(*id).is_some());
            for topic in catalog.topics() {
                let Some(generation) = topic.ranges.as_ref().map(|map| map.generation) else { continue };
                let seen = topics.entry(topic.id).or_insert(Seen { generation, at_ms: BTreeMap::new() });
                // A node that is starting replays changes of long ago.
                if std::mem::replace(&mut seen.generation, generation) < generation && super::readiness(broker).is_ok()
                {
                    seen.at_ms.insert(generation, now_ms());
                    seen.at_ms.retain(|each, _| generation - each < KEPT_CHANGES);
                }
            }
        }
    }
}
