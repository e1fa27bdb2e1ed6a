//! The rules for new topics and new partitions.

use std::collections::BTreeSet;

use anabranch_config::{BrokerConfig, GuardKeys, Overrides, PartitioningMode, TopicConfig, check_topic_name};
use bytes::Bytes;
use kafka_protocol::ResponseError;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::catalog::{Catalog, GROUP_SHARDS, GROUPS_TOPIC, NodeId, Placement, Topic};
use super::placement::{self, Conditions};
use crate::error::ApiError;
use crate::ranges::key::{MAX_BOUNDARY_BYTES, Space, uniform_boundaries};
use crate::ranges::lineage::RangeMap;

/// Each replica holds a file open and a Raft group in memory.
const MAX_REPLICAS_PER_NODE: usize = 16_384;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct TopicSpec {
    pub name: String,
    pub partitions: Option<i32>,
    pub replication_factor: Option<u16>,
    /// The replicas of each partition, if the client chose them.
    pub assignments: Vec<Vec<NodeId>>,
    pub overrides: Overrides,
}

fn unplaced(
    id: Uuid,
    name: String,
    overrides: Overrides,
    config: TopicConfig,
    replication_factor: Option<u16>,
) -> Topic {
    Topic { id, name, overrides, config, replication_factor, partitions: Vec::new(), ranges: None, pending: None }
}

pub fn create(
    catalog: &Catalog,
    conditions: &Conditions,
    broker: &BrokerConfig,
    spec: TopicSpec,
    id: Uuid,
) -> Result<Topic, ApiError> {
    let TopicSpec { name, partitions, replication_factor, assignments, overrides } = spec;
    check_topic_name(&name).map_err(|error| ApiError::new(ResponseError::InvalidTopicException, error))?;
    if catalog.topic(&name).is_some() {
        return Err(ApiError::new(ResponseError::TopicAlreadyExists, format!("topic {name:?} already exists")));
    }
    let config = TopicConfig::resolve(&broker.topic_defaults, &overrides)
        .map_err(|error| ApiError::new(ResponseError::InvalidConfig, error))?;
    let chosen = assignments.first().map(|replicas| replicas.len() as u16);
    let replication_factor = chosen.or(replication_factor).or(broker.default_replication_factor);
    let nodes = catalog.serving_nodes().count();
    if let Some(factor) =
        replication_factor.filter(|factor| chosen.is_none() && !(1..=nodes).contains(&usize::from(*factor)))
    {
        let message =
            format!("the replication factor must be between 1 and the {nodes} node(s) of the cluster, not {factor}");
        return Err(ApiError::new(ResponseError::InvalidReplicationFactor, message));
    }
    let most_replicas = replication_factor.map_or(placement::USUAL_REPLICAS, usize::from);
    check_min_in_sync(&config, most_replicas, ResponseError::InvalidConfig)?;
    let is_static = config.mode == PartitioningMode::Static;
    let asked = if assignments.is_empty() { partitions } else { Some(assignments.len() as i32) };
    let count = asked.unwrap_or(if is_static { broker.num_partitions } else { 1 });
    let Some(mut count) = usize::try_from(count).ok().filter(|count| *count > 0) else {
        return Err(ApiError::new(
            ResponseError::InvalidPartitions,
            format!("a topic needs at least 1 partition, not {count}"),
        ));
    };
    let mut topic = unplaced(id, name, overrides, config, replication_factor);
    if !is_static {
        check_room(catalog, &topic, count.max(topic.config.reserved_partitions as usize))?;
        let boundaries = first_boundaries(&topic.config, count)?;
        let map =
            RangeMap::initial(topic.config.key_space.into(), &boundaries, topic.config.reserved_partitions as usize);
        count = map.slots().len();
        topic.ranges = Some(map);
    }
    assign(catalog, &mut topic, assignments)?;
    grow(catalog, conditions, &mut topic, count)?;
    Ok(topic)
}

/// The boundaries that a topic's ranges start with: its guard keys, or `count` equal shares of the key space.
pub fn first_boundaries(config: &TopicConfig, count: usize) -> Result<Vec<Bytes>, ApiError> {
    let boundaries: Vec<Bytes> = match &config.guard_keys {
        GuardKeys::Keys(keys) => {
            let points: BTreeSet<_> = keys.iter().map(|key| Space::from(config.key_space).boundary_at(key)).collect();
            points.into_iter().collect()
        }
        _ => uniform_boundaries(count),
    };
    if boundaries.iter().any(|point| point.len() > MAX_BOUNDARY_BYTES) {
        return Err(ApiError::new(
            ResponseError::InvalidConfig,
            format!("a guard key may have at most {MAX_BOUNDARY_BYTES} bytes"),
        ));
    }
    if boundaries.len() >= config.max_partitions as usize {
        let message =
            format!("{} ranges are more than max_partitions = {}", boundaries.len() + 1, config.max_partitions);
        return Err(ApiError::new(ResponseError::InvalidPartitions, message));
    }
    Ok(boundaries)
}

/// A write is acknowledged by a majority, so more copies cannot be promised. As in Kafka, a setting above the number of
/// replicas means all of them.
pub fn check_min_in_sync(config: &TopicConfig, replicas: usize, code: ResponseError) -> Result<(), ApiError> {
    let (wanted, majority) = (config.min_in_sync_replicas, replicas / 2 + 1);
    if wanted.min(replicas) <= majority {
        return Ok(());
    }
    let message = format!(
        "min.insync.replicas is {wanted}, but a write is acknowledged once {majority} of {replicas} replicas have it: \
         lower it, or use {} replicas",
        2 * wanted - 1
    );
    Err(ApiError::new(code, message))
}

pub fn warn_of_idle_settings(topic: &Topic) {
    let idle = anabranch_config::without_effect(&topic.overrides);
    if !idle.is_empty() {
        tracing::warn!("topic {}: these settings are kept but have no effect: {}", topic.name, idle.join(", "));
    }
}

/// The hidden topic that holds consumer groups.
pub fn group_shards(catalog: &Catalog, conditions: &Conditions) -> Topic {
    let mut topic = unplaced(GROUPS_TOPIC, "(groups)".into(), Overrides::new(), TopicConfig::default(), None);
    placement::extend(catalog, conditions, &mut topic, GROUP_SHARDS as usize);
    topic
}

pub fn add_partitions(
    catalog: &Catalog,
    conditions: &Conditions,
    topic: &mut Topic,
    count: i32,
    assignments: Option<Vec<Vec<NodeId>>>,
) -> Result<(), ApiError> {
    let present = topic.partition_count();
    let refusal = |message| Err(ApiError::new(ResponseError::InvalidPartitions, message));
    if topic.ranges.is_some() || topic.pending.is_some() {
        return refusal(format!(
            "{} is made of key ranges and grows by splitting: use `anabranch topic split`",
            topic.name
        ));
    }
    if count <= present {
        return refusal(format!("the topic has {present} partitions, and {count} would not be an increase"));
    }
    if let Some(assignments) = assignments {
        if assignments.len() != (count - present) as usize {
            let message =
                format!("{} assignments were given for {} new partitions", assignments.len(), count - present);
            return Err(ApiError::new(ResponseError::InvalidReplicaAssignment, message));
        }
        assign(catalog, topic, assignments)?;
    }
    grow(catalog, conditions, topic, count as usize)
}

pub fn grow(catalog: &Catalog, conditions: &Conditions, topic: &mut Topic, count: usize) -> Result<(), ApiError> {
    check_room(catalog, topic, count)?;
    placement::extend(catalog, conditions, topic, count);
    Ok(())
}

fn check_room(catalog: &Catalog, topic: &Topic, count: usize) -> Result<(), ApiError> {
    let nodes = catalog.serving_nodes().count();
    let others: usize =
        catalog.logs().filter(|(log, _)| log.topic != topic.id).map(|(_, each)| each.goal().len()).sum();
    if others + count * placement::replica_count(topic, nodes) <= MAX_REPLICAS_PER_NODE * nodes {
        return Ok(());
    }
    let message =
        format!("{count} partitions would take the cluster past its limit of {MAX_REPLICAS_PER_NODE} replicas a node");
    Err(ApiError::new(ResponseError::InvalidPartitions, message))
}

fn assign(catalog: &Catalog, topic: &mut Topic, assignments: Vec<Vec<NodeId>>) -> Result<(), ApiError> {
    for replicas in assignments {
        let usable = replicas.iter().filter(|node| catalog.serving_nodes().any(|(id, _)| id == **node));
        let factor = topic.partitions.first().map_or(replicas.len(), |first| first.goal().len()).max(1);
        if replicas.len() != factor || usable.collect::<BTreeSet<_>>().len() != factor {
            let message = format!("{replicas:?} does not name {factor} different node(s) of the cluster");
            return Err(ApiError::new(ResponseError::InvalidReplicaAssignment, message));
        }
        topic.partitions.push(Placement { manual: true, ..Placement::on(replicas) });
    }
    Ok(())
}
