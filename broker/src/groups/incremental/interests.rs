//! The topics that a roster's subscriptions come to in a catalog.

use std::collections::BTreeMap;
use std::sync::Arc;

use uuid::Uuid;
use xxhash_rust::xxh64::xxh64;

use super::member::Seat;
use super::roster::{Member, Roster};
use crate::access::{Operation, Resource, Subject};
use crate::cluster::catalog::{Catalog, Topic};
use crate::groups::group::State;
use crate::pattern::Pattern;

pub struct Interest {
    pub topic: Arc<Topic>,
    /// Its subscribers, by their place among the roster's members, in ascending order.
    pub takers: Vec<usize>,
}

#[derive(Default)]
pub struct Interests {
    pub topics: BTreeMap<Uuid, Interest>,
    pub catalog_version: u64,
    revision: u64,
    /// Who sends the heartbeats of each member with a regular expression. `None` is one who may see every topic.
    subjects: BTreeMap<String, Option<Subject>>,
}

pub fn matching<'a>(catalog: &'a Catalog, regex: &str) -> Vec<&'a Arc<Topic>> {
    let Ok(pattern) = Pattern::new(regex) else { return Vec::new() };
    catalog.topics().filter(|topic| pattern.matches(&topic.name)).collect()
}

impl Interests {
    /// Notes who a member is, and asks for a plan if that may change what its regular expression matches.
    pub fn introduce(&mut self, roster: &mut Roster, catalog: &Catalog, member: &str, subject: Option<&Subject>) {
        let has_regex = roster.members.get(member).is_some_and(|member| member.seat.subscription.regex.is_some());
        if has_regex && self.subjects.get(member).map(Option::as_ref) != Some(subject) {
            self.subjects.insert(member.to_owned(), subject.cloned());
            roster.revision += u64::from(!catalog.acls.is_empty());
        }
    }

    /// Whether a member's regular expression may match a topic.
    fn is_seen(&self, catalog: &Catalog, member: &str, seat: &Seat, topic: &Topic) -> bool {
        match self.subjects.get(member) {
            Some(Some(subject)) => subject.may(&catalog.acls, Operation::Describe, Resource::Topic(&topic.name)),
            Some(None) => true,
            // A new coordinator has yet to hear from it, so it keeps the topics that it has.
            None => catalog.acls.is_empty() || seat.target.range(topic.log(0)..=topic.log(i32::MAX)).next().is_some(),
        }
    }

    /// Catches up with both, and has the roster rebalance if its topics have changed.
    pub fn refresh(&mut self, roster: &mut Roster, catalog: &Catalog) {
        if (self.catalog_version, self.revision) == (catalog.version, roster.revision) {
            return;
        }
        self.topics.clear();
        self.subjects.retain(|member, _| roster.members.contains_key(member));
        let (mut by_regex, mut unseen_hash) = (BTreeMap::new(), 0u64);
        for (at, (member, Member { seat, .. })) in roster.members.iter().enumerate() {
            let subscription = &seat.subscription;
            let named = subscription.topics.iter().filter_map(|name| catalog.topic(name));
            let regex = subscription.regex.as_ref();
            let matched = regex.map(|regex| &*by_regex.entry(regex).or_insert_with(|| matching(catalog, regex)));
            let (seen, unseen): (Vec<_>, Vec<_>) =
                matched.into_iter().flatten().copied().partition(|topic| self.is_seen(catalog, member, seat, topic));
            let hashes = unseen.iter().map(|topic| xxh64(member.as_bytes(), topic.id.as_u64_pair().1));
            unseen_hash = hashes.fold(unseen_hash, u64::wrapping_add);
            for topic in named.chain(seen) {
                let unheard_of = || Interest { topic: topic.clone(), takers: Vec::new() };
                let takers = &mut self.topics.entry(topic.id).or_insert_with(unheard_of).takers;
                takers.extend((takers.last() != Some(&at)).then_some(at));
            }
        }
        // The gate follows the changes of a dynamic topic.
        let size = |topic: &Topic| if topic.ranges.is_some() { 0 } else { topic.partition_count() as u64 };
        let hashes = self.topics.iter().map(|(id, interest)| xxh64(id.as_bytes(), size(&interest.topic)));
        roster.note_topics(hashes.fold(unseen_hash, u64::wrapping_add));
        (self.catalog_version, self.revision) = (catalog.version, roster.revision);
    }

    pub fn dynamic(&self) -> impl Iterator<Item = &Interest> {
        self.topics.values().filter(|interest| interest.topic.ranges.is_some())
    }
}

impl State {
    /// A dynamic topic that a member of the roster subscribes to.
    pub fn dynamic_topic_of(&mut self, member: &str, catalog: &Catalog) -> Option<Arc<Topic>> {
        self.refresh_interests(catalog);
        let at = self.roster.as_ref()?.members.keys().position(|id| id == member)?;
        self.interests.dynamic().find(|interest| interest.takers.contains(&at)).map(|interest| interest.topic.clone())
    }
}
