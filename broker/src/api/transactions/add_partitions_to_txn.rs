//! AddPartitionsToTxn, v0-5. Versions 4 and 5 take several transactions at once, and can verify without adding.
//! Kafka keeps those two for its brokers, so they need CLUSTER_ACTION.

use kafka_protocol::ResponseError;
use kafka_protocol::messages::add_partitions_to_txn_request::AddPartitionsToTxnTransaction;
use kafka_protocol::messages::add_partitions_to_txn_response::{
    AddPartitionsToTxnPartitionResult, AddPartitionsToTxnResult, AddPartitionsToTxnTopicResult,
};
use kafka_protocol::messages::{AddPartitionsToTxnRequest, AddPartitionsToTxnResponse};

use super::code_of;
use crate::access::{Operation, Resource};
use crate::api::RequestContext;
use crate::transactions::{Additions, ProducerEpoch, coordinator_of};

pub async fn handle(cx: &RequestContext, request: AddPartitionsToTxnRequest) -> AddPartitionsToTxnResponse {
    if cx.version < 4 {
        let only = AddPartitionsToTxnTransaction::default()
            .with_transactional_id(request.v3_and_below_transactional_id)
            .with_producer_id(request.v3_and_below_producer_id)
            .with_producer_epoch(request.v3_and_below_producer_epoch)
            .with_topics(request.v3_and_below_topics);
        return AddPartitionsToTxnResponse::default().with_results_by_topic_v3_and_below(add(cx, &only).await);
    }
    if let Err(denial) = cx.require(Operation::ClusterAction, Resource::Cluster) {
        return AddPartitionsToTxnResponse::default().with_error_code(denial.code());
    }
    let mut results = Vec::new();
    for asked in request.transactions {
        let result = AddPartitionsToTxnResult::default().with_topic_results(add(cx, &asked).await);
        results.push(result.with_transactional_id(asked.transactional_id));
    }
    AddPartitionsToTxnResponse::default().with_results_by_transaction(results)
}

/// Adds all of the partitions or none.
async fn add(cx: &RequestContext, asked: &AddPartitionsToTxnTransaction) -> Vec<AddPartitionsToTxnTopicResult> {
    let (broker, catalog) = (&cx.broker, cx.broker.catalog());
    let rights = cx.rights();
    let may_write =
        |resource: Resource<'_>| if cx.version >= 4 { Ok(()) } else { rights.require(Operation::Write, resource) };
    let may_transact = may_write(Resource::TransactionalId(&asked.transactional_id));
    let permits: Vec<_> =
        asked.topics.iter().map(|topic| may_transact.and_then(|()| may_write(Resource::Topic(&topic.name)))).collect();
    let find = |name: &str, permit: Result<(), ResponseError>, partition| {
        permit?;
        catalog.topic(name).filter(|topic| topic.has_partition(partition)).ok_or(ResponseError::UnknownTopicOrPartition)
    };
    let (mut more, mut are_known) = (Additions { catalog_version: catalog.version, ..Additions::default() }, Ok(()));
    for (named, permit) in asked.topics.iter().zip(&permits) {
        for &partition in &named.partitions {
            let Ok(topic) = find(&named.name, *permit, partition) else {
                are_known = Err(ResponseError::OperationNotAttempted);
                continue;
            };
            more.named.insert(topic.log(partition));
            more.marked.extend(topic.ranges.is_none().then(|| topic.log(partition)));
        }
    }
    let (id, by) = (&asked.transactional_id, ProducerEpoch { id: asked.producer_id.0, epoch: asked.producer_epoch });
    let added = async {
        may_transact.and(are_known)?;
        coordinator_of(broker, id).await?.enlist(broker, id, by, &more, !asked.verify_only).await
    };
    let error = added.await.err();
    let topics = asked.topics.iter().zip(permits).map(|(topic, permit)| {
        let partitions = topic.partitions.iter().map(|&partition| {
            let error = find(&topic.name, permit, partition).err().or(error);
            let code = error.map_or(0, |error| code_of(error, cx.version >= 2));
            AddPartitionsToTxnPartitionResult::default().with_partition_index(partition).with_partition_error_code(code)
        });
        AddPartitionsToTxnTopicResult::default()
            .with_name(topic.name.clone())
            .with_results_by_partition(partitions.collect())
    });
    topics.collect()
}
