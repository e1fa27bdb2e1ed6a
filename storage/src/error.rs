//! The error type of everything that touches a file.

use std::io;
use std::path::{Path, PathBuf};

pub(crate) type Result<T> = std::result::Result<T, StorageError>;

#[derive(Debug, thiserror::Error)]
pub enum StorageError {
    #[error("cannot {action} {}: {cause}", path.display())]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    #[error("{} is damaged at byte {position}: {cause}", path.display())]
    Damaged { path: PathBuf, position: u64, cause: String },
    #[error("{} has format version {found}, but this release reads only up to {supported}", path.display())]
    NewerFormat { path: PathBuf, found: u32, supported: u32 },
}

impl StorageError {
    pub(crate) fn damaged(path: &Path, position: u64, cause: impl ToString) -> Self {
        Self::Damaged { path: path.to_owned(), position, cause: cause.to_string() }
    }

    /// Work that its owner has called off.
    pub(crate) fn called_off(path: &Path) -> Self {
        Self::Io { action: "go on with", path: path.to_owned(), cause: io::ErrorKind::Interrupted.into() }
    }

    /// Whether background work ended only because it was called off, or because retention took a file from it.
    pub fn is_overtaken(&self) -> bool {
        matches!(self, Self::Io { cause, .. } if matches!(cause.kind(), io::ErrorKind::Interrupted | io::ErrorKind::NotFound))
    }

    /// A call that asks for something impossible.
    pub(crate) fn refused(action: &'static str, path: &Path, cause: String) -> Self {
        Self::Io { action, path: path.to_owned(), cause: io::Error::new(io::ErrorKind::InvalidInput, cause) }
    }
}

impl From<StorageError> for io::Error {
    fn from(error: StorageError) -> Self {
        let kind = match &error {
            StorageError::Io { cause, .. } => cause.kind(),
            StorageError::Damaged { .. } => io::ErrorKind::InvalidData,
            StorageError::NewerFormat { .. } => io::ErrorKind::Unsupported,
        };
        io::Error::new(kind, error)
    }
}

/// Names the action and the file behind an I/O error.
pub(crate) trait IoContext<T> {
    fn during(self, action: &'static str, path: &Path) -> Result<T>;
}

impl<T, E: Into<io::Error>> IoContext<T> for std::result::Result<T, E> {
    fn during(self, action: &'static str, path: &Path) -> Result<T> {
        self.map_err(|cause| StorageError::Io { action, path: path.to_owned(), cause: cause.into() })
    }
}
