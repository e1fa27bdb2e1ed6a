//! What compaction may see of a replica and do to it. `crate::compaction` decides when.

use std::collections::BTreeMap;
use std::io;
use std::ops::DerefMut;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anabranch_storage::compaction::{KeyMap, Pass, Progress};
use anabranch_storage::{Log, Offset, SegmentInfo, SharedLog, StorageError};
use bytes::Bytes;
use parking_lot::MutexGuard;
use serde::{Deserialize, Serialize};

use super::core::{Core, State};
use super::{Replica, Watermarks, raft};

/// How much one request for keys reads, and how much its answer holds, give or take a batch.
const KEY_READ_BYTES: usize = 8 * 1024 * 1024;
const KEY_REPLY_BYTES: usize = 512 * 1024;
const PURGE_WAIT: Duration = Duration::from_millis(200);

#[derive(Debug, Clone, Default)]
pub struct Survey {
    pub committed: Watermarks,
    /// Of the last cut or open.
    pub generation: u64,
    pub progress: Progress,
    pub kept: Vec<SegmentInfo>,
    /// The segments that still hold entries, but for the active one.
    pub closed: Vec<SegmentInfo>,
    pub active: SegmentInfo,
}

impl Survey {
    pub fn kept_end(&self) -> Offset {
        self.closed.first().unwrap_or(&self.active).base_offset
    }
}

/// What a pass is to do besides removing what the replica's own records supersede.
pub struct Orders {
    pub keys: KeyMap,
    pub superseded_before: Offset,
    /// How far `keys` has the keys of other partitions.
    pub heard: BTreeMap<i32, Offset>,
    pub horizon: Offset,
    pub max_span_ms: Option<i64>,
}

/// The keys of the committed records up to `next`, with their offsets.
#[derive(Debug, Serialize, Deserialize)]
pub struct Keys {
    pub keys: Vec<(Offset, Bytes)>,
    pub next: Offset,
}

impl SharedLog for Core {
    fn log(&self) -> impl DerefMut<Target = Log> {
        MutexGuard::map(self.state.lock(), |state| &mut state.log)
    }

    fn alone(&self) -> Option<impl Sized> {
        Some(self.housekeeping.lock()).filter(|_| !self.is_closed.load(Ordering::Relaxed))
    }
}

impl Core {
    fn may_compact(&self) -> bool {
        !self.is_closed.load(Ordering::Relaxed) && Arc::strong_count(&self.copiers) == 1 && !self.room.is_spent()
    }
}

/// `None` while the head has forgotten aborted transactions for a trim that may not be committed.
fn trusted_watermarks(state: &State) -> Option<Watermarks> {
    let is_sound = state.failure.is_none() && state.copy.is_none();
    Some(state.committed()).filter(|committed| is_sound && committed.start == state.head.log_start)
}

impl Replica {
    /// `None` if the replica cannot vouch for its records just now.
    pub fn survey(&self) -> Option<Survey> {
        let state = self.core.state.lock();
        let mut closed = state.log.segments();
        Some(Survey {
            committed: trusted_watermarks(&state)?,
            generation: state.head.since_change().0,
            progress: state.log.progress().clone(),
            kept: state.log.kept_segments(),
            active: closed.pop()?,
            closed,
        })
    }

    /// Not while a follower is copying the records, which would have to start over, nor with the last of the disk.
    pub fn may_compact(&self) -> bool {
        self.core.may_compact()
    }

    pub async fn roll(&self) -> io::Result<()> {
        self.core.keep_house(|core| if core.may_compact() { core.roll() } else { Ok(()) }).await
    }

    /// Has Raft give up the entries of the segments before `offset`. It does so once no follower is being sent them.
    pub async fn retire_before(&self, offset: Offset) {
        self.core.state.lock().retire_before = offset;
        if let Some(through) = self.purge_unneeded().await {
            let is_purged = |metrics: &openraft::RaftMetrics<_>| metrics.purged >= Some(raft::log_id(through));
            let _ = self.raft.wait(Some(PURGE_WAIT)).metrics(is_purged, "purge").await;
        }
    }

    /// Runs one pass over the kept segments. `None` if it did not get to its end.
    pub async fn compact(&self, orders: Orders) -> Option<()> {
        let turn = self.core.rewriting.clone().try_lock_owned().ok()?;
        self.in_background(move |core| {
            let (_turn, state) = (turn, core.state.lock());
            let end = state.log.start().next_offset;
            let Some(committed) = trusted_watermarks(&state).filter(|committed| committed.stable >= end) else {
                return Ok(None);
            };
            let (transactions, segment_bytes) = (state.head.transactions.clone(), state.segment_bytes);
            drop(state);
            let pass = Pass {
                keys: orders.keys,
                superseded_before: orders.superseded_before,
                offsets: committed.start..end,
                horizon: orders.horizon,
                segment_bytes,
                max_span_ms: orders.max_span_ms,
                is_aborted: &|producer, offset| transactions.is_aborted(producer, offset),
                is_wanted: &|| core.may_compact(),
            };
            let mut progress = pass.run(core)?;
            crate::hooks::crash_if("compaction-before-progress");
            progress.heard.extend(orders.heard);
            let cleaned_to = progress.cleaned_to;
            core.save_progress(progress)?;
            core.state.lock().head.transactions.forget_aborted_before(cleaned_to);
            Ok(Some(()))
        })
        .await?
    }

    /// Starts the clock of the tombstones before `offset`, unless the segments have changed since `seen`.
    pub async fn settle(&self, seen: &Progress, offset: Offset, now_ms: i64) -> Option<()> {
        let _turn = self.core.rewriting.try_lock().ok()?;
        let mut progress = Some(self.core.log().progress().clone()).filter(|progress| progress == seen)?;
        progress.settle(offset, now_ms).then_some(())?;
        self.in_background(move |core| core.save_progress(progress)).await
    }

    /// Deletes the kept segments that lie before the log start.
    pub(super) async fn drop_expired(&self) {
        let start = self.core.state.lock().unwanted_before();
        if self.core.log().kept_segments().first().is_some_and(|oldest| oldest.next_offset <= start) {
            self.in_background(move |core| core.drop_before(start)).await;
        }
    }

    /// The end of the records that may supersede those of other partitions: they are stable, and their segment closed.
    pub fn closed_end(&self) -> Option<Offset> {
        let state = self.core.state.lock();
        Some(trusted_watermarks(&state)?.stable.min(state.log.segments().last()?.base_offset))
    }

    /// The first keys from `from` on, and before [`Self::closed_end`].
    pub async fn keys(&self, from: Offset) -> Option<Keys> {
        let end = self.closed_end()?;
        self.in_background(move |core| {
            let state = core.state.lock();
            let Some(committed) = trusted_watermarks(&state) else { return Ok(None) };
            let (from, end) = (from.max(committed.start), end.min(committed.stable));
            let mut found = Keys { keys: Vec::new(), next: from.max(end) };
            let Some(source) = state.log.sources(from..end).next() else { return Ok(Some(found)) };
            let (batches, transactions) = (source.batches()?, state.head.transactions.clone());
            drop(state);
            let (mut read, mut held) = (0, 0);
            for batch in batches {
                let batch = batch?;
                let offsets = batch.offsets();
                if offsets.start >= end || read >= KEY_READ_BYTES || held >= KEY_REPLY_BYTES {
                    break;
                }
                (found.next, read) = (offsets.end, read + batch.bytes().len());
                if batch.is_control() || transactions.aborts(&batch) {
                    continue;
                }
                for record in source.shown(&batch)?.open().map_err(|cause| source.unreadable(&batch, cause))?.iter() {
                    let offset = offsets.start + Offset::from(record.offset_delta);
                    if let Some(key) = record.key.filter(|_| offset >= from) {
                        found.keys.push((offset, Bytes::copy_from_slice(key)));
                        held += size_of::<Offset>() + key.len();
                    }
                }
            }
            Ok(Some(found))
        })
        .await?
    }

    /// For work that the log can do without. A failure, as on a full disk, is logged and leaves the replica in service.
    pub(super) async fn in_background<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Core) -> Result<T, StorageError> + Send + 'static,
    ) -> Option<T> {
        let core = self.core.clone();
        match tokio::task::spawn_blocking(move || work(&core)).await.ok()? {
            Ok(done) => return Some(done),
            Err(error) if error.is_overtaken() => tracing::debug!("log {}: {error}", self.id()),
            Err(error @ StorageError::Damaged { .. }) => drop(self.unreadable(error)),
            Err(error) => {
                let error = error.into();
                if !self.core.room.is_shortage(&error) {
                    tracing::error!("log {}: work on its compacted segments will be tried again: {error}", self.id())
                }
            }
        }
        None
    }
}
