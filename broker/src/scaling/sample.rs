//! Samples of a partition's keys. They are read from the log when wanted, so the write path pays nothing for them.

use std::sync::Arc;

use anabranch_storage::{Batch, Offset};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::broker::Broker;
use crate::cluster::catalog::LogId;
use crate::cluster::messages::{PeerReply, PeerRequest};
use crate::partition::Isolation;
use crate::partition::Replica;
use crate::ranges::key::{MAX_BOUNDARY_BYTES, Space};

const MAX_KEYS: usize = 8192;
const MAX_PROBES: usize = 1024;
const MIN_PROBES: usize = 16;
/// Fewer places are probed where batches are large, to read about this much.
const READ_BYTES: usize = 32 * 1024 * 1024;
const SHOWN_KEY_BYTES: usize = 64;

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct SampleRequest {
    pub log: LogId,
    pub space: Space,
    /// How many of the latest records to draw from. None is older than the range's last change.
    pub records: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum SampledKey {
    Raw(Bytes),
    /// The point, and the key's first bytes to show to a person.
    Hashed(Bytes, Bytes),
    Absent,
}

/// Asks the partition's leader for keys drawn evenly from its records, oldest first.
pub async fn fetch(broker: &Arc<Broker>, request: SampleRequest) -> Option<Vec<SampledKey>> {
    let (leader, _) = broker.leaders.node_of(request.log)?;
    match broker.call(leader, PeerRequest::SampleKeys(request)).await {
        Ok(PeerReply::Sample(keys)) => Some(keys),
        _ => None,
    }
}

pub async fn take(broker: &Broker, request: SampleRequest) -> Option<Vec<SampledKey>> {
    let replica = broker.replicas.get(request.log)?;
    tokio::task::spawn_blocking(move || read(&replica, request)).await.ok()?
}

fn read(replica: &Replica, request: SampleRequest) -> Option<Vec<SampledKey>> {
    let watermarks = replica.watermarks();
    let stored = (watermarks.end - watermarks.start) as u64;
    let window = request.records.min(replica.growth().records).min(stored) as Offset;
    let batch_at = |offset| {
        let fetched = replica.read(offset, 0, true, Isolation::Uncommitted).ok()?;
        Some((Batch::from_stored(fetched.records.to_bytes().ok()?).ok()?, fetched.next_offset))
    };
    if window == 0 {
        return Some(Vec::new());
    }
    let mut latest = (1..=window.min(MIN_PROBES as Offset)).filter_map(|back| batch_at(watermarks.end - back));
    let (newest, _) = latest
        .find(|(batch, _)| !batch.is_control() && batch.record_count() > 0)
        .or_else(|| batch_at(watermarks.end - 1))?;
    let inflated: usize = newest.open().ok()?.iter().map(|record| record.size()).sum();
    let affordable = (READ_BYTES / inflated.max(1)).clamp(MIN_PROBES, MAX_KEYS);
    // Batches of one record are probed once per key wanted; larger ones give several keys each.
    let probes = affordable.min(MAX_PROBES.max(MAX_KEYS / newest.record_count().max(1) as usize)).min(window as usize);
    let keys_per_probe = MAX_KEYS / probes;
    let places: Vec<Offset> =
        (0..probes as Offset).map(|nth| watermarks.end - window + nth * window / probes as Offset).collect();

    let (mut keys, mut places) = (Vec::new(), places.as_slice());
    let mut random = fastrand::Rng::with_seed(watermarks.end as u64);
    while let Some(&offset) = places.first() {
        let (batch, end) = batch_at(offset)?;
        let (passed, later) = places.split_at(places.partition_point(|place| *place < end).max(1));
        places = later;
        // Probes that fell where compaction has been would make the next batch's keys look hot.
        let hits = passed.iter().filter(|place| **place >= batch.offsets().start).count().max(1);
        // A batch stands for as many keys as probes fell into it, whatever its size.
        let records = batch.open().ok()?;
        let all: Vec<Option<&[u8]>> = records.iter().filter(|_| !batch.is_control()).map(|record| record.key).collect();
        let (wanted, shift) = (hits * keys_per_probe.min(window as usize / probes), random.usize(..all.len().max(1)));
        keys.extend(
            (0..wanted)
                .filter_map(|nth| all.get((nth * all.len() + shift) / wanted))
                .map(|key| sampled(request.space, *key)),
        );
    }
    Some(keys)
}

fn sampled(space: Space, key: Option<&[u8]>) -> SampledKey {
    let first = |key: &[u8], bytes: usize| Bytes::copy_from_slice(&key[..key.len().min(bytes)]);
    match (key, space) {
        (None, _) => SampledKey::Absent,
        // One byte is left for a boundary that falls just behind the key.
        (Some(key), Space::Raw) => SampledKey::Raw(first(key, MAX_BOUNDARY_BYTES - 1)),
        (Some(key), Space::Hash) => SampledKey::Hashed(space.boundary_at(key), first(key, SHOWN_KEY_BYTES)),
    }
}

impl SampledKey {
    pub fn point(&self) -> Option<&Bytes> {
        match self {
            Self::Raw(point) | Self::Hashed(point, _) => Some(point),
            Self::Absent => None,
        }
    }

    /// For a sentence to the operator.
    pub fn describe(&self) -> String {
        match self {
            Self::Raw(key) | Self::Hashed(_, key) => {
                format!("the key \"{}\"", anabranch_config::format_key(&key[..key.len().min(SHOWN_KEY_BYTES)]))
            }
            Self::Absent => "no key and were sent to one partition number".to_owned(),
        }
    }
}
