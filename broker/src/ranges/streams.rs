//! What a range remembers of idempotent producers, so that a retry is stored once across splits and merges.
//!
//! A *stream* is what one producer sends to one partition number. Routers send a batch only when all earlier ones of
//! its stream are stored or travel in the same write, so for any one key a range holds a prefix of the stream. One
//! mark per stream then tells new records from old, although the range sees gaps in the sequence.

use std::collections::{BTreeMap, BTreeSet};

use anabranch_storage::Offset;
use serde::{Deserialize, Serialize};

use super::key::KeyRange;
use crate::partition::ActiveProducer;

/// Past this many streams a range forgets the least recently written tenth.
const MAX_STREAMS: usize = 65_536;
/// A producer may resend any of its last five batches.
const RECEIPTS_KEPT: usize = 5;

/// A record's number in its stream. Unlike Kafka's sequence it never wraps, as a cold range may lag by any distance.
pub type Position = i64;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct StreamId {
    pub producer: i64,
    pub ingress: i32,
}

/// Travels with each part of an idempotent batch.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub stream: StreamId,
    pub epoch: i16,
    /// The whole batch holds the positions `first..end`.
    pub first: Position,
    pub end: Position,
    /// The router knew all below this to be stored, in every range.
    pub complete: Position,
}

/// Proof that some records of a batch were stored. Children inherit receipts; `partition` and `offset` tell copies apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Receipt {
    pub first: Position,
    pub end: Position,
    pub records: u32,
    pub partition: i32,
    pub offset: Offset,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stream {
    pub epoch: i16,
    /// All records below this whose key is in the range are stored, here or in an ancestor.
    next: Position,
    /// Keys for which that holds further: the parents of a merge need not have been level.
    ahead: Vec<(KeyRange, Position)>,
    complete: Position,
    receipts: Vec<Receipt>,
    written_ms: i64,
    /// Of the transaction that wrote last, or 0.
    pub serial: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Store the part, but for the records with a key in one of these ranges.
    Store {
        except: Vec<KeyRange>,
    },
    Duplicate,
    Fenced,
    /// Too old to be a retry: the router took a sequence that wrapped to 0 for the start of a stream.
    Miscounted,
}

impl Stream {
    pub fn complete(&self) -> Position {
        self.complete
    }

    /// The position below which some record is stored.
    fn furthest(&self) -> Position {
        self.ahead.iter().map(|(_, next)| *next).fold(self.next, Position::max)
    }

    /// Whether a batch of transaction `serial` has positions that an earlier one used, so that it is no retry.
    pub fn is_reused_by(&self, stamp: &Stamp, serial: u64) -> bool {
        stamp.epoch == self.epoch && serial > self.serial && stamp.first < self.furthest()
    }

    pub fn judge(&self, stamp: &Stamp) -> Verdict {
        if stamp.epoch < self.epoch {
            Verdict::Fenced
        } else if stamp.epoch > self.epoch {
            Verdict::Store { except: Vec::new() }
        } else if self.next.max(self.complete) - stamp.end > 1 << 30 {
            Verdict::Miscounted
        } else if stamp.end <= self.next {
            Verdict::Duplicate
        } else {
            let stored = self.ahead.iter().filter(|(_, next)| stamp.end <= *next);
            Verdict::Store { except: stored.map(|(keys, _)| keys.clone()).collect() }
        }
    }

    pub fn record(&mut self, stamp: &Stamp, receipt: Receipt, now_ms: i64) {
        if stamp.epoch > self.epoch {
            *self = Self { epoch: stamp.epoch, ..Self::default() };
        }
        self.next = stamp.end;
        self.ahead.retain(|(_, next)| *next > stamp.end);
        self.complete = self.complete.max(stamp.complete);
        self.written_ms = now_ms;
        if receipt.records > 0 {
            self.receipts.push(receipt);
        }
        self.drop_old_receipts();
    }

    fn drop_old_receipts(&mut self) {
        let old = self.receipts.iter().take_while(|receipt| receipt.end <= self.complete).count();
        self.receipts.drain(..old.min(self.receipts.len().saturating_sub(RECEIPTS_KEPT)));
    }

    /// Where the batch begins, if it was stored whole in the partition that the producer addressed.
    pub fn base_offset(&self, stamp: &Stamp) -> Option<Offset> {
        let is_whole = |receipt: &&Receipt| {
            (receipt.first, receipt.partition) == (stamp.first, stamp.stream.ingress)
                && Position::from(receipt.records) == stamp.end - stamp.first
        };
        self.receipts.iter().find(is_whole).map(|receipt| receipt.offset)
    }
}

/// From what every active range knows of a stream: its epoch, and the position below which nothing is missing.
pub fn complete_position(views: &[Stream]) -> Option<(i16, Position)> {
    let epoch = views.iter().map(|view| view.epoch).max()?;
    let current = || views.iter().filter(|view| view.epoch == epoch);
    let mut complete = current().map(|view| view.complete).max()?;
    let receipts: BTreeSet<Receipt> = current().flat_map(|view| view.receipts.iter().copied()).collect();
    let mut found = 0;
    for receipt in receipts {
        if receipt.first == complete {
            found += Position::from(receipt.records);
            if found == receipt.end - receipt.first {
                (complete, found) = (receipt.end, 0);
            }
        }
    }
    Some((epoch, complete))
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Streams(BTreeMap<StreamId, Stream>);

impl Streams {
    pub fn get(&self, id: StreamId) -> Option<&Stream> {
        self.0.get(&id)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// One for each stream, so a producer may come several times.
    pub fn active(&self) -> impl Iterator<Item = ActiveProducer> {
        self.0.iter().map(|(id, stream)| ActiveProducer {
            id: id.producer,
            epoch: stream.epoch,
            last_timestamp: stream.written_ms,
            ..ActiveProducer::default()
        })
    }

    pub fn has_expired(&self, before_ms: i64) -> bool {
        self.0.values().any(|stream| stream.written_ms < before_ms)
    }

    pub fn expire(&mut self, before_ms: i64, is_busy: impl Fn(i64) -> bool) {
        self.0.retain(|id, stream| stream.written_ms >= before_ms || is_busy(id.producer));
    }

    pub fn entry(&mut self, id: StreamId) -> &mut Stream {
        if self.0.len() >= MAX_STREAMS && !self.0.contains_key(&id) {
            crate::partition::forget_oldest_tenth(&mut self.0, |stream| stream.written_ms);
        }
        self.0.entry(id).or_default()
    }

    /// Takes over what a parent that owned `had` knew at its cut, for a child that owns `range`.
    pub fn inherit(&mut self, range: &KeyRange, had: &KeyRange, parent: &Self) {
        for (id, theirs) in &parent.0 {
            let ours = self.entry(*id);
            if theirs.epoch < ours.epoch {
                continue;
            }
            if theirs.epoch > ours.epoch {
                *ours = Stream { epoch: theirs.epoch, ..Stream::default() };
            }
            // An earlier transaction's batch that was never completed must not pass for the later one's.
            let complete = ours.complete.max(theirs.complete);
            let unfinished = [&*ours, theirs].into_iter().filter(|each| each.furthest() > complete);
            ours.serial = unfinished.map(|each| each.serial).min().unwrap_or(ours.serial.max(theirs.serial));
            for (keys, next) in theirs.ahead.iter().chain([&(had.clone(), theirs.next)]) {
                match keys.intersection(range) {
                    Some(keys) if keys == *range => ours.next = ours.next.max(*next),
                    Some(keys) => ours.ahead.push((keys, *next)),
                    None => {}
                }
            }
            ours.complete = ours.complete.max(theirs.complete);
            ours.next = ours.next.max(ours.complete);
            ours.ahead.retain(|(_, next)| *next > ours.next);
            ours.written_ms = ours.written_ms.max(theirs.written_ms);
            ours.receipts.extend(&theirs.receipts);
            ours.receipts.sort();
            ours.receipts.dedup();
            ours.drop_old_receipts();
        }
    }
}
