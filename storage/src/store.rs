//! Applied state in sled. Only what a log can rebuild belongs here: sled's flush is not an fsync, and a store that
//! does not open is thrown away.
//!
//! sled does not get over a failed write, as on a full disk. The store then gives it up, and keeps its tables in memory.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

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
    /// `None` once it has been given up.
    db: Mutex<Option<sled::Db>>,
    in_memory: Mutex<BTreeMap<String, Arc<Memory>>>,
    dir: PathBuf,
    _lock: File,
}

type Memory = RwLock<BTreeMap<Vec<u8>, Bytes>>;

#[derive(Clone)]
enum Tree {
    Sled(sled::Tree),
    Memory(Arc<Memory>),
}

/// A sorted map, with the id of the last log entry applied to it. After an I/O error it must be asked for again, and is
/// then empty.
#[derive(Clone)]
pub struct Table {
    tree: Tree,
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
            Ok(db) => Ok(db),
            Err(cause) if is_sled_lock(&cause) => return Err(cause).during("lock", &path),
            Err(cause) => {
                tracing::warn!("the store in {} is unusable and will be rebuilt from the logs: {cause}", dir.display());
                fs::remove_dir_all(&path).or_else(|_| fs::remove_file(&path)).during("remove", &path)?;
                open_current(&path)
            }
        };
        let db = Mutex::new(db.inspect_err(|cause| discard(dir, cause)).ok());
        Ok(Store(Arc::new(Shared { db, in_memory: Mutex::default(), dir: dir.to_owned(), _lock: lock })))
    }

    /// The table called `name`, empty if it is new.
    pub fn table(&self, name: &str) -> Result<Table> {
        let in_memory = || Tree::Memory(self.0.in_memory.lock().entry(name.to_owned()).or_default().clone());
        let tree = self.with_sled(|db| db.open_tree(tree_name(name))).map_or_else(in_memory, Tree::Sled);
        Ok(Table { tree, store: self.clone() })
    }

    /// Handles to the table must not be used afterwards.
    pub fn drop_table(&self, name: &str) -> Result<()> {
        self.with_sled(|db| db.drop_tree(tree_name(name)));
        self.0.in_memory.lock().remove(name);
        Ok(())
    }

    /// Blocks until all changes would survive the process, though not a power cut, or else leaves nothing on disk.
    pub fn flush(&self) -> Result<()> {
        self.with_sled(|db| db.flush());
        Ok(())
    }

    /// `None` if sled has been given up, now or before.
    fn with_sled<T>(&self, work: impl FnOnce(&sled::Db) -> sled::Result<T>) -> Option<T> {
        let db = self.0.db.lock().clone()?;
        work(&db).inspect_err(|cause| self.give_up(cause)).ok()
    }

    fn give_up(&self, cause: &sled::Error) {
        let db = self.0.db.lock().take();
        if db.is_some() {
            discard(&self.0.dir, cause);
        }
        // After a failed write of a large page, whatever waits for a flush waits for ever, and so does dropping it.
        std::mem::forget(db);
    }
}

fn discard(dir: &Path, cause: &dyn Display) {
    tracing::warn!("the store in {} has failed, and is kept in memory until the next start: {cause}", dir.display());
    // If this fails too, the next start finds what a crash would have left.
    let _ = fs::remove_dir_all(dir.join("sled"));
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
        self.read(&row_key(key))
    }

    /// The rows whose keys start with `prefix`, in key order. Not a snapshot: it may see part of a concurrent change.
    pub fn scan(&self, prefix: &[u8]) -> Result<Vec<(Bytes, Bytes)>> {
        let prefix = row_key(prefix);
        let key_of = |key: &[u8]| Bytes::copy_from_slice(&key[ROW_PREFIX.len()..]);
        match &self.tree {
            Tree::Sled(tree) => {
                let copied = |(key, value): (sled::IVec, sled::IVec)| (key_of(&key), Bytes::copy_from_slice(&value));
                self.checked("read", || tree.scan_prefix(prefix).map(|row| row.map(copied)).collect())
            }
            Tree::Memory(rows) => {
                let rows = rows.read();
                let found = rows.range(prefix.clone()..).take_while(|(key, _)| key.starts_with(&prefix));
                Ok(found.map(|(key, value)| (key_of(key), value.clone())).collect())
            }
        }
    }

    pub fn applied(&self) -> Result<Option<EntryId>> {
        let Some(mark) = self.read(APPLIED_KEY)? else { return Ok(None) };
        let malformed = |_| StorageError::damaged(&self.store.0.dir, 0, "an applied mark is malformed");
        postcard::from_bytes(&mark).map_err(malformed)
    }

    /// Sets or, for `None`, removes rows, and moves the applied mark to `id`: all or nothing.
    pub fn apply(&self, changes: &[(Bytes, Option<Bytes>)], id: EntryId) -> Result<()> {
        self.commit(changes.iter().map(|(key, value)| (row_key(key), value.as_deref())), Some(id))
    }

    /// Makes `rows` the whole table and `id` its applied mark: all or nothing.
    pub fn replace(&self, rows: &[(Bytes, Bytes)], id: Option<EntryId>) -> Result<()> {
        let removals = self.scan(&[])?.into_iter().map(|(key, _)| (row_key(&key), None));
        self.commit(removals.chain(rows.iter().map(|(key, value)| (row_key(key), Some(&value[..])))), id)
    }

    fn read(&self, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(match &self.tree {
            Tree::Sled(tree) => self.checked("read", || tree.get(key))?.map(|value| Bytes::copy_from_slice(&value)),
            Tree::Memory(rows) => rows.read().get(key).cloned(),
        })
    }

    fn commit<'a>(
        &self,
        changes: impl Iterator<Item = (Vec<u8>, Option<&'a [u8]>)>,
        id: Option<EntryId>,
    ) -> Result<()> {
        let mark = postcard::to_stdvec(&id).expect("an entry id serialises");
        match &self.tree {
            Tree::Sled(tree) => {
                let mut batch = sled::Batch::default();
                for (key, value) in changes {
                    match value {
                        Some(value) => batch.insert(key, value),
                        None => batch.remove(key),
                    }
                }
                batch.insert(APPLIED_KEY, mark);
                self.checked("write", || tree.apply_batch(batch))
            }
            Tree::Memory(rows) => {
                let mut rows = rows.write();
                for (key, value) in changes {
                    match value {
                        Some(value) => rows.insert(key, Bytes::copy_from_slice(value)),
                        None => rows.remove(&key),
                    };
                }
                rows.insert(APPLIED_KEY.to_vec(), mark.into());
                Ok(())
            }
        }
    }

    fn checked<T>(&self, action: &'static str, work: impl FnOnce() -> sled::Result<T>) -> Result<T> {
        if self.store.0.db.lock().is_none() {
            return Err(io::Error::other("it has failed, and its tables are being rebuilt"))
                .during(action, &self.store.0.dir);
        }
        work().inspect_err(|cause| self.store.give_up(cause)).during(action, &self.store.0.dir)
    }
}

fn row_key(key: &[u8]) -> Vec<u8> {
    [ROW_PREFIX, key].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_store_that_has_failed_goes_on_in_memory_and_starts_empty_next_time() {
        let (dir, id) = (tempfile::tempdir().unwrap(), EntryId { term: 2, index: 9 });
        let row = |key: &'static str, value: &'static str| (Bytes::from(key), Bytes::from(value));
        let store = Store::open(dir.path()).unwrap();
        let old = store.table("t").unwrap();
        old.replace(&[row("k", "v")], Some(id)).unwrap();
        store.flush().unwrap();
        store.give_up(&sled::Error::Io(io::ErrorKind::StorageFull.into()));
        assert!(old.apply(&[], id).is_err() && old.get(b"k").is_err());

        let new = store.table("t").unwrap();
        assert_eq!(new.applied().unwrap(), None);
        new.replace(&[row("a/1", "x"), row("a/2", "y"), row("b", "z")], None).unwrap();
        new.apply(&[("a/1".into(), None), ("a/3".into(), Some("w".into()))], id).unwrap();
        assert_eq!(new.scan(b"a/").unwrap(), [row("a/2", "y"), row("a/3", "w")]);
        assert_eq!((new.get(b"b").unwrap(), new.applied().unwrap()), (Some("z".into()), Some(id)));
        drop((old, new, store));
        assert_eq!(Store::open(dir.path()).unwrap().table("t").unwrap().applied().unwrap(), None);
    }
}
