//! What readers see of a replica: its committed records, and lookups by time and by epoch.

use std::sync::Arc;

use anabranch_storage::{ColdSpan, Offset, Slice, StorageError, TimedOffset};
use kafka_protocol::ResponseError;
use tokio::sync::Notify;

use super::{Replica, Watermarks};
use crate::scaling::meter::Report;

pub struct Fetched {
    pub records: Slice,
    /// The offset after the last record in `records`.
    pub next_offset: Offset,
    pub watermarks: Watermarks,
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

    pub fn read(&self, from: Offset, max_bytes: usize, at_least_one: bool) -> Result<Fetched, ResponseError> {
        let state = self.core.state.lock();
        let watermarks = state.watermarks;
        if !(watermarks.start..=state.head.next_offset).contains(&from) {
            return Err(ResponseError::OffsetOutOfRange);
        }
        if from >= watermarks.end || (max_bytes == 0 && !at_least_one) {
            return Ok(Fetched { records: Slice::Empty, next_offset: from, watermarks });
        }
        let read = state.log.read(from, watermarks.end, max_bytes, at_least_one);
        drop(state);
        let (records, next_offset) = read.map_err(|error| self.unreadable(error))?;
        Ok(Fetched { records, next_offset, watermarks })
    }

    /// The first record at or after `timestamp`, or with `None` the one with the highest.
    pub fn find_time(&self, timestamp: Option<i64>) -> Result<Option<TimedOffset>, ResponseError> {
        let state = self.core.state.lock();
        let offsets = state.watermarks.start..state.watermarks.end;
        let found = match timestamp {
            Some(timestamp) => state.log.find_time(timestamp, offsets),
            None => state.log.find_max_time(offsets),
        };
        drop(state);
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
        } else {
            tracing::error!("cannot read log {}: {error}", self.id());
        }
        ResponseError::KafkaStorageError
    }
}
