//! Where Fetch meets the gate: this node's [`Readers`] of every dynamic topic, and the fetches that wait on a hold.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Instant;

use anabranch_storage::Offset;
use parking_lot::Mutex;
use tokio::sync::Notify;
use uuid::Uuid;

use super::readers::{Held, Library, Readers};
use crate::api::RequestContext;
use crate::cluster::catalog::Topic;
use crate::groups::member::Client;
use crate::hooks;

#[derive(Default)]
pub struct Holds {
    topics: Mutex<HashMap<Uuid, Entry>>,
}

#[derive(Default)]
pub struct Entry {
    pub readers: Readers,
    fetches: Vec<Weak<Notify>>,
}

impl Entry {
    pub fn wake_fetches(&mut self) {
        self.fetches.drain(..).filter_map(|fetch| fetch.upgrade()).for_each(|fetch| fetch.notify_one());
    }
}

impl Holds {
    pub fn with<T>(&self, topic: Uuid, step: impl FnOnce(&mut Entry) -> T) -> T {
        let mut topics = self.topics.lock();
        let entry = topics.entry(topic).or_default();
        let result = step(entry);
        if entry.readers.is_empty() {
            topics.remove(&topic);
        }
        result
    }
}

/// A connection's part in the holds, which ends when this is dropped.
#[derive(Default)]
pub struct ConnectionReads {
    library: OnceLock<Library>,
    noted_in: OnceLock<(Arc<Holds>, u64)>,
    topics: Mutex<BTreeSet<Uuid>>,
}

impl ConnectionReads {
    /// Takes the name that a client gives for its library in ApiVersions.
    pub fn note_software(&self, name: &str) {
        if !name.is_empty() {
            self.library.get_or_init(|| Library::named(name));
        }
    }
}

impl Drop for ConnectionReads {
    fn drop(&mut self) {
        let Some((holds, connection)) = self.noted_in.get() else { return };
        for topic in self.topics.get_mut().iter() {
            holds.with(*topic, |entry| entry.readers.disconnect(*connection));
        }
    }
}

/// Notes the offsets at which a Fetch asks for partitions of a dynamic topic, once for each request. The partitions
/// must exist.
pub fn note_fetch(cx: &RequestContext, topic: &Topic, offsets: &[(i32, Offset)]) {
    let (holds, connection) = (&cx.broker.groups.holds, &cx.connection);
    connection.reads.noted_in.get_or_init(|| (holds.clone(), connection.id));
    connection.reads.topics.lock().insert(topic.id);
    let library = connection.reads.library.get().copied().unwrap_or_default();
    let who = || (Client::new(&cx.client_id, connection.peer.ip()), library);
    holds.with(topic.id, |entry| entry.readers.note(Instant::now(), connection.id, who, offsets));
}

/// Which of those partitions must look empty for now. `waiter` is woken if that may have changed before `until`.
pub fn held_back(cx: &RequestContext, topic: &Topic, offsets: &[(i32, Offset)], waiter: &Arc<Notify>) -> Held {
    let Some(map) = topic.ranges.as_ref().filter(|_| !hooks::is_on("no-gate")) else { return Held::default() };
    let log_start = |partition| cx.broker.leaders.log_start(topic.log(partition));
    cx.broker.groups.holds.with(topic.id, |entry| {
        let held = entry.readers.held(Instant::now(), cx.connection.id, offsets, map, log_start);
        if !held.partitions.is_empty() {
            entry.fetches.retain(|each| each.strong_count() > 0 && each.as_ptr() != Arc::as_ptr(waiter));
            entry.fetches.push(Arc::downgrade(waiter));
        }
        held
    })
}
