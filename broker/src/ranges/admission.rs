//! Decides what a range stores of a routed write: all of it, unless it holds retries.

use std::collections::BTreeMap;

use anabranch_storage::Offset;
use anabranch_storage::batch::{Batch, BatchBuilder, BatchError};
use serde::{Deserialize, Serialize};

use super::key::{KeyRange, Space};
use super::splitter::Part;
use super::streams::{Receipt, Stamp, Stream, StreamId, Streams, Verdict};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum PartOutcome {
    /// Has the offset of the part's first record, unless some of them were there already.
    Stored(Option<Offset>),
    /// Has the offset of the producer's whole batch, if that lies in the partition that it was sent to.
    Duplicate(Option<Offset>),
    Fenced,
    Miscounted,
    /// An earlier transaction has used its sequence numbers.
    Reused,
}

#[derive(Default)]
pub struct Admitted {
    pub batches: Vec<Batch>,
    /// The idempotent parts that were let in.
    pub receipts: Vec<(Stamp, Receipt)>,
    pub outcomes: Vec<PartOutcome>,
}

pub struct Admission<'a> {
    pub streams: &'a Streams,
    /// Of the write's transaction, or 0.
    pub serial: u64,
    pub space: Space,
    pub partition: i32,
    pub next_offset: Offset,
}

impl Admission<'_> {
    pub fn decide(mut self, batches: Vec<Batch>, mut parts: &[Part]) -> Result<Admitted, BatchError> {
        let mut admitted = Admitted::default();
        // Streams as they will be once the parts so far are stored: one write can hold a batch and its retry.
        let mut touched: BTreeMap<StreamId, Stream> = BTreeMap::new();
        for batch in batches {
            let own = take_parts(&mut parts, batch.record_count())?;
            let mut rebuilt: Option<BatchBuilder> = None;
            let mut seen = 0;
            for part in own {
                let span = seen..seen + part.records as usize;
                seen = span.end;
                let Some(stamp) = part.stamp else {
                    admitted.outcomes.push(PartOutcome::Stored(Some(self.next_offset)));
                    self.keep(&batch, &mut rebuilt, span, &[], 0)?;
                    continue;
                };
                let known = || self.streams.get(stamp.stream).cloned().unwrap_or_default();
                let stream = touched.entry(stamp.stream).or_insert_with(known);
                let everything = || vec![KeyRange::default()];
                let (except, refusal) = match stream.judge(&stamp) {
                    _ if stream.is_reused_by(&stamp, self.serial) => (everything(), Some(PartOutcome::Reused)),
                    Verdict::Store { except } => (except, None),
                    Verdict::Duplicate => (everything(), Some(PartOutcome::Duplicate(stream.base_offset(&stamp)))),
                    Verdict::Fenced => (everything(), Some(PartOutcome::Fenced)),
                    Verdict::Miscounted => (everything(), Some(PartOutcome::Miscounted)),
                };
                let offset = self.next_offset;
                let records = self.keep(&batch, &mut rebuilt, span, &except, stamp.stream.ingress)?;
                if refusal.is_none() {
                    let receipt =
                        Receipt { first: stamp.first, end: stamp.end, records, partition: self.partition, offset };
                    stream.record(&stamp, receipt, 0);
                    stream.serial = self.serial;
                    admitted.receipts.push((stamp, receipt));
                }
                admitted
                    .outcomes
                    .push(refusal.unwrap_or(PartOutcome::Stored((records == part.records).then_some(offset))));
            }
            match rebuilt {
                None => admitted.batches.push(batch),
                Some(builder) if builder.record_count() > 0 => admitted.batches.push(match batch.append_time() {
                    Some(time) => builder.finish().with_append_time(time),
                    None => builder.finish(),
                }),
                Some(_) => {}
            }
        }
        Ok(admitted)
    }

    /// Keeps the records of `span` that are outside `except`, and counts them. The batch is rebuilt from the first
    /// part that may lose a record.
    fn keep(
        &mut self,
        batch: &Batch,
        rebuilt: &mut Option<BatchBuilder>,
        span: std::ops::Range<usize>,
        except: &[KeyRange],
        ingress: i32,
    ) -> Result<u32, BatchError> {
        let mut kept = span.len() as u32;
        if rebuilt.is_some() || !except.is_empty() {
            let records = batch.open()?;
            let builder = rebuilt.get_or_insert_with(|| {
                let mut builder = BatchBuilder::like(batch);
                records.iter().take(span.start).for_each(|record| builder.push(&record));
                builder
            });
            for record in records.iter().take(span.end).skip(span.start) {
                let point = self.space.point(record.key, ingress);
                if except.iter().any(|keys| keys.contains(&point)) {
                    kept -= 1;
                } else {
                    builder.push(&record);
                }
            }
        }
        self.next_offset += Offset::from(kept);
        Ok(kept)
    }
}

/// Takes from the front of `parts` those that make up a batch of `records` records.
fn take_parts<'a>(parts: &mut &'a [Part], records: u32) -> Result<&'a [Part], BatchError> {
    let mut sum = 0;
    let last = parts.iter().position(|part| {
        sum += u64::from(part.records);
        sum == u64::from(records)
    });
    last.and_then(|last| parts.split_off(..=last)).ok_or(BatchError::Invalid("its parts do not add up to its records"))
}
