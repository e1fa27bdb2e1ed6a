//! Files that are replaced as a whole: versioned, checksummed, atomic and durable.

use std::io::{self, IoSlice};
use std::path::{Path, PathBuf};

use bytes::Bytes;

use crate::capsule::Format;
use crate::disk::{Disk, parent_of};
use crate::error::{IoContext, Result, StorageError};

const FORMAT: Format = Format { magic: *b"ANAF", version: 1 };
pub(crate) const TEMPORARY_SUFFIX: &str = ".tmp";

/// Replaces the file at `path`. A crash leaves the old payload or the new one, and perhaps `path` + `.tmp`, which the
/// next write takes over. Writes to one path must not overlap.
pub fn write(disk: &dyn Disk, path: &Path, payload: &[u8]) -> Result<()> {
    replace(disk, path, &FORMAT.wrap(path, payload)?)
}

/// The payload last written to `path`, or `None` if there is no such file.
pub fn read(disk: &dyn Disk, path: &Path) -> Result<Option<Bytes>> {
    read_as(&FORMAT, disk, path)
}

pub(crate) fn replace(disk: &dyn Disk, path: &Path, contents: &[u8]) -> Result<()> {
    stage(disk, path, contents)?.commit()
}

/// New contents that are durable, and have yet to take the place of the old.
pub(crate) struct Staged<'a> {
    disk: &'a dyn Disk,
    temporary: PathBuf,
    path: PathBuf,
}

/// The step that takes room. A failure has changed nothing.
pub(crate) fn stage<'a>(disk: &'a dyn Disk, path: &Path, contents: &[u8]) -> Result<Staged<'a>> {
    let mut temporary = path.as_os_str().to_owned();
    temporary.push(TEMPORARY_SUFFIX);
    let temporary = PathBuf::from(temporary);
    let file = disk.create(&temporary).during("create", &temporary)?;
    let written = file.write_all_at(&mut [IoSlice::new(contents)], 0).during("write", &temporary);
    written.and_then(|()| file.sync().during("sync", &temporary)).inspect_err(|_| _ = disk.remove_file(&temporary))?;
    Ok(Staged { disk, temporary, path: path.to_owned() })
}

impl Staged<'_> {
    /// After a failure the file may have either contents.
    pub fn commit(self) -> Result<()> {
        self.disk.rename(&self.temporary, &self.path).during("replace", &self.path)?;
        let dir = parent_of(&self.path);
        self.disk.sync_dir(dir).during("sync", dir)
    }
}

pub(crate) fn read_as(format: &Format, disk: &dyn Disk, path: &Path) -> Result<Option<Bytes>> {
    let file = match disk.open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        opened => opened.during("open", path)?,
    };
    let capsule = format.read(&*file, path)?;
    if capsule.size != file.size().during("read", path)? {
        return Err(StorageError::damaged(path, capsule.size, "the file is longer than its header says"));
    }
    Ok(Some(capsule.payload))
}
