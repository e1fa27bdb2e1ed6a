//! One replicated log: its Raft group, its segment files and the state that they add up to.
//!
//! Partitions, the metadata log and the group shards are all replicas of this one kind. The first hold record batches;
//! the others hold changes to a key-value table.
//!
//! A batch passes `intake` and is proposed as a `command`. As Raft appends it to the `log_store`, the `head` decides it,
//! with `producers` and `transactions`. The `state_machine` answers once it is committed, and `reading` serves it.
//! `core` is the state that these share. The other files each add one job to [`Replica`].

pub mod cleaning;
pub mod cloning;
mod command;
pub mod copying;
mod core;
mod head;
pub mod intake;
pub mod leadership;
mod log_store;
pub mod members;
mod producers;
mod raft;
mod reading;
pub mod replication;
mod scrub;
mod shortage;
mod state_machine;
mod transactions;
mod upkeep;
mod veiled;

use std::collections::BTreeMap;
use std::future::{Future, IntoFuture};
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use anabranch_config::{Durability, TopicConfig};
use anabranch_storage::Table;
use anabranch_storage::batch::Batch;
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::oneshot;

pub use self::command::{Command, Outcome, Stored, TableChanges, WriteError};
use self::core::Core;
pub use self::core::{Blueprint, Failure, TableObserver, Watermarks};
use self::leadership::Tenure;
pub use self::producers::ActiveProducer;
use self::raft::{Data, Proposal, Raft};
pub use self::reading::{Fetched, Isolation, take_batch};
pub use self::transactions::{Marker, Permit};
use crate::cluster::catalog::LogId;
use crate::cluster::peers::Peers;
use crate::scaling::meter::ReadMeter;

const MAX_UNCOMMITTED_ENTRIES: usize = 4096;
const MAX_UNCOMMITTED_BYTES: usize = 64 * 1024 * 1024;

pub struct Replica {
    pub read_meter: ReadMeter,
    core: Arc<Core>,
    raft: Raft,
    peers: Arc<Peers>,
    tenure: Mutex<Tenure>,
    checkpointed_at: Mutex<Instant>,
}

impl Replica {
    pub async fn open(blueprint: Blueprint, peers: Arc<Peers>) -> io::Result<Self> {
        let me = peers.me();
        let core = Arc::new(tokio::task::spawn_blocking(move || Core::open(blueprint, me)).await??);
        let network = replication::Network { core: Arc::downgrade(&core), peers: peers.clone() };
        let (log, applier) = (log_store::LogStore(core.clone()), state_machine::StateMachine(core.clone()));
        let raft = Raft::new(me, raft::config(), network, log, applier).await;
        // openraft reads entries as it starts, and keeps only the text of an error.
        let raft = raft.map_err(|error| core.damage().unwrap_or_else(|| io::Error::other(error)))?;
        Ok(Self {
            core,
            raft,
            peers,
            tenure: Mutex::default(),
            read_meter: ReadMeter::default(),
            checkpointed_at: Mutex::new(Instant::now()),
        })
    }

    pub fn id(&self) -> LogId {
        self.core.id
    }

    pub fn configure(&self, config: &TopicConfig) {
        if self.core.table.is_none() {
            let mut state = self.core.state.lock();
            (state.synced_writes, state.segment_bytes) = (config.durability == Durability::Sync, config.segment_bytes);
        }
    }

    pub fn failure(&self) -> Option<Failure> {
        self.core.state.lock().failure
    }

    pub async fn sync(&self) -> io::Result<()> {
        self.core.keep_house(Core::sync).await
    }

    /// Stops the Raft group. With `keep`, leaves the files so that the next start need not read them.
    pub async fn close(&self, keep: bool) -> io::Result<()> {
        // First, since it also ends an append that waits for room.
        self.core.is_closed.store(true, Ordering::Relaxed);
        let _ = self.raft.shutdown().await;
        drop(self.core.rewriting.lock().await);
        let saved = self
            .core
            .keep_house(move |core| if keep { core.sync().and_then(|()| core.checkpoint()) } else { Ok(()) })
            .await;
        let core = self.core.clone();
        // After this nothing more is written, so the directory may be used anew.
        tokio::task::spawn_blocking(move || *core.is_shut.write() = true).await?;
        let mut state = self.core.state.lock();
        state.vote.won = false;
        state.abandon_replies();
        saved
    }

    /// Queues the command at once, so that calls keep their order, and resolves when it is committed.
    pub fn propose(
        &self,
        command: Command,
        batches: Vec<Batch>,
    ) -> impl Future<Output = Result<Outcome, WriteError>> + use<> {
        self.propose_in(self.writing_term(), command, batches)
    }

    fn propose_in(
        &self,
        term: Option<u64>,
        command: Command,
        batches: Vec<Batch>,
    ) -> impl Future<Output = Result<Outcome, WriteError>> + use<> {
        let queued = match (term, self.refusal(!batches.is_empty())) {
            (Some(_), Some(refusal)) => Err(refusal),
            (Some(term), None) if !self.tenure.lock().handing_over => {
                let (reply, outcome) = oneshot::channel();
                let write = self.raft.write(Data::Proposed(Proposal { command, batches, reply })).with_leader(term);
                let sent = tokio::task::unconstrained(write.into_future()).now_or_never();
                sent.and_then(Result::ok).map(|()| outcome).ok_or(Err(WriteError::NotLeader))
            }
            (None, _) if self.failure().is_some() => Err(Err(WriteError::Storage)),
            _ => Err(Err(WriteError::NotLeader)),
        };
        async move {
            match queued {
                Ok(outcome) => outcome.await.map_err(|_| WriteError::Uncertain),
                Err(answer) => answer,
            }
        }
    }

    /// Whether so much awaits its commit that other nodes should hold on to their writes for now.
    pub fn is_backed_up(&self) -> bool {
        let state = self.core.state.lock();
        let batches = state.unapplied.iter().flat_map(|unapplied| &unapplied.entry.batches);
        state.unapplied.len() > MAX_UNCOMMITTED_ENTRIES
            || batches.map(|batch| batch.bytes().len()).sum::<usize>() > MAX_UNCOMMITTED_BYTES
    }

    pub fn table(&self) -> &Table {
        self.core.table.as_ref().expect("only tables are asked for their rows")
    }

    /// Changes rows atomically, provided that this node has led without a break since `term` began.
    pub fn write_table(
        &self,
        term: u64,
        changes: TableChanges,
    ) -> impl Future<Output = Result<(), WriteError>> + use<> {
        let term = self.leading_term().filter(|leading| *leading == term);
        self.propose_in(term, Command::Table(changes), Vec::new()).map(|outcome| outcome.map(drop))
    }
}

/// Makes room in a table of producers that has reached its limit.
pub fn forget_oldest_tenth<K: Ord + Copy, V>(table: &mut BTreeMap<K, V>, last_used: impl Fn(&V) -> i64) {
    let mut by_age: Vec<(i64, K)> = table.iter().map(|(key, value)| (last_used(value), *key)).collect();
    by_age.sort_unstable();
    for (_, key) in &by_age[..by_age.len() / 10] {
        table.remove(key);
    }
}
