//! Stored data must open in every later release. The files under fixtures/format-1 are never regenerated.

use std::path::Path;

use anabranch_storage::{Checkpoint, EntryId, RealDisk, small_file};

use crate::support::*;

/// What was done to make fixtures/format-1.
fn write_sample(dir: &Path) {
    let mut log = open(dir).unwrap().log;
    log.append(&[entry(0, 0, "members", vec![]), entry(1, 1, "", vec![plain_batch(2, 5)])]).unwrap();
    log.roll("rolled".into()).unwrap();
    log.append(&[entry(1, 2, "", vec![plain_batch(1, 5)])]).unwrap();
    log.checkpoint_job("saved".into(), Some(1)).run().unwrap();
    log.append(&[entry(2, 3, "note", vec![plain_batch(1, 5), plain_batch(3, 5)])]).unwrap();
    small_file::write(&RealDisk, &dir.join("small"), b"payload").unwrap();
}

fn fixture() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/storage/fixtures/format-1"))
}

#[test]
fn files_of_format_1_open() {
    let dir = tempfile::tempdir().unwrap();
    restore(dir.path(), &contents(fixture()));
    let recovered = open(dir.path()).unwrap();
    let saved = Checkpoint { last: Some(EntryId { term: 1, index: 2 }), next_offset: 3, state: "saved".into() };
    assert_eq!((recovered.checkpoint, recovered.committed), (saved, Some(1)));
    let entries = all_entries(&recovered.log).unwrap();
    let summary: Vec<_> = entries.iter().map(|entry| (entry.id.term, &entry.note[..], entry.batches.len())).collect();
    assert_eq!(summary, [(0, &b"members"[..], 0), (1, b"", 1), (1, b"", 1), (2, b"note", 2)]);
    assert_eq!(recovered.log.next_offset(), 7);
    assert_eq!(small_file::read(&RealDisk, &dir.path().join("small")).unwrap().unwrap(), "payload");
}

#[test]
fn what_is_written_changes_only_with_the_version() {
    let dir = tempfile::tempdir().unwrap();
    write_sample(dir.path());
    assert_eq!(contents(dir.path()), contents(fixture()));
}
