//! How a starting node finds its cluster, or founds it.
//!
//! A cluster is always founded by one node: the lowest of `--peers`, once it has seen that none of the others belongs to
//! a cluster already. Every other node joins it, just as one that is added years later does.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anabranch_config::HostPort;
use anyhow::{Context, bail};
use futures_util::future::join_all;
use kafka_protocol::ResponseError;
use uuid::Uuid;

use super::catalog::{GROUP_SHARDS, LogId, Node, NodeId, NodeState};
use super::controller::{ControlReply, ControlRequest};
use super::messages::{PeerReply, PeerRequest, Refusal};
use super::replicas;
use super::topics::TopicSpec;
use crate::broker::Broker;
use crate::data_dir::Identity;
use crate::partition::Failure;
use crate::security::{self, Change, Endpoints};

const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Says what a start-up is waiting for, now and then.
struct Patience(Instant);

impl Patience {
    fn new() -> Self {
        Self(Instant::now() + Duration::from_secs(2))
    }

    async fn wait(&mut self, reason: impl FnOnce() -> String) {
        if Instant::now() >= self.0 {
            tracing::info!("waiting for {}", reason());
            self.0 = Instant::now() + Duration::from_secs(10);
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

fn others(broker: &Broker) -> impl Iterator<Item = (NodeId, &HostPort)> {
    broker.config.peers.iter().map(|(id, address)| (*id, address)).filter(|(id, _)| *id != broker.id)
}

/// Must come before any peer is answered: a wiped node that hears of no cluster from the others founds a new one.
pub fn recall_cluster(broker: &Broker) -> anyhow::Result<()> {
    let Some(Identity { cluster, node }) = broker.data.identity()? else { return Ok(()) };
    if node != broker.id {
        let root = broker.data.root.display();
        bail!("{root} holds the data of node {node}, not of node {}; start it with --node-id {node}", broker.id)
    }
    broker.peers.cluster.get_or_init(|| cluster);
    Ok(())
}

/// Opens this node's replica of the metadata log, and settles which cluster the node belongs to.
pub async fn open_metadata(broker: &Arc<Broker>) -> anyhow::Result<()> {
    let (root, logs) = (broker.data.root.display(), broker.data.logs()?);
    let (has_peers, has_metadata) = (others(broker).next().is_some(), logs.contains(&LogId::METADATA));
    let known = broker.data.identity()?;
    let cluster = match known {
        Some(_) if !has_metadata && !has_peers => {
            bail!("{root} has lost logs/metadata, and there are no --peers to rebuild it from")
        }
        Some(identity) => Some(identity.cluster),
        None if logs.len() > usize::from(has_metadata) => bail!("{root} holds logs but has lost its identity file"),
        None => {
            // Left by a founding that was cut short.
            if has_metadata {
                broker.data.delete_log(LogId::METADATA)?;
            }
            find_cluster(broker).await?
        }
    };
    let founders = if cluster.is_none() { vec![broker.id] } else { Vec::new() };
    match replicas::open(broker, LogId::METADATA, founders, cluster.is_some()).await {
        Err(error) if has_peers && Failure::of(&error) == Failure::Damaged => {
            tracing::error!("{error}");
            replicas::rebuild(broker, LogId::METADATA).await?;
        }
        opened => opened.context("cannot open the cluster's metadata")?,
    }
    let cluster = cluster.unwrap_or_else(Uuid::new_v4);
    if known.is_none() {
        broker.replicas.get(LogId::METADATA).context("the metadata log has closed")?.sync().await?;
        broker.data.save_identity(Identity { cluster, node: broker.id })?;
    }
    broker.peers.cluster.get_or_init(|| cluster);
    Ok(())
}

/// The cluster that a peer belongs to, or `None` if this node is to found one.
async fn find_cluster(broker: &Broker) -> anyhow::Result<Option<Uuid>> {
    let is_founder = broker.config.peers.keys().next().is_none_or(|lowest| *lowest == broker.id);
    let mut patience = Patience::new();
    loop {
        let answers = join_all(others(broker).map(|(id, address)| broker.peers.greet(id, address))).await;
        let mut silent = Vec::new();
        for ((id, address), answer) in others(broker).zip(answers) {
            match answer {
                Ok(greeted) if greeted.cluster.is_some() => return Ok(greeted.cluster),
                Ok(_) => {}
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                    bail!("node {id} at {address} refuses this node: {error}")
                }
                Err(error) => {
                    broker.peers.report_stranger(id, address, &error);
                    silent.push(format!("{id}@{address}"));
                }
            }
        }
        if is_founder && silent.is_empty() {
            return Ok(None);
        }
        patience
            .wait(|| {
                format!("the cluster to be founded, which takes all of --peers; no answer from [{}]", silent.join(", "))
            })
            .await;
    }
}

/// Records this node's addresses with the controller, and waits until its catalog is at least that recent.
pub async fn register(broker: &Arc<Broker>, address: HostPort) -> anyhow::Result<()> {
    let config = &broker.config;
    let peer_address = config.peers.get(&broker.id).or(config.peer_listen.as_ref()).cloned();
    if peer_address.is_none() && broker.catalog().nodes.keys().any(|id| *id != broker.id) {
        bail!("this node belongs to a cluster of several nodes; start it with --peer-listen and --peers");
    }
    let node = Node { address, peer_address, rack: config.rack.clone(), state: NodeState::Serving };
    // A node that is a cluster by itself needs no one's answer, and would otherwise be serving before the refusals came.
    let greetings = join_all(others(broker).map(|(id, address)| broker.peers.greet(id, address))).await;
    let refusals = greetings
        .into_iter()
        .map(|greeted| greeted.err().filter(|error| error.kind() == io::ErrorKind::PermissionDenied));
    if let Some(refusal) = refusals.collect::<Option<Vec<_>>>().and_then(|mut all| all.pop()) {
        bail!("every node of --peers refuses this one: {refusal}");
    }
    let mut patience = Patience::new();
    loop {
        if *broker.peers.removed.borrow() {
            bail!(Refusal::Removed(broker.id));
        }
        if let Some(refusal) = broker.peers.refused_by_all() {
            bail!(refusal);
        }
        let _ = tokio::time::timeout(POLL_INTERVAL, broker.leaders.wait_for([LogId::METADATA])).await;
        let controller = broker.leaders.controller();
        if let Some(via) = controller.or_else(|| fastrand::choice(broker.peers.connected_nodes())) {
            match broker.call(via, PeerRequest::Register(broker.id, node.clone())).await {
                Ok(PeerReply::Control(Ok(ControlReply::Done(version)))) => {
                    // Catching up may be what comes upon damage in the metadata log.
                    while tokio::time::timeout(10 * POLL_INTERVAL, broker.catalog_at(version)).await.is_err() {
                        super::repair::rebuild_damaged(broker).await;
                    }
                    return Ok(());
                }
                Ok(PeerReply::Control(Err(error))) if error.is(ResponseError::InvalidRequest) => bail!(error),
                _ => {}
            }
        }
        patience.wait(|| "a majority of the nodes that keep the cluster's metadata".into()).await;
    }
}

/// Records the addresses of this node's `listeners`. Without any it asks nothing, so the controller may be of any release.
pub async fn register_listeners(broker: &Arc<Broker>, addresses: BTreeMap<String, HostPort>) {
    let wanted = (!addresses.is_empty()).then(|| Endpoints::V1(addresses.clone()));
    let mut patience = Patience::new();
    while broker.catalog().endpoints.get(&broker.id) != wanted.as_ref() {
        if let Err(error) = security::change(broker, Change::Endpoints(broker.id, addresses.clone())).await {
            patience.wait(|| format!("the controller to record this node's listeners: {error}")).await;
        }
    }
}

/// In a new cluster: waits for the other founders, so that nothing is placed without them, and makes the group shards.
pub async fn await_founding(broker: &Arc<Broker>) {
    let mut patience = Patience::new();
    loop {
        let catalog = broker.catalog();
        if catalog.topic_of(LogId::group_shard(0)).is_some() {
            break;
        }
        let absent: Vec<NodeId> = others(broker)
            .map(|(id, _)| id)
            .filter(|id| !catalog.nodes.contains_key(id) || !broker.peers.is_live(*id))
            .collect();
        if !absent.is_empty() || broker.control(ControlRequest::CreateGroupShards).await.is_err() {
            patience.wait(|| format!("nodes {absent:?} to join the new cluster")).await;
        }
    }
    // Clients that come at once should find leaders, unless that takes nodes that are down.
    let own =
        broker.replicas.all().into_iter().map(|replica| replica.id()).chain((0..GROUP_SHARDS).map(LogId::group_shard));
    let _ = tokio::time::timeout(Duration::from_secs(3), broker.leaders.wait_for(own.collect::<Vec<_>>())).await;
}

/// Creates the topics that the config file declares and the cluster lacks. One that exists is never changed.
pub async fn create_declared_topics(broker: &Arc<Broker>) -> anyhow::Result<()> {
    for (name, declared) in &broker.config.topics {
        if let Some(topic) = broker.catalog().topic(name) {
            let differing = declared.overrides.iter().filter(|(key, value)| topic.overrides.get(*key) != Some(value));
            let mut differing: Vec<&str> = differing.map(|(key, _)| key.as_str()).collect();
            if topic.ranges.is_none() && declared.partitions.is_some_and(|count| count != topic.partition_count()) {
                differing.push("the partition count");
            }
            if !differing.is_empty() {
                tracing::warn!(
                    "topic {name} differs from the config file in {}; the cluster's values stand",
                    differing.join(", ")
                );
            }
            continue;
        }
        let (partitions, replication_factor, overrides) =
            (declared.partitions, declared.replication_factor, declared.overrides.clone());
        let spec = TopicSpec { name: name.clone(), partitions, replication_factor, assignments: Vec::new(), overrides };
        match broker.control(ControlRequest::CreateTopic { spec, validate_only: false }).await {
            Err(error) if !error.is(ResponseError::TopicAlreadyExists) => {
                bail!("cannot create the declared topic {name}: {error}")
            }
            _ => {}
        }
    }
    Ok(())
}
