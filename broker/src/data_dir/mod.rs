//! The data directory: its lock, the node's identity, and where each log lives.

pub mod room;

use std::fs::{File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anabranch_storage::disk::{Disk, LossyDisk, RealDisk};
use anabranch_storage::{Store, small_file};
use anyhow::{Context, bail};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use self::room::Room;
use crate::cluster::catalog::{LogId, NodeId};
use crate::codec::{decode, encode};

const IDENTITY_FILE: &str = "identity";
const DRAFTS_DIR: &str = "drafts";

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Identity {
    pub cluster: Uuid,
    pub node: NodeId,
}

pub struct DataDir {
    pub root: PathBuf,
    pub disk: Arc<dyn Disk>,
    pub store: Store,
    pub room: Arc<Room>,
    _lock: File,
}

impl DataDir {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let root = std::path::absolute(path)?;
        let cannot_use = || format!("cannot use {} as the data directory", root.display());
        RealDisk.create_dir(&root).with_context(cannot_use)?;
        let lock = File::create(root.join("lock")).with_context(cannot_use)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "the data directory {} is locked by another broker; stop it, or choose another with --data-dir",
                    root.display()
                )
            }
            Err(TryLockError::Error(error)) => return Err(error).with_context(cannot_use),
        }
        let lossy = crate::hooks::is_on("lossy-disk").then(|| LossyDisk::open(&root)).transpose()?;
        let disk: Arc<dyn Disk> = match &lossy {
            Some(lossy) => {
                tracing::warn!("test hook lossy-disk is on");
                Arc::new(lossy.clone())
            }
            None => Arc::new(RealDisk),
        };
        let room = Arc::new(Room::new(&root, lossy.filter(|_| crate::hooks::is_on("disk-faults"))));
        disk.create_dir(&root.join("logs")).with_context(cannot_use)?;
        if root.join(DRAFTS_DIR).exists() {
            disk.remove_dir_all(&root.join(DRAFTS_DIR)).with_context(cannot_use)?;
        }
        let store = Store::open(&root.join("state")).with_context(cannot_use)?;
        Ok(Self { root, disk, store, room, _lock: lock })
    }

    /// Whether records are refused for lack of room.
    pub fn is_full(&self) -> bool {
        self.room.is_full()
    }

    /// `None` if the file system does not say.
    pub fn free_bytes(&self) -> Option<u64> {
        self.room.free_bytes()
    }

    pub fn identity(&self) -> io::Result<Option<Identity>> {
        small_file::read(&*self.disk, &self.root.join(IDENTITY_FILE))?.map(|file| decode(&file)).transpose()
    }

    pub fn save_identity(&self, identity: Identity) -> io::Result<()> {
        Ok(small_file::write(&*self.disk, &self.root.join(IDENTITY_FILE), &encode(&identity))?)
    }

    pub fn log_dir(&self, log: LogId) -> PathBuf {
        self.root.join("logs").join(log.to_string())
    }

    /// Where the log of a clone is put together, so that it is whole once it is among the others.
    pub fn draft_dir(&self, log: LogId) -> PathBuf {
        self.root.join(DRAFTS_DIR).join(log.to_string())
    }

    pub fn adopt_draft(&self, log: LogId) -> io::Result<()> {
        self.disk.rename(&self.draft_dir(log), &self.log_dir(log))?;
        self.disk.sync_dir(&self.root.join("logs"))
    }

    /// The logs that have a directory. Anything else among them is not ours, and is left alone.
    pub fn logs(&self) -> io::Result<Vec<LogId>> {
        let names = std::fs::read_dir(self.root.join("logs"))?.map(|entry| Ok(entry?.file_name()));
        Ok(names.collect::<io::Result<Vec<_>>>()?.iter().filter_map(|name| LogId::parse(name.to_str()?)).collect())
    }

    pub fn delete_log(&self, log: LogId) -> io::Result<()> {
        if log.is_table() {
            self.store.drop_table(&log.to_string())?;
        }
        self.disk.remove_dir_all(&self.log_dir(log))
    }

    /// Moves a log's files out of the way, for an operator to look at or delete.
    pub fn set_aside(&self, log: LogId) -> io::Result<PathBuf> {
        let damaged = self.root.join("damaged");
        let kept = damaged.join(format!("{log}.{}", crate::clock::now_ms()));
        self.disk.create_dir(&damaged)?;
        self.disk.rename(&self.log_dir(log), &kept)?;
        self.disk.sync_dir(&self.root.join("logs"))?;
        Ok(kept)
    }
}
