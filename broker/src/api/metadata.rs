//! Metadata, with auto-creation. A pinned producer sees a dynamic topic's first partition count, for ever.

use std::collections::BTreeSet;

use anabranch_config::check_topic_name;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::metadata_response::{
    MetadataResponseBroker, MetadataResponsePartition, MetadataResponseTopic,
};
use kafka_protocol::messages::{BrokerId, MetadataRequest, MetadataResponse, TopicName};
use kafka_protocol::protocol::StrBytes;

use super::{RequestContext, partitions, text};
use crate::access::{Operation, Resource};
use crate::broker::Broker;
use crate::cluster::catalog::{Catalog, NodeId, Topic};
use crate::cluster::controller::ControlRequest;
use crate::cluster::topics::TopicSpec;
use crate::ranges::pinning;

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
    let (rights, mut unknown) = (cx.rights(), ResponseError::UnknownTopicOrPartition.code());
    let mut uncreatable = BTreeSet::new();
    if request.allow_auto_topic_creation && broker.config.auto_create_topics {
        let is_missing = |name: &&TopicName| broker.catalog().topic(name).is_none() && rights.sees(name);
        let missing = asked.iter().flatten().flatten().filter(is_missing).cloned();
        let creatable;
        (creatable, uncreatable) = missing.partition(|name| rights.demand_creation(name).is_ok());
        unknown = create_missing(cx, creatable).await.unwrap_or(unknown);
    }

    let catalog = broker.catalog();
    let view = View::new(cx, &catalog);
    let missing = |code: i16| MetadataResponseTopic::default().with_error_code(code);
    let with_operations = |mut topic: MetadataResponseTopic| {
        if let Some(name) = topic.name.as_ref().filter(|_| request.include_topic_authorized_operations) {
            topic.topic_authorized_operations = rights.operations(Resource::Topic(name));
        }
        topic
    };
    let describe = |asked: Result<TopicName, uuid::Uuid>| match asked {
        Ok(name)
            if uncreatable.contains(&name) || rights.require(Operation::Describe, Resource::Topic(&name)).is_err() =>
        {
            missing(ResponseError::TopicAuthorizationFailed.code()).with_name(Some(name))
        }
        Ok(name) => with_operations(match catalog.topic(&name) {
            Some(topic) => view.topic(topic),
            None if check_topic_name(&name).is_ok() => missing(unknown).with_name(Some(name)),
            None => missing(ResponseError::InvalidTopicException.code()).with_name(Some(name)),
        }),
        Err(id) => match partitions::permitted(&rights, Operation::Describe, &catalog, "", Some(id)) {
            Ok(topic) => with_operations(view.topic(topic)),
            Err(error) => missing(error.code()).with_topic_id(id).with_name((cx.version < 12).then(TopicName::default)),
        },
    };
    let topics = match asked {
        None => {
            let seen = catalog.topics().filter(|topic| rights.sees(&topic.name));
            seen.map(|topic| with_operations(view.topic(topic))).collect()
        }
        Some(asked) => asked.into_iter().map(describe).collect(),
    };
    let brokers = catalog.nodes.iter().filter(|(id, _)| view.live.contains(id)).filter_map(|(id, node)| {
        let address = cx.address_of(&catalog, *id)?;
        let listed =
            MetadataResponseBroker::default().with_node_id((*id).into()).with_rack(node.rack.as_ref().map(text));
        Some(listed.with_host(text(address.host)).with_port(address.port.into()))
    });
    MetadataResponse::default()
        .with_brokers(brokers.collect())
        .with_cluster_id(Some(cluster_id(broker)))
        .with_controller_id(controller_id(cx, &catalog))
        .with_cluster_authorized_operations(cluster_operations(cx, request.include_cluster_authorized_operations))
        .with_topics(topics)
}

/// Stops at the first failure, and gives its code if asking again will not help.
async fn create_missing(cx: &RequestContext, names: BTreeSet<TopicName>) -> Option<i16> {
    for name in &names {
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

pub fn cluster_operations(cx: &RequestContext, is_asked_for: bool) -> i32 {
    match is_asked_for.then(|| cx.rights()) {
        Some(rights) if rights.allows(Operation::Describe, Resource::Cluster) => rights.operations(Resource::Cluster),
        Some(_) => 0,
        None => i32::MIN,
    }
}

pub fn cluster_id(broker: &Broker) -> StrBytes {
    broker.peers.cluster.get().map(text).unwrap_or_default()
}

/// Every node takes admin requests, so this one can stand in for a controller that is missing or out of reach.
pub fn controller_id(cx: &RequestContext, catalog: &Catalog) -> BrokerId {
    let controller = cx.broker.leaders.controller();
    controller.filter(|node| cx.address_of(catalog, *node).is_some()).unwrap_or(cx.broker.id).into()
}

/// Topics as one client is shown them.
pub struct View<'a> {
    cx: &'a RequestContext,
    /// The nodes that are up and have the client's listener.
    live: Vec<NodeId>,
    /// Those that are up and lack it.
    out_of_reach: Vec<NodeId>,
    is_pinned: bool,
}

impl<'a> View<'a> {
    pub fn new(cx: &'a RequestContext, catalog: &Catalog) -> Self {
        let up = catalog.nodes.keys().copied().filter(|node| cx.broker.peers.is_live(*node));
        let (live, out_of_reach) = up.partition(|node| cx.address_of(catalog, *node).is_some());
        Self { cx, live, out_of_reach, is_pinned: cx.is_pinned() }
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
        let unled = |described: MetadataResponsePartition, error: ResponseError| {
            described.with_error_code(error.code()).with_leader_id(BrokerId(-1))
        };
        match broker.leaders.get(log) {
            Some(leader) if self.live.contains(&leader.node) => described
                .with_leader_id(leader.node.into())
                .with_leader_epoch(leader.term as i32)
                .with_isr_nodes(leader.in_sync.into_iter().map(BrokerId).collect()),
            Some(leader) if self.cx.version >= 6 && self.out_of_reach.contains(&leader.node) => {
                unled(described, ResponseError::ListenerNotFound)
            }
            _ => unled(described, ResponseError::LeaderNotAvailable),
        }
    }
}
