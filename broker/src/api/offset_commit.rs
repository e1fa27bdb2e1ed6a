//! OffsetCommit, v2-9. Offsets last until their group or topic is deleted, so the retention time is ignored.

use std::collections::BTreeMap;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::offset_commit_request::OffsetCommitRequestPartition;
use kafka_protocol::messages::offset_commit_response::{OffsetCommitResponsePartition, OffsetCommitResponseTopic};
use kafka_protocol::messages::{OffsetCommitRequest, OffsetCommitResponse};

use super::RequestContext;
use crate::clock::now_ms;
use crate::cluster::catalog::{Catalog, LogId};
use crate::groups::Commit;
use crate::groups::member::Caller;

/// What one request may add to its shard's log.
const MAX_COMMIT_BYTES: usize = 16 << 20;
const ROW_OVERHEAD_BYTES: usize = 64;

pub async fn handle(cx: &RequestContext, request: OffsetCommitRequest) -> OffsetCommitResponse {
    let catalog = cx.broker.catalog();
    let check = |topic: &str, asked: &OffsetCommitRequestPartition| {
        let topic = catalog.topic(topic).filter(|topic| topic.has_partition(asked.partition_index));
        let log = topic.ok_or(ResponseError::UnknownTopicOrPartition)?.log(asked.partition_index);
        let metadata = asked.committed_metadata.as_deref().unwrap_or_default();
        if metadata.len() > cx.broker.config.offset_metadata_max_bytes {
            return Err(ResponseError::OffsetMetadataTooLarge);
        }
        Ok(log)
    };
    let (mut commits, time_ms) = (BTreeMap::new(), now_ms());
    for topic in &request.topics {
        for asked in &topic.partitions {
            let Ok(log) = check(&topic.name, asked) else { continue };
            let leader_epoch = Some(asked.committed_leader_epoch).filter(|epoch| *epoch >= 0);
            let metadata = asked.committed_metadata.as_deref().unwrap_or_default().to_owned();
            commits.insert(log, Commit { offset: asked.committed_offset, leader_epoch, metadata, time_ms });
        }
    }
    let outcome = if commits.is_empty() { Ok(()) } else { commit(cx, &request, &catalog, commits).await };
    let topics = request.topics.iter().map(|topic| {
        let partitions = topic.partitions.iter().map(|asked| {
            let code = check(&topic.name, asked).and(outcome).err().map_or(0, |error| error.code());
            OffsetCommitResponsePartition::default().with_partition_index(asked.partition_index).with_error_code(code)
        });
        OffsetCommitResponseTopic::default().with_name(topic.name.clone()).with_partitions(partitions.collect())
    });
    OffsetCommitResponse::default().with_topics(topics.collect())
}

async fn commit(
    cx: &RequestContext,
    request: &OffsetCommitRequest,
    catalog: &Catalog,
    commits: BTreeMap<LogId, Commit>,
) -> Result<(), ResponseError> {
    let (broker, name) = (&cx.broker, request.group_id.as_str());
    let shard = broker.groups.shard_for(broker, name).await?;
    let bytes: usize = commits.values().map(|commit| ROW_OVERHEAD_BYTES + name.len() + commit.metadata.len()).sum();
    if bytes > MAX_COMMIT_BYTES {
        return Err(ResponseError::InvalidCommitOffsetSize);
    }
    let generation = request.generation_id_or_member_epoch;
    let group = match shard.group(name) {
        Some(group) => group,
        None if generation < 0 => shard.group_or_new(broker, name)?,
        None if cx.version >= 9 => return Err(ResponseError::GroupIdNotFound),
        None => return Err(ResponseError::IllegalGeneration),
    };
    let caller = Caller { member: &request.member_id, instance: request.group_instance_id.as_deref(), generation };
    group.commit(caller, catalog, commits).await
}
