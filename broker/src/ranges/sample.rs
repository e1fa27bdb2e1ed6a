//! Samples of a range's keys. They are read from the log when wanted, so the write path pays nothing for them.

use std::sync::Arc;

use bytes::Bytes;

use super::key::{KeyRange, MAX_BOUNDARY_BYTES};
use crate::broker::Broker;
use crate::cluster::catalog::LogId;
use crate::cluster::messages::{PeerReply, PeerRequest};

const SAMPLE_SIZE: usize = 2048;
const ENTRIES_READ: u64 = 2048;
const BYTES_READ: usize = 8 * 1024 * 1024;

/// Asks the range's leader for its sample.
pub async fn fetch(broker: &Arc<Broker>, log: LogId) -> Option<Vec<Bytes>> {
    let (leader, _) = broker.leaders.node_of(log)?;
    match broker.call(leader, PeerRequest::SampleKeys(log)).await {
        Ok(PeerReply::Points(points)) => Some(points),
        _ => None,
    }
}

/// Points of the range's latest records, oldest first.
pub async fn recent_points(broker: &Broker, log: LogId) -> Option<Vec<Bytes>> {
    let (replica, topic) = (broker.replicas.get(log)?, broker.catalog().topic_of(log)?.clone());
    let sample = move || {
        let map = topic.ranges.as_ref()?;
        let range = map.slot(log.partition)?.range()?;
        let mut points = Vec::new();
        for batch in replica.latest_batches(ENTRIES_READ, BYTES_READ).ok()? {
            for record in batch.open().ok()?.iter().filter(|record| record.key.is_some()) {
                let point = map.space.point(record.key, 0);
                points.extend(
                    range
                        .contains(&point)
                        .then(|| Bytes::copy_from_slice(&point[..point.len().min(MAX_BOUNDARY_BYTES)])),
                );
            }
        }
        Some(points.iter().step_by(points.len().div_ceil(SAMPLE_SIZE).max(1)).cloned().collect())
    };
    tokio::task::spawn_blocking(sample).await.ok()?
}

/// The point that halves the sample most evenly, or the range's midpoint if none does.
pub fn halving_point(range: &KeyRange, mut sample: Vec<Bytes>) -> Option<Bytes> {
    sample.sort();
    let starts = (1..sample.len()).filter(|at| sample[at - 1] != sample[*at] && range.can_split_at(&sample[*at]));
    starts.min_by_key(|at| at.abs_diff(sample.len() / 2)).map(|at| sample[at].clone()).or_else(|| range.midpoint())
}
