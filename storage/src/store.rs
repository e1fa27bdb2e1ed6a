//! Applied state in sled. Only what a log can rebuild belongs here: sled's flush is not an fsync, and a store that
//! does not open is thrown away.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::EntryId;
use crate::error::{IoContext, Result, StorageError};

const FORMAT_KEY: &[u8] = b"format";
const FORMAT_VERSION: &[u8] = &1u32.to_be_bytes();
const CACHE_BYTES: u64 = 8 << 20;
/// Within a table's tree. It shares the tree with the rows so that one sled batch changes both.
const APPLIED_KEY: &[u8] = &[0];
const ROW_PREFIX: &[u8] = &[1];
const SLED_LOCK_ATTEMPTS: u32 = 3000;
const SLED_LOCK_PAUSE: Duration = Duration::from_millis(10);

#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    db: sled::Db,
    dir: PathBuf,
    _lock: File,
}

/// A sorted map, with the id of the last log entry applied to it.
#[derive(Clone)]
pub struct Table {
    tree: sled::Tree,
    store: Store,
}

impl Store {
    /// Opens the store in `dir`, or an empty one if what is there is unusable. Fails if it is open elsewhere.
    pub fn open(dir: &Path) -> Result<Store> {
        fs::create_dir_all(dir).during("create", dir)?;
        // A lock of our own, so that a store in use is never taken for a broken one and wiped.
        let lock = File::create(dir.join("lock")).during("lock", dir)?;
        let locked = lock.try_lock().map_err(|error| match error {
            fs::TryLockError::WouldBlock => io::Error::new(io::ErrorKind::WouldBlock, "the store is already in use"),
            fs::TryLockError::Error(error) => error,
        });
        locked.during("lock", dir)?;
        let path = dir.join("sled");
        let db = match open_current(&path) {
            Ok(db) => db,
            Err(cause) if is_sled_lock(&cause) => return Err(cause).during("lock", &path),
            Err(cause) => {
                tracing::warn!("the store in {} is unusable and will be rebuilt from the logs: {cause}", dir.display());
                fs::remove_dir_all(&path).or_else(|_| fs::remove_file(&path)).during("remove", &path)?;
                open_current(&path).during("open", &path)?
            }
        };
        Ok(Store(Arc::new(Shared { db, dir: dir.to_owned(), _lock: lock })))
    }

    /// The table called `name`, empty if it is new.
    pub fn table(&self, name: &str) -> Result<Table> {
        let tree = self.0.db.open_tree(tree_name(name)).during("open a table in", &self.0.dir)?;
        Ok(Table { tree, store: self.clone() })
    }

    /// Handles to the table must not be used afterwards.
    pub fn drop_table(&self, name: &str) -> Result<()> {
        self.0.db.drop_tree(tree_name(name)).map(drop).during("drop a table in", &self.0.dir)
    }

    /// Blocks until all changes would survive the process, though not a power cut.
    pub fn flush(&self) -> Result<()> {
        self.0.db.flush().map(drop).during("flush", &self.0.dir)
    }
}

fn tree_name(table: &str) -> String {
    format!("table/{table}")
}

fn open_current(path: &Path) -> io::Result<sled::Db> {
    let open = || -> io::Result<sled::Db> {
        let db = sled::Config::new().path(path).cache_capacity(CACHE_BYTES).open()?;
        match db.get(FORMAT_KEY)? {
            Some(version) if version == FORMAT_VERSION => {}
            None if db.tree_names().len() == 1 => drop(db.insert(FORMAT_KEY, FORMAT_VERSION)?),
            _ => return Err(io::Error::other("it has another format version")),
        }
        Ok(db)
    };
    let mut attempts = 0;
    loop {
        // sled asserts its way through recovery, so damage can show as a panic.
        match std::panic::catch_unwind(open).unwrap_or_else(|_| Err(io::Error::other("sled panicked reading it"))) {
            // sled's own threads hold its lock for a moment after the last handle is dropped.
            Err(error) if is_sled_lock(&error) && attempts < SLED_LOCK_ATTEMPTS => attempts += 1,
            result => return result,
        }
        std::thread::sleep(SLED_LOCK_PAUSE);
    }
}

fn is_sled_lock(error: &io::Error) -> bool {
    error.to_string().contains("could not acquire lock")
}

impl Table {
    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(self.tree.get(row_key(key)).during("read", self.dir())?.map(|value| Bytes::copy_from_slice(&value)))
    }

    /// The rows whose keys start with `prefix`, in key order. Not a snapshot: it may see part of a concurrent change.
    pub fn scan(&self, prefix: &[u8]) -> Result<Vec<(Bytes, Bytes)>> {
        let rows = self.tree.scan_prefix(row_key(prefix)).map(|row| {
            let (key, value) = row.during("read", self.dir())?;
            Ok((Bytes::copy_from_slice(&key[ROW_PREFIX.len()..]), Bytes::copy_from_slice(&value)))
        });
        rows.collect()
    }

    pub fn applied(&self) -> Result<Option<EntryId>> {
        let Some(mark) = self.tree.get(APPLIED_KEY).during("read", self.dir())? else { return Ok(None) };
        postcard::from_bytes(&mark).map_err(|_| StorageError::damaged(self.dir(), 0, "an applied mark is malformed"))
    }

    /// Sets or, for `None`, removes rows, and moves the applied mark to `id`: all or nothing.
    pub fn apply(&self, changes: &[(Bytes, Option<Bytes>)], id: EntryId) -> Result<()> {
        let mut batch = sled::Batch::default();
        for (key, value) in changes {
            match value {
                Some(value) => batch.insert(row_key(key), &value[..]),
                None => batch.remove(row_key(key)),
            }
        }
        self.commit(batch, Some(id))
    }

    /// Makes `rows` the whole table and `id` its applied mark: all or nothing.
    pub fn replace(&self, rows: &[(Bytes, Bytes)], id: Option<EntryId>) -> Result<()> {
        let mut batch = sled::Batch::default();
        for key in self.tree.scan_prefix(ROW_PREFIX).keys() {
            batch.remove(key.during("read", self.dir())?);
        }
        for (key, value) in rows {
            batch.insert(row_key(key), &value[..]);
        }
        self.commit(batch, id)
    }

    fn commit(&self, mut batch: sled::Batch, id: Option<EntryId>) -> Result<()> {
        batch.insert(APPLIED_KEY, postcard::to_stdvec(&id).expect("an entry id serialises"));
        self.tree.apply_batch(batch).during("write", self.dir())
    }

    fn dir(&self) -> &Path {
        &self.store.0.dir
    }
}

fn row_key(key: &[u8]) -> Vec<u8> {
    [ROW_PREFIX, key].concat()
}
