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
    let mut temporary = path.as_os_str().to_owned();
    temporary.push(TEMPORARY_SUFFIX);
    let temporary = PathBuf::from(temporary);
    let file = disk.create(&temporary).during("create", &temporary)?;
    file.write_all_at(&mut [IoSlice::new(contents)], 0).during("write", &temporary)?;
    file.sync().during("sync", &temporary)?;
    disk.rename(&temporary, path).during("replace", path)?;
    let dir = parent_of(path);
    disk.sync_dir(dir).during("sync", dir)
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
