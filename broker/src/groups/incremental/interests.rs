//! The topics that a roster's subscriptions come to in a catalog.

use std::collections::BTreeMap;
use std::sync::Arc;

use uuid::Uuid;
use xxhash_rust::xxh64::xxh64;

use super::roster::Roster;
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
}

pub fn matching<'a>(catalog: &'a Catalog, regex: &str) -> Vec<&'a Arc<Topic>> {
    let Ok(pattern) = Pattern::new(regex) else { return Vec::new() };
    catalog.topics().filter(|topic| pattern.matches(&topic.name)).collect()
}

impl Interests {
    /// Catches up with both, and has the roster rebalance if its topics have changed.
    pub fn refresh(&mut self, roster: &mut Roster, catalog: &Catalog) {
        if (self.catalog_version, self.revision) == (catalog.version, roster.revision) {
            return;
        }
        self.topics.clear();
        let mut by_regex = BTreeMap::new();
        for (at, subscription) in roster.seats().map(|seat| &seat.subscription).enumerate() {
            let named = subscription.topics.iter().filter_map(|name| catalog.topic(name));
            let regex = subscription.regex.as_ref();
            let matched = regex.map(|regex| &*by_regex.entry(regex).or_insert_with(|| matching(catalog, regex)));
            for topic in named.chain(matched.into_iter().flatten().copied()) {
                let unheard_of = || Interest { topic: topic.clone(), takers: Vec::new() };
                let takers = &mut self.topics.entry(topic.id).or_insert_with(unheard_of).takers;
                takers.extend((takers.last() != Some(&at)).then_some(at));
            }
        }
        // The gate follows the changes of a dynamic topic.
        let size = |topic: &Topic| if topic.ranges.is_some() { 0 } else { topic.partition_count() as u64 };
        let hashes = self.topics.iter().map(|(id, interest)| xxh64(id.as_bytes(), size(&interest.topic)));
        roster.note_topics(hashes.fold(0, u64::wrapping_add));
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
