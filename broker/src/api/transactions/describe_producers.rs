//! DescribeProducers, v0, on a partition's leader. A range knows no last sequence, as it sees only some of each batch.

use std::collections::BTreeSet;

use kafka_protocol::messages::describe_producers_response::{PartitionResponse, ProducerState, TopicResponse};
use kafka_protocol::messages::{DescribeProducersRequest, DescribeProducersResponse};

use crate::access::{Operation, Resource};
use crate::api::{RequestContext, partitions};
use crate::partition::ActiveProducer;

pub async fn handle(cx: &RequestContext, request: DescribeProducersRequest) -> DescribeProducersResponse {
    // Each partition is described once, or a small request could ask for a reply of any size.
    let (catalog, mut answered) = (cx.broker.catalog(), BTreeSet::new());
    let topics = request.topics.iter().map(|topic| {
        let permitted = cx.require(Operation::Read, Resource::Topic(&topic.name));
        let asked = topic.partition_indexes.iter().filter(|partition| answered.insert((&topic.name, **partition)));
        let partitions = asked.map(|&partition| {
            let response = PartitionResponse::default().with_partition_index(partition).with_error_message(None);
            match permitted.and_then(|()| partitions::leader(&cx.broker, catalog.topic(&topic.name), partition, -1)) {
                Ok((replica, _)) => {
                    response.with_active_producers(replica.active_producers().into_iter().map(state).collect())
                }
                Err(error) => response.with_error_code(error.code()),
            }
        });
        TopicResponse::default().with_name(topic.name.clone()).with_partitions(partitions.collect())
    });
    DescribeProducersResponse::default().with_topics(topics.collect())
}

fn state(producer: ActiveProducer) -> ProducerState {
    ProducerState::default()
        .with_producer_id(producer.id.into())
        .with_producer_epoch(producer.epoch.into())
        .with_last_sequence(producer.last_sequence.unwrap_or(-1))
        .with_last_timestamp(producer.last_timestamp)
        .with_coordinator_epoch(producer.coordinator_epoch.unwrap_or(-1))
        .with_current_txn_start_offset(producer.open_since.unwrap_or(-1))
}
