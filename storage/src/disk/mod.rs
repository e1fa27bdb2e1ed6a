//! The few file operations that storage needs, behind a trait so that tests can cut the power.

mod journal;
mod lossy;
mod real;

use std::ffi::OsString;
use std::fmt::Debug;
use std::io::{self, IoSlice};
use std::os::fd::BorrowedFd;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

pub use lossy::LossyDisk;
pub use real::RealDisk;

/// Creating, linking, renaming or removing a file is durable only after [`sync_dir`](Self::sync_dir) on its directory.
pub trait Disk: Debug + Send + Sync {
    /// An empty file for reading and writing, in place of any that was there.
    fn create(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>>;
    /// An existing file, for reading and writing.
    fn open(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>>;
    /// The names in a directory, in no order.
    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Gives the file at `from` a second name.
    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        std::fs::hard_link(from, to)
    }
    /// Succeeds if the file is already gone.
    fn remove_file(&self, path: &Path) -> io::Result<()>;
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;
    /// Makes `dir` and its missing parents, durably. Succeeds if it exists.
    fn create_dir(&self, dir: &Path) -> io::Result<()>;
    /// Removes `dir` and all in it, durably but not atomically. Succeeds if it is already gone.
    fn remove_dir_all(&self, dir: &Path) -> io::Result<()>;
}

pub trait DiskFile: Debug + Send + Sync {
    /// For reading only, as with `sendfile`.
    fn as_fd(&self) -> BorrowedFd<'_>;
    fn read_exact_at(&self, buffer: &mut [u8], position: u64) -> io::Result<()>;
    /// [`read_exact_at`](Self::read_exact_at) into a new buffer that is not zeroed first.
    fn read_vec_at(&self, position: u64, len: usize) -> io::Result<Vec<u8>>;
    /// Writes `parts` one after another. After a failure, any prefix of them may be in the file.
    fn write_all_at(&self, parts: &mut [IoSlice<'_>], position: u64) -> io::Result<()>;
    fn size(&self) -> io::Result<u64>;
    fn set_size(&self, size: u64) -> io::Result<()>;
    fn modified(&self) -> io::Result<SystemTime>;
    /// Makes the contents and the size durable.
    fn sync(&self) -> io::Result<()>;
}

/// The directory that holds `path`, also for a bare name.
pub(crate) fn parent_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn ok_if_gone(result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
