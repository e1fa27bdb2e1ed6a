//! Making the active segment durable, away from whatever lock guards the log.

use std::io::{self, IoSlice};
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::index_file::IndexFile;
use crate::disk::parent_of;
use crate::error::{IoContext, Result};
use crate::{Disk, DiskFile};

/// The active segment's data file, shared between the log and its jobs.
#[derive(Debug)]
pub struct ActiveFile {
    disk: Arc<dyn Disk>,
    pub file: Arc<dyn DiskFile>,
    pub path: PathBuf,
    /// Counts finished writes; the first is the file's creation.
    writes: AtomicU64,
    synced_writes: AtomicU64,
    /// Linux reports a failed write-back to one of two concurrent syncs only, so they take turns.
    syncing: Mutex<()>,
    checkpoints_issued: AtomicU64,
    /// The number of the newest checkpoint saved, held while saving one.
    checkpoint_saved: Mutex<u64>,
    /// Why it is no longer known what the disk holds.
    failure: OnceLock<String>,
}

impl ActiveFile {
    /// Unless the file is `durable`, the first sync covers its name too.
    pub fn new(disk: Arc<dyn Disk>, file: Arc<dyn DiskFile>, path: PathBuf, durable: bool) -> Arc<ActiveFile> {
        Arc::new(ActiveFile {
            disk,
            file,
            path,
            writes: AtomicU64::new(1),
            synced_writes: AtomicU64::new(durable.into()),
            syncing: Mutex::new(()),
            checkpoints_issued: AtomicU64::new(0),
            checkpoint_saved: Mutex::new(0),
            failure: OnceLock::new(),
        })
    }

    pub fn ensure_sound(&self) -> Result<()> {
        let Some(failure) = self.failure.get() else { return Ok(()) };
        Err(io::Error::other(format!("the log has stopped after an earlier failure: {failure}")))
            .during("write", &self.path)
    }

    /// Passes `result` on. If it is a failure, the log takes no more writes.
    pub fn fatal<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|error| _ = self.failure.set(error.to_string()))
    }

    /// Writes `parts` at `end`, the end of the file, or nothing.
    pub fn append(&self, parts: &mut [IoSlice<'_>], end: u64) -> Result<()> {
        let written = self.file.write_all_at(parts, end).during("write", &self.path);
        if written.is_err() {
            // The write's own error says more. This one shows on the next call.
            _ = self.fatal(self.file.set_size(end).during("undo a failed write to", &self.path));
        }
        self.writes.fetch_add(1, SeqCst);
        written
    }

    /// Makes the checkpoint jobs handed out so far skip their index file, which is about to be out of date.
    pub fn cancel_checkpoints(&self) {
        *self.checkpoint_saved.lock() = self.checkpoints_issued.load(SeqCst);
    }

    fn sync_through(&self, writes: u64) -> Result<()> {
        if self.synced_writes.load(SeqCst) >= writes {
            return self.ensure_sound();
        }
        let _turn = self.syncing.lock();
        self.ensure_sound()?;
        let synced = self.synced_writes.load(SeqCst);
        if synced < writes {
            // Later writes ride along, which spares their jobs a sync.
            let covered = self.writes.load(SeqCst);
            self.fatal(self.file.sync().during("sync", &self.path))?;
            if synced == 0 {
                let dir = parent_of(&self.path);
                self.fatal(self.disk.sync_dir(dir).during("sync", dir))?;
            }
            self.synced_writes.store(covered, SeqCst);
        }
        Ok(())
    }
}

/// Blocking work that needs no access to the log. Jobs may overlap and run in any order.
#[derive(Debug)]
#[must_use = "nothing is synced until the job is run"]
pub struct SyncJob {
    active: Arc<ActiveFile>,
    writes: u64,
    checkpoint: Option<Box<(u64, PathBuf, IndexFile)>>,
}

impl SyncJob {
    pub(super) fn new(active: &Arc<ActiveFile>, index: Option<(PathBuf, IndexFile)>) -> SyncJob {
        let number = || active.checkpoints_issued.fetch_add(1, SeqCst) + 1;
        let checkpoint = index.map(|(path, index)| Box::new((number(), path, index)));
        SyncJob { active: active.clone(), writes: active.writes.load(SeqCst), checkpoint }
    }

    /// On success, all that was appended before the job was made is durable. After a failed sync nobody knows what the
    /// disk holds, so every later job and append fails too, until the log is opened again.
    pub fn run(self) -> Result<()> {
        self.active.sync_through(self.writes)?;
        if let Some(checkpoint) = self.checkpoint {
            let (number, path, index) = *checkpoint;
            let mut saved = self.active.checkpoint_saved.lock();
            if number > *saved {
                index.write(&*self.active.disk, &path)?;
                *saved = number;
            }
        }
        Ok(())
    }
}
