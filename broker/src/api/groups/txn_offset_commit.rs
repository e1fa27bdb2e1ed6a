//! TxnOffsetCommit, v0-5.

use kafka_protocol::ResponseError;
use kafka_protocol::messages::txn_offset_commit_response::{
    TxnOffsetCommitResponsePartition, TxnOffsetCommitResponseTopic,
};
use kafka_protocol::messages::{TxnOffsetCommitRequest, TxnOffsetCommitResponse};

use super::offset_commit::Offered;
use crate::api::RequestContext;
use crate::groups::member::Caller;
use crate::transactions::{ProducerEpoch, Writer};

pub async fn handle(cx: &RequestContext, request: TxnOffsetCommitRequest) -> TxnOffsetCommitResponse {
    let mut offered = Offered::new(cx);
    let all = request.topics.iter().flat_map(|topic| topic.partitions.iter().map(move |asked| (&topic.name, asked)));
    let checks = all.map(|(topic, asked)| {
        offered.add(
            topic,
            asked.partition_index,
            asked.committed_offset,
            asked.committed_leader_epoch,
            asked.committed_metadata.as_deref(),
        )
    });
    let mut checks = checks.collect::<Vec<_>>().into_iter();
    let outcome = if offered.commits.is_empty() { Ok(()) } else { commit(cx, &request, offered).await };
    let topics = request.topics.iter().map(|topic| {
        let partitions = topic.partitions.iter().zip(&mut checks).map(|(asked, check)| {
            let code = check.and(outcome).err().map_or(0, |error| error.code());
            TxnOffsetCommitResponsePartition::default()
                .with_partition_index(asked.partition_index)
                .with_error_code(code)
        });
        TxnOffsetCommitResponseTopic::default().with_name(topic.name.clone()).with_partitions(partitions.collect())
    });
    TxnOffsetCommitResponse::default().with_topics(topics.collect())
}

async fn commit(
    cx: &RequestContext,
    request: &TxnOffsetCommitRequest,
    offered: Offered<'_>,
) -> Result<(), ResponseError> {
    let (broker, name) = (&cx.broker, request.group_id.as_str());
    let shard = broker.groups.shard_for(broker, name).await?;
    offered.check_size(name)?;
    let group = match shard.group(name) {
        Some(group) => group,
        None if request.generation_id < 0 => shard.group_or_new(broker, name)?,
        None => return Err(ResponseError::IllegalGeneration),
    };
    let writer = Writer {
        id: request.transactional_id.to_string(),
        producer: ProducerEpoch { id: request.producer_id.0, epoch: request.producer_epoch },
        may_add: cx.version >= 5,
        knows_abortable: cx.version >= 4,
    };
    let instance = request.group_instance_id.as_deref();
    let caller = Caller { member: &request.member_id, instance, generation: request.generation_id };
    group.commit_in_transaction(broker, &writer, caller, &offered.catalog, offered.commits).await
}
