//! Reads a log's stored entries back, to find damage that nothing else would: a start skips all that a checkpoint covers,
//! and a fetch checks only what it serves.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anabranch_storage::{Offset, StorageError};

use super::Replica;

const BYTES_PER_SECOND: f64 = 16.0 * 1024.0 * 1024.0;
/// Writers and readers of the log wait while this much is read.
const STEP_BYTES: usize = 256 * 1024;
/// Nobody waits for these.
const KEPT_STEP_BYTES: usize = 4 * 1024 * 1024;
/// What an entry is taken to cost besides its contents, so that tiny ones are paced too.
const ENTRY_BYTES: usize = 256;

type Check = fn(&Replica, Range<u64>) -> Result<(u64, usize), StorageError>;

impl Replica {
    /// Checks every checksum of the entries before `end` and of the kept segments, slowly. Gives up when `is_wanted` no longer holds.
    pub async fn scrub(self: &Arc<Self>, end: u64, is_wanted: impl Fn() -> bool) {
        self.pace(end, &is_wanted, Self::check).await;
        let kept_end = self.core.state.lock().log.start().next_offset;
        self.pace(kept_end as u64, &is_wanted, Self::check_kept).await;
    }

    async fn pace(self: &Arc<Self>, end: u64, is_wanted: &impl Fn() -> bool, check: Check) {
        let mut next = 0;
        while next < end && is_wanted() {
            let replica = self.clone();
            match tokio::task::spawn_blocking(move || check(&replica, next..end)).await {
                Ok(Ok((after, bytes))) => {
                    next = after;
                    tokio::time::sleep(Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND)).await;
                }
                // The files of a replica that has been closed may be gone.
                Ok(Err(error)) if is_wanted() => {
                    self.unreadable(error);
                    return;
                }
                _ => return,
            }
        }
    }

    /// As [`Self::check`], for the records that no longer have entries.
    fn check_kept(&self, offsets: Range<u64>) -> Result<(u64, usize), StorageError> {
        let state = self.core.state.lock();
        let source = state.log.sources(offsets.start as Offset..offsets.end as Offset).next();
        let Some(batches) = source.map(|source| source.batches()).transpose()? else { return Ok((offsets.end, 0)) };
        drop(state);
        let (mut next, mut bytes) = (offsets.end, 0);
        for batch in batches {
            let batch = batch?;
            (next, bytes) = (batch.offsets().end as u64, bytes + batch.bytes().len());
            if bytes >= KEPT_STEP_BYTES {
                break;
            }
        }
        Ok((next, bytes))
    }

    /// Checks the first of `indexes` that the log still has. Gives the index to go on from, and the bytes read.
    fn check(&self, indexes: Range<u64>) -> Result<(u64, usize), StorageError> {
        let state = self.core.state.lock();
        let first = state.log.start().last.map_or(0, |last| last.index + 1).max(indexes.start);
        let entries = state.log.entries(first..indexes.end, STEP_BYTES)?;
        drop(state);
        let batch_bytes: usize = entries.iter().flat_map(|entry| &entry.batches).map(|batch| batch.bytes().len()).sum();
        let other_bytes: usize = entries.iter().map(|entry| ENTRY_BYTES + entry.note.len()).sum();
        Ok((entries.last().map_or(indexes.end, |entry| entry.id.index + 1), batch_bytes + other_bytes))
    }
}
