//! One replica's files and the state that follows from them, shared by its Raft group and its readers.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use anabranch_storage::disk::Disk;
use anabranch_storage::{Checkpoint, Entry, EntryId, Log, Offset, StorageError, Table, Veil, small_file};
use openraft::storage::IOFlushed;
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, oneshot};

use super::command::{Note, Outcome, TableChanges};
use super::copying::Copy;
use super::head::Head;
use super::members::Members;
use super::raft::{Snapshot, Types, Vote};
use super::veiled::Blanks;
use crate::cluster::catalog::{LogId, NodeId};
use crate::codec::{decode, encode};
use crate::data_dir::room::Room;

const VOTE_FILE: &str = "vote";
const SNAPSHOT_FILE: &str = "snapshot";
const REPLAY_BYTES: usize = 1024 * 1024;
const ROLL_RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// Told of each change to a table, or with `None` that all of it was replaced.
pub type TableObserver = Box<dyn Fn(&Table, Option<&TableChanges>) -> io::Result<()> + Send + Sync>;

/// What it takes to open a replica.
pub struct Blueprint {
    pub id: LogId,
    pub disk: Arc<dyn Disk>,
    pub dir: PathBuf,
    pub table: Option<Table>,
    pub observer: Option<TableObserver>,
    /// The members to name in the first entry, if the log is empty. With none it waits for a leader's entries.
    pub founders: Vec<NodeId>,
    /// If the log is empty: whether this node may once have had entries of it.
    pub may_have_lost: bool,
    /// What a clone hides of the records that it began with.
    pub veils: Vec<Veil>,
    /// Woken when leadership or the log start changes.
    pub news: Arc<Notify>,
    pub room: Arc<Room>,
    /// Held for as long as the log has its file open.
    pub descriptor: Arc<()>,
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
struct VoteFile {
    term: u64,
    node: NodeId,
    rebuilding: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Watermarks {
    pub start: Offset,
    /// No transaction is open below this.
    pub stable: Offset,
    pub end: Offset,
}

/// An entry that is in the log and not yet applied.
pub struct Unapplied {
    pub entry: Entry,
    pub watermarks: Watermarks,
    pub reply: Option<(oneshot::Sender<Outcome>, Outcome)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Failure {
    /// The files hold wrong bytes; a copy from a peer would do.
    Damaged,
    /// It is opened again, from what the disk holds.
    Io,
}

impl Failure {
    pub fn of(error: &io::Error) -> Self {
        let cause = error.get_ref().and_then(|cause| cause.downcast_ref::<StorageError>());
        if matches!(cause, Some(StorageError::Damaged { .. })) { Self::Damaged } else { Self::Io }
    }
}

pub struct State {
    pub log: Log,
    pub head: Head,
    pub unapplied: VecDeque<Unapplied>,
    pub applied: Option<EntryId>,
    pub watermarks: Watermarks,
    pub vote: Vote,
    pub voted_at: Instant,
    /// The terms begun since this replica last saw a leader commit an entry of its own.
    pub barren_terms: u32,
    /// It may have lost entries that it acknowledged, so its vote cannot vouch for a candidate's log.
    pub rebuilding: bool,
    pub failure: Option<Failure>,
    /// Why the leader cannot write its next entry. It serves reads meanwhile.
    pub stall: Option<String>,
    /// The active segment grows past its size until then, since the last roll found no room or no descriptor.
    pub rolls_after: Option<Instant>,
    /// The log start that the leader claims. A follower without room for entries learns of it in no other way.
    pub leaders_start: Offset,
    /// The serials of the open transactions that have written during this node's leadership.
    pub serials: BTreeMap<i64, u64>,
    pub blanks: Blanks,
    /// The start of the newest snapshot.
    pub snapshot: Checkpoint,
    /// Compaction wants the entries of the segments before this offset given up.
    pub retire_before: Offset,
    /// From the start of a copy of the leader's records until its snapshot is installed.
    pub copy: Option<Copy>,
    pub synced_writes: bool,
    pub segment_bytes: u64,
    /// The newest append not yet reported as stored, whether a sync must come first, and whether a thread is at it.
    pub unsynced: Option<IOFlushed<Types>>,
    pub must_sync: bool,
    pub syncing: bool,
    /// A checkpoint has been asked for and has not begun.
    pub checkpointing: bool,
    /// Woken, once each, when more is applied or leadership ends.
    pub waiters: Vec<Weak<Notify>>,
}

impl State {
    pub fn wake_waiters(&mut self) {
        self.waiters.drain(..).filter_map(|waiter| waiter.upgrade()).for_each(|waiter| waiter.notify_one());
    }

    /// Tells those who wait for a commit that its fate is unknown.
    pub fn abandon_replies(&mut self) {
        self.unapplied.iter_mut().for_each(|unapplied| unapplied.reply = None);
        self.wake_waiters();
    }

    /// The watermarks as far as they are known to be committed. After a restart that may be not at all.
    pub fn committed(&self) -> Watermarks {
        if self.applied == self.head.last { self.head.watermarks() } else { self.watermarks }
    }

    /// The records before this may be deleted. No replica leads before it has applied the entry that says so.
    pub fn unwanted_before(&self) -> Offset {
        self.watermarks.start.max(self.leaders_start)
    }

    pub fn reset(&mut self, start: &Checkpoint, copy: Copy) -> io::Result<()> {
        self.head = Head::restore(start)?;
        self.unapplied.clear();
        Ok(self.log.reset_with(start.clone(), copy.segments, copy.progress)?)
    }
}

pub struct Core {
    pub id: LogId,
    pub me: NodeId,
    pub room: Arc<Room>,
    pub state: Mutex<State>,
    pub table: Option<Table>,
    pub news: Arc<Notify>,
    /// Held over work on the files that must not overlap: rolls, checkpoints, truncation, purges and small files.
    pub housekeeping: Mutex<()>,
    /// Held by whoever writes segments beside the log: a pass of compaction, or a copy from the leader.
    pub rewriting: Arc<tokio::sync::Mutex<()>>,
    /// Has a clone for each follower that is copying from here.
    pub copiers: Arc<()>,
    pub is_closed: AtomicBool,
    /// Read-locked over any change to the files or the table, which belong to the next replica once it is set.
    pub is_shut: RwLock<bool>,
    observer: Option<TableObserver>,
    disk: Arc<dyn Disk>,
    dir: PathBuf,
    _descriptor: Arc<()>,
}

pub fn replay(log: &Log, from: &Checkpoint) -> io::Result<Head> {
    let mut head = Head::restore(from)?;
    while head.last != log.last() {
        let entries = log.entries(head.last.map_or(0, |last| last.index + 1)..u64::MAX, REPLAY_BYTES)?;
        if entries.is_empty() {
            return Err(io::Error::other("a checkpoint does not match its log"));
        }
        entries.iter().try_for_each(|entry| head.apply(entry))?;
    }
    Ok(head)
}

impl Core {
    /// Blocks on the disk.
    pub fn open(blueprint: Blueprint, me: NodeId) -> io::Result<Self> {
        let Blueprint { id, disk, dir, table, observer, founders, may_have_lost, veils, news, room, descriptor } =
            blueprint;
        let mut recovered = Log::open(disk.clone(), &dir)?;
        recovered.log.set_veils(veils);
        let head = replay(&recovered.log, &recovered.checkpoint)?;
        let saved: Option<VoteFile> =
            small_file::read(&*disk, &dir.join(VOTE_FILE))?.map(|file| decode(&file)).transpose()?;
        let rebuilding = saved.map_or(may_have_lost, |saved| saved.rebuilding);
        let (saved, snapshot) = (saved.unwrap_or_default(), recovered.log.start().clone());
        let term = saved.term.max(head.last.map_or(0, |last| last.term));
        let state = State {
            applied: recovered.committed.and_then(|index| head.id_at(index)).max(snapshot.last),
            log: recovered.log,
            head,
            unapplied: VecDeque::new(),
            watermarks: Watermarks::default(),
            vote: Vote { term, node: saved.node, won: false },
            voted_at: Instant::now(),
            barren_terms: 0,
            rebuilding,
            failure: None,
            stall: None,
            rolls_after: None,
            leaders_start: 0,
            serials: BTreeMap::new(),
            blanks: Blanks::default(),
            snapshot,
            retire_before: 0,
            copy: None,
            synced_writes: true,
            segment_bytes: u64::MAX,
            unsynced: None,
            must_sync: false,
            syncing: false,
            checkpointing: false,
            waiters: Vec::new(),
        };
        let core = Self {
            id,
            me,
            room,
            state: Mutex::new(state),
            table,
            news,
            housekeeping: Mutex::new(()),
            rewriting: Arc::default(),
            copiers: Arc::default(),
            is_closed: AtomicBool::new(false),
            is_shut: RwLock::new(false),
            observer,
            disk,
            dir,
            _descriptor: descriptor,
        };
        core.recover_table()?;
        core.found(&founders)?;
        // Or the next crash would cost the same long scan again. The log works without, so a full disk may refuse it.
        if core.state.lock().log.bytes_since_checkpoint() >= super::upkeep::CHECKPOINT_BYTES {
            let _ = core.checkpoint();
        }
        Ok(core)
    }

    fn found(&self, founders: &[NodeId]) -> io::Result<()> {
        let mut state = self.state.lock();
        if state.head.last.is_none() && !founders.is_empty() {
            let note = encode(&Note::Members(Members::of(founders)));
            let entry = Entry { id: EntryId { term: 0, index: 0 }, note, batches: Vec::new() };
            state.head.apply(&entry)?;
            state.log.append(&[entry])?;
        }
        Ok(())
    }

    /// Brings sled's copy, which is never synced, in line with the snapshot and the log.
    fn recover_table(&self) -> io::Result<()> {
        let Some(table) = &self.table else { return Ok(()) };
        let snapshot = self.read_snapshot()?;
        let mut state = self.state.lock();
        let last = snapshot.start.last;
        if last < state.log.start().last {
            let (path, cause) = (self.dir.join(SNAPSHOT_FILE), "it is missing or older than the log's start".into());
            return Err(StorageError::Damaged { path, position: 0, cause }.into());
        }
        if last.is_some_and(|last| state.head.id_at(last.index) != Some(last)) {
            state.reset(&snapshot.start, Copy::default())?;
        }
        let usable = table.applied()?.filter(|id| Some(*id) >= last && state.head.id_at(id.index) == Some(*id));
        if usable.is_none() {
            table.replace(&snapshot.rows, last)?;
        }
        (state.applied, state.snapshot) = (usable.or(last), snapshot.start);
        drop(state);
        self.tell_observer(None)
    }

    pub fn tell_observer(&self, changes: Option<&TableChanges>) -> io::Result<()> {
        match (&self.observer, &self.table) {
            (Some(observer), Some(table)) => observer(table, changes),
            _ => Ok(()),
        }
    }

    pub fn read_snapshot(&self) -> io::Result<Snapshot> {
        match small_file::read(&*self.disk, &self.dir.join(SNAPSHOT_FILE))? {
            Some(file) => decode(&file),
            None => Ok(Snapshot { start: Checkpoint::default(), rows: Vec::new() }),
        }
    }

    pub fn write_snapshot(&self, snapshot: &Snapshot) -> io::Result<()> {
        Ok(small_file::write(&*self.disk, &self.dir.join(SNAPSHOT_FILE), &encode(snapshot))?)
    }

    pub fn write_vote(&self, vote: Vote, rebuilding: bool) -> io::Result<()> {
        let file = encode(&VoteFile { term: vote.term, node: vote.node, rebuilding });
        Ok(small_file::write(&*self.disk, &self.dir.join(VOTE_FILE), &file)?)
    }

    /// Gives a log that is made whole in `dir` its first vote, for no one, by which it is known not to have been wiped.
    pub fn write_first_vote(&self, dir: &Path, term: u64) -> io::Result<()> {
        let file = encode(&VoteFile { term, node: -1, rebuilding: false });
        Ok(small_file::write(&*self.disk, &dir.join(VOTE_FILE), &file)?)
    }

    pub fn set_rebuilding(&self, rebuilding: bool) -> io::Result<()> {
        self.sync()?;
        let vote = self.state.lock().vote;
        self.write_vote(vote, rebuilding)?;
        self.state.lock().rebuilding = rebuilding;
        Ok(())
    }

    pub fn sync(&self) -> io::Result<()> {
        let job = self.state.lock().log.sync_job();
        Ok(job.run()?)
    }

    /// Saves the head beside the index, so that a restart reads only what comes after.
    pub fn checkpoint(&self) -> io::Result<()> {
        let mut state = self.state.lock();
        state.checkpointing = false;
        if state.log.bytes_since_checkpoint() == 0 || state.failure.is_some() {
            return Ok(());
        }
        let (head, committed) = (encode(&state.head), state.applied.map(|id| id.index));
        let job = state.log.checkpoint_job(head, committed);
        drop(state);
        self.or_later(job.run()).map(drop)
    }

    pub fn roll(&self) -> io::Result<()> {
        // Most of the wait happens here, where readers are not locked out.
        self.sync()?;
        let mut state = self.state.lock();
        let head = encode(&state.head);
        let rolled = state.log.roll(head);
        state.rolls_after = rolled.is_err().then(|| Instant::now() + ROLL_RETRY_INTERVAL);
        drop(state);
        self.or_later(rolled).map(drop)
    }

    pub fn purge(&self, through_index: u64) -> io::Result<()> {
        let mut state = self.state.lock();
        let purged = state.log.purge(through_index);
        let start = state.log.start().last.map_or(0, |last| last.index);
        state.head.forget_before(start);
        drop(state);
        self.or_later(purged).map(drop)
    }

    /// Runs `work` on a thread that may block, alone among this replica's housekeeping. An error fails the replica.
    pub async fn keep_house<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let core = self.clone();
        let done = tokio::task::spawn_blocking(move || {
            let (_alone, _open) = (core.housekeeping.lock(), core.while_open()?);
            work(&core).inspect_err(|error| core.fail(error))
        });
        done.await.map_err(io::Error::other)?
    }

    pub fn while_open(&self) -> io::Result<RwLockReadGuard<'_, bool>> {
        Some(self.is_shut.read()).filter(|is_shut| !**is_shut).ok_or_else(|| io::Error::other("the log is closed"))
    }

    /// The damage that took the replica offline, if that is what did.
    pub fn damage(&self) -> Option<io::Error> {
        let (path, cause) = (self.dir.clone(), "an entry cannot be read; see the error before this one".into());
        (self.state.lock().failure == Some(Failure::Damaged))
            .then(|| StorageError::Damaged { path, position: 0, cause }.into())
    }

    pub fn fail(&self, error: &io::Error) {
        self.fail_in(&mut self.state.lock(), error);
    }

    pub fn fail_in(&self, state: &mut State, error: &io::Error) {
        let is_given_up = self.room.is_shortage(error) && self.is_closed.load(Ordering::Relaxed);
        if state.failure.is_none() && !is_given_up {
            tracing::error!("log {} is offline on this node: {error}", self.id);
        }
        if state.failure.is_none() {
            state.failure = Some(Failure::of(error));
            state.abandon_replies();
            self.news.notify_one();
        }
    }
}
