//! The rows of a group shard's replicated table.
//!
//! | Key                                        | Value                  |
//! |--------------------------------------------|------------------------|
//! | `g`, group                                 | [`Dated`]<[`Header`]>  |
//! | `m`, group, member id                      | [`StoredMember`]       |
//! | `s`, group, member id                      | [`Seat`]               |
//! | `r`, group, topic id                       | [`Dated`]<[`Reading`]> |
//! | `o`, group, topic id, big-endian partition | [`Dated`]<[`Commit`]>  |
//! | `p`, the same, and big-endian producer id  | [`PendingCommit`]      |
//! | `x`, transactional id                      | [`Transaction`]        |
//!
//! A group's name is preceded by its length. New kinds of state take new letters.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use anabranch_storage::Offset;
use bytes::{Buf, Bytes};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use kafka_protocol::ResponseError;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use uuid::Uuid;

use super::classic::member::{Generation, Profile};
use super::gate::Reading;
use super::incremental::member::{Epochs, Seat};
use crate::cluster::catalog::{Catalog, LogId};
use crate::codec;
use crate::partition::Permit;
use crate::partition::{Replica, TableChanges};
use crate::transactions::Transaction;

const HEADER: u8 = b'g';
const MEMBER: u8 = b'm';
const SEAT: u8 = b's';
const READING: u8 = b'r';
const COMMIT: u8 = b'o';
const PENDING: u8 = b'p';
const TRANSACTION: u8 = b'x';

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    pub generation: Generation,
    /// Set for a group of KIP-848, whose members are [`Seat`]s.
    pub epochs: Option<Epochs>,
    /// When its last member went.
    pub emptied_ms: i64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct StoredMember {
    pub profile: Profile,
    pub assignment: Bytes,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Commit {
    pub offset: Offset,
    pub leader_epoch: Option<i32>,
    pub metadata: String,
    pub time_ms: i64,
}

/// A value about a topic, with the version of the catalog that it was written from. A node whose catalog lags behind
/// that would take the topic for deleted.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Dated<T> {
    pub catalog_version: u64,
    pub value: T,
}

#[derive(Debug, Default)]
pub struct StoredGroup {
    pub header: Header,
    pub seats: BTreeMap<String, Seat>,
    pub members: BTreeMap<String, StoredMember>,
    pub readings: BTreeMap<Uuid, Dated<Reading>>,
    pub pending: Vec<PendingCommit>,
}

/// A commit that takes effect if its transaction does.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PendingCommit {
    pub log: LogId,
    pub permit: Permit,
    pub commit: Dated<Commit>,
}

fn key(kind: u8, group: &str, rest: &[u8]) -> Bytes {
    [&[kind][..], &(group.len() as u32).to_be_bytes(), group.as_bytes(), rest].concat().into()
}

pub fn header_key(group: &str) -> Bytes {
    key(HEADER, group, &[])
}

pub fn seat_key(group: &str, member: &str) -> Bytes {
    key(SEAT, group, member.as_bytes())
}

pub fn member_key(group: &str, member: &str) -> Bytes {
    key(MEMBER, group, member.as_bytes())
}

pub fn reading_key(group: &str, topic: Uuid) -> Bytes {
    key(READING, group, topic.as_bytes())
}

pub fn commit_key(group: &str, log: LogId) -> Bytes {
    key(COMMIT, group, &[&log.topic.as_bytes()[..], &log.partition.to_be_bytes()].concat())
}

pub fn pending_key(group: &str, log: LogId, producer: i64) -> Bytes {
    key(PENDING, group, &[&log.topic.as_bytes()[..], &log.partition.to_be_bytes(), &producer.to_be_bytes()].concat())
}

pub fn transaction_key(id: &str) -> Bytes {
    key(TRANSACTION, id, &[])
}

struct Row<T> {
    key: Bytes,
    group: String,
    rest: Bytes,
    value: T,
}

impl<T: DeserializeOwned> Row<T> {
    fn parse((key, value): (Bytes, Bytes)) -> io::Result<Self> {
        let mut rest = key.clone();
        let length = rest.try_get_u8().and_then(|_| rest.try_get_u32())? as usize;
        let group = String::from_utf8(rest.split_to(length.min(rest.len())).to_vec()).map_err(io::Error::other)?;
        Ok(Self { key, group, rest, value: codec::decode(&value)? })
    }

    fn log(&self) -> io::Result<LogId> {
        let mut rest = self.rest.clone();
        Ok(LogId { topic: Uuid::from_u128(rest.try_get_u128()?), partition: rest.try_get_i32()? })
    }
}

/// Resolves once a write, and so every write before it, is committed and applied.
pub type Saved = Shared<BoxFuture<'static, Result<(), ResponseError>>>;

pub fn nothing_to_save() -> Saved {
    std::future::ready(Ok(())).boxed().shared()
}

/// One shard's table for one term of this node's leadership. After any failure it is closed, and all that was built
/// on it must be loaded afresh.
pub struct Store {
    replica: Arc<Replica>,
    pub term: u64,
    closed: watch::Sender<bool>,
}

impl Store {
    pub fn new(replica: Arc<Replica>, term: u64) -> Arc<Self> {
        Arc::new(Self { replica, term, closed: watch::Sender::new(false) })
    }

    pub fn close(&self) {
        self.closed.send_replace(true);
    }

    pub fn is_closed(&self) -> bool {
        *self.closed.borrow()
    }

    pub async fn closed(&self) {
        let _ = self.closed.subscribe().wait_for(|closed| *closed).await;
    }

    /// Whether its rows are known to be the latest.
    pub fn is_current(&self) -> bool {
        !self.is_closed() && self.replica.leading_term() == Some(self.term)
    }

    /// Queues the changes at once, so that writes keep the order of their calls.
    pub fn write(self: &Arc<Self>, changes: TableChanges) -> Saved {
        let (store, written) = (self.clone(), self.replica.write_table(self.term, changes));
        let task = tokio::spawn(async move { written.await.inspect_err(|_| store.close()).is_ok() });
        task.map(|ok| if ok.unwrap_or(false) { Ok(()) } else { Err(ResponseError::NotCoordinator) }).boxed().shared()
    }

    fn checked<T>(&self, read: impl FnOnce() -> io::Result<T>) -> Result<T, ResponseError> {
        read().map_err(|error| {
            tracing::error!("cannot read the consumer groups in log {}: {error}", self.replica.id());
            self.close();
            ResponseError::CoordinatorNotAvailable
        })
    }

    fn rows<T: DeserializeOwned>(&self, prefix: &[u8]) -> io::Result<Vec<Row<T>>> {
        self.replica.table().scan(prefix).map_err(io::Error::other)?.into_iter().map(Row::parse).collect()
    }

    /// Everything but the commits, which are read as they are needed.
    pub fn load(&self) -> Result<BTreeMap<String, StoredGroup>, ResponseError> {
        self.checked(|| {
            let mut groups: BTreeMap<String, StoredGroup> = BTreeMap::new();
            for row in self.rows::<Dated<Header>>(&[HEADER])? {
                groups.entry(row.group).or_default().header = row.value.value;
            }
            for row in self.rows(&[SEAT])? {
                let id = String::from_utf8(row.rest.to_vec()).map_err(io::Error::other)?;
                groups.entry(row.group).or_default().seats.insert(id, row.value);
            }
            for row in self.rows(&[MEMBER])? {
                let id = String::from_utf8(row.rest.to_vec()).map_err(io::Error::other)?;
                groups.entry(row.group).or_default().members.insert(id, row.value);
            }
            for row in self.rows(&[READING])? {
                let topic = Uuid::from_slice(&row.rest).map_err(io::Error::other)?;
                groups.entry(row.group).or_default().readings.insert(topic, row.value);
            }
            for row in self.rows(&[PENDING])? {
                groups.entry(row.group).or_default().pending.push(row.value);
            }
            Ok(groups)
        })
    }

    pub fn transactions(&self) -> Result<Vec<(String, Transaction)>, ResponseError> {
        self.checked(|| Ok(self.rows(&[TRANSACTION])?.into_iter().map(|row| (row.group, row.value)).collect()))
    }

    /// The version of the newest catalog that any row was written from.
    pub fn catalog_version(&self) -> Result<u64, ResponseError> {
        self.checked(|| {
            let rows = [HEADER, COMMIT, READING].map(|kind| self.rows::<Dated<()>>(&[kind]));
            rows.into_iter().try_fold(0, |newest, rows| {
                Ok(rows?.iter().map(|row| row.value.catalog_version).fold(newest, u64::max))
            })
        })
    }

    /// A group's commits on one topic, or on all.
    pub fn commits(&self, group: &str, topic: Option<Uuid>) -> Result<BTreeMap<LogId, Commit>, ResponseError> {
        let prefix = key(COMMIT, group, topic.as_ref().map_or(&[], |topic| &topic.as_bytes()[..]));
        let entry = |row: Row<Dated<Commit>>| Ok((row.log()?, row.value.value));
        self.checked(|| self.rows(&prefix)?.into_iter().map(entry).collect())
    }

    pub fn commits_on_deleted_topics(&self, catalog: &Catalog) -> Result<Vec<Bytes>, ResponseError> {
        self.checked(|| {
            let mut keys = Vec::new();
            for row in self.rows::<Dated<Commit>>(&[COMMIT])? {
                if catalog.version >= row.value.catalog_version && catalog.topic_by_id(row.log()?.topic).is_none() {
                    keys.push(row.key);
                }
            }
            Ok(keys)
        })
    }

    pub fn keys_of(&self, group: &str) -> Result<Vec<Bytes>, ResponseError> {
        self.checked(|| {
            let mut keys = Vec::new();
            for kind in [PENDING, COMMIT, READING, MEMBER, SEAT, HEADER] {
                let rows = self.replica.table().scan(&key(kind, group, &[])).map_err(io::Error::other)?;
                keys.extend(rows.into_iter().map(|(key, _)| key));
            }
            Ok(keys)
        })
    }

    pub async fn remove(self: &Arc<Self>, keys: &[Bytes]) -> Result<(), ResponseError> {
        const KEYS_PER_WRITE: usize = 2000;
        for keys in keys.chunks(KEYS_PER_WRITE) {
            self.write(keys.iter().map(|key| (key.clone(), None)).collect()).await?;
        }
        Ok(())
    }
}
