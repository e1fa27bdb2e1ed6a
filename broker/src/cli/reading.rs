//! What the commands that read records share: their requests, and the walk over a Fetch reply.

use std::collections::BTreeSet;
use std::time::Duration;

use anabranch_storage::{Batch, BatchError, Offset, Record};
use kafka_protocol::messages::fetch_request::{FetchPartition, FetchTopic};
use kafka_protocol::messages::fetch_response::PartitionData;
use kafka_protocol::messages::metadata_request::MetadataRequestTopic;
use kafka_protocol::messages::{FetchRequest, MetadataRequest, MetadataResponse};

use super::client::Session;
use crate::api::{millis, text};
use crate::partition::take_batch;

pub const READ_COMMITTED: i8 = 1;
const PARTITION_FETCH_BYTES: i32 = 1 << 20;
const FETCH_BYTES: i32 = 8 << 20;

pub fn metadata(session: &mut Session, topic: &str) -> anyhow::Result<MetadataResponse> {
    let topics = vec![MetadataRequestTopic::default().with_name(Some(text(topic).into()))];
    session.call(12, &MetadataRequest::default().with_topics(Some(topics)).with_allow_auto_topic_creation(false))
}

/// Reads committed records from each partition's position, and waits for some if there are none.
pub fn fetch(
    session: &mut Session,
    topic: &str,
    positions: impl Iterator<Item = (i32, Offset)>,
    wait: Duration,
) -> anyhow::Result<Vec<PartitionData>> {
    let partitions = positions.map(|(partition, offset)| {
        let asked = FetchPartition::default().with_partition(partition).with_fetch_offset(offset);
        asked.with_partition_max_bytes(PARTITION_FETCH_BYTES)
    });
    let request = FetchRequest::default()
        .with_isolation_level(READ_COMMITTED)
        .with_max_wait_ms(wait.as_millis() as i32)
        .with_min_bytes(1)
        .with_max_bytes(FETCH_BYTES)
        .with_topics(vec![FetchTopic::default().with_topic(text(topic).into()).with_partitions(partitions.collect())]);
    let reply = session.call(12, &request)?;
    // Over its quota, a client is not heard for this long.
    std::thread::sleep(millis(reply.throttle_time_ms));
    Ok(reply.responses.into_iter().flat_map(|topic| topic.partitions).collect())
}

/// Visits the records from `from` on that are neither markers nor aborted, and gives the offset to fetch next.
pub fn walk<E: From<BatchError>>(
    data: &PartitionData,
    from: Offset,
    mut visit: impl FnMut(Offset, Record<'_>) -> Result<(), E>,
) -> Result<Offset, E> {
    let mut aborted = data.aborted_transactions.iter().flatten().peekable();
    let (mut rest, mut aborting, mut next) = (data.records.clone().unwrap_or_default(), BTreeSet::new(), from);
    while let Some(bytes) = take_batch(&mut rest) {
        let batch = Batch::from_stored(bytes)?;
        let offsets = batch.offsets();
        while let Some(begun) = aborted.next_if(|each| each.first_offset < offsets.end) {
            aborting.insert(begun.producer_id.0);
        }
        if batch.is_control() {
            aborting.remove(&batch.producer_id());
        } else if !(batch.is_transactional() && aborting.contains(&batch.producer_id())) {
            for record in batch.open()?.iter() {
                let offset = offsets.start.saturating_add(record.offset_delta.into());
                if offset >= from {
                    visit(offset, record)?;
                }
            }
        }
        next = next.max(offsets.end);
    }
    Ok(next)
}
