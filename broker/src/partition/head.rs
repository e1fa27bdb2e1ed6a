//! The state of a log as of its last entry, committed or not.
//!
//! A leader decides each command against it at the moment that Raft appends the entry, so the decision sits in log
//! order and only its result is stored. Leader, follower and restart then share [`Head::apply`]. A checkpoint holds a
//! copy, from which a truncated log replays.

use std::collections::BTreeMap;
use std::io;

use anabranch_storage::batch;
use anabranch_storage::batch::Batch;
use anabranch_storage::{Checkpoint, Entry, EntryId, Offset};
use bytes::Bytes;
use kafka_protocol::ResponseError;
use serde::{Deserialize, Serialize};

use super::cloning::Seed;
use super::command::{Command, Note, Outcome};
use super::intake;
use super::members::Members;
use super::producers::Producers;
use super::transactions::{Marker, Transactions};
use super::{ActiveProducer, Watermarks};
use crate::codec::{decode, encode};
use crate::error::ApiError;
use crate::ranges::admission::Admission;
use crate::ranges::streams::Streams;

/// Where a Raft term, which is also a Kafka leader epoch, begins.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct TermStart {
    first: EntryId,
    offset: Offset,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Head {
    pub last: Option<EntryId>,
    pub next_offset: Offset,
    pub log_start: Offset,
    terms: Vec<TermStart>,
    memberships: Vec<(EntryId, Members)>,
    /// Of the last cut or open, and the offset at which it fell. Zero on a static partition.
    generation: u64,
    changed_at: Offset,
    /// The bytes of all batches ever stored, and how many of them came before the last change.
    pub bytes: u64,
    bytes_at_change: u64,
    producers: Producers,
    streams: Streams,
    pub transactions: Transactions,
}

pub struct Decision {
    pub note: Bytes,
    pub batches: Vec<Batch>,
    pub outcome: Outcome,
}

impl Decision {
    fn noted(note: &Note, outcome: Outcome) -> Self {
        Self { note: encode(note), batches: Vec::new(), outcome }
    }

    pub fn unchanged(outcome: Outcome) -> Self {
        Self::noted(&Note::Nothing, outcome)
    }
}

fn out_of_turn(cause: &str) -> Decision {
    Decision::unchanged(Outcome::Refused(ApiError::new(ResponseError::InvalidTxnState, cause)))
}

impl Head {
    pub fn restore(checkpoint: &Checkpoint) -> io::Result<Self> {
        if checkpoint.state.is_empty() { Ok(Self::default()) } else { decode(&checkpoint.state) }
    }

    pub fn decide(&self, partition: i32, command: Command, batches: Vec<Batch>, now_ms: i64) -> Decision {
        use std::cmp::Ordering::{Equal, Greater, Less};
        match command {
            Command::Append(Some(permit)) | Command::Route { permit: Some(permit), .. }
                if !self.transactions.honours(permit) =>
            {
                out_of_turn("the batch came after its transaction had ended")
            }
            Command::Append(_) if self.generation > 0 || batches.len() != 1 => Decision::unchanged(Outcome::Moved),
            Command::Append(None) if self.transactions.open_since(batches[0].producer_id()).is_some() => {
                out_of_turn("the producer has a transaction open, and the batch is not part of it")
            }
            Command::Append(permit) => match self.producers.check(&batches[0]) {
                Ok(None) => Decision { note: Bytes::new(), batches, outcome: Outcome::Appended(self.next_offset) },
                Ok(Some(original))
                    if permit.is_some_and(|permit| {
                        self.transactions.open_since(permit.producer).is_none_or(|first| original < first)
                    }) =>
                {
                    Decision::unchanged(Outcome::Refused(intake::reused_sequence()))
                }
                Ok(Some(original)) => Decision::unchanged(Outcome::Appended(original)),
                Err(error) => Decision::unchanged(Outcome::Refused(error)),
            },
            Command::Route { generation, .. } | Command::Survey { generation, .. } if generation != self.generation => {
                Decision::unchanged(Outcome::Moved)
            }
            Command::Route { space, parts, permit, .. } => {
                let serial = permit.map_or(0, |permit| permit.serial);
                let admission =
                    Admission { streams: &self.streams, serial, space, partition, next_offset: self.next_offset };
                match admission.decide(batches, &parts) {
                    Ok(admitted) => Decision {
                        note: encode(&Note::Routed { at_ms: now_ms, serial, receipts: admitted.receipts }),
                        batches: admitted.batches,
                        outcome: Outcome::Routed(admitted.outcomes),
                    },
                    Err(error) => Decision::unchanged(Outcome::Refused(intake::refusal(error))),
                }
            }
            Command::Survey { stream, .. } => Decision::unchanged(Outcome::Surveyed(self.streams.get(stream).cloned())),
            Command::Cut { generation } => {
                let mut streams = self.streams.clone();
                self.producers.pass_on(partition, now_ms, &mut streams);
                let cut = |offset| Outcome::Cut { offset, streams };
                match generation.cmp(&self.generation) {
                    Greater => Decision::noted(&Note::Cut { generation }, cut(self.next_offset)),
                    Equal => Decision::unchanged(cut(self.changed_at)),
                    Less => Decision::unchanged(Outcome::Moved),
                }
            }
            Command::Open { generation, streams } => match generation.cmp(&self.generation) {
                Greater => Decision::noted(&Note::Open { generation, streams }, Outcome::Opened(self.next_offset)),
                Equal => Decision::unchanged(Outcome::Opened(self.changed_at)),
                Less => Decision::unchanged(Outcome::Moved),
            },
            Command::Trim(offset) => Decision::noted(&Note::Trim(offset.min(self.next_offset)), Outcome::Done),
            Command::Table(changes) => Decision::noted(&Note::Table(changes), Outcome::Done),
            Command::EndTransaction(marker) => self.end_transaction(marker, now_ms),
            Command::ExpireProducers { idle_ms } => {
                Decision::noted(&Note::ExpireProducers { at_ms: now_ms, idle_ms }, Outcome::Done)
            }
        }
    }

    fn end_transaction(&self, marker: Marker, now_ms: i64) -> Decision {
        let Marker { ends, epoch, commits, coordinator_epoch } = marker;
        if !self.transactions.honours(ends) {
            return Decision::unchanged(Outcome::Done);
        }
        // Kafka marks every partition that was named. A range that stored nothing may be sealed or free, and stays as it is.
        let is_shown =
            self.transactions.open_since(ends.producer).is_some() || (self.generation == 0 && self.streams.is_empty());
        let batch = is_shown.then(|| batch::marker(ends.producer, epoch, commits, coordinator_epoch, now_ms));
        Decision {
            batches: batch.into_iter().collect(),
            ..Decision::noted(&Note::Marker { marker, at_ms: now_ms }, Outcome::Done)
        }
    }

    pub fn apply(&mut self, entry: &Entry) -> io::Result<()> {
        let note = (!entry.note.is_empty()).then(|| decode(&entry.note)).transpose()?;
        if self.last.is_none_or(|last| last.term != entry.id.term) {
            self.terms.push(TermStart { first: entry.id, offset: self.next_offset });
        }
        match note {
            None => entry.batches.iter().for_each(|batch| self.producers.record(batch, self.next_offset)),
            Some(Note::Nothing | Note::Table(_)) => {}
            Some(Note::Members(members)) => self.memberships.push((entry.id, members)),
            Some(Note::Trim(offset)) => {
                self.log_start = self.log_start.max(offset);
                self.transactions.forget_aborted_before(self.log_start);
            }
            Some(Note::Routed { at_ms, serial, receipts }) => {
                for (stamp, receipt) in receipts {
                    let stream = self.streams.entry(stamp.stream);
                    stream.record(&stamp, receipt, at_ms);
                    stream.serial = serial;
                }
            }
            Some(Note::Cut { generation }) => self.change(generation),
            Some(Note::Open { generation, streams }) => {
                self.change(generation);
                (self.streams, self.producers) = (streams, Producers::default());
            }
            Some(Note::Marker { marker, at_ms }) => {
                self.transactions.end(&marker, self.next_offset, at_ms);
                if !entry.batches.is_empty() && self.streams.is_empty() {
                    self.producers.note_marker(marker.ends.producer, marker.epoch, at_ms);
                }
            }
            Some(Note::ExpireProducers { at_ms, idle_ms }) => {
                let is_busy = |producer| self.transactions.open_since(producer).is_some();
                self.producers.expire(at_ms, idle_ms, is_busy);
                self.streams.expire(at_ms - idle_ms, is_busy);
                self.transactions.expire(at_ms - idle_ms);
            }
        }
        for batch in &entry.batches {
            if batch.is_transactional() && !batch.is_control() {
                self.transactions.note_write(batch.producer_id(), self.next_offset);
            }
            self.next_offset += Offset::from(batch.offset_count());
            self.bytes += batch.bytes().len() as u64;
        }
        self.last = Some(entry.id);
        Ok(())
    }

    pub fn watermarks(&self) -> Watermarks {
        let (start, end) = (self.log_start, self.next_offset);
        Watermarks { start, stable: self.transactions.first_open().map_or(end, |first| first.max(start)), end }
    }

    /// Whether expiring producers now would change anything.
    pub fn has_producers_to_expire(&self, now_ms: i64, idle_ms: i64) -> bool {
        let before_ms = now_ms - idle_ms;
        self.producers.needs_expiry(before_ms)
            || self.streams.has_expired(before_ms)
            || self.transactions.has_expired(before_ms)
    }

    pub fn active_producers(&self) -> Vec<ActiveProducer> {
        let newest: BTreeMap<i64, ActiveProducer> =
            self.producers.active().chain(self.streams.active()).map(|each| (each.id, each)).collect();
        let with_transaction = |producer: ActiveProducer| ActiveProducer {
            open_since: self.transactions.open_since(producer.id),
            coordinator_epoch: self.transactions.coordinator_epoch(producer.id),
            ..producer
        };
        newest.into_values().map(with_transaction).collect()
    }

    fn change(&mut self, generation: u64) {
        (self.generation, self.changed_at, self.bytes_at_change) = (generation, self.next_offset, self.bytes);
    }

    /// The generation of the last change, the offset at which it fell, and the bytes stored since.
    pub fn since_change(&self) -> (u64, Offset, u64) {
        (self.generation, self.changed_at, self.bytes - self.bytes_at_change)
    }

    pub fn id_at(&self, index: u64) -> Option<EntryId> {
        self.last.filter(|last| index <= last.index)?;
        let begun = self.terms.partition_point(|term| term.first.index <= index);
        Some(EntryId { term: self.terms[..begun].last()?.first.term, index })
    }

    /// The newest membership entry at or before `index`.
    pub fn members_at(&self, index: u64) -> Option<&(EntryId, Members)> {
        self.memberships.iter().rfind(|(id, _)| id.index <= index)
    }

    pub fn members(&self) -> Option<&Members> {
        self.memberships.last().map(|(_, members)| members)
    }

    /// The checkpoint of a table's log, which holds no records, as it was after entry `id`.
    pub fn table_checkpoint(&self, id: EntryId) -> Checkpoint {
        let terms = vec![TermStart { first: id, offset: 0 }];
        let memberships = self.members_at(id.index).into_iter().cloned().collect();
        let head = Self { last: Some(id), terms, memberships, ..Self::default() };
        Checkpoint { last: Some(id), next_offset: 0, state: encode(&head) }
    }

    /// The checkpoint with which a clone begins. It knows no producer, as they number their batches anew for each topic.
    pub fn clone_checkpoint(&self, Seed { point, generation, founders }: &Seed) -> Checkpoint {
        let head = Self {
            last: Some(point.last),
            next_offset: point.end,
            log_start: point.start,
            terms: self.terms.iter().copied().take_while(|term| term.first <= point.last).collect(),
            memberships: vec![(point.last, Members::of(founders))],
            generation: *generation,
            changed_at: point.end,
            transactions: self.transactions.inherited(point.end),
            ..Self::default()
        };
        Checkpoint { last: head.last, next_offset: point.end, state: encode(&head) }
    }

    /// Drops the history that only entries before `index` needed.
    pub fn forget_before(&mut self, index: u64) {
        // Compaction keeps records whose entries are gone, and clients still ask for their epochs.
        let terms = self.terms.partition_point(|term| term.first.index <= index && term.offset <= self.log_start);
        self.terms.drain(..terms.saturating_sub(1));
        let memberships = self.memberships.partition_point(|(id, _)| id.index <= index);
        self.memberships.drain(..memberships.saturating_sub(1));
    }

    pub fn epoch_of(&self, offset: Offset) -> Option<u64> {
        self.terms.iter().rfind(|term| term.offset <= offset).map(|term| term.first.term)
    }

    /// The newest epoch at or before `epoch`, and the offset at which it ended. `None` for one that is yet to come.
    pub fn end_of_epoch(&self, epoch: u64) -> Option<(u64, Offset)> {
        let (begun, later) = self.terms.split_at(self.terms.partition_point(|term| term.first.term <= epoch));
        // Term 0 holds the founding entry alone and never had a leader.
        let found = begun.last().map(|term| term.first.term).filter(|term| *term > 0).unwrap_or(epoch);
        match later.first() {
            Some(next) => Some((found, next.offset)),
            None => (found == epoch).then_some((epoch, self.next_offset)),
        }
    }
}
