//! Metadata, with auto-creation. A pinned producer sees a dynamic topic's first partition count, for ever.

use std::collections::BTreeSet;

use anabranch_config::check_topic_name;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::metadata_response::{
    MetadataResponseBroker, MetadataResponsePartition, MetadataResponseTopic,
};
use kafka_protocol::messages::{BrokerId, MetadataRequest, MetadataResponse, TopicName};
use kafka_protocol::protocol::StrBytes;

use super::{RequestContext, text};
use crate::broker::Broker;
use crate::cluster::catalog::{Catalog, LogId, NodeId, Topic};
use crate::cluster::controller::ControlRequest;
use crate::cluster::topics::TopicSpec;
use crate::ranges::pinning;

/// There are no ACLs, so every client may do all that Kafka defines for a resource. One bit stands for each operation.
pub const TOPIC_OPERATIONS: i32 = 0b1101_1111_1000;
const CLUSTER_OPERATIONS: i32 = 0b1_1111_1010_0000;

pub async fn handle(cx: &RequestContext, request: MetadataRequest) -> MetadataResponse {
    let broker = &cx.broker;
    // An empty list meant every topic until version 1 brought null for that.
    let asked = request.topics.filter(|topics| cx.version > 0 || !topics.is_empty());
    let asked: Option<BTreeSet<_>> = asked.map(|topics| {
        topics
            .into_iter()
            .map(|topic| if topic.topic_id.is_nil() { Ok(topic.name.unwrap_or_default()) } else { Err(topic.topic_id) })
            .collect()
    });
    let mut unknown = ResponseError::UnknownTopicOrPartition.code();
    if request.allow_auto_topic_creation && broker.config.auto_create_topics {
        let names: Vec<&TopicName> = asked.iter().flatten().flatten().collect();
        unknown = create_missing(cx, names).await.unwrap_or(unknown);
    }

    let catalog = broker.catalog();
    let view = View::new(cx, &catalog);
    let missing = |code: i16| MetadataResponseTopic::default().with_error_code(code);
    let describe = |asked: Result<TopicName, uuid::Uuid>| match asked {
        Ok(name) if check_topic_name(&name).is_err() => {
            missing(ResponseError::InvalidTopicException.code()).with_name(Some(name))
        }
        Ok(name) => {
            catalog.topic(&name).map_or_else(|| missing(unknown).with_name(Some(name)), |topic| view.topic(topic))
        }
        Err(id) => catalog.topic_by_id(id).map_or_else(
            || {
                missing(ResponseError::UnknownTopicId.code())
                    .with_topic_id(id)
                    .with_name((cx.version < 12).then(TopicName::default))
            },
            |topic| view.topic(topic),
        ),
    };
    let mut topics: Vec<_> = match asked {
        None => catalog.topics().map(|topic| view.topic(topic)).collect(),
        Some(asked) => asked.into_iter().map(describe).collect(),
    };
    if request.include_topic_authorized_operations {
        topics.iter_mut().for_each(|topic| topic.topic_authorized_operations = TOPIC_OPERATIONS);
    }
    let brokers = catalog.nodes.iter().filter(|(id, _)| view.live.contains(id)).map(|(id, node)| {
        MetadataResponseBroker::default()
            .with_node_id((*id).into())
            .with_host(text(&node.address.host))
            .with_port(node.address.port.into())
            .with_rack(node.rack.as_ref().map(text))
    });
    MetadataResponse::default()
        .with_brokers(brokers.collect())
        .with_cluster_id(Some(cluster_id(broker)))
        .with_controller_id(controller_id(broker))
        .with_cluster_authorized_operations(cluster_operations(request.include_cluster_authorized_operations))
        .with_topics(topics)
}

/// Stops at the first failure, and gives its code if asking again will not help.
async fn create_missing(cx: &RequestContext, names: Vec<&TopicName>) -> Option<i16> {
    for name in names {
        if check_topic_name(name).is_err() || cx.broker.catalog().topic(name).is_some() {
            continue;
        }
        let spec = TopicSpec { name: name.to_string(), ..TopicSpec::default() };
        if let Err(error) = cx.broker.control(ControlRequest::CreateTopic { spec, validate_only: false }).await
            && !error.is(ResponseError::TopicAlreadyExists)
        {
            tracing::warn!("cannot create topic {} on first use: {error}", name.as_str());
            return (!error.is(ResponseError::RequestTimedOut)).then_some(error.code);
        }
    }
    None
}

pub fn cluster_operations(is_asked_for: bool) -> i32 {
    if is_asked_for { CLUSTER_OPERATIONS } else { i32::MIN }
}

pub fn cluster_id(broker: &Broker) -> StrBytes {
    broker.peers.cluster.get().map(text).unwrap_or_default()
}

/// Every node takes admin requests, so this one can stand in while there is no controller.
pub fn controller_id(broker: &Broker) -> BrokerId {
    broker.leaders.node_of(LogId::METADATA).map_or(broker.id, |(node, _)| node).into()
}

/// Topics as one client is shown them.
pub struct View<'a> {
    cx: &'a RequestContext,
    live: Vec<NodeId>,
    is_pinned: bool,
}

impl<'a> View<'a> {
    pub fn new(cx: &'a RequestContext, catalog: &Catalog) -> Self {
        let live = catalog.nodes.keys().copied().filter(|node| cx.broker.peers.is_live(*node)).collect();
        Self { cx, live, is_pinned: cx.is_pinned() }
    }

    pub fn partition_count(&self, topic: &Topic) -> i32 {
        topic.ranges.as_ref().filter(|_| self.is_pinned).map_or(topic.partition_count(), |map| map.pinned_count)
    }

    pub fn partition(&self, topic: &Topic, partition: i32) -> MetadataResponsePartition {
        match &topic.ranges {
            // Producers that were running at a conversion must not be sent to other nodes with writes in flight.
            Some(map) if self.is_pinned && !map.origin.converted => self.ingress(partition),
            _ => self.placed(topic, partition),
        }
    }

    fn topic(&self, topic: &Topic) -> MetadataResponseTopic {
        MetadataResponseTopic::default()
            .with_name(Some(text(&topic.name).into()))
            .with_topic_id(topic.id)
            .with_partitions((0..self.partition_count(topic)).map(|each| self.partition(topic, each)).collect())
    }

    fn ingress(&self, partition: i32) -> MetadataResponsePartition {
        let client = (self.cx.connection.peer.ip(), self.cx.client_id.as_str());
        let node: BrokerId = pinning::ingress_node(&self.live, client, partition).unwrap_or(self.cx.broker.id).into();
        MetadataResponsePartition::default()
            .with_partition_index(partition)
            .with_leader_id(node)
            .with_leader_epoch(-1)
            .with_replica_nodes(vec![node])
            .with_isr_nodes(vec![node])
    }

    fn placed(&self, topic: &Topic, partition: i32) -> MetadataResponsePartition {
        let (broker, log) = (&self.cx.broker, topic.log(partition));
        let mut replicas: Vec<BrokerId> = Vec::new();
        for node in topic.partitions[partition as usize].hosts().map(BrokerId) {
            if !replicas.contains(&node) {
                replicas.push(node);
            }
        }
        let has_failed = |node: NodeId| node == broker.id && broker.replicas.failure(log).is_some();
        let offline = replicas.iter().copied().filter(|node| !self.live.contains(node) || has_failed(node.0));
        let described = MetadataResponsePartition::default()
            .with_partition_index(partition)
            .with_offline_replicas(offline.collect());
        let described = described.with_replica_nodes(replicas);
        match broker.leaders.get(log).filter(|leader| self.live.contains(&leader.node)) {
            Some(leader) => described
                .with_leader_id(leader.node.into())
                .with_leader_epoch(leader.term as i32)
                .with_isr_nodes(leader.in_sync.into_iter().map(BrokerId).collect()),
            None => described.with_error_code(ResponseError::LeaderNotAvailable.code()).with_leader_id(BrokerId(-1)),
        }
    }
}
