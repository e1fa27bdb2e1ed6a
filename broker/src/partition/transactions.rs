//! What one log knows of transactions: which are open, which were aborted, and which may write no more.

use std::collections::BTreeMap;
use std::ops::Range;

use anabranch_storage::{Batch, Offset};
use serde::{Deserialize, Serialize};

/// Past this many producers a log forgets the tenth whose last transaction ended longest ago.
const MAX_ENDED: usize = 65_536;

/// The coordinator's leave to write to a log, given once it has durably noted that the log needs a marker.
///
/// `serial` counts a producer's transactions. A marker voids the permits up to its own, so a write that it has overtaken
/// cannot open a transaction that no one will end.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Permit {
    pub producer: i64,
    pub serial: u64,
}

/// How a transaction ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marker {
    pub ends: Permit,
    pub epoch: i16,
    pub commits: bool,
    pub coordinator_epoch: i32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Aborted {
    pub producer: i64,
    pub first: Offset,
    pub marker: Offset,
    /// No transaction that is aborted later began before this.
    stable_after: Offset,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Ended {
    serial: u64,
    coordinator_epoch: i32,
    at_ms: i64,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Transactions {
    /// The first offset of each producer's open transaction.
    open: BTreeMap<i64, Offset>,
    ended: BTreeMap<i64, Ended>,
    /// In the order of their markers.
    aborted: Vec<Aborted>,
}

impl Transactions {
    pub fn honours(&self, permit: Permit) -> bool {
        self.ended.get(&permit.producer).is_none_or(|ended| ended.serial < permit.serial)
    }

    pub fn open_since(&self, producer: i64) -> Option<Offset> {
        self.open.get(&producer).copied()
    }

    pub fn first_open(&self) -> Option<Offset> {
        self.open.values().copied().min()
    }

    /// The epoch of the coordinator that last ended one of the producer's transactions here.
    pub fn coordinator_epoch(&self, producer: i64) -> Option<i32> {
        self.ended.get(&producer).map(|ended| ended.coordinator_epoch)
    }

    pub fn note_write(&mut self, producer: i64, offset: Offset) {
        self.open.entry(producer).or_insert(offset);
    }

    /// `offset` is that of the marker's batch, if it has one.
    pub fn end(&mut self, marker: &Marker, offset: Offset, at_ms: i64) {
        let Permit { producer, serial } = marker.ends;
        if self.ended.len() >= MAX_ENDED && !self.ended.contains_key(&producer) {
            super::forget_oldest_tenth(&mut self.ended, |ended| ended.at_ms);
        }
        self.ended.insert(producer, Ended { serial, coordinator_epoch: marker.coordinator_epoch, at_ms });
        if let Some(first) = self.open.remove(&producer).filter(|_| !marker.commits) {
            let stable_after = self.first_open().unwrap_or(offset + 1);
            self.aborted.push(Aborted { producer, first, marker: offset, stable_after });
        }
    }

    /// The aborted transactions that overlap `offsets`, by their first offset.
    pub fn aborted_within(&self, offsets: Range<Offset>) -> Vec<Aborted> {
        let later = &self.aborted[self.aborted.partition_point(|each| each.marker < offsets.start)..];
        let last = later.iter().position(|each| each.stable_after >= offsets.end);
        let candidates = &later[..last.map_or(later.len(), |last| last + 1)];
        let mut found: Vec<_> = candidates.iter().filter(|each| each.first < offsets.end).copied().collect();
        found.sort_unstable_by_key(|each| each.first);
        found
    }

    pub fn aborts(&self, batch: &Batch) -> bool {
        batch.was_aborted(|producer, offset| self.is_aborted(producer, offset))
    }

    pub fn is_aborted(&self, producer: i64, offset: Offset) -> bool {
        self.aborted_within(offset..offset + 1).iter().any(|each| each.producer == producer)
    }

    /// For when no aborted record is left below `offset`.
    pub fn forget_aborted_before(&mut self, offset: Offset) {
        self.aborted.drain(..self.aborted.partition_point(|each| each.marker < offset));
    }

    /// Each producer's open transaction, by its first offset.
    pub fn open(&self) -> impl Iterator<Item = (i64, Offset)> {
        self.open.iter().map(|(producer, first)| (*producer, *first))
    }

    /// The serial of each producer's last transaction that has ended here.
    pub fn ended(&self) -> BTreeMap<i64, u64> {
        self.ended.iter().map(|(producer, ended)| (*producer, ended.serial)).collect()
    }

    /// What a clone of the records before `end` must know.
    pub fn inherited(&self, end: Offset) -> Self {
        Self { aborted: self.aborted.iter().copied().take_while(|each| each.marker < end).collect(), ..Self::default() }
    }

    pub fn has_expired(&self, before_ms: i64) -> bool {
        self.ended.values().any(|ended| ended.at_ms < before_ms)
    }

    pub fn expire(&mut self, before_ms: i64) {
        self.ended.retain(|_, ended| ended.at_ms >= before_ms);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn marker(producer: i64, serial: u64, commits: bool) -> Marker {
        Marker { ends: Permit { producer, serial }, epoch: 0, commits, coordinator_epoch: 0 }
    }

    #[test]
    fn a_marker_voids_its_own_permit_and_older_ones() {
        let mut transactions = Transactions::default();
        transactions.end(&marker(7, 2, false), 0, 0);
        let honoured = [1, 2, 3].map(|serial| transactions.honours(Permit { producer: 7, serial }));
        assert_eq!(honoured, [false, false, true]);
        assert!(transactions.honours(Permit { producer: 8, serial: 1 }));
    }

    #[test]
    fn the_aborted_list_of_any_stretch_is_that_of_a_full_search() {
        for seed in 0..50 {
            let (mut random, mut transactions) = (fastrand::Rng::with_seed(seed), Transactions::default());
            let mut all = Vec::new();
            for offset in 0..80 {
                let (producer, commits) = (random.i64(0..4), random.bool());
                match transactions.open_since(producer).filter(|_| random.bool()) {
                    Some(first) => {
                        transactions.end(&marker(producer, offset as u64, commits), offset, 0);
                        all.extend((!commits).then_some((first, offset, producer)));
                    }
                    None => transactions.note_write(producer, offset),
                }
            }
            all.sort_unstable();
            for (start, end) in (0..80).flat_map(|start| (start + 1..=80).map(move |end| (start, end))) {
                let found = transactions.aborted_within(start..end);
                let expected = all.iter().filter(|(first, marker, _)| *first < end && *marker >= start).copied();
                assert!(found.iter().map(|each| (each.first, each.marker, each.producer)).eq(expected), "seed {seed}");
            }
        }
    }
}
