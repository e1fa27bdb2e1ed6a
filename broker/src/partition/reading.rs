//! What readers see of a replica: its committed records, and lookups by time and by epoch.

use std::sync::Arc;

use anabranch_storage::batch::Batch;
use anabranch_storage::{Offset, Slice, StorageError, TimedOffset};
use kafka_protocol::ResponseError;
use tokio::sync::Notify;

use super::{Replica, Watermarks};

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

    /// The batches of the last entries, oldest first, within both limits. Blocks on the disk.
    pub fn latest_batches(&self, max_entries: u64, max_bytes: usize) -> Result<Vec<Batch>, StorageError> {
        let end = self.standing().last.map_or(0, |last| last.index + 1);
        let (mut batches, mut bytes) = (Vec::new(), 0);
        for index in (end.saturating_sub(max_entries)..end).rev() {
            let entries = self.core.state.lock().log.entries(index..index + 1, 0)?;
            for batch in entries.into_iter().flat_map(|entry| entry.batches).rev() {
                bytes += batch.bytes().len();
                batches.push(batch);
            }
            if bytes >= max_bytes {
                break;
            }
        }
        batches.reverse();
        Ok(batches)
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
