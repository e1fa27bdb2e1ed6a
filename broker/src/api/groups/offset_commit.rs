//! OffsetCommit, v2-9. The retention time of v2-4 is ignored: the broker's holds for all offsets.

use std::collections::BTreeMap;
use std::sync::Arc;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::offset_commit_response::{OffsetCommitResponsePartition, OffsetCommitResponseTopic};
use kafka_protocol::messages::{OffsetCommitRequest, OffsetCommitResponse};

use crate::access::{Operation, Resource};
use crate::api::RequestContext;
use crate::clock::now_ms;
use crate::cluster::catalog::{Catalog, LogId};
use crate::groups::Commit;
use crate::groups::member::Caller;

/// What one request may add to its shard's log.
const MAX_COMMIT_BYTES: usize = 16 << 20;
const ROW_OVERHEAD_BYTES: usize = 64;

/// The offsets of one request that can be committed.
pub struct Offered<'a> {
    cx: &'a RequestContext,
    pub catalog: Arc<Catalog>,
    pub commits: BTreeMap<LogId, Commit>,
}

impl<'a> Offered<'a> {
    pub fn new(cx: &'a RequestContext) -> Self {
        Self { cx, catalog: cx.broker.catalog(), commits: BTreeMap::new() }
    }

    pub fn add(
        &mut self,
        topic: &str,
        partition: i32,
        offset: i64,
        epoch: i32,
        metadata: Option<&str>,
    ) -> Result<(), ResponseError> {
        let topic = self.catalog.topic(topic).filter(|topic| topic.has_partition(partition));
        let log = topic.ok_or(ResponseError::UnknownTopicOrPartition)?.log(partition);
        let metadata = metadata.unwrap_or_default().to_owned();
        if metadata.len() > self.cx.broker.config.offset_metadata_max_bytes {
            return Err(ResponseError::OffsetMetadataTooLarge);
        }
        self.commits
            .insert(log, Commit { offset, leader_epoch: (epoch >= 0).then_some(epoch), metadata, time_ms: now_ms() });
        Ok(())
    }

    pub fn check_size(&self, group: &str) -> Result<(), ResponseError> {
        let bytes: usize =
            self.commits.values().map(|commit| ROW_OVERHEAD_BYTES + group.len() + commit.metadata.len()).sum();
        if bytes > MAX_COMMIT_BYTES { Err(ResponseError::InvalidCommitOffsetSize) } else { Ok(()) }
    }
}

/// Commits what can be of `$request` with `$commit`, and gives the topics of the reply. OffsetCommit and TxnOffsetCommit
/// have types of the same shape.
macro_rules! commit_topics {
    ($cx:expr, $request:expr, $permitted:expr, $commit:ident, $Topic:ident, $Partition:ident) => {{
        let (mut offered, mut checks) = (Offered::new($cx), Vec::new());
        for topic in &$request.topics {
            let permitted = $permitted.and_then(|()| $cx.require(Operation::Read, Resource::Topic(&topic.name)));
            for asked in &topic.partitions {
                let (offset, epoch) = (asked.committed_offset, asked.committed_leader_epoch);
                let (partition, metadata) = (asked.partition_index, asked.committed_metadata.as_deref());
                checks.push(permitted.and_then(|()| offered.add(&topic.name, partition, offset, epoch, metadata)));
            }
        }
        let outcome = if offered.commits.is_empty() { Ok(()) } else { $commit($cx, &$request, offered).await };
        let mut codes = checks.into_iter().map(|check| check.and(outcome).err().map_or(0, |error| error.code()));
        let topics = $request.topics.iter().map(|topic| {
            let partitions = topic.partitions.iter().zip(&mut codes).map(|(asked, code)| {
                $Partition::default().with_partition_index(asked.partition_index).with_error_code(code)
            });
            $Topic::default().with_name(topic.name.clone()).with_partitions(partitions.collect())
        });
        topics.collect()
    }};
}
pub(super) use commit_topics;

pub async fn handle(cx: &RequestContext, request: OffsetCommitRequest) -> OffsetCommitResponse {
    let permitted = cx.require(Operation::Read, Resource::Group(&request.group_id));
    let topics =
        commit_topics!(cx, request, permitted, commit, OffsetCommitResponseTopic, OffsetCommitResponsePartition);
    OffsetCommitResponse::default().with_topics(topics)
}

async fn commit(cx: &RequestContext, request: &OffsetCommitRequest, offered: Offered<'_>) -> Result<(), ResponseError> {
    let (broker, name) = (&cx.broker, request.group_id.as_str());
    let shard = broker.groups.shard_for(broker, name).await?;
    offered.check_size(name)?;
    let generation = request.generation_id_or_member_epoch;
    let group = match shard.group(name) {
        Some(group) => group,
        None if generation < 0 => shard.group_or_new(broker, name)?,
        None if cx.version >= 9 => return Err(ResponseError::GroupIdNotFound),
        None => return Err(ResponseError::IllegalGeneration),
    };
    let caller = Caller { member: &request.member_id, instance: request.group_instance_id.as_deref(), generation };
    group.commit(caller, cx.version >= 9, &offered.catalog, offered.commits).await
}
