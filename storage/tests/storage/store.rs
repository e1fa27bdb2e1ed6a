//! The sled store: what survives reopening, and when it starts empty instead.

use std::fs;

use anabranch_storage::{EntryId, Store};
use bytes::Bytes;

use crate::support::*;

const ID: EntryId = EntryId { term: 2, index: 9 };

fn rows(rows: &[(&'static str, &'static str)]) -> Vec<(Bytes, Bytes)> {
    rows.iter().map(|&(key, value)| (key.into(), value.into())).collect()
}

#[test]
fn rows_and_the_applied_mark_survive_reopening() {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::open(dir.path()).unwrap();
    let table = store.table("offsets").unwrap();
    assert_eq!(table.applied().unwrap(), None);
    table.replace(&rows(&[("", "empty"), ("a/1", "x"), ("a/2", "y"), ("b", "z")]), None).unwrap();
    table
        .apply(&[("a/1".into(), None), ("a/3".into(), Some("old".into())), ("a/3".into(), Some("w".into()))], ID)
        .unwrap();
    store.table("dropped").unwrap().replace(&rows(&[("k", "v")]), Some(ID)).unwrap();
    store.drop_table("dropped").unwrap();
    store.flush().unwrap();
    drop((table, store));

    let store = Store::open(dir.path()).unwrap();
    let table = store.table("offsets").unwrap();
    assert_eq!(table.applied().unwrap(), Some(ID));
    assert_eq!(table.scan(b"a/").unwrap(), rows(&[("a/2", "y"), ("a/3", "w")]));
    assert_eq!((table.get(b"").unwrap(), table.get(b"a/1").unwrap()), (Some("empty".into()), None));
    table.replace(&rows(&[("b", "new")]), None).unwrap();
    assert_eq!((table.scan(b"").unwrap(), table.applied().unwrap()), (rows(&[("b", "new")]), None));
    let dropped = store.table("dropped").unwrap();
    assert_eq!((dropped.scan(b"").unwrap(), dropped.applied().unwrap()), (vec![], None));
}

#[test]
fn a_store_in_use_is_refused_and_not_wiped() {
    let dir = tempfile::tempdir().unwrap();
    let table = Store::open(dir.path()).unwrap().table("t").unwrap();
    table.replace(&rows(&[("k", "v")]), Some(ID)).unwrap();
    let error = Store::open(dir.path()).err().unwrap();
    assert!(error.to_string().contains("already in use"), "{error}");
    drop(table);
    assert_eq!(Store::open(dir.path()).unwrap().table("t").unwrap().applied().unwrap(), Some(ID));
}

#[test]
fn a_store_of_another_version_starts_empty() {
    let dir = tempfile::tempdir().unwrap();
    let db = sled::open(dir.path().join("sled")).unwrap();
    db.insert("format", &[0, 0, 0, 2]).unwrap();
    db.open_tree("table/t").unwrap().insert(b"\x01k", "v").unwrap();
    db.flush().unwrap();
    drop(db);
    assert_eq!(Store::open(dir.path()).unwrap().table("t").unwrap().scan(b"").unwrap(), vec![]);
}

#[test]
fn a_store_full_of_garbage_starts_empty() {
    for_seeds(3, |rng| {
        let dir = tempfile::tempdir().unwrap();
        fs::create_dir(dir.path().join("sled")).unwrap();
        for name in ["conf", "db", "snap.0000000000000060"] {
            fs::write(dir.path().join("sled").join(name), noise(rng, 5000)).unwrap();
        }
        let table = Store::open(dir.path()).unwrap().table("t").unwrap();
        assert_eq!(table.applied().unwrap(), None);
        table.apply(&[], ID).unwrap();
        assert_eq!(table.applied().unwrap(), Some(ID));
    });
}
