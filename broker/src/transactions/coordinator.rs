//! The transactional ids of one shard, for as long as this node leads it. Each transaction that is under way has a task,
//! which times it out and writes its markers.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join, join_all};
use kafka_protocol::ResponseError;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;

use super::state::{Additions, Given, Phase, ProducerEpoch, Transaction};
use crate::broker::Broker;
use crate::clock::{millis, now_ms};
use crate::cluster::catalog::LogId;
use crate::cluster::messages::{PeerReply, PeerRequest};
use crate::groups::store::{self, Saved, Store};
use crate::groups::{member, shard_of};
use crate::partition::{Command, Marker, Outcome, Permit};
use crate::{codec, hooks};

const MAX_IDS: usize = 100_000;
/// How long a request waits for markers to be written, which spares its client a back-off.
const MARKER_WAIT: Duration = Duration::from_secs(1);
const MARKER_ATTEMPT: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_millis(50);

struct Entry {
    state: watch::Sender<Transaction>,
    /// No answer leaves before the write that it rests on.
    last_write: Saved,
}

pub struct Coordinator {
    store: Arc<Store>,
    entries: Mutex<HashMap<String, Entry>>,
}

/// Fails unless this node leads the id's shard.
pub async fn coordinator_of(broker: &Broker, id: &str) -> Result<Arc<Coordinator>, ResponseError> {
    if id.is_empty() || id.len() > member::MAX_NAME_BYTES {
        return Err(ResponseError::InvalidRequest);
    }
    broker.groups.transactions(broker, shard_of(id)).await
}

impl Coordinator {
    pub fn start(broker: &Arc<Broker>, store: Arc<Store>, found: Vec<(String, Transaction)>) -> Arc<Self> {
        let coordinator = Arc::new(Self { store, entries: Mutex::default() });
        let mut entries = coordinator.entries.lock();
        for (id, transaction) in found {
            let entry = Entry { state: watch::Sender::new(transaction), last_write: store::nothing_to_save() };
            if entry.state.borrow().is_under_way() {
                coordinator.watch_over(broker, &id, &entry);
            }
            entries.insert(id, entry);
        }
        drop(entries);
        tokio::spawn(coordinator.clone().expire_ids(broker.config.transactional_id_expiration));
        coordinator
    }

    pub fn get(&self, id: &str) -> Option<Transaction> {
        Some(self.entries.lock().get(id)?.state.borrow().clone())
    }

    pub fn all(&self) -> Vec<(String, Transaction)> {
        self.entries.lock().iter().map(|(id, entry)| (id.clone(), entry.state.borrow().clone())).collect()
    }

    pub async fn init(
        self: &Arc<Self>,
        broker: &Arc<Broker>,
        id: &str,
        known: Option<ProducerEpoch>,
        timeout_ms: i32,
    ) -> Result<ProducerEpoch, ResponseError> {
        if !self.entries.lock().contains_key(id) {
            let producer = broker.new_producer_id().await.map_err(|_| ResponseError::CoordinatorNotAvailable)?;
            let transaction = Transaction::new(producer, timeout_ms, now_ms());
            if let Some(saved) = self.create(id, &transaction)? {
                return saved.await.map(|()| transaction.producer);
            }
        }
        self.ask(broker, id, |transaction, given| transaction.init(known, timeout_ms, given)).await
    }

    pub async fn enlist(
        self: &Arc<Self>,
        broker: &Arc<Broker>,
        id: &str,
        by: ProducerEpoch,
        more: &Additions,
        may_add: bool,
    ) -> Result<Permit, ResponseError> {
        self.ask(broker, id, |transaction, given| transaction.enlist(by, more, may_add, given.now_ms)).await
    }

    /// The decision stands once it is stored. Waiting a little for the markers lets the client read its own writes.
    pub async fn end(
        self: &Arc<Self>,
        broker: &Arc<Broker>,
        id: &str,
        by: ProducerEpoch,
        commits: bool,
        bumps: bool,
    ) -> Result<ProducerEpoch, ResponseError> {
        let end = |transaction: &mut Transaction, given: Given| match bumps {
            true => transaction.end_with_bump(by, commits, given),
            false => transaction.end(by, commits, given.now_ms),
        };
        let next = self.ask(broker, id, end).await?;
        self.await_markers(id).await;
        Ok(next)
    }

    /// `None` if another request has made it meanwhile.
    fn create(&self, id: &str, transaction: &Transaction) -> Result<Option<Saved>, ResponseError> {
        let mut entries = self.entries.lock();
        if entries.contains_key(id) {
            return Ok(None);
        } else if entries.len() >= MAX_IDS {
            tracing::warn!(
                "transactional id {id:?} is refused: its shard has {MAX_IDS}; lower transactional.id.expiration.ms"
            );
            return Err(ResponseError::PolicyViolation);
        }
        let last_write = self.save(id, transaction);
        entries.insert(
            id.to_owned(),
            Entry { state: watch::Sender::new(transaction.clone()), last_write: last_write.clone() },
        );
        Ok(Some(last_write))
    }

    fn save(&self, id: &str, transaction: &Transaction) -> Saved {
        self.store.write(vec![(store::transaction_key(id), Some(codec::encode(transaction)))])
    }

    async fn await_markers(&self, id: &str) {
        let Some(mut states) = self.entries.lock().get(id).map(|entry| entry.state.subscribe()) else { return };
        let _ = timeout(MARKER_WAIT, states.wait_for(|state| !matches!(state.phase, Phase::Ending { .. }))).await;
    }

    /// Takes a step, and once more if markers stood in its way.
    async fn ask<T>(
        self: &Arc<Self>,
        broker: &Arc<Broker>,
        id: &str,
        step: impl Fn(&mut Transaction, Given) -> Result<T, ResponseError>,
    ) -> Result<T, ResponseError> {
        match self.take(broker, id, &step).await {
            Err(ResponseError::ConcurrentTransactions) => self.await_markers(id).await,
            answer => return answer,
        }
        self.take(broker, id, &step).await
    }

    /// Takes a step, and gives its answer once all that it rests on is stored.
    async fn take<T>(
        self: &Arc<Self>,
        broker: &Arc<Broker>,
        id: &str,
        step: impl FnOnce(&mut Transaction, Given) -> Result<T, ResponseError>,
    ) -> Result<T, ResponseError> {
        let needs_spare = self.entries.lock().get(id).is_some_and(|entry| entry.state.borrow().needs_spare());
        let spare = if needs_spare { broker.new_producer_id().await.ok() } else { None };
        let (answer, saved) = {
            let mut entries = self.entries.lock();
            let entry = entries.get_mut(id).ok_or(ResponseError::InvalidProducerIdMapping)?;
            let mut transaction = entry.state.borrow().clone();
            let answer = step(&mut transaction, Given { now_ms: now_ms(), spare });
            if transaction != *entry.state.borrow() {
                entry.last_write = self.save(id, &transaction);
                let is_under_way = transaction.is_under_way();
                if !entry.state.send_replace(transaction).is_under_way() && is_under_way {
                    self.watch_over(broker, id, entry);
                }
            }
            (answer, entry.last_write.clone())
        };
        saved.await?;
        answer
    }

    fn watch_over(self: &Arc<Self>, broker: &Arc<Broker>, id: &str, entry: &Entry) {
        let (coordinator, broker, id, states) = (self.clone(), broker.clone(), id.to_owned(), entry.state.subscribe());
        tokio::spawn(async move {
            // A failure has closed the shard, and the next to load it carries on.
            tokio::select! {
                _ = coordinator.see_through(&broker, &id, states) => {}
                () = coordinator.store.closed() => {}
            }
        });
    }

    async fn see_through(
        self: &Arc<Self>,
        broker: &Arc<Broker>,
        id: &str,
        mut states: watch::Receiver<Transaction>,
    ) -> Result<(), ResponseError> {
        loop {
            let Some(deadline) = states.borrow().deadline_ms() else { break };
            let left = Duration::from_millis((deadline - now_ms()).max(0) as u64).max(RETRY_INTERVAL);
            if timeout(left, states.wait_for(|state| state.phase != Phase::Ongoing)).await.is_err() {
                tracing::info!("the transaction of {id:?} has timed out");
                let _ = self.take(broker, id, Transaction::time_out).await;
            }
        }
        let decided = self.take(broker, id, |transaction, _| Ok(transaction.clone())).await?;
        hooks::crash_if("crash-after-decision");
        if let Some(marker) = decided.marker(self.store.term as i32) {
            let Additions { marked, groups, catalog_version, .. } = &decided.touched;
            let skipped = usize::from(hooks::is_on("abort-one-partition") && marker.ends.serial % 2 == 0);
            let logs = marked.iter().enumerate().map(|(nth, log)| async move {
                if nth > 0 {
                    hooks::pause_if("late-markers").await;
                }
                mark_log(broker, *log, Marker { commits: marker.commits && nth >= skipped, ..marker }, *catalog_version)
                    .await
            });
            join(join_all(logs), join_all(groups.iter().map(|group| mark_group(broker, group, marker)))).await;
        }
        self.take(broker, id, |transaction, _| {
            transaction.markers_are_written();
            Ok(())
        })
        .await
    }

    async fn expire_ids(self: Arc<Self>, lifetime: Duration) {
        let interval = lifetime.clamp(Duration::from_secs(1), Duration::from_hours(1));
        while timeout(interval, self.store.closed()).await.is_err() {
            let before_ms = now_ms() - millis(lifetime);
            let mut entries = self.entries.lock();
            let expired = entries.extract_if(|_, entry| {
                let state = entry.state.borrow();
                !state.is_under_way() && state.used_ms < before_ms
            });
            let removals: Vec<_> = expired.map(|(id, _)| (store::transaction_key(&id), None)).collect();
            // Queued under the lock, so that they come before the row of an id that is used again.
            removals.chunks(1000).for_each(|chunk| drop(self.store.write(chunk.to_vec())));
        }
    }
}

/// Returns once the marker is committed, or the topic is gone.
async fn mark_log(broker: &Broker, log: LogId, marker: Marker, catalog_version: u64) {
    loop {
        let catalog = broker.catalog();
        if catalog.version >= catalog_version && catalog.topic_of(log).is_none() {
            return;
        }
        let marked = timeout(MARKER_ATTEMPT, broker.propose(log, Command::EndTransaction(marker), Vec::new()));
        if marked.await == Ok(Ok(Outcome::Done)) {
            return;
        }
        tokio::time::sleep(RETRY_INTERVAL).await;
    }
}

async fn mark_group(broker: &Arc<Broker>, group: &str, marker: Marker) {
    loop {
        if let Some((node, _)) = broker.leaders.node_of(LogId::group_shard(shard_of(group))) {
            let marked = broker.call(node, PeerRequest::SettleOffsets { group: group.to_owned(), marker });
            if let Ok(Ok(PeerReply::Done)) = timeout(MARKER_ATTEMPT, marked).await {
                return;
            }
        }
        tokio::time::sleep(RETRY_INTERVAL).await;
    }
}
