//! The replicas on this node: opened and deleted as the catalog says.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use parking_lot::{Mutex, RwLock};
use rustix::process::{Resource, getrlimit};
use tokio::sync::{Notify, watch};

use super::catalog::{Catalog, LogId, NodeId};
use crate::broker::Broker;
use crate::partition::{Blueprint, Failure, Replica, TableObserver};

/// Opening and closing mostly wait for syncs, which the disk does best side by side.
pub(super) const PARALLEL_FILE_WORK: usize = 32;
/// Partitions leave these to everything else, or no client could even connect to delete some.
const SPARE_DESCRIPTORS: u64 = 48;

pub struct Replicas {
    /// A replica that did not open has its failure here. One that failed later keeps it itself.
    hosted: RwLock<HashMap<LogId, Result<Arc<Replica>, Failure>>>,
    opened: watch::Sender<()>,
    /// Held by whoever opens, closes or deletes replicas. It lists the logs whose files have yet to be deleted.
    pub(super) turn: tokio::sync::Mutex<BTreeSet<LogId>>,
    /// The logs of clones that are not topics yet, each with a version of the catalog in which its clone was being made.
    unborn: Mutex<HashMap<LogId, u64>>,
    /// Woken when a replica opens or its leadership changes.
    pub news: Arc<Notify>,
    /// Has a clone for each log that is open.
    descriptors: Arc<()>,
}

impl Default for Replicas {
    fn default() -> Self {
        Self {
            hosted: RwLock::default(),
            opened: watch::Sender::new(()),
            turn: Default::default(),
            unborn: Mutex::default(),
            news: Arc::default(),
            descriptors: Arc::default(),
        }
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

    pub(super) fn failures(&self) -> Vec<(LogId, Failure)> {
        let logs: Vec<LogId> = self.hosted.read().keys().copied().collect();
        logs.into_iter().filter_map(|log| Some((log, self.failure(log)?))).collect()
    }

    fn count_descriptor(&self, log: LogId) -> io::Result<Arc<()>> {
        let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        if !log.is_table() && Arc::strong_count(&self.descriptors) as u64 + SPARE_DESCRIPTORS > limit {
            return Err(io::Error::other(format!("the limit of {limit} open files (`ulimit -n`) leaves none for it")));
        }
        Ok(self.descriptors.clone())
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
        let descriptor = broker.replicas.count_descriptor(log)?;
        let blueprint = Blueprint {
            id: log,
            disk: broker.data.disk.clone(),
            dir: broker.data.log_dir(log),
            table: log.is_table().then(|| broker.data.store.table(&log.to_string())).transpose()?,
            observer: (log == LogId::METADATA).then(|| -> TableObserver { Box::new(broker.catalog_updater()) }),
            founders,
            may_have_lost,
            veils: broker.catalog().veils.get(&log).cloned().unwrap_or_default(),
            news: broker.replicas.news.clone(),
            room: broker.data.room.clone(),
            descriptor,
        };
        let replica = Replica::open(blueprint, broker.peers.clone()).await?;
        broker.catalog().topic_of(log).into_iter().for_each(|topic| replica.configure(&topic.config));
        Ok(Arc::new(replica))
    };
    let opened: io::Result<_> = opened.await;
    let opened = opened.inspect_err(|error| _ = broker.data.room.is_shortage(error));
    broker.replicas.hosted.write().insert(log, opened.as_ref().cloned().map_err(Failure::of));
    broker.replicas.opened.send_replace(());
    broker.replicas.news.notify_one();
    opened.map(drop)
}

/// With a `failure`, the log stays on this node, and clients are told of that until it is opened again.
pub(super) async fn close(broker: &Broker, log: LogId, failure: Option<Failure>) {
    let hosted = match failure {
        Some(failure) => broker.replicas.hosted.write().insert(log, Err(failure)),
        None => broker.replicas.hosted.write().remove(&log),
    };
    if let Some(Ok(replica)) = hosted {
        let _ = replica.close(failure == Some(Failure::Io)).await;
    }
    broker.replicas.news.notify_one();
}

/// Returns those that are to be tried again.
pub(super) async fn delete(broker: &Arc<Broker>, logs: BTreeSet<LogId>) -> BTreeSet<LogId> {
    let delete = |log| async move {
        close(broker, log, None).await;
        let owner = broker.clone();
        let error = tokio::task::spawn_blocking(move || owner.data.delete_log(log)).await.ok()?.err()?;
        if broker.data.room.is_shortage(&error) {
            return Some(log);
        }
        tracing::error!("cannot delete log {log}: {error}");
        None
    };
    let left = futures_util::stream::iter(logs).map(delete).buffer_unordered(PARALLEL_FILE_WORK);
    left.filter_map(std::future::ready).collect().await
}

/// Puts the finished log of a clone among the others, if the clone is still being made.
pub async fn adopt(broker: &Arc<Broker>, log: LogId) -> io::Result<()> {
    let _turn = broker.replicas.turn.lock().await;
    let catalog = broker.catalog();
    if !catalog.cloning.contains_key(&log.topic) {
        return Err(io::Error::other("the clone has gone on without this node"));
    }
    broker.replicas.unborn.lock().insert(log, catalog.version);
    let broker = broker.clone();
    tokio::task::spawn_blocking(move || broker.data.adopt_draft(log)).await?
}

/// Sets a damaged replica's files aside and starts it again from nothing.
pub async fn rebuild(broker: &Arc<Broker>, log: LogId) -> io::Result<()> {
    close(broker, log, Some(Failure::Damaged)).await;
    let kept = broker.data.set_aside(log)?;
    tracing::warn!("rebuilding log {log} from its peers; its damaged files are in {}", kept.display());
    open(broker, log, Vec::new(), true).await
}

/// Makes the open replicas those that the catalog puts here. The catalog must be recent, since all else is deleted.
///
/// A replica that is missing `at_start` may have been wiped; later it can only be new.
pub async fn reconcile(broker: &Arc<Broker>, catalog: &Catalog, at_start: bool) -> io::Result<()> {
    let mut undeleted = broker.replicas.turn.lock().await;
    let is_wanted =
        |log: LogId| catalog.placement(log).is_some_and(|placement| placement.hosts().any(|node| node == broker.id));
    let mut present: Vec<LogId> =
        if at_start { broker.data.logs()? } else { broker.replicas.hosted.read().keys().copied().collect() };
    {
        let mut unborn = broker.replicas.unborn.lock();
        let is_unborn = |log: &LogId| catalog.cloning.contains_key(&log.topic);
        unborn.extend(present.iter().copied().filter(is_unborn).map(|log| (log, catalog.version)));
        present.retain(|log| !unborn.contains_key(log));
        present
            .extend(unborn.extract_if(|log, since| catalog.version >= *since && !is_unborn(log)).map(|(log, _)| log));
    }
    undeleted.extend(present.into_iter().filter(|log| *log != LogId::METADATA && !is_wanted(*log)));
    *undeleted = delete(broker, undeleted.clone()).await;
    undeleted.retain(|log| !is_wanted(*log));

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
    while catalogs.changed().await.is_ok() {
        let catalog = catalogs.borrow_and_update().clone();
        if let Err(error) = reconcile(&broker, &catalog, false).await {
            tracing::error!("cannot bring the replicas in line with the catalog: {error}");
        }
    }
}
