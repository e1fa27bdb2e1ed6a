//! Cluster metadata, as immutable snapshots: the nodes, the topics, and where each partition lives.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use anabranch_config::{HostPort, Overrides, TopicConfig};
use anabranch_storage::Veil;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::access::{Acl, Quota, QuotaEntity};
use crate::ranges::change::Change;
use crate::ranges::lineage::RangeMap;
use crate::security::{Endpoints, User};

pub type NodeId = i32;

/// Consumer groups are spread over this many replicated tables, by a hash of their name.
pub const GROUP_SHARDS: i32 = 8;
/// The hidden topic whose partitions are those tables.
pub const GROUPS_TOPIC: Uuid = Uuid::from_u128(2);

/// Names one replicated log.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LogId {
    pub topic: Uuid,
    pub partition: i32,
}

impl LogId {
    pub const METADATA: Self = Self { topic: Uuid::from_u128(1), partition: 0 };

    pub fn group_shard(partition: i32) -> Self {
        Self { topic: GROUPS_TOPIC, partition }
    }

    pub fn is_group_shard(&self) -> bool {
        self.topic == GROUPS_TOPIC
    }

    /// Whether its entries change a key-value table, as opposed to holding records.
    pub fn is_table(&self) -> bool {
        *self == Self::METADATA || self.is_group_shard()
    }

    /// The inverse of `Display`, which names the log's directory.
    pub fn parse(name: &str) -> Option<Self> {
        let log = match name.rsplit_once('-') {
            None => Self::METADATA,
            Some(("groups", shard)) => Self::group_shard(shard.parse().ok()?),
            Some((topic, partition)) => Self { topic: topic.parse().ok()?, partition: partition.parse().ok()? },
        };
        (log.to_string() == name).then_some(log)
    }
}

impl fmt::Display for LogId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.topic {
            _ if *self == Self::METADATA => write!(out, "metadata"),
            GROUPS_TOPIC => write!(out, "groups-{}", self.partition),
            topic => write!(out, "{topic}-{}", self.partition),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum NodeState {
    Serving,
    /// Its replicas are moving to other nodes.
    Draining,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Node {
    /// Where clients reach it.
    pub address: HostPort,
    pub peer_address: Option<HostPort>,
    pub rack: Option<String>,
    pub state: NodeState,
}

/// A change of a partition's replicas that is under way.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Move {
    /// The catalog version that it was planned from, by which its leader reports it done.
    pub id: u64,
    /// The replicas before it, and before any moves that it overtook.
    pub from: Vec<NodeId>,
    pub to: Vec<NodeId>,
    /// Whether it is what made the placement manual, which cancelling it undoes.
    pub made_manual: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    /// The preferred leader comes first.
    pub replicas: Vec<NodeId>,
    /// The members named by the log's first entry, which every replica writes for itself.
    pub founders: Vec<NodeId>,
    pub moving: Option<Move>,
    /// Chosen by a client, and so left alone unless one of its nodes is removed.
    pub manual: bool,
}

impl Placement {
    pub fn on(replicas: Vec<NodeId>) -> Self {
        Self { founders: replicas.clone(), replicas, moving: None, manual: false }
    }

    /// The nodes that keep a copy or are being given one. May repeat a node.
    pub fn hosts(&self) -> impl Iterator<Item = NodeId> {
        self.replicas.iter().chain(self.moving.iter().flat_map(|moving| &moving.to)).copied()
    }

    /// Starts a move, in place of any that is under way.
    pub fn start_move(&mut self, id: u64, to: Vec<NodeId>) {
        let (from, made_manual) = match self.moving.take() {
            // The nodes of a move that is overtaken may be voters by now, so they keep their copies to the end.
            Some(mut overtaken) => {
                overtaken.to.retain(|node| !self.replicas.contains(node));
                self.replicas.extend(overtaken.to);
                (overtaken.from, overtaken.made_manual)
            }
            None => (self.replicas.clone(), false),
        };
        self.moving = Some(Move { id, from, to, made_manual });
    }

    /// The replicas once any move is over.
    pub fn goal(&self) -> &[NodeId] {
        self.moving.as_ref().map_or(&self.replicas, |moving| &moving.to)
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Topic {
    pub id: Uuid,
    pub name: String,
    pub overrides: Overrides,
    /// The overrides on top of this node's defaults.
    pub config: TopicConfig,
    /// `None` follows the cluster: three replicas, or one on every node if there are fewer.
    pub replication_factor: Option<u16>,
    /// Includes the partitions of a pending change, which clients do not see yet.
    pub partitions: Vec<Placement>,
    /// `None` on a static topic.
    pub ranges: Option<RangeMap>,
    /// A split, merge or conversion that has been decided and not yet published.
    pub pending: Option<Change>,
}

impl Topic {
    /// The count that consumers are shown.
    pub fn partition_count(&self) -> i32 {
        match (&self.ranges, &self.pending) {
            (Some(map), _) => map.slots().len() as i32,
            (None, Some(conversion)) => conversion.cuts.len() as i32,
            (None, None) => self.partitions.len() as i32,
        }
    }

    pub fn has_partition(&self, partition: i32) -> bool {
        (0..self.partition_count()).contains(&partition)
    }

    pub fn log(&self, partition: i32) -> LogId {
        LogId { topic: self.id, partition }
    }

    pub fn logs(&self) -> impl Iterator<Item = (LogId, &Placement)> {
        (0..).zip(&self.partitions).map(|(partition, placement)| (self.log(partition), placement))
    }
}

/// A part of the catalog that is stored as one row for each entry, and shared by the snapshots in which it is the same.
pub type Section<K, V> = Arc<BTreeMap<K, V>>;

#[derive(Debug, Clone, Default)]
pub struct Catalog {
    /// The index of the last metadata entry that it reflects.
    pub version: u64,
    pub nodes: BTreeMap<NodeId, Node>,
    /// Nodes that were drained. Their ids are not used again.
    pub removed: BTreeSet<NodeId>,
    pub next_producer_id: i64,
    /// The replication throttles that Kafka's tools have set for each node.
    pub throttles: BTreeMap<NodeId, BTreeMap<String, u64>>,
    /// Where each node's listeners are reached.
    pub endpoints: Section<NodeId, Endpoints>,
    pub users: Section<String, User>,
    pub acls: Section<Acl, ()>,
    pub quotas: Section<QuotaEntity, Quota>,
    /// The clones that are being made, each with its sources. Their logs are kept, though they are not topics yet.
    pub cloning: Section<Uuid, BTreeSet<Uuid>>,
    /// What the partitions of clones hide.
    pub veils: Section<LogId, Vec<Veil>>,
    pub(super) topics: BTreeMap<Uuid, Arc<Topic>>,
    pub(super) ids: BTreeMap<String, Uuid>,
}

impl Catalog {
    pub fn topic(&self, name: &str) -> Option<&Arc<Topic>> {
        self.topics.get(self.ids.get(name)?)
    }

    pub fn topic_by_id(&self, id: Uuid) -> Option<&Arc<Topic>> {
        self.topics.get(&id).filter(|_| id != GROUPS_TOPIC)
    }

    /// The topics that clients see, by name.
    pub fn topics(&self) -> impl Iterator<Item = &Arc<Topic>> {
        self.ids.values().filter_map(|id| self.topics.get(id))
    }

    /// All topics, the hidden one too.
    pub fn all_topics(&self) -> impl Iterator<Item = &Arc<Topic>> {
        self.topics.values()
    }

    pub fn topic_of(&self, log: LogId) -> Option<&Arc<Topic>> {
        self.topics.get(&log.topic)
    }

    pub fn placement(&self, log: LogId) -> Option<&Placement> {
        self.topic_of(log)?.partitions.get(usize::try_from(log.partition).ok()?)
    }

    pub fn logs(&self) -> impl Iterator<Item = (LogId, &Placement)> {
        self.all_topics().flat_map(|topic| topic.logs())
    }

    /// The nodes that may be given replicas.
    pub fn serving_nodes(&self) -> impl Iterator<Item = (NodeId, &Node)> {
        self.nodes.iter().filter(|(_, node)| node.state == NodeState::Serving).map(|(id, node)| (*id, node))
    }

    /// The bytes a second that the node may send to moving replicas, if that has been set while the cluster ran.
    pub fn move_rate(&self, node: NodeId) -> Option<u64> {
        self.throttles.get(&node)?.get(super::throttles::LEADER_RATE).map(|rate| (*rate).max(1))
    }

    pub fn is_being_cloned(&self, topic: Uuid) -> bool {
        self.cloning.values().any(|sources| sources.contains(&topic))
    }

    pub fn set_topic(&mut self, topic: Topic) {
        if topic.id != GROUPS_TOPIC {
            self.ids.insert(topic.name.clone(), topic.id);
        }
        self.topics.insert(topic.id, Arc::new(topic));
    }

    pub fn remove_topic(&mut self, id: Uuid) {
        if let Some(topic) = self.topics.remove(&id) {
            self.ids.retain(|name, each| *each != id || *name != topic.name);
            if topic.logs().any(|(log, _)| self.veils.contains_key(&log)) {
                Arc::make_mut(&mut self.veils).retain(|log, _| log.topic != id);
            }
        }
    }
}
