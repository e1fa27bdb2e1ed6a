//! The names of a log's files.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use crate::small_file::TEMPORARY_SUFFIX;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct SegmentName {
    /// Goes up with each reset, so that one rename outdates every older file.
    pub generation: u32,
    pub first_index: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FileKind {
    Index,
    Data,
    Temporary,
}

impl SegmentName {
    pub fn data_path(self, dir: &Path) -> PathBuf {
        dir.join(self.stem() + ".log")
    }

    pub fn index_path(self, dir: &Path) -> PathBuf {
        dir.join(self.stem() + ".index")
    }

    fn stem(self) -> String {
        format!("{}-{:020}", self.generation, self.first_index)
    }

    /// `None` for a file that is not the log's.
    pub fn parse(file_name: &OsStr) -> Option<(SegmentName, FileKind)> {
        let file_name = file_name.to_str()?;
        let lasting = file_name.strip_suffix(TEMPORARY_SUFFIX);
        let (stem, kind) = match lasting.unwrap_or(file_name).split_once('.')? {
            (stem, "log") => (stem, FileKind::Data),
            (stem, "index") => (stem, FileKind::Index),
            _ => return None,
        };
        let (generation, first_index) = stem.split_once('-')?;
        let name = SegmentName { generation: generation.parse().ok()?, first_index: first_index.parse().ok()? };
        (name.stem() == stem).then_some((name, if lasting.is_some() { FileKind::Temporary } else { kind }))
    }
}
