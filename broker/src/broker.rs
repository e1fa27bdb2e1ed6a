//! One running node: the parts that every request and background task shares.

use std::future::Future;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use anabranch_config::BrokerConfig;
use anabranch_storage::Table;
use anabranch_storage::batch::Batch;
use futures_util::future::Either;
use kafka_protocol::ResponseError;
use tokio::sync::watch;

use crate::access::Access;
use crate::cluster::catalog::{Catalog, LogId, NodeId};
use crate::cluster::controller::{ControlReply, ControlRequest, Controller};
use crate::cluster::leaders::Leaders;
use crate::cluster::messages::{PeerReply, PeerRequest};
use crate::cluster::peers::{CallError, Peers};
use crate::cluster::replicas::Replicas;
use crate::cluster::{peer_server, rows};
use crate::data_dir::DataDir;
use crate::error::ApiError;
use crate::groups::Groups;
use crate::metrics::Metrics;
use crate::net::census::Connections;
use crate::net::pool::Pool;
use crate::partition::{Command, Outcome, TableChanges, WriteError};
use crate::ranges::pinning::UnpinnedProducers;
use crate::scaling::scheduler::Scheduler;
use crate::security::Security;

/// How long a request waits for the cluster to have a controller, and then for the controller's answer.
const CONTROLLER_WAIT: Duration = Duration::from_secs(10);
const CONTROL_LIMIT: Duration = Duration::from_secs(90);

pub struct Broker {
    pub id: NodeId,
    pub config: BrokerConfig,
    pub data: DataDir,
    pub peers: Arc<Peers>,
    pub leaders: Arc<Leaders>,
    pub replicas: Replicas,
    pub controller: Controller,
    pub groups: Groups,
    pub scheduler: Scheduler,
    pub unpinned: UnpinnedProducers,
    pub security: Security,
    pub access: Access,
    pub metrics: Metrics,
    pub connections: Connections,
    pub request_memory: Arc<Pool>,
    /// Whether the node has started and takes clients.
    pub is_ready: AtomicBool,
    /// Set when client connections are to take no more requests. Each holds a receiver for as long as it is open.
    pub closing: watch::Sender<bool>,
    /// Bytes a second written to the logs that this node leads.
    pub write_rate: AtomicU64,
    catalog: watch::Sender<Arc<Catalog>>,
    producer_ids: tokio::sync::Mutex<Range<i64>>,
    stopping: AtomicBool,
}

impl Broker {
    pub fn new(config: BrokerConfig, data: DataDir) -> Self {
        let leaders = Arc::new(Leaders::new(config.node_id));
        Self {
            id: config.node_id,
            peers: Arc::new(Peers::new(&config, leaders.clone())),
            security: Security::default(),
            access: Access::default(),
            metrics: Metrics::default(),
            connections: Connections::of_kafka_clients(&config),
            request_memory: Pool::new(config.request_memory_bytes.max(2 * config.max_request_bytes)),
            is_ready: AtomicBool::new(false),
            config,
            data,
            leaders,
            replicas: Replicas::default(),
            controller: Controller::default(),
            groups: Groups::default(),
            scheduler: Scheduler::default(),
            unpinned: UnpinnedProducers::default(),
            closing: watch::Sender::new(false),
            write_rate: AtomicU64::new(0),
            catalog: watch::Sender::new(Arc::default()),
            producer_ids: tokio::sync::Mutex::default(),
            stopping: AtomicBool::new(false),
        }
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.catalog.borrow().clone()
    }

    pub fn watch_catalog(&self) -> watch::Receiver<Arc<Catalog>> {
        self.catalog.subscribe()
    }

    /// Waits until this node has the given version of the catalog, or a later one.
    pub async fn catalog_at(&self, version: u64) -> Arc<Catalog> {
        let _ = self.watch_catalog().wait_for(|catalog| catalog.version >= version).await;
        self.catalog()
    }

    /// Publishes a new catalog for each change to the metadata table.
    pub fn catalog_updater(&self) -> impl Fn(&Table, Option<&TableChanges>) -> io::Result<()> + Send + Sync + use<> {
        let (catalog, defaults) = (self.catalog.clone(), self.config.topic_defaults.clone());
        move |table, changes| {
            let before = catalog.borrow().clone();
            // A metadata replica that is being rebuilt replays old states, by which this node would delete live logs.
            let version = table.applied()?.map_or(0, |id| id.index);
            if version > before.version {
                let follows = changes.filter(|_| before.version > 0);
                catalog.send_replace(Arc::new(rows::load(&before, table, follows, &defaults)?));
            }
            Ok(())
        }
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Relaxed)
    }

    pub fn begin_stopping(&self) {
        self.stopping.store(true, Ordering::Relaxed);
    }

    /// Asks any node, this one included.
    pub async fn call(self: &Arc<Self>, node: NodeId, request: PeerRequest) -> Result<PeerReply, CallError> {
        if node == self.id {
            return Ok(peer_server::answer(self.clone(), node, request).await);
        }
        self.peers.call(node, request).await
    }

    /// Proposes a command to a log's leader, wherever that is. Makes one attempt.
    pub fn propose(
        &self,
        log: LogId,
        command: Command,
        batches: Vec<Batch>,
    ) -> impl Future<Output = Result<Outcome, WriteError>> + use<> {
        let leader = self.leaders.node_of(log).map(|(node, _)| node);
        if leader.is_none_or(|leader| leader == self.id)
            && let Some(replica) = self.replicas.get(log)
            && (replica.failure().is_none() || replica.members().all_voters().len() == 1)
        {
            return Either::Left(replica.propose(command, batches));
        }
        let is_sole_copy = || self.catalog().placement(log).is_some_and(|placement| placement.replicas == [self.id]);
        let absent = if leader.is_none() && self.replicas.failure(log).is_some() && is_sole_copy() {
            WriteError::Storage
        } else {
            WriteError::NotLeader
        };
        let peers = self.peers.clone();
        Either::Right(async move {
            match peers.call(leader.ok_or(absent)?, PeerRequest::Propose { log, command, batches }).await {
                Ok(PeerReply::Proposed(outcome)) => outcome,
                Err(CallError::Unsent) => Err(WriteError::NotLeader),
                _ => Err(WriteError::Uncertain),
            }
        })
    }

    /// Has the controller carry out a request, waiting for there to be one.
    pub async fn control(self: &Arc<Self>, request: ControlRequest) -> Result<ControlReply, ApiError> {
        let give_up_at = tokio::time::Instant::now() + CONTROLLER_WAIT;
        while tokio::time::Instant::now() < give_up_at {
            let mut leaders = self.leaders.changes();
            if let Some(controller) = self.leaders.controller() {
                if let Some(feature) = request.later_feature()
                    && self.peers.is_outdated(controller)
                {
                    let message =
                        format!("the controller, node {controller}, runs a release without {feature}; upgrade it");
                    return Err(ApiError::invalid(message));
                }
                match tokio::time::timeout(CONTROL_LIMIT, self.call(controller, PeerRequest::Control(request.clone())))
                    .await
                {
                    Ok(Ok(PeerReply::Control(Err(error)))) if error.is(ResponseError::NotController) => {}
                    Ok(Ok(PeerReply::Control(reply))) => return reply,
                    Ok(Err(CallError::Unsent)) => {}
                    Ok(Err(CallError::Unanswered)) if request.may_be_repeated() => {}
                    _ => {
                        return Err(ApiError::timed_out(
                            "the controller did not answer; the request may still take effect",
                        ));
                    }
                }
            }
            let _ = tokio::time::timeout(Duration::from_millis(100), leaders.changed()).await;
        }
        Err(ApiError::timed_out("the cluster has no controller: a majority of its nodes is out of reach"))
    }

    pub async fn new_producer_id(self: &Arc<Self>) -> Result<i64, ApiError> {
        let mut block = self.producer_ids.lock().await;
        if block.is_empty()
            && let ControlReply::ProducerIds(allotted) = self.control(ControlRequest::ProducerIds).await?
        {
            *block = allotted;
        }
        block.next().ok_or_else(|| ApiError::timed_out("the controller allotted no producer ids"))
    }
}
