//! Removing a group's offsets: when they are old, and when it is asked for.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use kafka_protocol::ResponseError;
use uuid::Uuid;

use super::group::{Group, State};
use super::store;
use crate::broker::Broker;
use crate::clock::{millis, now_ms};
use crate::cluster::catalog::{Catalog, LogId};
use crate::hooks;

/// A group's other topics wait for the next check once this much is to be written.
const MAX_EXPIRED_BYTES: usize = 4 << 20;
const KEY_OVERHEAD_BYTES: usize = 32;

fn retention(broker: &Broker) -> Duration {
    let minute = if hooks::is_on("short-minutes") { Duration::from_secs(1) } else { Duration::from_mins(1) };
    minute * broker.config.offsets_retention_minutes
}

impl Group {
    /// Removes the offsets that have not been used for the retention time, and counts them.
    pub async fn expire_offsets(&self, broker: &Broker) -> Result<usize, ResponseError> {
        // The table shows a commit only once it is applied, so topics with one on its way are left alone.
        self.update(|state, _| Ok(std::mem::take(&mut state.just_committed)))?;
        self.saved().await?;
        let (commits, limit) = (self.store.commits(&self.name, None)?, now_ms() - millis(retention(broker)));
        let mut by_topic: BTreeMap<Uuid, (Vec<LogId>, bool)> = BTreeMap::new();
        for (log, commit) in commits {
            let (old, has_newer) = by_topic.entry(log.topic).or_default();
            if commit.time_ms <= limit { old.push(log) } else { *has_newer = true }
        }
        by_topic.retain(|_, (old, _)| !old.is_empty());
        let count = self.update(|state, _| {
            let catalog = broker.catalog();
            let is_in_use = if state.has_members() { state.is_unsettled() } else { state.emptied_ms > limit };
            if by_topic.is_empty() || is_in_use {
                return Ok(0);
            }
            let Some(subscribed) = state.all_subscribed(&catalog) else { return Ok(0) };
            let pending: BTreeSet<LogId> = state.pending.keys().map(|(log, _)| *log).collect();
            let mut expired = BTreeSet::new();
            for (id, (old, has_newer)) in by_topic {
                let Some(topic) = catalog.topic_by_id(id) else { continue };
                // A sealed parent's commit is always old, and without it the group would go back and read the parent.
                let stays_whole = topic.ranges.is_some() && (has_newer || pending.iter().any(|log| log.topic == id));
                if !stays_whole && !subscribed.contains(&id) && !state.just_committed.contains(&id) {
                    expired.extend(old.into_iter().filter(|log| !pending.contains(log)));
                }
                if expired.len() * (KEY_OVERHEAD_BYTES + self.name.len()) > MAX_EXPIRED_BYTES {
                    break;
                }
            }
            self.remove_offsets(state, &expired).map(|()| expired.len())
        })?;
        self.saved().await.map(|()| count)
    }

    /// Removes the offsets on topics that no member subscribes to, and gives the topics that some member does.
    pub async fn delete_offsets(
        &self,
        broker: &Broker,
        mut logs: BTreeSet<LogId>,
    ) -> Result<BTreeSet<Uuid>, ResponseError> {
        self.saved().await?;
        let subscribed = self.update(|state, _| {
            let subscribed = state.all_subscribed(&broker.catalog()).ok_or(ResponseError::NonEmptyGroup)?;
            logs.retain(|log| !subscribed.contains(&log.topic));
            self.remove_offsets(state, &logs).map(|()| subscribed)
        })?;
        self.saved().await.map(|()| subscribed)
    }

    /// A gate goes with the last offset on its topic, so that the group's next members start afresh.
    fn remove_offsets(&self, state: &mut State, logs: &BTreeSet<LogId>) -> Result<(), ResponseError> {
        logs.iter().for_each(|log| state.drop_pending(&self.name, *log));
        for topic in BTreeSet::from_iter(logs.iter().map(|log| log.topic)) {
            let commits = self.store.commits(&self.name, Some(topic))?.into_keys();
            let (removed, kept): (Vec<_>, Vec<_>) = commits.partition(|log| logs.contains(log));
            state.changes.extend(removed.into_iter().map(|log| (store::commit_key(&self.name, log), None)));
            if kept.is_empty() && state.pending.keys().all(|(log, _)| log.topic != topic) {
                state.gates.remove(&topic);
            }
        }
        Ok(())
    }
}

impl State {
    fn is_unsettled(&self) -> bool {
        self.roster.is_none() && !self.is_stable()
    }

    /// The topics that members subscribe to, unless they are not consumers or do not say.
    fn all_subscribed(&mut self, catalog: &Catalog) -> Option<BTreeSet<Uuid>> {
        self.refresh_interests(catalog);
        let mut topics: BTreeSet<Uuid> = self.interests.topics.keys().copied().collect();
        for protocol in self.membership.members.values().flat_map(|member| &member.profile.protocols) {
            let metadata = self.is_consumer_group().then(|| protocol.metadata.clone());
            let names = metadata.and_then(super::classic::consumer::Subscription::parse)?.topics;
            topics.extend(names.iter().filter_map(|name| catalog.topic(name)).map(|topic| topic.id));
        }
        Some(topics)
    }
}
