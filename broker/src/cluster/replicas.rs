//! The replicas on this node: opened and deleted as the catalog says, and rebuilt from peers when damaged.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use parking_lot::RwLock;
use tokio::sync::{Notify, watch};

use super::catalog::{Catalog, LogId, NodeId};
use crate::broker::Broker;
use crate::partition::{Blueprint, Failure, Replica, TableObserver};

/// Opening and closing mostly wait for syncs, which the disk does best side by side.
const PARALLEL_FILE_WORK: usize = 32;
const REPAIR_INTERVAL: Duration = Duration::from_secs(1);

pub struct Replicas {
    /// A replica that did not open has its failure here. One that failed later keeps it itself.
    hosted: RwLock<HashMap<LogId, Result<Arc<Replica>, Failure>>>,
    opened: watch::Sender<()>,
    /// Woken when a replica opens or its leadership changes.
    pub news: Arc<Notify>,
}

impl Default for Replicas {
    fn default() -> Self {
        Self { hosted: RwLock::default(), opened: watch::Sender::new(()), news: Arc::default() }
    }
}

impl Replicas {
    pub fn get(&self, log: LogId) -> Option<Arc<Replica>> {
        self.hosted.read().get(&log)?.clone().ok()
    }

    pub async fn get_soon(&self, log: LogId, wait: Duration) -> Option<Arc<Replica>> {
        if !self.hosted.read().contains_key(&log) {
            let mut opened = self.opened.subscribe();
            let _ = tokio::time::timeout(wait, opened.wait_for(|()| self.hosted.read().contains_key(&log))).await;
        }
        self.get(log)
    }

    pub fn all(&self) -> Vec<Arc<Replica>> {
        self.hosted.read().values().flatten().cloned().collect()
    }

    pub fn failure(&self, log: LogId) -> Option<Failure> {
        self.hosted.read().get(&log)?.as_ref().map_or_else(|failure| Some(*failure), |replica| replica.failure())
    }

    pub async fn close_all(&self) {
        let replicas: Vec<_> = self.hosted.write().drain().filter_map(|(_, replica)| replica.ok()).collect();
        // A failure has been logged, and costs the next start a longer scan at worst.
        let closings = futures_util::stream::iter(replicas).map(|replica| async move { replica.close(true).await });
        closings.buffer_unordered(PARALLEL_FILE_WORK).count().await;
    }
}

/// Opens a replica, or makes it if it has no files. A failure is kept, so that clients are told of it.
pub async fn open(broker: &Arc<Broker>, log: LogId, founders: Vec<NodeId>, may_have_lost: bool) -> io::Result<()> {
    let opened = async {
        let blueprint = Blueprint {
            id: log,
            disk: broker.data.disk.clone(),
            dir: broker.data.log_dir(log),
            table: log.is_table().then(|| broker.data.store.table(&log.to_string())).transpose()?,
            observer: (log == LogId::METADATA).then(|| -> TableObserver { Box::new(broker.catalog_updater()) }),
            founders,
            may_have_lost,
            news: broker.replicas.news.clone(),
        };
        let replica = Replica::open(blueprint, broker.peers.clone()).await?;
        broker.catalog().topic_of(log).into_iter().for_each(|topic| replica.configure(&topic.config));
        Ok(Arc::new(replica))
    };
    let opened: io::Result<_> = opened.await;
    broker.replicas.hosted.write().insert(log, opened.as_ref().cloned().map_err(Failure::of));
    broker.replicas.opened.send_replace(());
    broker.replicas.news.notify_one();
    opened.map(drop)
}

async fn close(broker: &Broker, log: LogId) {
    let hosted = broker.replicas.hosted.write().remove(&log);
    if let Some(Ok(replica)) = hosted {
        let _ = replica.close(false).await;
    }
    broker.replicas.news.notify_one();
}

async fn delete(broker: &Arc<Broker>, log: LogId) {
    close(broker, log).await;
    let broker = broker.clone();
    if let Ok(Err(error)) = tokio::task::spawn_blocking(move || broker.data.delete_log(log)).await {
        tracing::error!("cannot delete log {log}: {error}");
    }
}

/// Sets a damaged replica's files aside and starts it again from nothing.
pub async fn rebuild(broker: &Arc<Broker>, log: LogId) -> io::Result<()> {
    close(broker, log).await;
    let kept = broker.data.set_aside(log)?;
    tracing::warn!("rebuilding log {log} from its peers; its damaged files are in {}", kept.display());
    open(broker, log, Vec::new(), true).await
}

/// Makes the open replicas those that the catalog puts here. The catalog must be recent, since all else is deleted.
///
/// A replica that is missing `at_start` may have been wiped; later it can only be new.
pub async fn reconcile(broker: &Arc<Broker>, catalog: &Catalog, at_start: bool) -> io::Result<()> {
    let is_wanted =
        |log: LogId| catalog.placement(log).is_some_and(|placement| placement.hosts().any(|node| node == broker.id));
    let present = if at_start { broker.data.logs()? } else { broker.replicas.hosted.read().keys().copied().collect() };
    let unwanted: Vec<LogId> = present.into_iter().filter(|log| *log != LogId::METADATA && !is_wanted(*log)).collect();
    futures_util::stream::iter(unwanted).for_each_concurrent(PARALLEL_FILE_WORK, |log| delete(broker, log)).await;

    let mut missing = Vec::new();
    for topic in catalog.all_topics() {
        for (log, placement) in topic.logs().filter(|(log, _)| is_wanted(*log)) {
            match broker.replicas.hosted.read().get(&log) {
                Some(hosted) => hosted.iter().for_each(|replica| replica.configure(&topic.config)),
                None => missing.push((log, topic.name.clone(), placement.clone())),
            }
        }
    }
    let opens = futures_util::stream::iter(missing).for_each_concurrent(
        PARALLEL_FILE_WORK,
        |(log, name, placement)| async move {
            // A node that a log moves to may have been one of its founders long ago.
            let may_have_lost = at_start || placement.moving.is_some();
            if let Err(error) = open(broker, log, placement.founders, may_have_lost).await {
                tracing::error!("partition {} of {name} is offline on this node: {error}", log.partition);
            }
        },
    );
    opens.await;
    Ok(())
}

pub async fn follow_catalog(broker: Arc<Broker>) {
    let mut catalogs = broker.watch_catalog();
    catalogs.mark_changed();
    loop {
        if tokio::time::timeout(REPAIR_INTERVAL, catalogs.changed()).await.is_ok() {
            let catalog = catalogs.borrow_and_update().clone();
            if let Err(error) = reconcile(&broker, &catalog, false).await {
                tracing::error!("cannot bring the replicas in line with the catalog: {error}");
            }
        }
        repair(&broker).await;
    }
}

/// Rebuilds the damaged replicas that can be.
pub async fn repair(broker: &Arc<Broker>) {
    let logs: Vec<LogId> = broker.replicas.hosted.read().keys().copied().collect();
    for log in logs.into_iter().filter(|log| broker.replicas.failure(*log) == Some(Failure::Damaged)) {
        // A leader elsewhere is the proof that whole copies exist.
        if broker.leaders.node_of(log).is_some_and(|(leader, _)| leader != broker.id)
            && let Err(error) = rebuild(broker, log).await
        {
            tracing::error!("cannot rebuild log {log}: {error}");
        }
    }
}

/// Checks, once and one log at a time, all that this node had stored when it started.
pub async fn scrub(broker: Arc<Broker>) {
    let mut logs: Vec<_> = (broker.replicas.all().iter())
        .filter_map(|replica| Some((replica.standing().last?.index + 1, Arc::downgrade(replica))))
        .collect();
    logs.sort_by_key(|(end, _)| *end);
    for (end, replica) in logs {
        let Some(replica) = replica.upgrade() else { continue };
        let is_open = || broker.replicas.get(replica.id()).is_some_and(|open| Arc::ptr_eq(&open, &replica));
        replica.scrub(end, || is_open() && replica.failure().is_none()).await;
    }
    tracing::debug!("every stored log has been checked");
}

pub async fn keep_up(broker: Arc<Broker>) {
    let unconfigured = anabranch_config::TopicConfig::default();
    loop {
        tokio::time::sleep(broker.config.retention_check_interval).await;
        let catalog = broker.catalog();
        let each =
            futures_util::stream::iter(broker.replicas.all()).for_each_concurrent(PARALLEL_FILE_WORK, |replica| {
                let config = catalog.topic_of(replica.id()).map(|topic| &topic.config);
                let config = config.or(replica.id().is_table().then_some(&unconfigured));
                async move {
                    if let Some(config) = config {
                        // A failure has taken the replica offline, and has been logged.
                        let _ = replica.upkeep(config).await;
                    }
                }
            });
        each.await;
    }
}

pub async fn expire_producers(broker: Arc<Broker>) {
    let idle = broker.config.producer_id_expiration;
    loop {
        tokio::time::sleep(broker.config.producer_id_expiration_check_interval).await;
        let replicas = futures_util::stream::iter(broker.replicas.all());
        replicas
            .for_each_concurrent(PARALLEL_FILE_WORK, |replica| async move { replica.expire_producers(idle).await })
            .await;
    }
}
