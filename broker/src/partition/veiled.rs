//! Reads the records that a clone began with, without those that it hides. Every batch must be opened for that, so none
//! of it happens while the log is locked.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use anabranch_storage::batch::inflated_bytes;
use anabranch_storage::{Batch, Offset, SharedLog, Slice, StorageError, TimedOffset, Veil};
use bytes::Bytes;

use super::Replica;
use super::take_batch;

/// What one fetch reads of a partition, and what that may inflate to, give or take a batch.
pub const READ_BYTES: usize = 4 << 20;
const INFLATED_BYTES: u64 = 16 << 20;
const MAX_BLANKS: usize = 256;

/// What is shown of `stored`, the offset after it, and whether it has a record from `from` on.
fn thin(veils: &[Veil], mut stored: Bytes, from: Offset, max_bytes: usize) -> io::Result<(Vec<u8>, Offset, bool)> {
    let (mut shown, mut next_offset, mut blank) = (Vec::new(), from, None);
    let inflated_before = inflated_bytes();
    while inflated_bytes() - inflated_before < INFLATED_BYTES
        && let Some(batch) = take_batch(&mut stored)
    {
        let batch = Batch::from_stored(batch).and_then(|batch| Veil::apply(veils, &batch)).map_err(io::Error::other)?;
        if next_offset > from && shown.len() + batch.bytes().len() > max_bytes {
            break;
        }
        next_offset = batch.offsets().end;
        let has_news = match from - batch.offsets().start {
            ..=0 => batch.record_count() > 0,
            seen => batch.open().map_err(io::Error::other)?.iter().any(|record| seen <= record.offset_delta.into()),
        };
        if has_news {
            shown.extend_from_slice(batch.bytes());
        }
        blank = (!has_news).then_some(batch);
    }
    let has_news = !shown.is_empty();
    // A last batch with nothing to hand over takes the reader past what is hidden.
    if let Some(blank) = blank {
        shown.extend_from_slice(if has_news { blank } else { blank.passed_over(from) }.bytes());
    }
    Ok((shown, next_offset, has_news))
}

/// Stretches of offsets in which fetches have found nothing to show, by their starts. KafkaJS and sarama move on by only one
/// offset after such a fetch. With these, each reads on from where the last one stopped.
#[derive(Default)]
pub struct Blanks(BTreeMap<Offset, Offset>);

impl Blanks {
    pub fn skip(&self, from: Offset) -> Offset {
        self.0.range(..=from).next_back().map_or(from, |(_, end)| from.max(*end))
    }

    fn note(&mut self, blank: Range<Offset>) {
        if let Some((_, end)) = self.0.range_mut(..=blank.start).next_back().filter(|(_, end)| **end >= blank.start) {
            *end = blank.end.max(*end);
            return;
        }
        if self.0.len() >= MAX_BLANKS {
            self.0.clear();
        }
        self.0.insert(blank.start, blank.end);
    }
}

impl Replica {
    pub(super) fn is_veiled(&self, offset: Offset) -> bool {
        self.core.log().veils_from(offset).is_some()
    }

    /// What is shown of `stored`, which was read for a fetch at `from`, and the offset after it.
    pub(super) fn veil(
        &self,
        veils: &[Veil],
        stored: &Slice,
        from: Offset,
        max_bytes: usize,
    ) -> Result<(Slice, Offset), StorageError> {
        // The other connections of this thread move to another meanwhile.
        let thinned = tokio::task::block_in_place(|| thin(veils, stored.to_bytes()?, from, max_bytes));
        let failed = |cause| StorageError::Io { action: "read", path: self.id().to_string().into(), cause };
        let (shown, next_offset, has_news) = thinned.map_err(failed)?;
        if !has_news && next_offset > from {
            self.core.state.lock().blanks.note(from..next_offset);
        }
        Ok((Slice::Memory(shown.into()), next_offset))
    }

    pub(super) fn first_shown(&self, offsets: Range<Offset>) -> Result<Option<Offset>, StorageError> {
        let transactions = self.core.state.lock().head.transactions.clone();
        let found = self.search(offsets, i64::MIN, |batch, _, _| !batch.is_control() && !transactions.aborts(batch))?;
        Ok(found.map(|found| found.offset))
    }

    pub(super) fn find_shown_time(&self, ms: i64, offsets: Range<Offset>) -> Result<Option<TimedOffset>, StorageError> {
        self.search(offsets, ms, |_, _, _| true)
    }

    pub(super) fn find_shown_max_time(&self, offsets: Range<Offset>) -> Result<Option<TimedOffset>, StorageError> {
        let segments: Vec<_> = self.core.log().sources(offsets.clone()).map(|source| source.info).collect();
        let mut best: Option<(i64, Reverse<Offset>)> = None;
        // Newest first, which as a rule spares all the others.
        for segment in segments.iter().rev() {
            let stretch = segment.base_offset.max(offsets.start)..segment.next_offset.min(offsets.end);
            self.search(stretch, best.map_or(0, |(ms, _)| ms), |_, offset, ms| {
                best = best.max(Some((ms, Reverse(offset))));
                false
            })?;
        }
        Ok(best.map(|(ms, Reverse(offset))| self.timed(offset, ms)))
    }

    /// The first shown record within `offsets`, of time `min_ms` or later, that `is_it` by its batch, offset and time.
    fn search(
        &self,
        mut offsets: Range<Offset>,
        min_ms: i64,
        mut is_it: impl FnMut(&Batch, Offset, i64) -> bool,
    ) -> Result<Option<TimedOffset>, StorageError> {
        loop {
            let log = self.core.log();
            let source = log.sources(offsets.clone()).find(|source| source.info.max_timestamp >= Some(min_ms));
            let Some(source) = source else { return Ok(None) };
            let batches = source.batches()?;
            drop(log);
            for batch in batches {
                let batch = batch?;
                if batch.offsets().start >= offsets.end {
                    return Ok(None);
                } else if batch.max_timestamp() < min_ms {
                    continue;
                }
                for record in source.shown(&batch)?.open().map_err(|cause| source.unreadable(&batch, cause))?.iter() {
                    let (offset, ms) = (batch.offsets().start + Offset::from(record.offset_delta), record.timestamp);
                    if offsets.contains(&offset) && ms >= min_ms && is_it(&batch, offset, ms) {
                        return Ok(Some(self.timed(offset, ms)));
                    }
                }
            }
            offsets.start = source.info.next_offset;
        }
    }

    fn timed(&self, offset: Offset, timestamp: i64) -> TimedOffset {
        TimedOffset { offset, timestamp, term: self.epoch_of(offset).unwrap_or(0) }
    }
}
