//! Making the active segment durable, away from whatever lock guards the log.

use std::io::{self, IoSlice};
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rustix::fs::{Advice, fadvise};

use super::index_file::IndexFile;
use super::segment::Segment;
use super::walker::SCAN_BYTES;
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
    size: AtomicU64,
    /// The bytes known to be durable. Linux reports a failed write-back to one of two concurrent syncs only, so they
    /// take turns by this lock.
    synced_size: Mutex<u64>,
    checkpoints_issued: AtomicU64,
    /// The number of the newest checkpoint saved, held while saving one.
    checkpoint_saved: Mutex<u64>,
    /// Why it is no longer known what the disk holds.
    failure: OnceLock<String>,
}

impl ActiveFile {
    /// Unless the file is `durable`, the first sync covers its name too.
    pub fn new(disk: Arc<dyn Disk>, file: Arc<dyn DiskFile>, segment: &Segment, durable: bool) -> Arc<ActiveFile> {
        Arc::new(ActiveFile {
            disk,
            file,
            path: segment.path.clone(),
            writes: AtomicU64::new(1),
            synced_writes: AtomicU64::new(durable.into()),
            size: AtomicU64::new(segment.end.position),
            synced_size: Mutex::new(if durable { segment.end.position } else { 0 }),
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
        let size = end + parts.iter().map(|part| part.len() as u64).sum::<u64>();
        let written = self.file.write_all_at(parts, end).during("write", &self.path);
        if written.is_ok() {
            self.size.store(size, SeqCst);
        } else {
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
        let mut synced_size = self.synced_size.lock();
        self.ensure_sound()?;
        let synced = self.synced_writes.load(SeqCst);
        if synced < writes {
            // Later writes ride along, which spares their jobs a sync.
            let (covered, size) = (self.writes.load(SeqCst), self.size.load(SeqCst));
            self.fatal(sync_from(&*self.file, *synced_size).during("sync", &self.path))?;
            *synced_size = size;
            if synced == 0 {
                let dir = parent_of(&self.path);
                self.fatal(self.disk.sync_dir(dir).during("sync", dir))?;
            }
            self.synced_writes.store(covered, SeqCst);
        }
        Ok(())
    }
}

/// Syncs a file whose first `synced` bytes are durable already.
///
/// After a failure Linux keeps the lost pages in its cache, as clean ones. The log would open with them, in this process
/// or the next, and a later sync would succeed without writing them. So they are written again, or failing that dropped.
pub fn sync_from(file: &dyn DiskFile, synced: u64) -> io::Result<()> {
    let write_again = || {
        let size = file.size()?;
        (synced..size).step_by(SCAN_BYTES).try_for_each(|position| {
            let bytes = file.read_vec_at(position, (size - position).min(SCAN_BYTES as u64) as usize)?;
            file.write_all_at(&mut [IoSlice::new(&bytes)], position)
        })
    };
    file.sync().inspect_err(|_| {
        if write_again().is_err() {
            let _ = fadvise(file.as_fd(), 0, None, Advice::DontNeed);
        }
    })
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
