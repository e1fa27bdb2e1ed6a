//! A disk for tests that forgets whatever was not synced, and fails on demand.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::{Mutex, MutexGuard};

use super::journal::{Event, FileId, Journal};
use super::{Disk, DiskFile, RealDisk};

/// Real files under one root, with a journal of what has been synced in `.lossy-disk` beside them. Nothing is really
/// synced. Changes to directories themselves are durable at once. Clones share the disk and its switches.
#[derive(Clone, Debug)]
pub struct LossyDisk(Arc<Mutex<State>>);

#[derive(Debug)]
struct State {
    journal: Journal,
    writes_fail: bool,
    syncs_fail: bool,
    changes_left: Option<u64>,
    /// What failed syncs have dropped of each file, and nobody has written since.
    dropped: HashMap<FileId, Range<u64>>,
}

impl LossyDisk {
    /// Throws away what the previous user of `root` had not synced, as a power cut would, however that user ended.
    /// Files that never went through a lossy disk are left alone.
    pub fn open(root: &Path) -> io::Result<LossyDisk> {
        let journal = Journal::recover(&std::path::absolute(root)?)?;
        let state =
            State { journal, writes_fail: false, syncs_fail: false, changes_left: None, dropped: HashMap::new() };
        Ok(Self(Arc::new(Mutex::new(state))))
    }

    /// While on, a write stores half its bytes and fails, as on a full disk.
    pub fn fail_writes(&self, on: bool) {
        self.0.lock().writes_fail = on;
    }

    /// While on, syncs of files and directories fail. As on Linux, what such a sync was to save can still be read, but
    /// no later one saves it unless it is written again.
    pub fn fail_syncs(&self, on: bool) {
        self.0.lock().syncs_fail = on;
    }

    /// Lets `changes` more writes, syncs, renames and so on through, then fails them all: a crash at a chosen step.
    /// `None` lifts the limit.
    pub fn fail_after(&self, changes: Option<u64>) {
        self.0.lock().changes_left = changes;
    }

    fn begin_change(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.0.lock();
        if let Some(left) = &mut state.changes_left {
            *left = left.checked_sub(1).ok_or_else(|| io::Error::other("the lossy disk has stopped"))?;
        }
        Ok(state)
    }

    fn begin_sync(&self) -> io::Result<MutexGuard<'_, State>> {
        let state = self.begin_change()?;
        if state.syncs_fail { Err(failed_sync()) } else { Ok(state) }
    }
}

fn failed_sync() -> io::Error {
    io::Error::other("the lossy disk fails syncs")
}

impl Disk for LossyDisk {
    fn create(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>> {
        let mut state = self.begin_change()?;
        state.journal.relative(path)?;
        RealDisk.remove_file(path)?;
        let real = RealDisk.create(path)?;
        Ok(Arc::new(LossyFile { disk: self.clone(), id: state.journal.track(path, 0)?, real }))
    }

    fn open(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>> {
        let mut state = self.0.lock();
        let real = RealDisk.open(path)?;
        Ok(Arc::new(LossyFile { disk: self.clone(), id: state.journal.adopt(path)?, real }))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>> {
        RealDisk.list(dir)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.begin_change()?;
        if from.is_dir() { state.journal.move_dir(from, Some(to)) } else { fs::rename(from, to) }
    }

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.begin_change()?.journal.adopt(from)?;
        RealDisk.link(from, to)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        let _state = self.begin_change()?;
        RealDisk.remove_file(path)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.begin_sync()?.journal.sync_dir(dir)
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        let _state = self.begin_change()?;
        fs::create_dir_all(dir)
    }

    fn remove_dir_all(&self, dir: &Path) -> io::Result<()> {
        self.begin_change()?.journal.move_dir(dir, None)
    }
}

#[derive(Debug)]
struct LossyFile {
    disk: LossyDisk,
    id: FileId,
    real: Arc<dyn DiskFile>,
}

impl LossyFile {
    /// Saves the synced bytes between `position` and `end`, which come back if the power fails before the next sync.
    fn displace(&self, journal: &mut Journal, position: u64, end: u64) -> io::Result<()> {
        let end = end.min(journal.synced_size(self.id));
        if position >= end {
            return Ok(());
        }
        let bytes = self.real.read_vec_at(position, end.min(self.size()?).saturating_sub(position) as usize)?;
        journal.record(Event::Displaced { id: self.id, position, bytes })
    }
}

impl DiskFile for LossyFile {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.real.as_fd()
    }

    fn read_exact_at(&self, buffer: &mut [u8], position: u64) -> io::Result<()> {
        self.real.read_exact_at(buffer, position)
    }

    fn read_vec_at(&self, position: u64, len: usize) -> io::Result<Vec<u8>> {
        self.real.read_vec_at(position, len)
    }

    fn write_all_at(&self, parts: &mut [IoSlice<'_>], position: u64) -> io::Result<()> {
        let mut state = self.disk.begin_change()?;
        let len: usize = parts.iter().map(|part| part.len()).sum();
        self.displace(&mut state.journal, position, position + len as u64)?;
        if state.writes_fail {
            let half: Vec<u8> = parts.iter().flat_map(|part| part.iter().copied()).take(len / 2).collect();
            self.real.write_all_at(&mut [IoSlice::new(&half)], position)?;
            return Err(io::ErrorKind::StorageFull.into());
        }
        if let Some(dropped) = state.dropped.get_mut(&self.id).filter(|dropped| position <= dropped.start) {
            dropped.start = dropped.start.max(position + len as u64);
        }
        self.real.write_all_at(parts, position)
    }

    fn size(&self) -> io::Result<u64> {
        self.real.size()
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        let mut state = self.disk.begin_change()?;
        self.displace(&mut state.journal, size, u64::MAX)?;
        self.real.set_size(size)
    }

    fn modified(&self) -> io::Result<SystemTime> {
        self.real.modified()
    }

    fn sync(&self) -> io::Result<()> {
        let (mut state, id, size) = (self.disk.begin_change()?, self.id, self.size()?);
        let dropped = state.dropped.remove(&id).map(|old| old.start..old.end.min(size)).filter(|old| !old.is_empty());
        if state.syncs_fail {
            let start = dropped.map_or(state.journal.synced_size(id), |dropped| dropped.start);
            state.dropped.insert(id, start..size);
            return Err(failed_sync());
        }
        state.journal.record(Event::FileSynced { id, size })?;
        let Some(Range { start, end }) = dropped else { return Ok(()) };
        state.dropped.insert(id, start..end);
        state.journal.record(Event::Displaced { id, position: start, bytes: vec![0; (end - start) as usize] })
    }
}
