//! Sorts the records of producers' batches into one write per range.

use std::collections::BTreeMap;

use anabranch_storage::batch::{Batch, BatchBuilder, Records};
use serde::{Deserialize, Serialize};

use super::key::KeyRange;
use super::lineage::RangeMap;
use super::streams::Stamp;

/// Parts are combined into batches of about this size, which any consumer's default limits allow.
const COMBINED_BATCH_BYTES: usize = 512 * 1024;

/// A run of records, within a routed batch, that came from one batch of a producer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    pub records: u32,
    pub stamp: Option<Stamp>,
}

/// What one range is to store. Its parts cover its batches' records in order, and none spans two batches.
#[derive(Default)]
pub struct RangeWrite {
    pub batches: Vec<Batch>,
    pub parts: Vec<Part>,
    /// For each part, the caller's number for the batch that it came from.
    pub sources: Vec<usize>,
    building: Option<BatchBuilder>,
}

impl RangeWrite {
    fn finish_batch(&mut self) {
        self.batches.extend(self.building.take().map(BatchBuilder::finish));
    }

    fn begin_part(&mut self, source: &Source<'_>, records: u32) {
        self.parts.push(Part { records, stamp: source.stamp });
        self.sources.push(source.number);
    }
}

pub struct Source<'a> {
    pub number: usize,
    pub ingress: i32,
    pub stamp: Option<Stamp>,
    pub batch: &'a Batch,
    pub records: &'a Records,
}

pub struct Splitter<'a> {
    map: &'a RangeMap,
    /// Keys whose records an earlier attempt has stored.
    done: &'a [KeyRange],
    /// By position among the active ranges.
    writes: Vec<RangeWrite>,
    owners: Vec<Option<usize>>,
    /// The room that a new batch starts with.
    expected_bytes: usize,
}

impl<'a> Splitter<'a> {
    /// `bytes` is about how much will be added.
    pub fn new(map: &'a RangeMap, done: &'a [KeyRange], bytes: usize) -> Self {
        let expected_bytes = (bytes / map.active().len()).min(COMBINED_BATCH_BYTES) * 5 / 4;
        let writes = map.active().iter().map(|_| RangeWrite::default()).collect();
        Self { map, done, writes, owners: Vec::new(), expected_bytes }
    }

    pub fn add(&mut self, source: &Source<'_>) {
        self.owners.clear();
        self.owners.extend(source.records.iter().map(|record| {
            let point = self.map.space.point(record.key, source.ingress);
            (!self.done.iter().any(|keys| keys.contains(&point))).then(|| self.map.find(&point))
        }));
        if let Some(&Some(owner)) = self.owners.first()
            && self.owners.iter().all(|each| *each == Some(owner))
        {
            let write = &mut self.writes[owner];
            write.finish_batch();
            write.begin_part(source, source.batch.record_count());
            write.batches.push(source.batch.clone());
            return;
        }

        for (record, owner) in source.records.iter().zip(&self.owners) {
            let Some(write) = owner.map(|owner| &mut self.writes[owner]) else { continue };
            if write.sources.last() != Some(&source.number) {
                if write.building.as_ref().is_some_and(|batch| !batch.is_like(source.batch)) {
                    write.finish_batch();
                }
                write.begin_part(source, 0);
            }
            let begin = || {
                let mut builder = BatchBuilder::like(source.batch);
                builder.reserve(self.expected_bytes);
                builder
            };
            write.building.get_or_insert_with(begin).push(&record);
            write.parts.last_mut().expect("a part was begun").records += 1;
        }
        // At once, so that a request of highly compressed batches is never held inflated as a whole.
        for owner in self.owners.iter().flatten() {
            let write = &mut self.writes[*owner];
            if write.building.as_ref().is_some_and(|batch| batch.raw_size() >= COMBINED_BATCH_BYTES) {
                write.finish_batch();
            }
        }
    }

    /// The writes, by position among the active ranges.
    pub fn finish(self) -> BTreeMap<usize, RangeWrite> {
        let used = self.writes.into_iter().enumerate().filter(|(_, write)| !write.parts.is_empty());
        used.map(|(owner, mut write)| {
            write.finish_batch();
            (owner, write)
        })
        .collect()
    }
}
