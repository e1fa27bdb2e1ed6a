//! One group on its coordinator: its state machines behind a lock, and the storing of what they decide.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Instant;

use anabranch_config::BrokerConfig;
use bytes::Bytes;
use kafka_protocol::ResponseError;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use uuid::Uuid;

use super::classic::consumer::{self, Assignment, Partitions, Subscription};
use super::classic::member::{Answer, Ticket};
use super::classic::membership::{Member, Membership, Phase};
use super::gate::{Gate, Reading};
use super::incremental::interests::Interests;
use super::incremental::roster::Roster;
use super::member::Client;
use super::store::{self, Commit, Dated, Header, PendingCommit, Saved, Store, StoredGroup, StoredMember};
use crate::clock::now_ms;
use crate::cluster::catalog::{Catalog, LogId, Topic};
use crate::codec;
use crate::partition::TableChanges;

pub struct Group {
    pub name: String,
    pub store: Arc<Store>,
    /// Tells the group's driver to look at it again.
    pub wake: Notify,
    /// Tells waiting heartbeats that the roster has new targets.
    pub(super) planned: Notify,
    /// Shared from asking for a transaction's permit until its offsets are pending, so that no marker comes between.
    pub(super) enlisting: tokio::sync::RwLock<()>,
    state: Mutex<State>,
}

pub struct State {
    pub membership: Membership,
    /// Set while the group uses KIP-848, and `membership` is then empty.
    pub roster: Option<Roster>,
    pub interests: Interests,
    /// When its last member went.
    pub emptied_ms: i64,
    /// The topics with a commit since offsets were last checked for expiry.
    pub just_committed: BTreeSet<Uuid>,
    /// One for each dynamic topic that the group reads or has committed on.
    pub gates: BTreeMap<Uuid, Dated<Gate>>,
    /// By partition and producer id.
    pub pending: BTreeMap<(LogId, i64), PendingCommit>,
    /// Rows to write along with whatever else has changed.
    pub changes: TableChanges,
    last_write: Saved,
    /// It is being deleted, or its coordinator has moved.
    pub dead: bool,
    pub used_at: Instant,
    waiting: HashMap<Ticket, oneshot::Sender<(Answer, Saved)>>,
    next_ticket: Ticket,
    stored: Stored,
}

/// What the table has, or will have once the writes under way are done.
#[derive(Default)]
struct Stored {
    exists: bool,
    header: Header,
    members: BTreeSet<String>,
    readings: BTreeMap<Uuid, Reading>,
}

/// Kafka's console consumer makes up a group for itself when it is given none, and commits nothing in it.
fn is_disposable(group: &str) -> bool {
    group.strip_prefix("console-consumer-").is_some_and(|number| number.parse::<u32>().is_ok())
}

impl Group {
    pub fn new(name: String, store: Arc<Store>, config: &BrokerConfig, found: Option<StoredGroup>) -> Self {
        let now = Instant::now();
        let mut stored = Stored { exists: found.is_some(), ..Stored::default() };
        let found = found.unwrap_or_default();
        stored.header = found.header.clone();
        let Header { generation, epochs, emptied_ms } = found.header;
        let mut membership = Membership::new(config.group_initial_rebalance_delay);
        membership.generation = generation;
        for (id, member) in found.members {
            stored.members.insert(id.clone());
            membership.restore(now, id, member.profile, member.assignment);
        }
        let mut gates = BTreeMap::new();
        for (topic, Dated { catalog_version, value }) in found.readings {
            stored.readings.insert(topic, value.clone());
            gates.insert(topic, Dated { catalog_version, value: Gate::new(now, value, is_disposable(&name)) });
        }
        let state = State {
            membership,
            roster: epochs.map(|epochs| Roster::new(now, config.group_consumer_session_timeout, epochs, found.seats)),
            interests: Interests::default(),
            emptied_ms,
            just_committed: BTreeSet::new(),
            gates,
            pending: found.pending.into_iter().map(|each| ((each.log, each.permit.producer), each)).collect(),
            changes: Vec::new(),
            last_write: store::nothing_to_save(),
            dead: false,
            used_at: now,
            waiting: HashMap::new(),
            next_ticket: 0,
            stored,
        };
        let (wake, planned, enlisting) = Default::default();
        Self { name, store, wake, planned, enlisting, state: Mutex::new(state) }
    }

    /// Runs `step`, stores what it changed, and releases the answers that it gave once that is done.
    pub fn update<T>(
        &self,
        step: impl FnOnce(&mut State, Instant) -> Result<T, ResponseError>,
    ) -> Result<T, ResponseError> {
        let mut state = self.state.lock();
        if state.dead || self.store.is_closed() {
            return Err(ResponseError::CoordinatorNotAvailable);
        }
        let had_members = state.has_members();
        let result = step(&mut state, Instant::now());
        if had_members && !state.has_members() {
            state.emptied_ms = now_ms();
        }
        let (membership_changed, answers) = state.membership.take_effects();
        state.list_changes(&self.name, membership_changed);
        if !state.changes.is_empty() {
            state.last_write = self.store.write(std::mem::take(&mut state.changes));
        }
        for (ticket, answer) in answers {
            if let Some(waiter) = state.waiting.remove(&ticket) {
                let _ = waiter.send((answer, state.last_write.clone()));
            }
        }
        result
    }

    /// Hands `request` a ticket, and waits for the answer to it.
    pub async fn ask(&self, request: impl FnOnce(&mut State, Instant, Ticket) -> Result<(), ResponseError>) -> Answer {
        let (waiter, answered) = oneshot::channel();
        let asked = self.update(|state, now| {
            let ticket = state.next_ticket;
            (state.next_ticket, state.used_at) = (ticket + 1, now);
            request(state, now, ticket).map(|()| drop(state.waiting.insert(ticket, waiter)))
        });
        self.wake.notify_one();
        let answer = async {
            asked?;
            let (answer, saved) = answered.await.map_err(|_| ResponseError::NotCoordinator)?;
            saved.await.map(|()| answer)
        };
        answer.await.unwrap_or_else(Answer::Refused)
    }

    /// Resolves once all that the group has written so far is committed and applied.
    pub fn saved(&self) -> Saved {
        self.state.lock().last_write.clone()
    }

    /// Refuses all further requests and those that wait.
    pub fn retire(&self) {
        let mut state = self.state.lock();
        state.dead = true;
        state.waiting.clear();
        self.wake.notify_one();
    }
}

impl State {
    fn list_changes(&mut self, group: &str, membership_changed: bool) {
        for (topic, gate) in &self.gates {
            let reading = &gate.value.reading;
            if self.stored.readings.get(topic) != Some(reading) {
                let dated = Dated { catalog_version: gate.catalog_version, value: reading };
                self.changes.push((store::reading_key(group, *topic), Some(codec::encode(&dated))));
                self.stored.readings.insert(*topic, reading.clone());
            }
        }
        for (topic, _) in self.stored.readings.extract_if(.., |topic, _| !self.gates.contains_key(topic)) {
            self.changes.push((store::reading_key(group, topic), None));
        }
        if membership_changed {
            let members = &self.membership.members;
            let before = std::mem::replace(&mut self.stored.members, members.keys().cloned().collect());
            self.changes.extend(before.difference(&self.stored.members).map(|id| (store::member_key(group, id), None)));
            for (id, member) in members {
                let stored = StoredMember { profile: member.profile.clone(), assignment: member.assignment.clone() };
                self.changes.push((store::member_key(group, id), Some(codec::encode(&stored))));
            }
            self.stored.header.generation = self.membership.generation.clone();
        }
        if let Some(roster) = &mut self.roster {
            for id in roster.take_unsaved() {
                let seat = roster.members.get(&id).map(|member| codec::encode(&member.seat));
                self.changes.push((store::seat_key(group, &id), seat));
            }
        }
        let (header, latest) =
            (&mut self.stored.header, (self.roster.as_ref().map(|roster| roster.epochs), self.emptied_ms));
        if membership_changed
            || (header.epochs, header.emptied_ms) != latest
            || !self.stored.exists && !self.changes.is_empty()
        {
            ((header.epochs, header.emptied_ms), self.stored.exists) = (latest, true);
            let dated = Dated { catalog_version: self.interests.catalog_version, value: &*header };
            self.changes.push((store::header_key(group), Some(codec::encode(&dated))));
        }
    }

    pub fn store_commit(&mut self, group: &str, log: LogId, commit: &Dated<Commit>) {
        self.just_committed.insert(log.topic);
        self.changes.push((store::commit_key(group, log), Some(codec::encode(commit))));
    }

    pub fn has_members(&self) -> bool {
        !self.membership.members.is_empty() || self.roster.as_ref().is_some_and(|roster| !roster.members.is_empty())
    }

    pub fn is_unused(&self) -> bool {
        !self.has_members() && self.membership.is_unused()
    }

    pub fn kafka_state(&self) -> &'static str {
        self.roster.as_ref().map_or(self.membership.phase.kafka_name(), Roster::kafka_state)
    }

    /// The name of its protocol, as `group.protocol` has it.
    pub fn kafka_type(&self) -> &'static str {
        if self.roster.is_some() { "consumer" } else { "classic" }
    }

    /// Makes an empty group of KIP-848 a classic one. Says whether it is classic now.
    pub fn make_classic(&mut self) -> bool {
        if self.roster.take_if(|roster| roster.members.is_empty()).is_some() {
            self.interests = Interests::default();
        }
        self.roster.is_none()
    }

    pub fn refresh_interests(&mut self, catalog: &Catalog) {
        if let Some(roster) = &mut self.roster {
            self.interests.refresh(roster, catalog);
        }
    }

    pub fn rebalance(&mut self, now: Instant) {
        match &mut self.roster {
            Some(roster) => roster.rebalance(),
            None => self.membership.rebalance(now),
        }
    }

    pub fn is_consumer_group(&self) -> bool {
        self.membership.generation.protocol_type == consumer::PROTOCOL_TYPE
    }

    /// Empty unless this is a group of consumers.
    pub fn subscription(&self, member: &Member) -> Subscription {
        let metadata = self.is_consumer_group().then(|| self.membership.metadata_of(member));
        metadata.and_then(Subscription::parse).unwrap_or_default()
    }

    /// Empty unless this is a group of consumers.
    pub fn assigned(&self, member: &Member) -> Partitions {
        let assignment: Option<Bytes> = self.is_consumer_group().then(|| member.assignment.clone());
        assignment.and_then(Assignment::parse).unwrap_or_default().partitions
    }

    /// Who has each partition of `topic`.
    pub fn owners(&self, topic: &Topic) -> BTreeMap<i32, Client> {
        if let Some(roster) = &self.roster {
            return roster.readers(topic.id, roster.seats().map(|seat| &seat.target));
        }
        let mut owners = BTreeMap::new();
        for member in self.membership.members.values() {
            let assigned = self.assigned(member).remove(&topic.name).into_iter().flatten();
            owners.extend(assigned.map(|partition| (partition, member.profile.client.clone())));
        }
        owners
    }

    pub fn is_assigned(&self, topic: &Topic) -> bool {
        !self.owners(topic).is_empty()
    }

    /// The partitions of `topic` that members said they still had when they last joined.
    pub fn owned(&self, topic: &str) -> BTreeSet<i32> {
        let members = self.membership.members.values();
        members.filter_map(|member| self.subscription(member).owned.remove(topic)).flatten().collect()
    }

    /// The dynamic topics that any member subscribes to. A roster's interests must be fresh.
    pub fn subscribed(&self, catalog: &Catalog) -> BTreeMap<Uuid, Arc<Topic>> {
        let names = self.membership.members.values().flat_map(|member| self.subscription(member).topics);
        let dynamic = names.filter_map(|name| catalog.topic(&name)).filter(|topic| topic.ranges.is_some());
        let dynamic = dynamic.chain(self.interests.dynamic().map(|interest| &interest.topic));
        dynamic.map(|topic| (topic.id, topic.clone())).collect()
    }

    /// No new assignment is on its way.
    pub fn is_stable(&self) -> bool {
        self.roster.as_ref().map_or(self.membership.phase == Phase::Stable, |roster| !roster.needs_plan())
    }

    /// Gives the group a gate on a topic, if that is dynamic and it has none.
    pub fn meet(&mut self, group: &Group, catalog: &Catalog, topic: &Topic) -> Result<(), ResponseError> {
        let Some(map) = topic.ranges.as_ref().filter(|_| !self.gates.contains_key(&topic.id)) else { return Ok(()) };
        let knew_it_static = self.is_assigned(topic) || !group.store.commits(&group.name, Some(topic.id))?.is_empty();
        let reading = Reading::since((!knew_it_static).then_some(map.generation));
        let gate = Gate::new(Instant::now(), reading, is_disposable(&group.name));
        self.gates.insert(topic.id, Dated { catalog_version: catalog.version, value: gate });
        Ok(())
    }
}
