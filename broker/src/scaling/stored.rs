//! Keeps topic histories in the metadata table, beside the catalog, for the next controller.
//!
//! A topic has one row for its journal and one for each active range.

use std::collections::BTreeSet;
use std::io;

use anabranch_storage::Table;
use bytes::Bytes;
use uuid::Uuid;

use super::history::TopicHistory;
use crate::codec::{decode, encode};
use crate::partition::TableChanges;

const PREFIX: &[u8] = b"s";

fn topic_key(topic: Uuid) -> Vec<u8> {
    [PREFIX, topic.as_bytes()].concat()
}

pub fn load(table: &Table, topic: Uuid) -> io::Result<TopicHistory> {
    let (prefix, mut history) = (topic_key(topic), TopicHistory::default());
    for (key, row) in table.scan(&prefix)? {
        match key[prefix.len()..].first_chunk() {
            Some(partition) => drop(history.ranges.insert(i32::from_be_bytes(*partition), decode(&row)?)),
            None => history.journal = decode(&row)?,
        }
    }
    Ok(history)
}

/// The changes that make the table hold `history`.
pub fn save(table: &Table, topic: Uuid, history: &TopicHistory) -> io::Result<TableChanges> {
    let prefix = topic_key(topic);
    let ranges = history
        .ranges
        .iter()
        .map(|(partition, range)| (Bytes::from([&prefix[..], &partition.to_be_bytes()].concat()), encode(range)));
    let mut rows: std::collections::BTreeMap<Bytes, Option<Bytes>> =
        ranges.map(|(key, row)| (key, Some(row))).collect();
    rows.insert(prefix.clone().into(), Some(encode(&history.journal)));
    for (key, old) in table.scan(&prefix)? {
        if rows.entry(key.clone()).or_default().as_ref() == Some(&old) {
            rows.remove(&key);
        }
    }
    Ok(rows.into_iter().collect())
}

/// The changes that remove every topic's rows but those of `kept`.
pub fn sweep(table: &Table, kept: &BTreeSet<Uuid>) -> io::Result<TableChanges> {
    let is_kept =
        |key: &Bytes| key[PREFIX.len()..].first_chunk().is_some_and(|id| kept.contains(&Uuid::from_bytes(*id)));
    Ok(table.scan(PREFIX)?.into_iter().filter(|(key, _)| !is_kept(key)).map(|(key, _)| (key, None)).collect())
}
