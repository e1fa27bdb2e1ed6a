//! Committing a group's offsets and reading them back.

use std::collections::BTreeMap;

use kafka_protocol::ResponseError;

use super::gate::Facts;
use super::group::{Group, State};
use super::member::Caller;
use super::store::{Commit, Dated};
use crate::broker::Broker;
use crate::cluster::catalog::{Catalog, LogId, Topic};
use crate::hooks;

impl Group {
    /// `commits` are for partitions that `catalog` has. `has_epochs` says that the request can carry a member epoch.
    pub async fn commit(
        &self,
        caller: Caller<'_>,
        has_epochs: bool,
        catalog: &Catalog,
        commits: BTreeMap<LogId, Commit>,
    ) -> Result<(), ResponseError> {
        let mut gated = false;
        self.update(|state, now| {
            match &state.roster {
                Some(roster) if !has_epochs && roster.members.contains_key(caller.member) => {
                    return Err(ResponseError::UnsupportedVersion);
                }
                Some(roster) => roster.allow_commit(caller.member, caller.generation, commits.keys().copied())?,
                None => match state.membership.allow_commit(now, caller) {
                    Err(_) if state.excuses_late_commit(caller, catalog, &commits) => {}
                    allowed => allowed?,
                },
            }
            state.used_at = now;
            for topic in commits.keys().filter_map(|log| catalog.topic_by_id(log.topic)) {
                state.meet(self, catalog, topic)?;
                gated |= topic.ranges.is_some();
            }
            for (log, value) in commits {
                state.drop_pending(&self.name, log);
                state.store_commit(&self.name, log, &Dated { catalog_version: catalog.version, value });
            }
            Ok(())
        })?;
        self.saved().await?;
        if gated {
            self.wake.notify_one();
        }
        Ok(())
    }

    /// Where the group goes on from on each partition of `topic`: its commit or, on a dynamic topic, the start that
    /// the gate has for it.
    pub fn positions(&self, broker: &Broker, topic: &Topic) -> Result<BTreeMap<i32, Commit>, ResponseError> {
        let commits = self.store.commits(&self.name, Some(topic.id))?;
        let mut positions: BTreeMap<_, _> = commits.into_iter().map(|(log, commit)| (log.partition, commit)).collect();
        let Some(facts) = self.facts(broker, topic)? else { return Ok(positions) };
        self.update(|state, _| {
            for (partition, slot) in (0..).zip(facts.map.slots()) {
                let offset = match positions.get(&partition) {
                    // The commit dates from an earlier use of this number.
                    Some(commit) if slot.first_offset > 0 && commit.offset <= slot.first_offset => {
                        Some(facts.floor(partition))
                    }
                    Some(_) => None,
                    None => state.gates.get(&topic.id).and_then(|gate| gate.value.reading.implied(&facts, partition)),
                };
                // With no leader epoch the client has nothing to validate against the log.
                let commit = |offset| Commit { offset, leader_epoch: None, metadata: String::new(), time_ms: 0 };
                positions.extend(offset.map(|offset| (partition, commit(offset))));
            }
            Ok(positions)
        })
    }

    /// What the gate needs to know of `topic`, unless that is static.
    pub fn facts<'a>(&self, broker: &Broker, topic: &'a Topic) -> Result<Option<Facts<'a>>, ResponseError> {
        let Some(map) = &topic.ranges else { return Ok(None) };
        let commits = self.store.commits(&self.name, Some(topic.id))?;
        let log_start = |partition| broker.leaders.log_start(topic.log(partition));
        Ok(Some(Facts {
            map,
            commits: commits.into_iter().map(|(log, commit)| (log.partition, commit.offset)).collect(),
            log_starts: (0..topic.partition_count()).map(log_start).collect(),
            handoff_timeout: topic.config.handoff_timeout,
            gated: !hooks::is_on("no-gate"),
        }))
    }
}

impl State {
    /// The gate brings on rebalances of its own, and they must not cost a member its commit, as long as no other
    /// member has been given those partitions.
    fn excuses_late_commit(&self, caller: Caller, catalog: &Catalog, commits: &BTreeMap<LogId, Commit>) -> bool {
        let is_dynamic = |log: &LogId| catalog.topic_by_id(log.topic).is_some_and(|topic| topic.ranges.is_some());
        let is_committed = |(name, partitions): (&String, &Vec<i32>)| {
            catalog
                .topic(name)
                .is_some_and(|topic| partitions.iter().any(|each| commits.contains_key(&topic.log(*each))))
        };
        let mut others = self.membership.members.iter().filter(|(id, _)| *id != caller.member);
        self.is_consumer_group()
            && self.membership.is_one_round_late(caller)
            && commits.keys().all(is_dynamic)
            && others.all(|(_, other)| !self.assigned(other).iter().any(is_committed))
    }
}
