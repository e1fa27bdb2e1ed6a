//! The slow work on a replica: retention, checkpoints, and giving disk space back.

use std::io;
use std::time::{Duration, Instant};

use anabranch_config::TopicConfig;
use anabranch_storage::{EntryId, Offset, retention};
use openraft::async_runtime::WatchReceiver;

use super::Replica;
use super::command::Command;
use super::core::{Core, State};
use crate::clock::{millis, now_ms};

/// A restart after a crash reads what was written since the last checkpoint.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(30);
pub const CHECKPOINT_BYTES: u64 = 8 * 1024 * 1024;
/// A table's log is replaced by a snapshot once it is this large.
const TABLE_LOG_BYTES: u64 = 8 * 1024 * 1024;

/// A synced log has nothing to wait for, so its checkpoints keep close behind its end. Each writes the segment's whole
/// index, so they come further apart as that grows.
pub fn wants_early_checkpoint(state: &State) -> bool {
    state.synced_writes && state.log.bytes_since_checkpoint() >= CHECKPOINT_BYTES.max(state.log.active_bytes() / 32)
}

/// The oldest segment whose entries are still needed, and the entry before it, if some before it are not.
pub fn first_kept_segment(state: &State) -> Option<(usize, EntryId)> {
    let segments = state.log.segments().into_iter().enumerate().skip(1);
    let before = state.unwanted_before().max(state.retire_before);
    let mut starts = segments.filter(|(_, segment)| segment.base_offset <= before && segment.start <= state.applied);
    starts.next_back().and_then(|(position, segment)| Some((position, segment.start?)))
}

impl Replica {
    /// `leaders_start` is the log start that the leader claims, which is committed.
    pub async fn upkeep(&self, config: &TopicConfig, leaders_start: Offset) -> io::Result<()> {
        if self.failure().is_some() {
            return Ok(());
        }
        if self.core.table.is_some() {
            self.shorten_table_log().await?;
        } else {
            if self.core.room.is_spent() {
                let mut state = self.core.state.lock();
                state.leaders_start = state.leaders_start.max(leaders_start);
            }
            self.expire_records(config).await?;
        }
        let is_due = self.checkpointed_at.lock().elapsed() >= CHECKPOINT_INTERVAL;
        if is_due && self.core.state.lock().log.bytes_since_checkpoint() > 0 {
            *self.checkpointed_at.lock() = Instant::now();
            self.core.keep_house(Core::checkpoint).await?;
        }
        Ok(())
    }

    /// The leader moves the log start through the log, so all replicas agree on it. Each then deletes its own segments.
    async fn expire_records(&self, config: &TopicConfig) -> io::Result<()> {
        let segments = {
            let log = &self.core.state.lock().log;
            [log.kept_segments(), log.segments()].concat()
        };
        let now = now_ms();

        if let Some(start) = retention::new_start(&segments, now, config.retention.map(millis), config.retention_bytes)
            && start > self.watermarks().start
        {
            // On a follower this is refused at once. If it is lost, the next pass asks again.
            let _ = tokio::time::timeout(Duration::from_secs(1), self.propose(Command::Trim(start), Vec::new())).await;
        }
        if let Some(active) = segments.last().filter(|active| active.next_offset > active.base_offset) {
            let span =
                active.max_timestamp.zip(active.first_timestamp).map_or(0, |(max, first)| max.saturating_sub(first));
            if active.next_offset <= self.watermarks().start || span > millis(config.segment_age) {
                self.core.keep_house(Core::roll).await?;
            }
        }
        self.purge_unneeded().await;
        self.drop_expired().await;
        Ok(())
    }

    /// Returns the last entry that it has asked to be purged.
    pub(super) async fn purge_unneeded(&self) -> Option<EntryId> {
        let (_, through) = {
            let mut state = self.core.state.lock();
            let start = state.unwanted_before();
            state.log.set_start_offset(start);
            first_kept_segment(&state)?
        };
        self.purge(through).await;
        Some(through)
    }

    /// The leader does it through the log, so all replicas forget the same producers.
    pub async fn expire_producers(&self, idle: Duration) {
        let idle_ms = millis(idle);
        if self.leading_term().is_some() && self.core.state.lock().head.has_producers_to_expire(now_ms(), idle_ms) {
            let expiry = self.propose(Command::ExpireProducers { idle_ms }, Vec::new());
            let _ = tokio::time::timeout(Duration::from_secs(1), expiry).await;
        }
    }

    async fn shorten_table_log(&self) -> io::Result<()> {
        // A snapshot takes room before it gives any.
        if self.core.room.is_spent() {
            return Ok(());
        }
        let limit = if crate::hooks::is_on("short-table-logs") { 1024 } else { TABLE_LOG_BYTES };
        if self.core.state.lock().log.active_bytes() >= limit {
            self.core.keep_house(Core::roll).await?;
        }
        let newest = self.core.state.lock().log.segments().into_iter().skip(1).next_back();
        if let Some(through) = newest.and_then(|segment| segment.start) {
            self.purge(through).await;
        }
        Ok(())
    }

    /// openraft purges only what a snapshot covers. Whatever is left undone here is asked for again.
    async fn purge(&self, through: EntryId) {
        let covered = |metrics: &openraft::RaftMetrics<_>| metrics.snapshot >= Some(super::raft::log_id(through));
        if self.core.state.lock().snapshot.last < Some(through) {
            let _ = self.raft.trigger().snapshot().await;
            let _ = self.raft.wait(Some(Duration::from_secs(1))).metrics(covered, "snapshot").await;
        }
        // openraft does not ask twice for a purge that had to be put off.
        if self.raft.metrics().borrow_watched().purged >= Some(super::raft::log_id(through)) {
            let _ = self.core.keep_house(move |core| core.purge(through.index)).await;
        }
        let _ = self.raft.trigger().purge_log(through.index).await;
    }
}
