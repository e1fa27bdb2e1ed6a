//! What a [`LossyDisk`](super::LossyDisk) knows to be durable, kept so that it outlives a killed process.
//!
//! Every tracked file has a number and a hard link under that number in the vault. The link tells tracked files from
//! foreign ones and keeps a removed file at hand until its removal has been synced.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::ok_if_gone;

const VAULT: &str = ".lossy-disk";
const JOURNAL: &str = "journal";

pub type FileId = u64;

/// Paths are relative to the root.
#[derive(Debug, Serialize, Deserialize)]
pub enum Event {
    FileSynced {
        id: FileId,
        size: u64,
    },
    /// Synced bytes that are about to be overwritten or cut off.
    Displaced {
        id: FileId,
        position: u64,
        bytes: Vec<u8>,
    },
    DirSynced {
        dir: PathBuf,
        files: BTreeMap<OsString, FileId>,
    },
    /// Removes `from` if there is no `to`. Durable at once.
    DirMoved {
        from: PathBuf,
        to: Option<PathBuf>,
    },
    /// Follows `DirMoved` once the real directory has moved too.
    Done,
}

#[derive(Debug, Default)]
struct SyncedFile {
    size: u64,
    displaced: Vec<(u64, Vec<u8>)>,
}

#[derive(Debug)]
pub struct Journal {
    root: PathBuf,
    file: File,
    files: HashMap<FileId, SyncedFile>,
    dirs: BTreeMap<PathBuf, BTreeMap<OsString, FileId>>,
    by_inode: HashMap<u64, FileId>,
    next_id: FileId,
}

impl Journal {
    /// Puts `root` back to what had been synced. Safe to repeat if it is interrupted.
    pub fn recover(root: &Path) -> io::Result<Journal> {
        let vault = root.join(VAULT);
        fs::create_dir_all(&vault)?;
        let file = File::options().append(true).create(true).open(vault.join(JOURNAL))?;
        let (files, dirs, by_inode) = Default::default();
        let mut journal = Journal { root: root.to_owned(), file, files, dirs, by_inode, next_id: 0 };
        journal.replay(&fs::read(vault.join(JOURNAL))?)?;
        for entry in fs::read_dir(&vault)? {
            let entry = entry?;
            if let Ok(id) = entry.file_name().to_string_lossy().parse::<FileId>() {
                journal.by_inode.insert(entry.metadata()?.ino(), id);
                journal.next_id = journal.next_id.max(id + 1);
            }
        }
        journal.unlink_tracked(root)?;
        journal.restore_synced()?;
        Ok(journal)
    }

    fn replay(&mut self, bytes: &[u8]) -> io::Result<()> {
        let mut rest = bytes;
        let mut unfinished = None;
        while let Ok((event, after)) = postcard::take_from_bytes::<Event>(rest) {
            unfinished =
                if let Event::DirMoved { from, to } = &event { Some((from.clone(), to.clone())) } else { None };
            self.apply(event);
            rest = after;
        }
        self.file.set_len((bytes.len() - rest.len()) as u64)?;
        unfinished.map_or(Ok(()), |(from, to)| self.finish_move(&from, to.as_deref()))
    }

    fn unlink_tracked(&self, dir: &Path) -> io::Result<()> {
        for entry in fs::read_dir(dir)? {
            let entry = entry?;
            let metadata = entry.metadata()?;
            if metadata.is_dir() && entry.file_name() != VAULT {
                self.unlink_tracked(&entry.path())?;
            } else if self.by_inode.contains_key(&metadata.ino()) {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(())
    }

    fn restore_synced(&mut self) -> io::Result<()> {
        for (dir, files) in &self.dirs {
            let dir = self.root.join(dir);
            // A directory that is missing was removed behind our back, as by an operator.
            for (name, id) in files.iter().filter(|_| dir.is_dir()) {
                let file = File::options().write(true).open(self.vault_path(*id))?;
                let synced = self.files.get(id);
                for (position, bytes) in synced.iter().flat_map(|synced| synced.displaced.iter().rev()) {
                    file.write_all_at(bytes, *position)?;
                }
                let size = synced.map_or(0, |synced| synced.size);
                if file.metadata()?.len() != size {
                    file.set_len(size)?;
                }
                ok_if_gone(fs::remove_file(dir.join(name)))?;
                fs::hard_link(self.vault_path(*id), dir.join(name))?;
            }
        }
        self.release(self.by_inode.values().copied().collect())
    }

    pub fn record(&mut self, event: Event) -> io::Result<()> {
        self.file.write_all(&postcard::to_stdvec(&event).map_err(io::Error::other)?)?;
        let unlisted = self.apply(event);
        self.release(unlisted)
    }

    /// Returns the files that lost a durable name.
    fn apply(&mut self, event: Event) -> HashSet<FileId> {
        let mut unlisted = HashSet::new();
        match event {
            Event::FileSynced { id, size } => {
                self.next_id = self.next_id.max(id + 1);
                self.files.insert(id, SyncedFile { size, displaced: Vec::new() });
            }
            Event::Displaced { id, position, bytes } => {
                self.files.entry(id).or_default().displaced.push((position, bytes));
            }
            Event::DirSynced { dir, files } => {
                let kept: HashSet<FileId> = files.values().copied().collect();
                let before = self.dirs.insert(dir, files).unwrap_or_default();
                unlisted.extend(before.into_values().filter(|id| !kept.contains(id)));
            }
            Event::DirMoved { from, to } => {
                for (dir, files) in std::mem::take(&mut self.dirs) {
                    match (dir.strip_prefix(&from), &to) {
                        (Ok(below), Some(to)) => drop(self.dirs.insert(to.join(below), files)),
                        (Ok(_), None) => unlisted.extend(files.into_values()),
                        (Err(_), _) => drop(self.dirs.insert(dir, files)),
                    }
                }
            }
            Event::Done => {}
        }
        unlisted
    }

    /// Frees the space of those `candidates` that have no name left, durable or not.
    fn release(&mut self, mut candidates: HashSet<FileId>) -> io::Result<()> {
        if !candidates.is_empty() {
            self.dirs.values().flat_map(BTreeMap::values).for_each(|id| _ = candidates.remove(id));
        }
        for id in candidates {
            let metadata = fs::metadata(self.vault_path(id))?;
            if metadata.nlink() == 1 {
                fs::remove_file(self.vault_path(id))?;
                self.by_inode.remove(&metadata.ino());
                self.files.remove(&id);
            }
        }
        Ok(())
    }

    /// Starts tracking the file at `path`, whose first `synced_size` bytes are durable and whose name is not.
    pub fn track(&mut self, path: &Path, synced_size: u64) -> io::Result<FileId> {
        let id = self.next_id;
        self.record(Event::FileSynced { id, size: synced_size })?;
        fs::hard_link(path, self.vault_path(id))?;
        self.by_inode.insert(fs::metadata(path)?.ino(), id);
        Ok(id)
    }

    /// The number of the file at `path`. One that was not made through this disk counts as wholly durable so far.
    pub fn adopt(&mut self, path: &Path) -> io::Result<FileId> {
        let metadata = fs::metadata(path)?;
        if let Some(id) = self.by_inode.get(&metadata.ino()) {
            return Ok(*id);
        }
        let mut dir = self.relative(path)?;
        let name = dir.file_name().unwrap_or_default().to_owned();
        dir.pop();
        let mut files = self.dirs.get(&dir).cloned().unwrap_or_default();
        let id = self.track(path, metadata.len())?;
        files.insert(name, id);
        self.record(Event::DirSynced { dir, files })?;
        Ok(id)
    }

    pub fn synced_size(&self, id: FileId) -> u64 {
        self.files.get(&id).map_or(0, |file| file.size)
    }

    pub fn sync_dir(&mut self, dir: &Path) -> io::Result<()> {
        let mut files = BTreeMap::new();
        for entry in fs::read_dir(dir)? {
            let entry = entry?;
            // Foreign files may vanish at any moment.
            if let Some(id) = entry.metadata().ok().and_then(|metadata| self.by_inode.get(&metadata.ino())) {
                files.insert(entry.file_name(), *id);
            }
        }
        // Nothing is tracked outside the root.
        self.relative(dir).map_or(Ok(()), |dir| self.record(Event::DirSynced { dir, files }))
    }

    pub fn move_dir(&mut self, from: &Path, to: Option<&Path>) -> io::Result<()> {
        let (from, to) = (self.relative(from)?, to.map(|to| self.relative(to)).transpose()?);
        self.record(Event::DirMoved { from: from.clone(), to: to.clone() })?;
        self.finish_move(&from, to.as_deref())?;
        self.release(self.by_inode.values().copied().collect())
    }

    fn finish_move(&mut self, from: &Path, to: Option<&Path>) -> io::Result<()> {
        ok_if_gone(match to {
            Some(to) => fs::rename(self.root.join(from), self.root.join(to)),
            None => fs::remove_dir_all(self.root.join(from)),
        })?;
        self.record(Event::Done)
    }

    pub fn relative(&self, path: &Path) -> io::Result<PathBuf> {
        let outside = |_| io::Error::other(format!("it is outside the lossy disk at {}", self.root.display()));
        Ok(std::path::absolute(path)?.strip_prefix(&self.root).map_err(outside)?.to_owned())
    }

    fn vault_path(&self, id: FileId) -> PathBuf {
        self.root.join(VAULT).join(id.to_string())
    }
}
