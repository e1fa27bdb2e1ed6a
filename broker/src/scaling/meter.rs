//! Counts a replica's load. Writes are read off the log's own position, so the write path does nothing for it.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anabranch_storage::Offset;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::broker::Broker;
use crate::cluster::catalog::LogId;
use crate::partition::{Fetched, Replica};

const TICK: Duration = Duration::from_secs(2);
/// A record is live for between one and two times this many ticks after it was written.
const LIVE_TICKS: u32 = 5;
const MAX_LOGS_PER_CONNECTION: usize = 16_384;

/// One range's counters, from its leader.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    /// The generation at which the range last changed. The next three count from there.
    pub changed: u64,
    pub records: u64,
    pub bytes: u64,
    pub segments: u32,
    pub stored_bytes: u64,
    /// Live records handed to consumers by this leader, of this term or an earlier one.
    pub reads: u64,
    pub term: u64,
}

#[derive(Default)]
pub struct ReadMeter {
    reads: AtomicU64,
    live_from: AtomicI64,
    next_live_from: AtomicI64,
}

/// For each partition that a connection fetches, the offset below which its reads no longer count.
#[derive(Default)]
pub struct CountedReads(Mutex<HashMap<LogId, Offset>>);

impl CountedReads {
    /// Counts the records that the connection reads as they come. What was there before it began, what it has read
    /// before and what is no longer fresh is a replay, which no split would help.
    pub fn note(&self, replica: &Replica, from: Offset, fetched: &Fetched) {
        let mut counted = self.0.lock();
        if counted.len() > MAX_LOGS_PER_CONNECTION {
            counted.clear();
        }
        let counted = counted.entry(replica.id()).or_insert(fetched.watermarks.end);
        let first = from.max(*counted).max(replica.read_meter.live_from.load(Relaxed));
        if fetched.next_offset > first {
            replica.read_meter.reads.fetch_add((fetched.next_offset - first) as u64, Relaxed);
            *counted = fetched.next_offset;
        }
    }
}

/// A report for each active range of `topics` that this node leads.
pub fn reports(broker: &Broker, topics: &[Uuid]) -> Vec<(LogId, Report)> {
    let catalog = broker.catalog();
    let active = topics
        .iter()
        .filter_map(|id| catalog.topic_by_id(*id))
        .flat_map(|topic| topic.ranges.iter().flat_map(|map| map.active()).map(|range| topic.log(range.partition)));
    let report = |log| {
        let replica = broker.replicas.get(log)?;
        let (term, reads) = (replica.leading_term()?, replica.read_meter.reads.load(Relaxed));
        Some((log, Report { reads, term, ..replica.growth() }))
    };
    active.filter_map(report).collect()
}

/// Moves the line between live and old records along, and keeps the node's write rate.
pub async fn run(broker: Arc<Broker>) {
    let mut written: HashMap<LogId, u64> = HashMap::new();
    for tick in (0..LIVE_TICKS).cycle() {
        tokio::time::sleep(TICK).await;
        let (before, mut led_bytes) = (std::mem::take(&mut written), 0);
        for replica in broker.replicas.all() {
            let total = replica.bytes_ever_written();
            let grown = total.saturating_sub(before.get(&replica.id()).copied().unwrap_or(total));
            if grown > 0 && replica.leading_term().is_some() {
                led_bytes += grown;
            }
            written.insert(replica.id(), total);
            if tick == 0 {
                let meter = &replica.read_meter;
                meter.live_from.store(meter.next_live_from.swap(replica.watermarks().end, Relaxed), Relaxed);
            }
        }
        broker.write_rate.store(led_bytes / TICK.as_secs(), Relaxed);
        if tick == 0 {
            broker.metrics.forget_deleted_topics(|| broker.catalog());
        }
    }
}
