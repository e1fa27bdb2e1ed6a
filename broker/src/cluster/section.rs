//! The rows of a catalog section. A row's key is the section's prefix and then the entry's encoded key.

use std::io;
use std::sync::Arc;

use anabranch_storage::Table;
use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::catalog::Section;
use crate::codec::{decode, encode};
use crate::partition::TableChanges;

pub fn diff<K, V>(prefix: &[u8], old: &Section<K, V>, new: &Section<K, V>, changes: &mut TableChanges)
where
    K: Ord + Serialize,
    V: PartialEq + Serialize,
{
    if Arc::ptr_eq(old, new) {
        return;
    }
    let row_key = |key: &K| Bytes::from([prefix, &encode(key)].concat());
    let set = new.iter().filter(|(key, value)| old.get(key) != Some(value));
    changes.extend(set.map(|(key, value)| (row_key(key), Some(encode(value)))));
    changes.extend(old.keys().filter(|key| !new.contains_key(key)).map(|key| (row_key(key), None)));
}

/// Applies `changes`, or with none, reads all rows.
pub fn load<K, V>(
    prefix: &[u8],
    section: &mut Section<K, V>,
    table: &Table,
    changes: Option<&TableChanges>,
) -> io::Result<()>
where
    K: Clone + Ord + DeserializeOwned,
    V: Clone + DeserializeOwned,
{
    let rows: TableChanges = match changes {
        Some(changes) => changes.iter().filter(|(key, _)| key.starts_with(prefix)).cloned().collect(),
        None => table.scan(prefix)?.into_iter().map(|(key, row)| (key, Some(row))).collect(),
    };
    for (row_key, row) in rows {
        let (key, entries) = (decode(&row_key[prefix.len()..])?, Arc::make_mut(section));
        match row {
            Some(row) => entries.insert(key, decode(&row)?),
            None => entries.remove(&key),
        };
    }
    Ok(())
}
