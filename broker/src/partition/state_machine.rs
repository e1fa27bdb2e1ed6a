//! openraft's state machine: what happens once an entry is committed, and snapshots.
//!
//! A record log only moves its watermarks and answers the proposer. Its snapshot is the header of the oldest segment
//! that holds entries, and a follower copies any records from before that as it installs it. A table applies its changes
//! to sled, and its snapshot is a file of all rows.

use std::io;
use std::sync::Arc;

use anabranch_storage::{EntryId, Table};
use futures_util::{Stream, TryStreamExt};
use openraft::EntryPayload;
use openraft::storage::{EntryResponder, RaftSnapshotBuilder, RaftStateMachine};
use openraft::type_config::alias::{SnapshotMetaOf, StoredMembershipOf};

use super::command::Note;
use super::copying::Copy;
use super::core::Core;
use super::raft::{self, Data, RaftEntry, RaftLogId, RaftSnapshot, Snapshot, Types};
use crate::codec::decode;

pub struct StateMachine(pub Arc<Core>);

impl StateMachine {
    fn apply_to_table(&self, table: &Table, entry: RaftEntry) -> io::Result<()> {
        if let EntryPayload::Normal(Data::Stored { note, .. }) = entry.payload
            && let Note::Table(changes) = decode(&note)?
        {
            let _open = self.0.while_open()?;
            table.apply(&changes, raft::entry_id(entry.log_id))?;
            self.0.tell_observer(Some(&changes))?;
        }
        Ok(())
    }

    fn advance(&self, applied: EntryId) {
        let mut state = self.0.state.lock();
        let before = (state.applied.map(|id| id.term), state.watermarks.start);
        state.applied = Some(applied);
        if applied.term == state.vote.term {
            state.barren_terms = 0;
        }
        while let Some(done) = state.unapplied.pop_front_if(|next| next.entry.id.index <= applied.index) {
            state.watermarks = done.watermarks;
            // First, so that the connection finds the batch's memory free when it hears.
            drop(done.entry);
            if let Some((reply, outcome)) = done.reply {
                let _ = reply.send(outcome);
            }
        }
        state.wake_waiters();
        if before != (Some(applied.term), state.watermarks.start) {
            self.0.news.notify_one();
        }
    }

    fn take_snapshot(core: &Core) -> io::Result<Snapshot> {
        let state = core.state.lock();
        let Some(applied) = state.applied else {
            return Ok(Snapshot { start: state.snapshot.clone(), rows: Vec::new() });
        };
        let Some(table) = &core.table else {
            let newer = super::upkeep::first_kept_segment(&state).map(|(segment, _)| state.log.start_of(segment));
            let present = state.snapshot.clone();
            drop(state);
            let start = core.or_later(newer.transpose())?.flatten().unwrap_or(present);
            return Ok(Snapshot { start, rows: Vec::new() });
        };
        let start = state.head.table_checkpoint(applied);
        drop(state);
        Ok(Snapshot { start, rows: table.scan(&[])? })
    }
}

fn install(core: &Core, snapshot: &Snapshot) -> io::Result<()> {
    let last = snapshot.start.last;
    if core.table.is_some() {
        core.write_snapshot(snapshot)?;
    }
    if last.is_some_and(|last| core.state.lock().head.id_at(last.index) != Some(last)) {
        let copy = core.state.lock().copy.take().filter(|copy| copy.before == last);
        let copy = copy.or_else(|| core.table.is_some().then(Copy::default));
        let copy = copy.ok_or_else(|| io::Error::other("a snapshot came without the records before it"))?;
        // A crash in the reset may leave fewer entries than this replica has acknowledged.
        let was_rebuilding = core.state.lock().rebuilding;
        core.set_rebuilding(true)?;
        core.state.lock().reset(&snapshot.start, copy)?;
        // Whatever it had that is committed lies before the snapshot, so its vote is as good as it was.
        core.set_rebuilding(was_rebuilding)?;
    }
    if let Some(table) = &core.table {
        table.replace(&snapshot.rows, last)?;
        core.tell_observer(None)?;
    }
    let mut state = core.state.lock();
    (state.applied, state.snapshot) = (last, snapshot.start.clone());
    Ok(())
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotData = Snapshot;
    type SnapshotBuilder = SnapshotWriter;

    async fn applied_state(&mut self) -> io::Result<(Option<RaftLogId>, StoredMembershipOf<Types>)> {
        let state = self.0.state.lock();
        Ok((state.applied.map(raft::log_id), raft::stored_membership(&state.head, state.applied)))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut last = None;
        while let Some((entry, responder)) = entries.try_next().await? {
            last = Some(raft::entry_id(entry.log_id));
            if let Some(table) = &self.0.table {
                self.apply_to_table(table, entry).inspect_err(|error| self.0.fail(error))?;
            }
            if let Some(responder) = responder {
                responder.send(());
            }
        }
        last.into_iter().for_each(|last| self.advance(last));
        Ok(())
    }

    /// Nothing is applied while this runs, so a table's rows are those of one index.
    async fn get_snapshot_builder(&mut self) -> SnapshotWriter {
        SnapshotWriter { core: self.0.clone(), taken: Some(self.0.keep_house(Self::take_snapshot).await) }
    }

    async fn install_snapshot(&mut self, _: &SnapshotMetaOf<Types>, snapshot: Snapshot) -> io::Result<()> {
        self.0.keep_house(move |core| install(core, &snapshot)).await
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<RaftSnapshot>> {
        let start = self.0.state.lock().snapshot.clone();
        let snapshot = match (&self.0.table, start.last) {
            (_, None) => return Ok(None),
            (Some(_), _) => self.0.keep_house(Core::read_snapshot).await?,
            (None, _) => Snapshot { start, rows: Vec::new() },
        };
        snapshot.into_raft().map(Some)
    }
}

pub struct SnapshotWriter {
    core: Arc<Core>,
    taken: Option<io::Result<Snapshot>>,
}

impl RaftSnapshotBuilder<Types> for SnapshotWriter {
    type SnapshotData = Snapshot;

    async fn build_snapshot(&mut self) -> io::Result<RaftSnapshot> {
        let snapshot = self.taken.take().ok_or_else(|| io::Error::other("a snapshot was built twice"))??;
        let save = move |core: &Core| {
            // One from the leader may have been installed meanwhile.
            if snapshot.start.last > core.state.lock().snapshot.last {
                if core.table.is_some() {
                    core.write_snapshot(&snapshot)?;
                }
                core.state.lock().snapshot = snapshot.start.clone();
            }
            snapshot.into_raft()
        };
        self.core.keep_house(save).await
    }
}
