//! The groups of one shard, for as long as this node leads it.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use kafka_protocol::ResponseError;
use parking_lot::Mutex;
use uuid::Uuid;

use super::driver;
use super::group::Group;

use super::store::{Store, StoredGroup};
use crate::broker::Broker;
use crate::cluster::catalog::LogId;
use crate::transactions::Coordinator;

const MAX_GROUPS: usize = 25_000;
/// A replica does not announce that it has caught up, or that its quorum is back.
const READY_POLL: Duration = Duration::from_millis(20);
const CATALOG_WAIT: Duration = Duration::from_secs(5);
const RELOAD_PAUSE: Duration = Duration::from_millis(250);

pub struct Shard {
    pub store: Arc<Store>,
    pub transactions: Arc<Coordinator>,
    groups: Mutex<HashMap<String, Arc<Group>>>,
}

impl Shard {
    pub fn group(&self, name: &str) -> Option<Arc<Group>> {
        self.groups.lock().get(name).cloned()
    }

    pub fn groups(&self) -> Vec<Arc<Group>> {
        self.groups.lock().values().cloned().collect()
    }

    pub fn group_or_new(self: &Arc<Self>, broker: &Arc<Broker>, name: &str) -> Result<Arc<Group>, ResponseError> {
        let mut groups = self.groups.lock();
        if !groups.contains_key(name) && groups.len() >= MAX_GROUPS {
            tracing::warn!("group {name:?} is refused: its shard has {MAX_GROUPS} groups; delete some that are unused");
            return Err(ResponseError::PolicyViolation);
        }
        Ok(groups.entry(name.to_owned()).or_insert_with(|| self.start(broker, name, None)).clone())
    }

    fn start(self: &Arc<Self>, broker: &Arc<Broker>, name: &str, found: Option<StoredGroup>) -> Arc<Group> {
        let group = Arc::new(Group::new(name.to_owned(), self.store.clone(), &broker.config, found));
        tokio::spawn(driver::run(broker.clone(), self.clone(), group.clone()));
        group
    }

    pub async fn delete(self: &Arc<Self>, name: &str) -> Result<(), ResponseError> {
        let group = self.group(name).ok_or(ResponseError::GroupIdNotFound)?;
        group.update(|state, _| {
            state.dead = !state.has_members();
            if state.dead { Ok(()) } else { Err(ResponseError::NonEmptyGroup) }
        })?;
        // In a task of its own, so that it is not left half done if the client hangs up.
        tokio::spawn(self.clone().bury(group)).await.unwrap_or(Err(ResponseError::CoordinatorNotAvailable))
    }

    /// Removes a dead group's rows, and then frees its name.
    pub async fn bury(self: Arc<Self>, group: Arc<Group>) -> Result<(), ResponseError> {
        group.retire();
        group.saved().await?;
        self.store.remove(&self.store.keys_of(&group.name)?).await?;
        self.groups.lock().remove(&group.name);
        Ok(())
    }

    async fn load(broker: &Arc<Broker>, store: Arc<Store>, is_reload: bool) -> Result<Arc<Self>, ResponseError> {
        if is_reload {
            // Writes of the same term that were given up for lost may still be on their way.
            store.write(Vec::new()).await?;
        }
        let reader = store.clone();
        let found = tokio::task::spawn_blocking(move || {
            Ok((reader.load()?, reader.transactions()?, reader.catalog_version()?))
        })
        .await;
        let (found, transactions, catalog_version) = found.unwrap_or(Err(ResponseError::CoordinatorNotAvailable))?;
        // With an older catalog than the last coordinator's, this node would answer "no offset" for a new topic.
        // The wait is bounded because a catalog loaded from a snapshot can have a version that no other reaches.
        let _ = tokio::time::timeout(CATALOG_WAIT, broker.catalog_at(catalog_version)).await;
        let transactions = Coordinator::start(broker, store.clone(), transactions);
        let shard = Arc::new(Self { store, transactions, groups: Mutex::default() });
        let mut groups = shard.groups.lock();
        groups.extend(found.into_iter().map(|(name, found)| (name.clone(), shard.start(broker, &name, Some(found)))));
        drop(groups);
        Ok(shard)
    }

    /// Removes old offsets, and the groups that this leaves with nothing. Returns only on failure.
    async fn expire(self: &Arc<Self>, broker: &Broker) -> Result<(), ResponseError> {
        loop {
            tokio::time::sleep(broker.config.offsets_retention_check_interval).await;
            for group in self.groups() {
                // It fails if the group has been deleted since, or the shard closed.
                let Ok(count @ 1..) = group.expire_offsets(broker).await else {
                    tokio::task::yield_now().await;
                    continue;
                };
                tracing::info!("group {:?}: {count} offsets have expired", group.name);
                let is_spent = group.update(|state, _| {
                    let is_idle = state.is_unused() && state.pending.is_empty() && state.just_committed.is_empty();
                    state.dead = is_idle && self.store.commits(&group.name, None)?.is_empty();
                    Ok(state.dead)
                });
                if is_spent == Ok(true) {
                    self.clone().bury(group).await?;
                }
            }
        }
    }

    /// Removes the commits of topics as they are deleted. Returns only on failure.
    async fn sweep(&self, broker: &Broker) -> Result<(), ResponseError> {
        let mut catalogs = broker.watch_catalog();
        let mut known: Option<BTreeSet<Uuid>> = None;
        loop {
            let catalog = catalogs.borrow_and_update().clone();
            let topics: BTreeSet<Uuid> = catalog.topics().map(|topic| topic.id).collect();
            if known.is_none_or(|known| !known.is_subset(&topics)) {
                self.store.remove(&self.store.commits_on_deleted_topics(&catalog)?).await?;
            }
            known = Some(topics);
            catalogs.changed().await.map_err(|_| ResponseError::NotCoordinator)?;
        }
    }
}

/// Closes a store when its keeper is done with it, or is itself dropped.
struct Closing(Arc<Store>);

impl Drop for Closing {
    fn drop(&mut self) {
        self.0.close();
    }
}

/// Loads shard `number` whenever this node comes to lead it, and drops it when that ends.
pub async fn keep(broker: Arc<Broker>, number: i32) {
    let (log, slot) = (LogId::group_shard(number), &broker.groups.shards[number as usize]);
    let named_term = || broker.leaders.get(log).filter(|leader| leader.node == broker.id).map(|leader| leader.term);
    let mut changes = broker.leaders.changes();
    let mut last_term = None;
    loop {
        changes.mark_unchanged();
        let Some(term) = named_term() else {
            let Ok(()) = changes.changed().await else { return };
            continue;
        };
        let Some(replica) = broker.replicas.get(log).filter(|replica| replica.leading_term() == Some(term)) else {
            tokio::time::sleep(READY_POLL).await;
            continue;
        };
        let store = Closing(Store::new(replica, term));
        if let Ok(shard) = Shard::load(&broker, store.0.clone(), last_term.replace(term) == Some(term)).await {
            slot.send_replace(Some(shard.clone()));
            let deposed = async { while named_term() == Some(term) && changes.changed().await.is_ok() {} };
            tokio::select! {
                () = deposed => {}
                () = store.0.closed() => {}
                _ = shard.sweep(&broker) => {}
                _ = shard.expire(&broker) => {}
            }
            slot.send_replace(None);
        }
        drop(store);
        if named_term() == Some(term) {
            tokio::time::sleep(RELOAD_PAUSE).await;
        }
    }
}
