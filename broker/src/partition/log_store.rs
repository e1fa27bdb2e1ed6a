//! openraft's log storage, on a replica's segment files.

use std::collections::VecDeque;
use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;
use std::time::Instant;

use anabranch_storage::Batch;
use anabranch_storage::Entry;
use openraft::storage::{IOFlushed, RaftLogReader, RaftLogStorage};
use openraft::type_config::alias::VoteOf;
use openraft::{EntryPayload, LogState};
use parking_lot::MutexGuard;

use super::command::Command;
use super::core::{Core, State, Unapplied, replay};
use super::head::Decision;
use super::raft::{self, RaftEntry, RaftLogId, Types, Vote};
use super::{shortage, upkeep};
use crate::clock::now_ms;

/// The most that one replication request carries, unless a single entry is larger.
const REPLICATION_BYTES: usize = 512 * 1024;

#[derive(Clone)]
pub struct LogStore(pub Arc<Core>);

impl LogStore {
    /// Returns the entries that have to wait for room, if any.
    fn write(&self, state: &mut State, entries: impl Iterator<Item = RaftEntry>) -> io::Result<VecDeque<Unapplied>> {
        let mut written = Vec::with_capacity(entries.size_hint().0);
        for entry in entries {
            let (entry, mut reply) = match raft::to_stored(entry) {
                Ok(entry) => (entry, None),
                Err((id, proposal)) => {
                    match &proposal.command {
                        Command::Append(Some(permit)) | Command::Route { permit: Some(permit), .. }
                            if state.head.transactions.honours(*permit) =>
                        {
                            state.serials.insert(permit.producer, permit.serial);
                        }
                        Command::EndTransaction(marker) => drop(state.serials.remove(&marker.ends.producer)),
                        _ => {}
                    }
                    // Records that were queued before the disk ran out must not take what has been freed since.
                    let decided = match proposal.batches.is_empty() || !self.0.room.has_run_out() {
                        true => state.head.decide(self.0.id.partition, proposal.command, proposal.batches, now_ms()),
                        false => Decision::unchanged(shortage::refusal(self.0.room.complaint(self.0.me))),
                    };
                    (
                        Entry { id, note: decided.note, batches: decided.batches },
                        Some((proposal.reply, decided.outcome)),
                    )
                }
            };
            if !entry.batches.is_empty()
                && crate::hooks::is_on("ack-before-commit")
                && let Some((reply, outcome)) = reply.take()
            {
                let _ = reply.send(outcome);
            }
            state.head.apply(&entry)?;
            let watermarks = state.head.watermarks();
            state.unapplied.push_back(Unapplied { entry: entry.clone(), watermarks, reply });
            written.push(entry);
        }
        if let Err(error) = state.log.append(&written) {
            return self.0.take_back(state, written.len(), error.into());
        }
        if upkeep::wants_early_checkpoint(state) && !std::mem::replace(&mut state.checkpointing, true) {
            let core = self.0.clone();
            tokio::spawn(async move { core.keep_house(Core::checkpoint).await });
        }
        // Cuts, membership, markers and the like are synced whatever the durability: other logs build on them.
        state.must_sync |=
            state.synced_writes || written.iter().any(|entry| entry.batches.first().is_none_or(Batch::is_control));
        Ok(VecDeque::new())
    }

    /// Reports the appends so far as stored, after a sync if one is due.
    fn flush(&self, mut state: MutexGuard<'_, State>, flushed: IOFlushed<Types>) {
        if state.must_sync || state.syncing {
            state.unsynced = Some(flushed);
            if !std::mem::replace(&mut state.syncing, true) {
                let core = self.0.clone();
                tokio::task::spawn_blocking(move || sync_until_idle(&core));
            }
        } else {
            drop(state);
            flushed.io_completed(Ok(()));
        }
    }

    fn read(&self, indexes: Range<u64>) -> io::Result<Vec<RaftEntry>> {
        let state = self.0.state.lock();
        let entries = match recent(&state, &indexes) {
            Some(entries) => Ok(entries),
            None => state.log.entries(indexes, REPLICATION_BYTES).map_err(io::Error::from),
        };
        drop(state);
        Ok(entries.inspect_err(|error| self.0.fail(error))?.into_iter().map(raft::from_stored).collect())
    }
}

/// Group commit: each sync covers all that was appended while the one before it ran.
fn sync_until_idle(core: &Core) {
    loop {
        let mut state = core.state.lock();
        let Some(flushed) = state.unsynced.take() else {
            state.syncing = false;
            return;
        };
        let job = std::mem::take(&mut state.must_sync).then(|| state.log.sync_job());
        drop(state);
        flushed.io_completed(
            job.map_or(Ok(()), |job| job.run()).map_err(io::Error::from).inspect_err(|error| core.fail(error)),
        );
    }
}

/// The first entries of `indexes`, if they are still in memory.
fn recent(state: &State, indexes: &Range<u64>) -> Option<Vec<Entry>> {
    let skipped = indexes.start.checked_sub(state.unapplied.front()?.entry.id.index)?;
    let mut bytes = 0;
    let entries = state.unapplied.iter().skip(skipped as usize).map(|unapplied| &unapplied.entry).take_while(|entry| {
        let fits = bytes < REPLICATION_BYTES && entry.id.index < indexes.end;
        bytes += entry.note.len() + entry.batches.iter().map(|batch| batch.bytes().len()).sum::<usize>();
        fits
    });
    Some(entries.cloned().collect())
}

fn half_open(range: impl RangeBounds<u64>) -> Range<u64> {
    let start = match range.start_bound() {
        Bound::Included(start) => *start,
        Bound::Excluded(start) => start + 1,
        Bound::Unbounded => 0,
    };
    match range.end_bound() {
        Bound::Included(end) => start..end + 1,
        Bound::Excluded(end) => start..*end,
        Bound::Unbounded => start..u64::MAX,
    }
}

impl RaftLogReader<Types> for LogStore {
    /// Serves applying and start-up. A record log has nothing left to apply but its position, so it gives entries
    /// without their batches and reads no file.
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<RaftEntry>> {
        let mut indexes = half_open(range);
        if self.0.table.is_none() {
            let head = &self.0.state.lock().head;
            let outline = indexes.map_while(|index| head.id_at(index)).map(|id| {
                let members = head.members_at(id.index).filter(|(at, _)| *at == id);
                let payload = members
                    .map_or(EntryPayload::Blank, |(_, members)| EntryPayload::Membership(raft::membership(members)));
                RaftEntry { log_id: raft::log_id(id), payload }
            });
            return Ok(outline.collect());
        }
        let mut entries = Vec::new();
        while !indexes.is_empty() {
            let more = self.read(indexes.clone())?;
            if more.is_empty() {
                break;
            }
            indexes.start += more.len() as u64;
            entries.extend(more);
        }
        Ok(entries)
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<RaftEntry>> {
        self.read(start..end)
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        let vote = self.0.state.lock().vote;
        Ok((vote.term > 0).then(|| vote.into_raft()))
    }
}

impl RaftLogStorage<Types> for LogStore {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let state = self.0.state.lock();
        Ok(LogState {
            last_purged_log_id: state.log.start().last.map(raft::log_id),
            last_log_id: state.head.last.map(raft::log_id),
        })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        let vote = Vote::from(vote);
        let save = move |core: &Core| {
            let state = core.state.lock();
            let (old, rebuilding, syncing) = (state.vote, state.rebuilding, state.syncing);
            drop(state);
            // openraft takes a saved vote to mean that every append before it is saved too.
            if syncing {
                core.sync()?;
            }
            // Whether the vote won is not kept: a restarted node learns it again from the leader.
            if (old.term, old.node) != (vote.term, vote.node) {
                core.write_vote(vote, rebuilding)?;
            }
            let mut state = core.state.lock();
            state.barren_terms = state.barren_terms.saturating_add(u32::from(vote.term > old.term));
            (state.vote, state.voted_at) = (vote, Instant::now());
            state.serials.clear();
            state.abandon_replies();
            core.news.notify_one();
            Ok(())
        };
        self.0.keep_house(save).await
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = RaftEntry> + Send,
        I::IntoIter: Send,
    {
        let is_full = |state: &State| {
            state.log.active_bytes() >= state.segment_bytes && state.rolls_after.is_none_or(|at| Instant::now() >= at)
        };
        if is_full(&self.0.state.lock()) {
            self.0.keep_house(Core::roll).await?;
        }
        let mut waiting = {
            let mut state = self.0.state.lock();
            let waiting = self.write(&mut state, entries.into_iter());
            let waiting = waiting.inspect_err(|error| self.0.fail_in(&mut state, error))?;
            if waiting.is_empty() {
                self.flush(state, flushed);
                return Ok(());
            }
            waiting
        };
        loop {
            {
                let mut state = self.0.state.lock();
                let written = self.0.write_waiting(&mut state, &mut waiting);
                if written.inspect_err(|error| self.0.fail_in(&mut state, error))? {
                    self.flush(state, flushed);
                    return Ok(());
                }
            }
            tokio::time::sleep(shortage::RETRY_INTERVAL).await;
        }
    }

    async fn truncate_after(&mut self, last: Option<RaftLogId>) -> io::Result<()> {
        let last = last.map(|last| last.index);
        let truncate = move |core: &Core| {
            let mut state = core.state.lock();
            state.unapplied.retain(|unapplied| Some(unapplied.entry.id.index) <= last);
            let checkpoint = state.log.truncate_after(last)?;
            state.head = replay(&state.log, &checkpoint)?;
            Ok(())
        };
        self.0.keep_house(truncate).await
    }

    async fn purge(&mut self, through: RaftLogId) -> io::Result<()> {
        self.0.keep_house(move |core| core.purge(through.index)).await
    }
}
