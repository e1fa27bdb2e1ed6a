//! TxnOffsetCommit, v0-5.

use kafka_protocol::ResponseError;
use kafka_protocol::messages::txn_offset_commit_response::{
    TxnOffsetCommitResponsePartition, TxnOffsetCommitResponseTopic,
};
use kafka_protocol::messages::{TxnOffsetCommitRequest, TxnOffsetCommitResponse};

use super::offset_commit::{Offered, commit_topics};
use crate::access::{Operation, Resource};
use crate::api::RequestContext;
use crate::groups::member::Caller;
use crate::transactions::{ProducerEpoch, Writer};

pub async fn handle(cx: &RequestContext, request: TxnOffsetCommitRequest) -> TxnOffsetCommitResponse {
    let permitted = cx
        .require(Operation::Write, Resource::TransactionalId(&request.transactional_id))
        .and_then(|()| cx.require(Operation::Read, Resource::Group(&request.group_id)));
    let topics =
        commit_topics!(cx, request, permitted, commit, TxnOffsetCommitResponseTopic, TxnOffsetCommitResponsePartition);
    TxnOffsetCommitResponse::default().with_topics(topics)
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
