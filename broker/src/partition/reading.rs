//! What readers see of a replica: its committed records, and lookups by time and by epoch.

use std::ops::Range;
use std::sync::Arc;

use anabranch_storage::Batch;
use anabranch_storage::{ColdSpan, Offset, Slice, StorageError, TimedOffset};
use bytes::Bytes;
use kafka_protocol::ResponseError;
use tokio::sync::Notify;

use super::ActiveProducer;
use super::transactions::Aborted;
use super::{Replica, Watermarks, veiled};
use crate::scaling::meter::Report;

pub struct Fetched {
    pub records: Slice,
    /// The offset after the last record in `records`.
    pub next_offset: Offset,
    pub watermarks: Watermarks,
    /// Those that overlap `records`, for a reader of committed records.
    pub aborted: Vec<Aborted>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Isolation {
    Uncommitted,
    Committed,
}

impl Isolation {
    pub fn of_level(level: i8) -> Self {
        if level == 1 { Self::Committed } else { Self::Uncommitted }
    }

    /// Where the log ends for such a reader.
    pub fn end(self, watermarks: Watermarks) -> Offset {
        match self {
            Self::Uncommitted => watermarks.end,
            Self::Committed => watermarks.stable,
        }
    }
}

impl Replica {
    pub fn watermarks(&self) -> Watermarks {
        self.core.state.lock().watermarks
    }

    /// Wakes `waiter` once, when more is committed or this node stops leading.
    pub fn wake_on_change(&self, waiter: &Arc<Notify>) {
        let waiters = &mut self.core.state.lock().waiters;
        waiters.retain(|each| each.strong_count() > 0 && each.as_ptr() != Arc::as_ptr(waiter));
        waiters.push(Arc::downgrade(waiter));
    }

    pub fn cold_span(&self, from: Offset, max_bytes: usize) -> Option<ColdSpan> {
        self.core.state.lock().log.cold_span(from, max_bytes)
    }

    pub fn read(
        &self,
        from: Offset,
        max_bytes: usize,
        at_least_one: bool,
        isolation: Isolation,
    ) -> Result<Fetched, ResponseError> {
        let state = self.core.state.lock();
        let watermarks = state.watermarks;
        if !(watermarks.start..=state.head.next_offset).contains(&from) {
            return Err(ResponseError::OffsetOutOfRange);
        }
        if from >= isolation.end(watermarks) || (max_bytes == 0 && !at_least_one) {
            return Ok(Fetched { records: Slice::Empty, next_offset: from, watermarks, aborted: Vec::new() });
        }
        let resume_at = state.blanks.skip(from).min(isolation.end(watermarks) - 1);
        let veils = state.log.veils_from(resume_at);
        let max_bytes = if veils.is_some() { max_bytes.min(veiled::READ_BYTES) } else { max_bytes };
        let read = state.log.read(resume_at, isolation.end(watermarks), max_bytes, at_least_one);
        let read = read.map(|(records, next)| if records.is_empty() { (records, from) } else { (records, next) });
        let aborted = match read {
            Ok((_, next)) if isolation == Isolation::Committed && next > from => {
                // Compaction may have taken the markers of earlier ones, and a client would wait for those.
                state.head.transactions.aborted_within(from.max(state.log.progress().cleaned_to)..next)
            }
            _ => Vec::new(),
        };
        drop(state);
        let read = match veils {
            Some(veils) => read.and_then(|(records, _)| self.veil(&veils, &records, from, max_bytes)),
            None => read,
        };
        let (records, next_offset) = read.map_err(|error| self.unreadable(error))?;
        Ok(Fetched { records, next_offset, watermarks, aborted })
    }

    /// The first offset within `offsets` that an application may yet be handed: not a marker, and neither aborted nor
    /// deleted. Blocks on the disk.
    pub fn first_deliverable(&self, offsets: Range<Offset>) -> Result<Option<Offset>, ResponseError> {
        let state = self.core.state.lock();
        // An abort counts only once it is committed.
        let is_aborted =
            |batch: &Batch, offset| offset < state.watermarks.stable && state.head.transactions.aborts(batch);
        let offsets = offsets.start.max(state.watermarks.start)..offsets.end;
        let end = offsets.end;
        let found = state.log.find_first(offsets, |batch, offset| !batch.is_control() && !is_aborted(batch, offset));
        drop(state);
        let found = found.and_then(|found| match found {
            Some(first) if self.is_veiled(first) => self.first_shown(first..end),
            found => Ok(found),
        });
        found.map_err(|error| self.unreadable(error))
    }

    pub fn active_producers(&self) -> Vec<ActiveProducer> {
        self.core.state.lock().head.active_producers()
    }

    /// The first record at or after `timestamp`, or with `None` the one with the highest.
    pub fn find_time(
        &self,
        timestamp: Option<i64>,
        isolation: Isolation,
    ) -> Result<Option<TimedOffset>, ResponseError> {
        let state = self.core.state.lock();
        let offsets = state.watermarks.start..isolation.end(state.watermarks);
        let found = match timestamp {
            Some(timestamp) => state.log.find_time(timestamp, offsets.clone()),
            None => state.log.find_max_time(offsets.clone()),
        };
        drop(state);
        let found = found.and_then(|found| match (found.filter(|found| self.is_veiled(found.offset)), timestamp) {
            (None, _) => Ok(found),
            (Some(first), Some(timestamp)) => self.find_shown_time(timestamp, first.offset..offsets.end),
            (Some(_), None) => self.find_shown_max_time(offsets),
        });
        found.map_err(|error| self.unreadable(error))
    }

    /// What has been written since the partition's keys last changed.
    pub fn growth(&self) -> Report {
        let state = self.core.state.lock();
        let (changed, offset, bytes) = state.head.since_change();
        let segments =
            state.log.segments().iter().filter(|segment| segment.next_offset > offset.max(segment.base_offset)).count()
                as u32;
        let records = (state.head.next_offset - offset) as u64;
        Report { changed, records, bytes, segments, stored_bytes: state.log.size(), ..Report::default() }
    }

    pub fn bytes_ever_written(&self) -> u64 {
        self.core.state.lock().head.bytes
    }

    pub fn epoch_of(&self, offset: Offset) -> Option<u64> {
        self.core.state.lock().head.epoch_of(offset)
    }

    pub fn end_of_epoch(&self, epoch: u64) -> Option<(u64, Offset)> {
        self.core.state.lock().head.end_of_epoch(epoch)
    }

    /// Damage takes the replica out of service if others can stand in. A sole copy serves what it still can.
    pub(super) fn unreadable(&self, error: StorageError) -> ResponseError {
        if matches!(error, StorageError::Damaged { .. }) && self.members().all_voters().len() > 1 {
            self.core.fail(&error.into());
        } else if let error = error.into()
            && !self.core.room.is_shortage(&error)
        {
            tracing::error!("cannot read log {}: {error}", self.id());
        }
        ResponseError::KafkaStorageError
    }
}

/// Takes the first of some batches that lie back to back. `None` at their end, which may fall inside one.
pub fn take_batch(rest: &mut Bytes) -> Option<Bytes> {
    let &[.., a, b, c, d] = rest.first_chunk::<12>()?;
    let size = 12 + u32::from_be_bytes([a, b, c, d]) as usize;
    (size <= rest.len()).then(|| rest.split_to(size))
}
