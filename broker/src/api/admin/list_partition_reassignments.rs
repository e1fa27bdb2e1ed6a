//! ListPartitionReassignments. It also lists the moves that the cluster began by itself.

use std::collections::{BTreeMap, BTreeSet};

use kafka_protocol::messages::list_partition_reassignments_response::{
    OngoingPartitionReassignment, OngoingTopicReassignment,
};
use kafka_protocol::messages::{BrokerId, ListPartitionReassignmentsRequest, ListPartitionReassignmentsResponse};

use crate::access::{Operation, Resource};
use crate::api::{RequestContext, text};
use crate::cluster::catalog::{NodeId, Placement};

pub async fn handle(
    cx: &RequestContext,
    request: ListPartitionReassignmentsRequest,
) -> ListPartitionReassignmentsResponse {
    if let Err(denial) = cx.rights().demand(Operation::Describe, Resource::Cluster) {
        let refusal = ListPartitionReassignmentsResponse::default().with_error_code(denial.code);
        return refusal.with_error_message(denial.wire_message());
    }
    let mut asked = BTreeMap::<&str, BTreeSet<i32>>::new();
    for topic in request.topics.iter().flatten() {
        asked.entry(&topic.name).or_default().extend(&topic.partition_indexes);
    }
    let is_asked = |topic: &str, partition: &i32| {
        request.topics.is_none() || asked.get(topic).is_some_and(|partitions| partitions.contains(partition))
    };
    let catalog = cx.broker.catalog();
    let topics = catalog.topics().map(|topic| {
        let wanted = (0..topic.partition_count()).filter(|partition| is_asked(&topic.name, partition));
        let ongoing =
            wanted.filter_map(|each| Some(ongoing(&topic.partitions[each as usize])?.with_partition_index(each)));
        OngoingTopicReassignment::default().with_name(text(&topic.name).into()).with_partitions(ongoing.collect())
    });
    let topics = topics.filter(|topic| !topic.partitions.is_empty()).collect();
    ListPartitionReassignmentsResponse::default().with_error_message(None).with_topics(topics)
}

fn ongoing(placement: &Placement) -> Option<OngoingPartitionReassignment> {
    let moving = placement.moving.as_ref()?;
    let only_in = |these: &[NodeId], not: &[NodeId]| -> Vec<BrokerId> {
        these.iter().filter(|node| !not.contains(node)).copied().map(BrokerId).collect()
    };
    let removing = only_in(&placement.replicas, &moving.to);
    let described = OngoingPartitionReassignment::default()
        .with_replicas(moving.to.iter().copied().map(BrokerId).chain(removing.iter().copied()).collect())
        .with_adding_replicas(only_in(&moving.to, &moving.from))
        .with_removing_replicas(removing);
    Some(described)
}
