//! The life of one transactional id, by Kafka's rules.

use std::collections::BTreeSet;

use kafka_protocol::ResponseError::{self, *};
use serde::{Deserialize, Serialize};

use crate::cluster::catalog::LogId;
use crate::partition::{Marker, Permit};

/// The highest epoch is kept for the marker that fences the one before it.
const LAST_EPOCH: i16 = i16::MAX - 1;
const MAX_GROUPS: usize = 1000;

/// Every state that Kafka has a name for.
pub const STATE_NAMES: [&str; 8] = [
    "Empty",
    "Ongoing",
    "PrepareCommit",
    "PrepareAbort",
    "CompleteCommit",
    "CompleteAbort",
    "Dead",
    "PrepareEpochFence",
];

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProducerEpoch {
    pub id: i64,
    pub epoch: i16,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    Empty,
    Ongoing,
    /// Decided, and the markers are being written under this id and epoch.
    Ending {
        commits: bool,
        by: ProducerEpoch,
    },
    Ended {
        commits: bool,
    },
}

/// What a transaction has come to touch.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Additions {
    /// The partitions as the producer addresses them.
    pub named: BTreeSet<LogId>,
    /// The logs that need a marker. On a dynamic topic these are the owners of the keys.
    pub marked: BTreeSet<LogId>,
    pub groups: BTreeSet<String>,
    /// Of a catalog that has all these topics. A node with an older one would take them for deleted.
    pub catalog_version: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transaction {
    pub producer: ProducerEpoch,
    /// What the same producer had before its last bump, which it may not have heard of.
    previous: Option<ProducerEpoch>,
    /// Counts the transactions begun.
    serial: u64,
    pub phase: Phase,
    pub timeout_ms: i32,
    pub started_ms: Option<i64>,
    pub used_ms: i64,
    pub touched: Additions,
}

/// What a step may need from outside.
#[derive(Debug, Clone, Copy)]
pub struct Given {
    pub now_ms: i64,
    /// An unused producer id, if [`Transaction::needs_spare`].
    pub spare: Option<i64>,
}

impl Transaction {
    pub fn new(id: i64, timeout_ms: i32, now_ms: i64) -> Self {
        Self {
            producer: ProducerEpoch { id, epoch: 0 },
            previous: None,
            serial: 0,
            phase: Phase::Empty,
            timeout_ms,
            started_ms: None,
            used_ms: now_ms,
            touched: Additions::default(),
        }
    }

    /// Whether the next bump takes a new producer id.
    pub fn needs_spare(&self) -> bool {
        self.producer.epoch >= LAST_EPOCH
    }

    pub fn is_under_way(&self) -> bool {
        matches!(self.phase, Phase::Ongoing | Phase::Ending { .. })
    }

    pub fn deadline_ms(&self) -> Option<i64> {
        self.started_ms.filter(|_| self.phase == Phase::Ongoing).map(|started| started + i64::from(self.timeout_ms))
    }

    pub fn state_name(&self) -> &'static str {
        match self.phase {
            Phase::Empty => "Empty",
            Phase::Ongoing => "Ongoing",
            Phase::Ending { commits: true, .. } => "PrepareCommit",
            Phase::Ending { commits: false, .. } => "PrepareAbort",
            Phase::Ended { commits: true } => "CompleteCommit",
            Phase::Ended { commits: false } => "CompleteAbort",
        }
    }

    /// A producer starts, or with `known` asks for a new epoch. What is open is aborted first, and it must ask again.
    pub fn init(
        &mut self,
        known: Option<ProducerEpoch>,
        timeout_ms: i32,
        given: Given,
    ) -> Result<ProducerEpoch, ResponseError> {
        let is_retry = known.is_some() && known == self.previous;
        match self.phase {
            Phase::Ending { .. } => return Err(ConcurrentTransactions),
            _ if known.is_some_and(|known| known != self.producer) && (!is_retry || self.phase == Phase::Ongoing) => {
                return Err(ProducerFenced);
            }
            Phase::Ongoing => {
                self.decide_with_bump(false, given)?;
                self.previous = known;
                return Err(ConcurrentTransactions);
            }
            _ if is_retry => {}
            _ => {
                self.bump(given)?;
                self.previous = known;
            }
        }
        (self.phase, self.timeout_ms, self.started_ms, self.used_ms) = (Phase::Empty, timeout_ms, None, given.now_ms);
        Ok(self.producer)
    }

    /// Begins a transaction or adds to it. Unless it `may_add`, the partitions and groups must have been named before.
    pub fn enlist(
        &mut self,
        by: ProducerEpoch,
        more: &Additions,
        may_add: bool,
        now_ms: i64,
    ) -> Result<Permit, ResponseError> {
        self.check(by)?;
        let is_named = more.named.is_subset(&self.touched.named) && more.groups.is_subset(&self.touched.groups);
        match self.phase {
            Phase::Ending { .. } => return Err(ConcurrentTransactions),
            Phase::Ongoing if is_named => {}
            _ if !may_add => return Err(TransactionAbortable),
            _ if self.touched.groups.union(&more.groups).count() > MAX_GROUPS => return Err(PolicyViolation),
            Phase::Ongoing => {}
            Phase::Empty | Phase::Ended { .. } => {
                (self.phase, self.serial, self.started_ms, self.used_ms) =
                    (Phase::Ongoing, self.serial + 1, Some(now_ms), now_ms);
            }
        }
        if !is_named || !more.marked.is_subset(&self.touched.marked) {
            let touched = &mut self.touched;
            touched.named.extend(&more.named);
            touched.marked.extend(&more.marked);
            touched.groups.extend(more.groups.iter().cloned());
            touched.catalog_version = touched.catalog_version.max(more.catalog_version);
        }
        Ok(Permit { producer: by.id, serial: self.serial })
    }

    /// Commits or aborts, and keeps the epoch, as clients from before KIP-890 expect.
    pub fn end(&mut self, by: ProducerEpoch, commits: bool, now_ms: i64) -> Result<ProducerEpoch, ResponseError> {
        self.check(by)?;
        if self.phase == Phase::Ongoing {
            (self.phase, self.used_ms) = (Phase::Ending { commits, by }, now_ms);
            return Ok(by);
        }
        self.repeat_end(commits)
    }

    /// Commits or aborts, and gives the epoch for the next transaction, so that no late request can pass for part of it.
    pub fn end_with_bump(
        &mut self,
        by: ProducerEpoch,
        commits: bool,
        given: Given,
    ) -> Result<ProducerEpoch, ResponseError> {
        if Some(by) == self.previous && matches!(self.phase, Phase::Ending { .. } | Phase::Ended { .. }) {
            return self.repeat_end(commits);
        }
        self.check(by)?;
        match self.phase {
            // The next transaction ends before the last one's markers are written.
            Phase::Ending { .. } => return Err(ConcurrentTransactions),
            Phase::Ongoing => self.decide_with_bump(commits, given)?,
            _ if commits => return Err(InvalidTxnState),
            // The producer cannot know whether any of its writes arrived.
            _ => {
                self.bump(given)?;
                (self.phase, self.used_ms) = (Phase::Ended { commits }, given.now_ms);
            }
        }
        self.previous = Some(by);
        Ok(self.producer)
    }

    /// Aborts a transaction that is past its deadline. Its producer is not replaced, so it may ask for the new epoch.
    pub fn time_out(&mut self, given: Given) -> Result<(), ResponseError> {
        if self.deadline_ms().is_some_and(|deadline| deadline <= given.now_ms) {
            let slow = self.producer;
            self.decide_with_bump(false, given)?;
            self.previous = Some(slow);
        }
        Ok(())
    }

    /// What is to be written to all that it touched, once it is decided.
    pub fn marker(&self, coordinator_epoch: i32) -> Option<Marker> {
        let Phase::Ending { commits, by } = self.phase else { return None };
        Some(Marker {
            ends: Permit { producer: by.id, serial: self.serial },
            epoch: by.epoch,
            commits,
            coordinator_epoch,
        })
    }

    pub fn markers_are_written(&mut self) {
        if let Phase::Ending { commits, .. } = self.phase {
            (self.phase, self.touched) = (Phase::Ended { commits }, Additions::default());
        }
    }

    fn repeat_end(&self, commits: bool) -> Result<ProducerEpoch, ResponseError> {
        match self.phase {
            Phase::Ending { commits: decided, .. } if decided == commits => Err(ConcurrentTransactions),
            Phase::Ended { commits: decided } if decided == commits => Ok(self.producer),
            _ => Err(InvalidTxnState),
        }
    }

    fn check(&self, by: ProducerEpoch) -> Result<(), ResponseError> {
        if by.id != self.producer.id {
            Err(InvalidProducerIdMapping)
        } else if by.epoch != self.producer.epoch {
            Err(ProducerFenced)
        } else {
            Ok(())
        }
    }

    fn decide_with_bump(&mut self, commits: bool, given: Given) -> Result<(), ResponseError> {
        let by = ProducerEpoch { epoch: self.producer.epoch + 1, ..self.producer };
        self.bump(given)?;
        (self.phase, self.used_ms) = (Phase::Ending { commits, by }, given.now_ms);
        Ok(())
    }

    fn bump(&mut self, given: Given) -> Result<(), ResponseError> {
        self.producer = match self.needs_spare() {
            true => ProducerEpoch { id: given.spare.ok_or(ConcurrentTransactions)?, epoch: 0 },
            false => ProducerEpoch { epoch: self.producer.epoch + 1, ..self.producer },
        };
        Ok(())
    }
}
