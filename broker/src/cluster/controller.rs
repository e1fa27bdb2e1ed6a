//! The controller: the leader of the metadata log, and the only node that changes the catalog.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use kafka_protocol::ResponseError;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::catalog::{Catalog, GROUPS_TOPIC, LogId, Node, NodeId, NodeState, Topic};
use super::chores::{self, Observed};
use super::messages::PeerRequest;
use super::placement::Conditions;
use super::reassignment::{self, Reassignment};
use super::settings::Alteration;
use super::topics::{self, TopicSpec};
use super::{rows, throttles};
use crate::broker::Broker;
use crate::error::ApiError;
use crate::partition::WriteError;
use crate::partition::cloning::Sighting;
use crate::ranges::{convert, cut};
use crate::{access, clones, security};

const PRODUCER_ID_BLOCK: i64 = 1000;
const CHORE_REST: Duration = Duration::from_millis(50);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum ControlRequest {
    Register(NodeId, Node),
    CreateGroupShards,
    ProducerIds,
    CreateTopic {
        spec: TopicSpec,
        validate_only: bool,
    },
    DeleteTopic(Uuid),
    AddPartitions {
        topic: Uuid,
        count: i32,
        assignments: Option<Vec<Vec<NodeId>>>,
        validate_only: bool,
    },
    Split {
        topic: Uuid,
        points: Vec<Bytes>,
    },
    Merge {
        topic: Uuid,
        partitions: [i32; 2],
    },
    RemoveNode(NodeId),
    AlterTopic {
        topic: Uuid,
        alteration: Alteration,
        validate_only: bool,
    },
    Reassign(Vec<Reassignment>),
    AlterThrottles {
        node: NodeId,
        alteration: Alteration,
    },
    Security(security::Change),
    Access(access::Change),
    Clone(clones::CloneSpec),
    /// From the controller, to a node that has a source of a clone.
    CloneStep(clones::Step),
}

impl ControlRequest {
    /// The feature that it belongs to, if a controller of the first release would hang up on it.
    pub fn later_feature(&self) -> Option<&'static str> {
        match self {
            Self::Security(_) => Some("listeners and users"),
            Self::Access(_) => Some("ACLs and quotas"),
            Self::Clone(_) => Some("clones"),
            _ => None,
        }
    }

    /// Whether carrying it out twice does no harm.
    pub fn may_be_repeated(&self) -> bool {
        matches!(self, Self::Register(..) | Self::CreateGroupShards | Self::ProducerIds | Self::RemoveNode(_))
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum ControlReply {
    /// The change is in this version of the catalog.
    Done(u64),
    ProducerIds(Range<i64>),
    Created {
        id: Uuid,
        partitions: i32,
        replication_factor: i16,
    },
    /// For each part of the request, why it was not carried out.
    Refusals(Vec<Option<ApiError>>),
    Security(security::Changed),
    Access(access::Changed),
    Sighted(Sighting),
}

#[derive(Default)]
pub struct Controller {
    /// Edits take turns. True while the last one's write may yet commit unseen.
    editing: tokio::sync::Mutex<bool>,
    topic_locks: Mutex<HashMap<Uuid, Weak<tokio::sync::Mutex<()>>>>,
}

impl Controller {
    /// Held by whoever drives a change of the topic's ranges.
    pub fn topic_lock(&self, topic: Uuid) -> Arc<tokio::sync::Mutex<()>> {
        let mut locks = self.topic_locks.lock();
        locks.retain(|_, lock| lock.strong_count() > 0);
        let lock = locks.get(&topic).and_then(Weak::upgrade).unwrap_or_default();
        locks.insert(topic, Arc::downgrade(&lock));
        lock
    }
}

pub fn not_controller() -> ApiError {
    ApiError::new(ResponseError::NotController, "this node does not lead the metadata log")
}

fn cannot_write() -> ApiError {
    ApiError::new(ResponseError::KafkaStorageError, "the controller cannot write to its disk; its log says why")
}

pub fn is_controller(broker: &Broker) -> bool {
    broker.replicas.get(LogId::METADATA).is_some_and(|replica| replica.leading_term().is_some())
}

pub fn conditions(broker: &Broker, catalog: &Catalog) -> Conditions {
    Conditions {
        live: catalog.nodes.keys().copied().filter(|node| broker.peers.is_live(*node)).collect(),
        ..Conditions::default()
    }
}

/// Lets `change` work on a copy of the latest catalog, and commits the difference.
pub async fn edit<T>(broker: &Broker, change: impl FnOnce(&mut Catalog) -> Result<T, ApiError>) -> Result<T, ApiError> {
    let mut unsure = broker.controller.editing.lock().await;
    let replica = broker.replicas.get(LogId::METADATA).ok_or_else(not_controller)?;
    let term = replica.leading_term().ok_or_else(not_controller)?;
    if *unsure {
        replica
            .write_table(term, Vec::new())
            .await
            .map_err(|error| if error == WriteError::Storage { cannot_write() } else { not_controller() })?;
        *unsure = false;
    }
    let before = broker.catalog();
    let mut after = Catalog::clone(&before);
    let result = change(&mut after)?;
    let changes = rows::diff(&before, &after);
    if !changes.is_empty() {
        *unsure = true;
        replica.write_table(term, changes).await.map_err(|error| match error {
            WriteError::NotLeader => not_controller(),
            WriteError::Storage => cannot_write(),
            _ => ApiError::timed_out(
                "the controller changed while it wrote; the request may or may not have taken effect",
            ),
        })?;
        *unsure = false;
    }
    Ok(result)
}

pub async fn edit_topic<T>(
    broker: &Broker,
    id: Uuid,
    change: impl FnOnce(&Catalog, &mut Topic) -> Result<T, ApiError>,
) -> Result<T, ApiError> {
    let edited = edit(broker, |catalog| {
        let mut topic = Topic::clone(existing(catalog, id)?);
        let result = change(catalog, &mut topic)?;
        catalog.set_topic(topic);
        Ok(result)
    });
    edited.await
}

pub fn existing(catalog: &Catalog, id: Uuid) -> Result<&Arc<Topic>, ApiError> {
    catalog
        .topic_by_id(id)
        .ok_or_else(|| ApiError::new(ResponseError::UnknownTopicOrPartition, "the topic has been deleted"))
}

/// Returns when every live node shows the latest catalog, with a leader for each partition of `topic`.
async fn settle(broker: &Arc<Broker>, topic: Option<Uuid>) -> ControlReply {
    let catalog = broker.catalog();
    let version = catalog.version;
    join_all(catalog.nodes.keys().map(|node| broker.call(*node, PeerRequest::Settle { version, topic }))).await;
    ControlReply::Done(version)
}

/// Carries the request out in a task of its own, so that a caller who gives up leaves nothing half done.
pub async fn handle(broker: Arc<Broker>, request: ControlRequest) -> Result<ControlReply, ApiError> {
    let task = tokio::spawn(async move { carry_out(&broker, request).await });
    task.await.unwrap_or_else(|error| Err(ApiError::new(ResponseError::UnknownServerError, error)))
}

async fn carry_out(broker: &Arc<Broker>, request: ControlRequest) -> Result<ControlReply, ApiError> {
    let changed_topic = match request {
        ControlRequest::Register(id, node) => {
            // The write that this forces gives the node a version to catch up to, even if nothing changes.
            *broker.controller.editing.lock().await = true;
            edit(broker, |catalog| register(catalog, id, node)).await?;
            return Ok(ControlReply::Done(broker.catalog().version));
        }
        ControlRequest::ProducerIds => {
            let allot = |catalog: &mut Catalog| {
                catalog.next_producer_id += PRODUCER_ID_BLOCK;
                Ok(ControlReply::ProducerIds(catalog.next_producer_id - PRODUCER_ID_BLOCK..catalog.next_producer_id))
            };
            return edit(broker, allot).await;
        }
        ControlRequest::CreateGroupShards => {
            let create = |catalog: &mut Catalog| {
                if catalog.topic_of(LogId::group_shard(0)).is_none() {
                    catalog.set_topic(topics::group_shards(catalog, &conditions(broker, catalog)));
                }
                Ok(GROUPS_TOPIC)
            };
            edit(broker, create).await?
        }
        ControlRequest::CreateTopic { spec, validate_only } => return create_topic(broker, spec, validate_only).await,
        ControlRequest::DeleteTopic(id) => {
            let delete = |catalog: &mut Catalog| {
                let name = existing(catalog, id)?.name.clone();
                catalog.remove_topic(id);
                Ok(name)
            };
            let name = edit(broker, delete).await?;
            tracing::info!("deleted topic {name}");
            id
        }
        ControlRequest::AddPartitions { topic: id, count, assignments, validate_only } => {
            let add = |catalog: &Catalog, topic: &mut Topic| {
                let mut trial = topic.clone();
                topics::add_partitions(catalog, &conditions(broker, catalog), &mut trial, count, assignments)?;
                if !validate_only {
                    *topic = trial;
                }
                Ok(id)
            };
            edit_topic(broker, id, add).await?
        }
        ControlRequest::Split { topic, points } => cut::split(broker, topic, points, None).await.map(|()| topic)?,
        ControlRequest::Merge { topic, partitions } => {
            cut::merge(broker, topic, vec![partitions], None).await.map(|()| topic)?
        }
        ControlRequest::AlterTopic { topic, alteration, validate_only } => {
            convert::alter(broker, topic, alteration, validate_only).await.map(|()| topic)?
        }
        ControlRequest::Reassign(wanted) => {
            let refusals = edit(broker, |catalog| Ok(reassignment::apply(catalog, &wanted))).await?;
            settle(broker, None).await;
            return Ok(ControlReply::Refusals(refusals));
        }
        ControlRequest::AlterThrottles { node, alteration } => {
            edit(broker, |catalog| throttles::alter(catalog, node, &alteration)).await?;
            return Ok(settle(broker, None).await);
        }
        ControlRequest::Security(change) => {
            let changed = edit(broker, |catalog| security::apply(catalog, change)).await?;
            settle(broker, None).await;
            return Ok(ControlReply::Security(changed));
        }
        ControlRequest::Access(change) => {
            let changed = edit(broker, |catalog| access::apply(catalog, change)).await?;
            settle(broker, None).await;
            return Ok(ControlReply::Access(changed));
        }
        ControlRequest::Clone(spec) => clones::drive(broker, spec).await?,
        ControlRequest::CloneStep(step) => return clones::take(broker, step).await,
        ControlRequest::RemoveNode(id) => {
            edit(broker, |catalog| drain(catalog, id)).await?;
            return Ok(settle(broker, None).await);
        }
    };
    Ok(settle(broker, Some(changed_topic)).await)
}

async fn create_topic(broker: &Arc<Broker>, spec: TopicSpec, validate_only: bool) -> Result<ControlReply, ApiError> {
    let id = Uuid::new_v4();
    let create = |catalog: &mut Catalog| {
        let topic = topics::create(catalog, &conditions(broker, catalog), &broker.config, spec, id)?;
        if !validate_only {
            catalog.set_topic(topic.clone());
        }
        Ok(topic)
    };
    let topic = edit(broker, create).await?;
    let (partitions, replication_factor) = (topic.partition_count(), topic.partitions[0].replicas.len() as i16);
    if validate_only {
        return Ok(ControlReply::Created { id, partitions, replication_factor });
    }
    tracing::info!("created topic {} with {partitions} partition(s)", topic.name);
    topics::warn_of_idle_settings(&topic);
    settle(broker, Some(id)).await;
    Ok(ControlReply::Created { id, partitions, replication_factor })
}

fn register(catalog: &mut Catalog, id: NodeId, node: Node) -> Result<(), ApiError> {
    if catalog.removed.contains(&id) {
        return Err(ApiError::invalid(format!("node {id} was removed from the cluster; join with a new id")));
    }
    let state = catalog.nodes.get(&id).map_or(NodeState::Serving, |known| known.state);
    catalog.nodes.insert(id, Node { state, ..node });
    Ok(())
}

/// Marks a node for removal, if the others can hold every replica.
pub fn drain(catalog: &mut Catalog, id: NodeId) -> Result<(), ApiError> {
    if catalog.removed.contains(&id) {
        return Ok(());
    }
    let node = catalog.nodes.get_mut(&id).ok_or_else(|| ApiError::invalid(format!("the cluster has no node {id}")))?;
    node.state = NodeState::Draining;
    let left = catalog.serving_nodes().count();
    let needs_more = |topic: &&Arc<Topic>| {
        topic.replication_factor.is_some_and(|factor| usize::from(factor) > left)
            || topic.partitions.iter().any(|placement| placement.manual && placement.goal().len() > left)
    };
    match catalog.topics().find(needs_more) {
        _ if left == 0 => Err(ApiError::invalid(format!("node {id} is the last node of the cluster"))),
        Some(topic) => Err(ApiError::invalid(format!(
            "topic {} needs more replicas than the {left} node(s) that would be left",
            topic.name
        ))),
        None => Ok(()),
    }
}

/// Does the controller's chores whenever this node is the controller and something has changed.
pub async fn run(broker: Arc<Broker>) {
    let (mut catalogs, mut leaders) = (broker.watch_catalog(), broker.leaders.changes());
    loop {
        let mut must_retry = false;
        if let Some(metadata) = broker.replicas.get(LogId::METADATA).filter(|_| is_controller(&broker)) {
            for topic in broker.catalog().topics().filter(|topic| topic.pending.is_some()) {
                cut::resume(&broker, topic.id);
            }
            let tidy = |catalog: &mut Catalog| {
                let (live, metadata_members) = (conditions(&broker, catalog).live, metadata.members());
                let leader_of = |log| broker.leaders.get(log);
                chores::tidy(
                    catalog,
                    &Observed { live: &live, leader_of: &leader_of, metadata_members: &metadata_members },
                );
                clones::forget_abandoned(&broker, catalog);
                Ok(catalog.topics().any(|topic| topic.pending.is_some()) || !catalog.cloning.is_empty())
            };
            must_retry = edit(&broker, tidy).await.unwrap_or(true);
        }
        tokio::time::sleep(CHORE_REST).await;
        tokio::select! {
            _ = catalogs.changed() => {}
            _ = leaders.changed() => {}
            () = tokio::time::sleep(10 * CHORE_REST), if must_retry => {}
        }
    }
}
