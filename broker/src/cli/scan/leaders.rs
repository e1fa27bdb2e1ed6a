//! Which node leads each partition of the scanned topic, and the connections to them.

use std::collections::BTreeMap;
use std::time::Duration;

use anabranch_config::HostPort;
use kafka_protocol::messages::MetadataResponse;

use crate::cli::client::{ClientArgs, Session};

/// A node that is silent for this long has lost its partitions to others.
const REPLY_LIMIT: Duration = Duration::from_secs(15);

pub struct Leaders<'a> {
    client: &'a ClientArgs,
    nodes: Vec<HostPort>,
    by_partition: BTreeMap<i32, HostPort>,
    sessions: BTreeMap<HostPort, Session>,
}

impl<'a> Leaders<'a> {
    pub fn new(client: &'a ClientArgs) -> Self {
        Self { client, nodes: Vec::new(), by_partition: BTreeMap::new(), sessions: BTreeMap::new() }
    }

    pub fn learn(&mut self, metadata: &MetadataResponse) {
        let nodes = metadata.brokers.iter().filter_map(|node| {
            Some((node.node_id, HostPort { host: node.host.to_string(), port: node.port.try_into().ok()? }))
        });
        let nodes: BTreeMap<_, _> = nodes.collect();
        let partitions = metadata.topics.iter().flat_map(|topic| &topic.partitions);
        self.by_partition =
            partitions.filter_map(|each| Some((each.partition_index, nodes.get(&each.leader_id)?.clone()))).collect();
        self.nodes = nodes.into_values().collect();
    }

    pub fn of(&self, partition: i32) -> Option<&HostPort> {
        self.by_partition.get(&partition)
    }

    /// Takes the connection to a node, which [`Self::keep`] gives back once it has served without a fault.
    pub fn take(&mut self, node: &HostPort) -> anyhow::Result<Session> {
        self.sessions.remove(node).map_or_else(|| self.client.connect_to(node).map(impatient), Ok)
    }

    pub fn keep(&mut self, node: &HostPort, session: Session) {
        self.sessions.insert(node.clone(), session);
    }

    pub fn disconnect(&mut self) {
        self.sessions.clear();
    }

    /// A node by chance, so that no single one that hangs can stop the scan. Failing that, one of `--bootstrap`.
    pub fn any(&self) -> anyhow::Result<Session> {
        let known = fastrand::choice(&self.nodes).and_then(|node| self.client.connect_to(node).ok());
        known.map_or_else(|| self.client.connect(), Ok).map(impatient)
    }
}

fn impatient(mut session: Session) -> Session {
    session.set_reply_limit(REPLY_LIMIT);
    session
}
