//! The task behind each group. It keeps the group's time, has assignments made when they are due, and carries news
//! between the group's gates and the nodes that lead its partitions. An idle group's task sleeps.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use kafka_protocol::ResponseError;
use uuid::Uuid;

use super::classic::membership::Phase;
use super::gate::readers::{Sighting, Watch};
use super::gate::{Facts, Gate, Reason};
use super::group::{Group, State};
use super::incremental::Loads;
use super::incremental::roster::Roster;
use super::member::Client;
use super::peer::{self, PeerReply, PeerRequest, Purpose};
use super::shard::Shard;

use super::gate::tails::Spans;
use crate::broker::Broker;
use crate::cluster::catalog::{Catalog, Topic};
use crate::metrics::Tally;

/// A group with neither members nor commits is forgotten after this long.
const UNUSED_LIFETIME: Duration = Duration::from_mins(10);
/// The nodes are asked this often while a gate is shut and fetches move, and ever less often when they do not.
const QUICKEST_POLL: Duration = Duration::from_millis(40);
const SLOWEST_POLL_WHILE_SHUT: Duration = Duration::from_secs(1);
const SLOWEST_POLL_WHILE_UNSURE: Duration = Duration::from_secs(5);
const WATCH_RENEWAL: Duration = Duration::from_mins(1);
/// The longest that an assignment waits for its turn behind groups that look the same.
const MAX_TURN_WAIT: Duration = Duration::from_secs(15);
/// Keeps a group that commits after every record from having its gates worked out as often.
const MIN_PAUSE: Duration = Duration::from_millis(10);

pub type Sightings = BTreeMap<i32, Sighting>;

/// The exchange with the nodes about one topic.
struct Poll {
    told: Watch,
    at: Instant,
    pause: Duration,
    all_answered: bool,
    /// Enough of the last sightings to tell whether anything moves.
    fetches: Vec<(Option<i64>, bool)>,
}

impl Poll {
    fn after(told: Watch) -> Self {
        Self { told, at: Instant::now(), pause: QUICKEST_POLL, all_answered: false, fetches: Vec::new() }
    }

    fn due(&self, outlook: &Outlook) -> Instant {
        let slowest = match outlook {
            _ if (self.told.round, &self.told.held) != (outlook.watch.round, &outlook.watch.held) => Duration::ZERO,
            Outlook { shut: true, .. } => SLOWEST_POLL_WHILE_SHUT,
            _ if outlook.unsure || !self.all_answered => SLOWEST_POLL_WHILE_UNSURE,
            _ => return self.at + WATCH_RENEWAL,
        };
        self.at + self.pause.min(slowest)
    }
}

pub struct Outlook {
    pub watch: Watch,
    shut: bool,
    /// Some start offsets are still to be learnt.
    unsure: bool,
}

impl Outlook {
    /// `owned` is what cooperative members had when they joined. They fetch it until they hear that it is revoked.
    pub fn of(gate: &Gate, facts: &Facts, owners: BTreeMap<i32, Client>, owned: &BTreeSet<i32>) -> Option<Self> {
        let (offer, blocked) = (gate.reading.offer.as_ref()?, gate.blocked(facts));
        let unsure = gate.unstarted(facts).next().is_some();
        let watch = Watch {
            round: offer.round,
            map_generation: offer.map_generation,
            newcomers: false,
            needs_turn: unsure || !facts.has_commit(),
            held: blocked.keys().copied().filter(|each| owners.contains_key(each) || owned.contains(each)).collect(),
            owners,
        };
        Some(Self { watch, shut: !blocked.is_empty(), unsure })
    }
}

pub struct Driver {
    pub broker: Arc<Broker>,
    pub group: Arc<Group>,
    pub loads: Loads,
    polls: BTreeMap<Uuid, Poll>,
    /// What was last searched for gaps on each topic, and when.
    searched: BTreeMap<Uuid, (Spans, Instant)>,
}

pub async fn run(broker: Arc<Broker>, shard: Arc<Shard>, group: Arc<Group>) {
    let (loads, polls, searched) = Default::default();
    let mut driver = Driver { broker, group: group.clone(), loads, polls, searched };
    let unused = tokio::select! {
        ended = driver.drive() => ended.is_ok(),
        () = group.store.closed() => false,
    };
    if unused {
        // A failure has closed the shard, and the next to load it will find the group unused again.
        let _ = shard.bury(group).await;
    } else {
        group.retire();
    }
}

impl Driver {
    /// Ends well only when the group has been unused for long enough to be deleted.
    async fn drive(&mut self) -> Result<(), ResponseError> {
        let (mut catalogs, mut leaders) = (self.broker.watch_catalog(), self.broker.leaders.changes());
        loop {
            let catalog = catalogs.borrow_and_update().clone();
            let (proposed, needs_plan) = self.group.update(|state, now| {
                state.membership.tick(now);
                state.roster.iter_mut().for_each(|roster| roster.tick(now));
                state.refresh_interests(&self.broker.catalog());
                let proposed = state.membership.proposal().map(|_| state.membership.generation.number);
                Ok((proposed, state.roster.as_ref().is_some_and(Roster::needs_plan)))
            })?;
            if needs_plan {
                self.plan().await?;
                continue;
            }
            if let Some(generation) = proposed {
                self.assign(generation).await?;
                continue;
            }
            let next_poll = self.steer(&catalog).await?.into_iter().chain(self.watch_loads().await?).min();
            let Some(next_tick) = self.group.update(|state, now| self.next_tick(state, now))? else { return Ok(()) };
            tokio::select! {
                () = self.group.wake.notified() => {}
                () = tokio::time::sleep_until(next_poll.map_or(next_tick, |at| at.min(next_tick)).into()) => {}
                Ok(()) = catalogs.changed() => {}
                // A node that has restarted has forgotten the watches.
                Ok(()) = leaders.changed(), if self.polls.values().any(|poll| poll.all_answered) => {
                    for poll in self.polls.values_mut() {
                        (poll.all_answered, poll.pause) = (false, poll.pause.min(SLOWEST_POLL_WHILE_SHUT));
                    }
                }
            }
            if !self.polls.is_empty() {
                tokio::time::sleep(MIN_PAUSE).await;
            }
        }
    }

    /// `None` once the group has been marked dead for want of use.
    fn next_tick(&self, state: &mut State, now: Instant) -> Result<Option<Instant>, ResponseError> {
        if !state.is_unused() {
            state.used_at = now;
        } else if now >= state.used_at + UNUSED_LIFETIME {
            state.dead = state.pending.is_empty() && self.group.store.commits(&self.group.name, None)?.is_empty();
            state.used_at = now;
        }
        let deadline = match &state.roster {
            Some(roster) if roster.needs_plan() => Some(now),
            Some(roster) => roster.next_deadline(),
            None => state.membership.next_deadline(),
        };
        Ok((!state.dead).then(|| deadline.unwrap_or(state.used_at + UNUSED_LIFETIME)))
    }

    /// Learns how far the group has come, before it is dealt anew. Gives the last sightings under the old deal.
    pub async fn look_back(&self) -> Result<BTreeMap<Uuid, Sightings>, ResponseError> {
        let (broker, group, catalog) = (&self.broker, &self.group, self.broker.catalog());
        let gates: Vec<(Uuid, bool)> = group.update(|state, _| {
            Ok(state.gates.iter().map(|(topic, gate)| (*topic, gate.value.reading.offer.is_some())).collect())
        })?;
        let mut last_seen = BTreeMap::new();
        for (id, is_offered) in gates {
            // Members commit as they rejoin, which may open gates.
            group.saved().await?;
            if let Some(topic) = catalog.topic_by_id(id) {
                group.skip_gaps(broker, topic, group.tails(broker, topic)?).await?;
            }
            if is_offered {
                last_seen.insert(id, self.ask_all(PeerRequest::Look { group: group.name.clone(), topic: id }).await.0);
            }
        }
        Ok(last_seen)
    }

    /// Tells the nodes of a deal before the members learn of it. False if it no longer `stands` while it waits its turn.
    pub async fn announce(
        &mut self,
        watches: Vec<(Arc<Topic>, Watch)>,
        stands: impl Fn(&State) -> bool,
    ) -> Result<bool, ResponseError> {
        let (broker, group, catalog) = (self.broker.clone(), self.group.clone(), self.broker.catalog());
        let patience = Instant::now() + MAX_TURN_WAIT;
        for (topic, watch) in watches {
            // One node after the other, so that two groups cannot each have the turn on some.
            let mut sightings = Sightings::new();
            for &node in catalog.nodes.keys() {
                loop {
                    let purpose = if Instant::now() < patience { Purpose::TakeTurn } else { Purpose::Tell };
                    let (name, watch) = (group.name.clone(), watch.clone());
                    match peer::call(&broker, node, PeerRequest::Watch { group: name, topic: topic.id, watch, purpose })
                        .await
                    {
                        Some(PeerReply::NotYourTurn) if !group.update(|state, _| Ok(stands(state)))? => {
                            return Ok(false);
                        }
                        Some(PeerReply::NotYourTurn) => tokio::time::sleep(QUICKEST_POLL).await,
                        Some(PeerReply::Sightings(seen)) => break sightings.extend(seen),
                        _ => break,
                    }
                }
            }
            self.observe(&topic, sightings)?;
            self.polls.insert(topic.id, Poll::after(watch));
        }
        Ok(true)
    }

    /// Brings every gate up to date, and says when one next needs it.
    async fn steer(&mut self, catalog: &Catalog) -> Result<Option<Instant>, ResponseError> {
        let topics = self.group.update(|state, now| self.sort_out_gates(state, now, catalog))?;
        let dropped: Vec<_> = self.polls.extract_if(.., |id, _| !topics.contains_key(id)).map(|(id, _)| id).collect();
        for topic in dropped {
            self.searched.remove(&topic);
            self.ask_all(PeerRequest::Unwatch { group: self.group.name.clone(), topic }).await;
        }
        let mut next_poll = None;
        for topic in topics.values() {
            self.search_tails(topic).await?;
            let Some(mut outlook) = self.evaluate(topic)? else { continue };
            if self.polls.get(&topic.id).is_none_or(|poll| poll.due(&outlook) <= Instant::now()) {
                self.poll(topic, outlook.watch).await?;
                let Some(latest) = self.evaluate(topic)? else { continue };
                outlook = latest;
            }
            next_poll = next_poll.into_iter().chain(self.polls.get(&topic.id).map(|poll| poll.due(&outlook))).min();
        }
        Ok(next_poll)
    }

    /// Searches again when the group has moved, and now and then for a transaction that has been aborted since.
    async fn search_tails(&mut self, topic: &Topic) -> Result<(), ResponseError> {
        let tails = self.group.tails(&self.broker, topic)?;
        let last = self.searched.get(&topic.id);
        if last.is_none_or(|(spans, at)| *spans != tails || at.elapsed() >= SLOWEST_POLL_WHILE_SHUT / 2) {
            self.searched.insert(topic.id, (tails.clone(), Instant::now()));
            self.group.skip_gaps(&self.broker, topic, tails).await?;
        }
        Ok(())
    }

    /// Drops the gates that have no more use, and gives the topics that are on offer.
    fn sort_out_gates(
        &self,
        state: &mut State,
        now: Instant,
        catalog: &Catalog,
    ) -> Result<BTreeMap<Uuid, Arc<Topic>>, ResponseError> {
        state
            .gates
            .retain(|topic, gate| catalog.version < gate.catalog_version || catalog.topic_by_id(*topic).is_some());
        if matches!(state.membership.phase, Phase::Stable | Phase::Empty) {
            state.refresh_interests(&self.broker.catalog());
            let subscribed = state.subscribed(catalog);
            let is_left = |topic: &Uuid| !subscribed.contains_key(topic) && is_dynamic(catalog, *topic);
            for topic in state.gates.keys().copied().filter(is_left).collect::<Vec<_>>() {
                let offer = state.gates.get_mut(&topic).and_then(|gate| gate.value.reading.offer.take());
                // With no commit to come back to, its next members are a new group.
                if offer.is_some() && self.group.store.commits(&self.group.name, Some(topic))?.is_empty() {
                    state.gates.remove(&topic);
                }
            }
            // The topic has been created or converted since the last round. A roster has its interests for that.
            if subscribed
                .keys()
                .any(|topic| state.gates.get(topic).is_none_or(|gate| gate.value.reading.offer.is_none()))
            {
                state.membership.rebalance(now);
            }
        }
        let on_offer = state.gates.iter().filter(|(_, gate)| gate.value.reading.offer.is_some());
        Ok(on_offer.filter_map(|(id, _)| Some((*id, catalog.topic_by_id(*id)?.clone()))).collect())
    }

    /// Opens stalled gates, and starts a rebalance if the assignment no longer matches the gate.
    fn evaluate(&self, topic: &Topic) -> Result<Option<Outlook>, ResponseError> {
        let Some(facts) = self.group.facts(&self.broker, topic)? else { return Ok(None) };
        self.group.update(|state, now| {
            let (owners, owned, is_classic) = (state.owners(topic), state.owned(&topic.name), state.roster.is_none());
            let (is_stable, group, name) = (state.is_stable(), &self.group.name, &topic.name);
            let Some(gate) = state.gates.get_mut(&topic.id).map(|gate| &mut gate.value) else { return Ok(None) };
            for (partition, stall) in gate.open_stalled(now, &facts) {
                self.broker.metrics.add(topic.id, Tally::StalledGates, 1);
                tracing::warn!(
                    "group {group:?} has stalled at offset {} of {name:?} partition {partition}, short of the cut at {}: \
                     handoff_timeout has passed, so it gets the partition's children and may see keys out of order",
                    stall.stuck_at,
                    stall.cut
                );
            }
            let reason = match is_stable.then(|| gate.rebalance_reason(now, &facts)) {
                // Under KIP-848 a new epoch brings no commit with it, and interrupts no one.
                Some(None | Some(Reason::HandOver)) if !is_classic => {
                    let is_current = gate.reading.offer.as_ref().is_some_and(|offer| offer.map_generation == facts.map.generation);
                    (is_current && gate.offers_a_free_partition(&facts)).then_some(Reason::RangesChanged)
                }
                reason => reason.flatten(),
            };
            let outlook = Outlook::of(gate, &facts, owners, &owned);

            if let Some(reason) = reason {
                tracing::debug!("group {group:?} rebalances for topic {name:?}: {reason:?}");
                state.rebalance(now);
            }
            Ok(outlook)
        })
    }

    async fn poll(&mut self, topic: &Topic, watch: Watch) -> Result<(), ResponseError> {
        let (group, purpose) = (self.group.name.clone(), Purpose::Tell);
        let request = PeerRequest::Watch { group, topic: topic.id, watch: watch.clone(), purpose };
        let (sightings, all_answered) = self.ask_all(request).await;
        let fetches: Vec<_> = sightings.values().map(|seen| (seen.next, seen.settled)).collect();
        let unmoved = self.polls.get(&topic.id).filter(|last| last.fetches == fetches && last.told.held == watch.held);
        let pause = unmoved.map_or(QUICKEST_POLL, |last| last.pause.mul_f32(1.5).min(WATCH_RENEWAL));
        self.polls.insert(topic.id, Poll { pause, all_answered, fetches, ..Poll::after(watch) });
        self.observe(topic, sightings)
    }

    fn observe(&self, topic: &Topic, sightings: Sightings) -> Result<(), ResponseError> {
        let Some(facts) = self.group.facts(&self.broker, topic)? else { return Ok(()) };
        self.group.update(|state, _| {
            if let Some(gate) = state.gates.get_mut(&topic.id) {
                gate.value.observe(&facts, sightings);
            }
            Ok(())
        })
    }

    /// What the nodes have seen, and whether all of them answered.
    async fn ask_all(&self, request: PeerRequest) -> (Sightings, bool) {
        let catalog = self.broker.catalog();
        let replies = join_all(catalog.nodes.keys().map(|node| peer::call(&self.broker, *node, request.clone()))).await;
        let (mut sightings, mut all_answered) = (Sightings::new(), true);
        for reply in replies {
            match reply {
                Some(PeerReply::Sightings(seen)) => sightings.extend(seen),
                _ => all_answered = false,
            }
        }
        (sightings, all_answered)
    }
}

fn is_dynamic(catalog: &Catalog, topic: Uuid) -> bool {
    catalog.topic_by_id(topic).is_some_and(|topic| topic.ranges.is_some())
}
