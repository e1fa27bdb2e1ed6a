//! Who leads each log, as far as this node has heard.
//!
//! Leadership is not kept in the catalog. Each node lists the logs that it leads, and the list holds for as long as
//! the node is heard from. So a failover needs no controller.

use std::collections::HashMap;
use std::sync::Arc;

use anabranch_storage::Offset;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::catalog::{LogId, NodeId};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Leadership {
    pub node: NodeId,
    /// Also Kafka's leader epoch.
    pub term: u64,
    pub in_sync: Vec<NodeId>,
    pub log_start: Offset,
    /// The move that it has carried out, until the controller takes note.
    pub moved: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Claims {
    /// Starts at 1 in each run of a node.
    pub version: u64,
    pub leads: HashMap<LogId, Leadership>,
}

pub struct Leaders {
    me: NodeId,
    own: watch::Sender<Arc<Claims>>,
    by_node: RwLock<Vec<(NodeId, Arc<Claims>)>>,
    changes: watch::Sender<()>,
}

impl Leaders {
    pub fn new(me: NodeId) -> Self {
        let own = watch::Sender::new(Arc::new(Claims { version: 1, leads: HashMap::new() }));
        Self { me, own, by_node: RwLock::default(), changes: watch::Sender::new(()) }
    }

    fn look<T>(&self, log: LogId, see: impl FnOnce(&Leadership) -> T) -> Option<T> {
        let by_node = self.by_node.read();
        by_node.iter().filter_map(|(_, claims)| claims.leads.get(&log)).max_by_key(|claim| claim.term).map(see)
    }

    pub fn get(&self, log: LogId) -> Option<Leadership> {
        self.look(log, Leadership::clone)
    }

    /// The leader and its term.
    pub fn node_of(&self, log: LogId) -> Option<(NodeId, u64)> {
        self.look(log, |claim| (claim.node, claim.term))
    }

    pub fn controller(&self) -> Option<NodeId> {
        self.look(LogId::METADATA, |claim| claim.node)
    }

    /// The log start that the leader claims, or 0 without one.
    pub fn log_start(&self, log: LogId) -> Offset {
        self.look(log, |claim| claim.log_start).unwrap_or(0)
    }

    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    pub async fn wait_for(&self, logs: impl IntoIterator<Item = LogId>) {
        let mut changes = self.changes();
        for log in logs {
            while self.node_of(log).is_none() && changes.changed().await.is_ok() {}
        }
    }

    pub fn own(&self) -> watch::Receiver<Arc<Claims>> {
        self.own.subscribe()
    }

    pub fn claim(&self, leads: HashMap<LogId, Leadership>) {
        let before = self.own.borrow().clone();
        if before.leads != leads {
            let claims = Arc::new(Claims { version: before.version + 1, leads });
            self.own.send_replace(claims.clone());
            self.learn(self.me, Some(claims));
        }
    }

    /// `None` when the node is no longer heard from.
    pub fn learn(&self, node: NodeId, claims: Option<Arc<Claims>>) {
        let mut by_node = self.by_node.write();
        by_node.retain(|(each, _)| *each != node);
        by_node.extend(claims.map(|claims| (node, claims)));
        drop(by_node);
        self.changes.send_replace(());
    }
}
