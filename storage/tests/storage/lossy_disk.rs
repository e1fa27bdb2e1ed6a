//! The fake that the crash tests rest on must really lose things.

use std::fs;
use std::io::IoSlice;
use std::path::Path;
use std::sync::Arc;

use anabranch_storage::{Disk, DiskFile, LossyDisk};

use crate::support::contents;

fn write(file: &Arc<dyn DiskFile>, text: &str, position: u64) {
    file.write_all_at(&mut [IoSlice::new(text.as_bytes())], position).unwrap();
}

fn synced_file(disk: &LossyDisk, path: &Path, text: &str) -> Arc<dyn DiskFile> {
    let file = disk.create(path).unwrap();
    write(&file, text, 0);
    file.sync().unwrap();
    file
}

/// Cuts the power, and lists `dir` as `name=contents`.
fn after_power_cut(root: &Path, dir: &Path) -> Vec<String> {
    LossyDisk::open(root).unwrap();
    contents(dir).into_iter().map(|(name, bytes)| format!("{name}={}", String::from_utf8(bytes).unwrap())).collect()
}

#[test]
fn unsynced_contents_are_lost() {
    let dir = tempfile::tempdir().unwrap();
    let root = dir.path();
    let disk = LossyDisk::open(root).unwrap();
    write(&synced_file(&disk, &root.join("grown"), "abc"), "def", 3);
    let changed = synced_file(&disk, &root.join("changed"), "abcdef");
    changed.set_size(2).unwrap();
    write(&changed, "XYZ", 1);
    write(&disk.create(&root.join("never")).unwrap(), "abc", 0);
    disk.sync_dir(root).unwrap();
    for _ in 0..2 {
        assert_eq!(after_power_cut(root, root), ["changed=abcdef", "grown=abc", "never="]);
    }
}

#[test]
fn unsynced_names_are_lost() {
    for sync in [false, true] {
        let dir = tempfile::tempdir().unwrap();
        let root = dir.path();
        let disk = LossyDisk::open(root).unwrap();
        for name in ["removed", "renamed", "replaced"] {
            synced_file(&disk, &root.join(name), name);
        }
        disk.sync_dir(root).unwrap();
        synced_file(&disk, &root.join("new"), "new");
        disk.remove_file(&root.join("removed")).unwrap();
        disk.rename(&root.join("renamed"), &root.join("replaced")).unwrap();
        if sync {
            disk.sync_dir(root).unwrap();
            assert_eq!(after_power_cut(root, root), ["new=new", "replaced=renamed"]);
        } else {
            assert_eq!(after_power_cut(root, root), ["removed=removed", "renamed=renamed", "replaced=replaced"]);
        }
    }
}

#[test]
fn directories_move_and_go_at_once_and_free_their_space() {
    let dir = tempfile::tempdir().unwrap();
    let root = dir.path();
    let disk = LossyDisk::open(root).unwrap();
    for name in ["a/inner", "b"] {
        disk.create_dir(&root.join(name)).unwrap();
        write(&synced_file(&disk, &root.join(name).join("file"), "abc"), "def", 3);
        disk.sync_dir(&root.join(name)).unwrap();
    }
    disk.rename(&root.join("a"), &root.join("c")).unwrap();
    disk.remove_dir_all(&root.join("b")).unwrap();
    assert_eq!(contents(&root.join(".lossy-disk")).len(), 2, "the journal and one file");
    assert_eq!(after_power_cut(root, &root.join("c/inner")), ["file=abc"]);
    assert!(!root.join("a").exists() && !root.join("b").exists());
}

#[test]
fn foreign_files_are_left_alone_until_written_through_it() {
    let dir = tempfile::tempdir().unwrap();
    let root = dir.path();
    let disk = LossyDisk::open(root).unwrap();
    fs::write(root.join("foreign"), "abc").unwrap();
    fs::write(root.join("adopted"), "abc").unwrap();
    write(&disk.open(&root.join("adopted")).unwrap(), "def", 3);
    assert_eq!(after_power_cut(root, root), ["adopted=abc", "foreign=abc"]);
}

#[test]
fn a_journal_cut_short_by_a_kill_loses_only_its_last_event() {
    let dir = tempfile::tempdir().unwrap();
    let root = dir.path();
    let disk = LossyDisk::open(root).unwrap();
    let file = synced_file(&disk, &root.join("file"), "abc");
    disk.sync_dir(root).unwrap();
    write(&file, "def", 3);
    file.sync().unwrap();
    crate::support::edit(&root.join(".lossy-disk/journal"), |bytes| _ = bytes.pop());
    let file = LossyDisk::open(root).unwrap().open(&root.join("file")).unwrap();
    write(&file, "!", file.size().unwrap());
    file.sync().unwrap();
    assert_eq!(after_power_cut(root, root), ["file=abc!"]);
}

#[test]
fn what_a_failed_sync_drops_is_saved_by_no_later_one_unless_it_is_written_again() {
    let dir = tempfile::tempdir().unwrap();
    let (disk, path) = (LossyDisk::open(dir.path()).unwrap(), dir.path().join("file"));
    let file = disk.create(&path).unwrap();
    disk.sync_dir(dir.path()).unwrap();
    let write = |text: &str, position| file.write_all_at(&mut [IoSlice::new(text.as_bytes())], position).unwrap();
    write("abcd", 0);
    disk.fail_syncs(true);
    file.sync().unwrap_err();
    disk.fail_syncs(false);
    write("ab", 0);
    write("ef", 4);
    file.sync().unwrap();
    assert_eq!(std::fs::read(&path).unwrap(), b"abcdef");
    LossyDisk::open(dir.path()).unwrap();
    assert_eq!(std::fs::read(&path).unwrap(), b"ab\0\0ef");
}
