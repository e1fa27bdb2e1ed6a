//! The cluster as the command line shows it: its nodes, the moves under way, and the moves that a change would bring.

use anabranch_config::HostPort;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::broker::Broker;
use crate::cluster::catalog::{Catalog, LogId, Node, NodeId, NodeState};
use crate::cluster::{controller, placement};
use crate::error::ApiError;

/// A plan builds a ring of all its nodes.
const MAX_NEW_NODES: usize = 256;

#[derive(Debug, Serialize, Deserialize)]
pub struct ClusterDescription {
    pub id: Option<Uuid>,
    pub controller: Option<NodeId>,
    pub nodes: Vec<NodeDescription>,
    /// Under way now.
    pub transfers: Vec<Transfer>,
    /// Waiting for their turn, or for a node that is down.
    pub queued_transfers: usize,
    pub leaderless_partitions: usize,
    pub under_replicated_partitions: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NodeDescription {
    pub id: NodeId,
    pub address: String,
    pub peer_address: Option<String>,
    pub rack: Option<String>,
    /// `serving` or `draining`.
    pub state: String,
    pub live: bool,
    /// Of the topics that clients see.
    pub replicas: usize,
    pub leaders: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Transfer {
    pub topic: String,
    pub partition: i32,
    /// The nodes that give up a copy, and those that get one.
    pub from: Vec<NodeId>,
    pub to: Vec<NodeId>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct NewNode {
    pub id: NodeId,
    pub rack: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Plan {
    pub moves: Vec<Transfer>,
}

fn transfer(catalog: &Catalog, log: LogId, before: &[NodeId], after: &[NodeId]) -> Transfer {
    let only_in = |these: &[NodeId], not: &[NodeId]| these.iter().copied().filter(|node| !not.contains(node)).collect();
    let topic = catalog.topic_of(log).map(|topic| topic.name.clone()).unwrap_or_default();
    Transfer { topic, partition: log.partition, from: only_in(before, after), to: only_in(after, before) }
}

pub fn describe(broker: &Broker) -> ClusterDescription {
    let catalog = broker.catalog();
    let logs: Vec<_> = catalog.logs().map(|(log, placement)| (log, placement, broker.leaders.get(log))).collect();
    let visible = || logs.iter().filter(|(log, ..)| !log.is_group_shard());
    let nodes = catalog.nodes.iter().map(|(id, node)| NodeDescription {
        id: *id,
        address: node.address.to_string(),
        peer_address: node.peer_address.as_ref().map(HostPort::to_string),
        rack: node.rack.clone(),
        state: if node.state == NodeState::Draining { "draining" } else { "serving" }.to_owned(),
        live: broker.peers.is_live(*id),
        replicas: visible().filter(|(_, placement, _)| placement.replicas.contains(id)).count(),
        leaders: visible().filter(|(.., leader)| leader.as_ref().is_some_and(|leader| leader.node == *id)).count(),
    });
    let transfers = logs.iter().filter_map(|(log, placement, _)| {
        Some(transfer(&catalog, *log, &placement.replicas, &placement.moving.as_ref()?.to))
    });
    let short = logs.iter().filter(|(_, placement, leader)| {
        leader.as_ref().is_some_and(|leader| leader.in_sync.len() < placement.replicas.len())
    });
    ClusterDescription {
        id: broker.peers.cluster.get().copied(),
        controller: broker.leaders.controller(),
        nodes: nodes.collect(),
        transfers: transfers.collect(),
        queued_transfers: placement::plan(&catalog).len(),
        leaderless_partitions: logs.iter().filter(|(.., leader)| leader.is_none()).count(),
        under_replicated_partitions: short.count(),
    }
}

pub fn plan(catalog: &Catalog, add: Vec<NewNode>, remove: Vec<NodeId>) -> Result<Plan, ApiError> {
    if add.len() > MAX_NEW_NODES {
        return Err(ApiError::invalid(format!("a plan may add at most {MAX_NEW_NODES} nodes")));
    }
    let mut imagined = catalog.clone();
    for NewNode { id, rack } in add {
        let address = HostPort { host: String::new(), port: 0 };
        if imagined.removed.contains(&id)
            || imagined
                .nodes
                .insert(id, Node { address, peer_address: None, rack, state: NodeState::Serving })
                .is_some()
        {
            return Err(ApiError::invalid(format!("node id {id} has been used in this cluster")));
        }
    }
    remove.into_iter().try_for_each(|node| controller::drain(&mut imagined, node))?;
    let planned: std::collections::BTreeMap<_, _> =
        placement::plan(&imagined).into_iter().map(|each| (each.log, each.to)).collect();
    let moves = catalog.logs().map(|(log, placement)| {
        transfer(catalog, log, &placement.replicas, planned.get(&log).map_or(placement.goal(), Vec::as_slice))
    });
    Ok(Plan { moves: moves.filter(|each| !each.from.is_empty() || !each.to.is_empty()).collect() })
}
