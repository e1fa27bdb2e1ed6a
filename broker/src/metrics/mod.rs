//! Metrics for Prometheus.
//!
//! Events are counted here as they happen, with a few atomics each. `scrape` works out the rest when it is asked, and
//! `sheet` writes it all down. docs/monitoring.md lists every metric.

mod histogram;
mod process;
mod scrape;
mod sheet;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::RwLock;
use uuid::Uuid;

use self::histogram::Histogram;
pub use self::scrape::scrape;
use crate::cluster::catalog::Catalog;

/// Above all of Kafka's API keys. Our own request is counted here.
const ADMIN_SLOT: usize = 127;

/// What is counted for each topic.
#[derive(Debug, Clone, Copy)]
pub enum Tally {
    ProducedRecords,
    ProducedBytes,
    FetchedBytes,
    Splits,
    Merges,
    SchedulerRefusals,
    StalledGates,
}

type Tallies = [AtomicU64; Tally::StalledGates as usize + 1];

#[derive(Default)]
struct Requests {
    durations: Histogram,
    received_bytes: AtomicU64,
    sent_bytes: AtomicU64,
}

pub struct Metrics {
    /// From the first cut of a split or merge until the new map is published.
    pub cuts: Histogram,
    /// How long a router held writes for a new map or a new leader.
    pub producer_pauses: Histogram,
    /// By API key.
    requests: Vec<Requests>,
    topics: RwLock<HashMap<Uuid, Tallies>>,
    started_ms: i64,
}

impl Default for Metrics {
    fn default() -> Self {
        let (cuts, producer_pauses, topics) = Default::default();
        let requests = (0..=ADMIN_SLOT).map(|_| Requests::default()).collect();
        Self { cuts, producer_pauses, requests, topics, started_ms: crate::clock::now_ms() }
    }
}

impl Metrics {
    /// Called when a request has been answered.
    pub fn note_request(&self, api_key: i16, took: Duration, received_bytes: usize, sent_bytes: usize) {
        let requests = &self.requests[usize::from(api_key.cast_unsigned()).min(ADMIN_SLOT)];
        requests.durations.observe(took);
        requests.received_bytes.fetch_add(received_bytes as u64, Relaxed);
        requests.sent_bytes.fetch_add(sent_bytes as u64, Relaxed);
    }

    /// Called when a producer's batch has been stored.
    pub fn note_produced(&self, topic: Uuid, records: u32, bytes: usize) {
        self.add_all(topic, [(Tally::ProducedRecords, records as usize), (Tally::ProducedBytes, bytes)]);
    }

    /// Called with the bytes of records that a Fetch is answered with.
    pub fn note_fetched(&self, topic: Uuid, bytes: usize) {
        self.add(topic, Tally::FetchedBytes, bytes);
    }

    pub fn add(&self, topic: Uuid, tally: Tally, amount: usize) {
        self.add_all(topic, [(tally, amount)]);
    }

    fn add_all<const N: usize>(&self, topic: Uuid, amounts: [(Tally, usize); N]) {
        let add = |tallies: &Tallies| {
            for (tally, amount) in amounts {
                tallies[tally as usize].fetch_add(amount as u64, Relaxed);
            }
        };
        let is_known = self.topics.read().get(&topic).map(add).is_some();
        if !is_known {
            add(self.topics.write().entry(topic).or_default());
        }
    }

    fn tally(&self, topic: Uuid, tally: Tally) -> u64 {
        self.topics.read().get(&topic).map_or(0, |tallies| tallies[tally as usize].load(Relaxed))
    }

    /// `catalog` is asked under the lock, so that it knows every topic that has been counted.
    pub fn forget_deleted_topics(&self, catalog: impl FnOnce() -> Arc<Catalog>) {
        let (mut topics, catalog) = (self.topics.write(), catalog());
        topics.retain(|id, _| catalog.topic_by_id(*id).is_some());
    }
}
