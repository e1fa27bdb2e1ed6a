//! The names of a log's files.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::small_file::TEMPORARY_SUFFIX;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SegmentName {
    /// Goes up with each reset, so that one rename outdates every older file.
    pub generation: u32,
    pub first_index: u64,
    /// Counts the files that compaction wrote, whose other fields are 0, and those shared with another log, whose
    /// `first_index` is 1. It is 0 in a file of entries.
    pub serial: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FileKind {
    Index,
    Data,
    Manifest,
    Temporary,
}

pub fn manifest_path(dir: &Path, generation: u32) -> PathBuf {
    dir.join(format!("{generation}.kept"))
}

impl SegmentName {
    pub fn shared(serial: u64) -> Self {
        Self { generation: 0, first_index: 1, serial }
    }

    pub fn is_shared(self) -> bool {
        self.serial > 0 && self.first_index == 1
    }

    /// Or shared: a file that counts only if the manifest names it.
    pub fn is_rewritten(self) -> bool {
        self.serial > 0
    }

    pub fn data_path(self, dir: &Path) -> PathBuf {
        dir.join(self.stem() + ".log")
    }

    pub fn index_path(self, dir: &Path) -> PathBuf {
        dir.join(self.stem() + ".index")
    }

    fn stem(self) -> String {
        match self.serial {
            0 => format!("{}-{:020}", self.generation, self.first_index),
            serial if self.is_shared() => format!("shared-{serial:020}"),
            serial => format!("compacted-{serial:020}"),
        }
    }

    /// `None` for a file that is not the log's.
    pub fn parse(file_name: &OsStr) -> Option<(SegmentName, FileKind)> {
        let file_name = file_name.to_str()?;
        let lasting = file_name.strip_suffix(TEMPORARY_SUFFIX);
        let (stem, kind) = match lasting.unwrap_or(file_name).split_once('.')? {
            (stem, "log") => (stem, FileKind::Data),
            (stem, "index") => (stem, FileKind::Index),
            (stem, "kept") => (stem, FileKind::Manifest),
            _ => return None,
        };
        let mut name = SegmentName::default();
        match stem.split_once('-') {
            None => name.generation = stem.parse().ok()?,
            Some(("compacted", serial)) => name.serial = serial.parse().ok()?,
            Some(("shared", serial)) => name = Self::shared(serial.parse().ok()?),
            Some((generation, index)) => {
                (name.generation, name.first_index) = (generation.parse().ok()?, index.parse().ok()?)
            }
        }
        let expected = if kind == FileKind::Manifest { name.generation.to_string() } else { name.stem() };
        (expected == stem).then_some((name, if lasting.is_some() { FileKind::Temporary } else { kind }))
    }
}
