//! What the manual promises: its commands, the packages, and that an old data directory opens.

mod format;
mod packages;
mod pages;
mod shell;

use std::path::{Path, PathBuf};

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}
