//! The driver's work for a roster: targets from the assignor, the gates and the ranges' load.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use kafka_protocol::ResponseError;
use uuid::Uuid;

use super::assignors::{Assignor, Item, Moves, Pools, balance, range_of};
use super::interests::{Interest, Interests};
use super::member::{Plan, Share};
use super::rates::{Rates, SAMPLE_INTERVAL};
use super::roster::Roster;
use crate::cluster::catalog::{LogId, Topic};
use crate::cluster::messages::{PeerReply, PeerRequest};
use crate::groups::driver::{Driver, Outlook, Sightings};
use crate::groups::gate::Bundle;
use crate::groups::gate::readers::Watch;
use crate::groups::group::State;
use crate::groups::member::Client;
use crate::groups::store::Dated;

/// A sample is given up after this long, as it holds up hand-overs.
const SAMPLE_WAIT: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Loads {
    rates: Rates,
    next_sample: Option<Instant>,
    /// The next plan is for the sake of balance.
    is_uneven: bool,
}

/// Who is to have each partition, or else has it, by place among the members.
type Homes = BTreeMap<LogId, usize>;

fn homes(roster: &Roster) -> Homes {
    let seats = || roster.seats().enumerate();
    let held = seats().flat_map(|(at, seat)| seat.held().map(move |log| (log, at)));
    held.chain(seats().flat_map(|(at, seat)| seat.target.iter().map(move |log| (*log, at)))).collect()
}

fn share_static_topics(roster: &Roster, interests: &Interests, homes: &Homes) -> Vec<Share> {
    let mut shares = vec![Share::new(); roster.members.len()];
    let (assignor, seats) = (roster.assignor(), Vec::from_iter(roster.seats()));
    let mut pools = Pools::new();
    for Interest { topic, takers } in interests.topics.values().filter(|interest| interest.topic.ranges.is_none()) {
        if assignor == Assignor::Uniform {
            let item = |partition| {
                let home = homes.get(&topic.log(partition)).copied();
                Item { topic: topic.id, partitions: vec![partition], weight: 1, home }
            };
            pools.entry(takers).or_default().extend((0..topic.partition_count()).map(item));
            continue;
        }
        // Static members keep their place in the order when they come back under another id.
        let mut takers = takers.clone();
        takers.sort_by_key(|at| (seats[*at].instance.is_none(), &seats[*at].instance));
        for (position, at) in takers.iter().enumerate() {
            shares[*at].extend(range_of(position, takers.len(), topic.partition_count()).map(|each| topic.log(each)));
        }
    }
    add(&mut shares, balance(pools, &mut vec![0; seats.len()], Moves::WhileUneven));
    shares
}

fn add(shares: &mut [Share], dealt: Vec<(usize, Item)>) {
    for (at, Item { topic, partitions, .. }) in dealt {
        shares[at].extend(partitions.into_iter().map(|partition| LogId { topic, partition }));
    }
}

fn weigh(topic: &Topic, bundle: Bundle, rates: &Rates, homes: &Homes) -> Item {
    let logs = || bundle.partitions.iter().map(|partition| topic.log(*partition));
    let weight = logs().filter(|_| bundle.has_work).map(|log| rates.weight(log)).max().unwrap_or(0);
    let home = logs().find_map(|log| homes.get(&log).copied());
    Item { topic: topic.id, partitions: bundle.partitions, weight, home }
}

impl Roster {
    /// Who may be reading each partition of `topic` or, if no one, is about to.
    pub fn readers<'a>(&'a self, topic: Uuid, targets: impl Iterator<Item = &'a Share>) -> BTreeMap<i32, Client> {
        let all = LogId { topic, partition: 0 }..=LogId { topic, partition: i32::MAX };
        let mut readers = BTreeMap::new();
        for (seat, target) in self.seats().zip(targets) {
            for log in target.range(all.clone()) {
                readers.entry(log.partition).or_insert_with(|| seat.client.clone());
            }
            let held = seat.assigned.range(all.clone()).chain(seat.revoking.range(all.clone()));
            readers.extend(held.map(|(log, _)| (log.partition, seat.client.clone())));
        }
        readers
    }
}

type Planned = (Plan, Vec<(Arc<Topic>, Watch)>);

impl Driver {
    /// Works out new targets, and installs them once the partitions' leaders have been told.
    pub async fn plan(&mut self) -> Result<(), ResponseError> {
        let last_seen = self.look_back().await?;
        let Some((plan, watches)) = self.group.update(|state, now| self.draft(state, now, last_seen))? else {
            return Ok(());
        };
        let stands = |state: &State| state.roster.as_ref().is_some_and(|roster| roster.epochs.group == plan.epoch);
        if !self.announce(watches, stands).await? {
            return Ok(());
        }
        self.loads.is_uneven = false;
        self.group.update(|state, _| {
            // The group may have emptied and changed protocol, even twice, in the meantime.
            let is_same = |roster: &&mut Roster| {
                plan.revision <= roster.revision && plan.targets.keys().any(|id| roster.members.contains_key(id))
            };
            if let Some(roster) = state.roster.as_mut().filter(is_same) {
                roster.install(plan);
            }
            Ok(())
        })?;
        self.group.planned.notify_waiters();
        Ok(())
    }

    fn draft(
        &self,
        state: &mut State,
        now: Instant,
        mut last_seen: BTreeMap<Uuid, Sightings>,
    ) -> Result<Option<Planned>, ResponseError> {
        let catalog = self.broker.catalog();
        state.refresh_interests(&catalog);
        let mut newcomers = BTreeSet::new();
        for topic in state.subscribed(&catalog).values() {
            state.meet(&self.group, &catalog, topic)?;
            newcomers.extend((!state.is_assigned(topic)).then_some(topic.id));
        }
        let State { roster: Some(roster), interests, gates, .. } = state else { return Ok(None) };
        let homes = homes(roster);
        let mut shares = share_static_topics(roster, interests, &homes);
        let mut spreads = roster.is_reshuffled() || self.loads.is_uneven;
        let (mut pools, mut offered, mut barred) = (Pools::new(), Vec::new(), Share::new());
        for Interest { topic, takers } in interests.dynamic() {
            let (facts, dated) = (self.group.facts(&self.broker, topic)?, gates.get_mut(&topic.id));
            let Some((facts, Dated { catalog_version, value: gate })) = facts.zip(dated) else { continue };
            *catalog_version = catalog.version;
            if !newcomers.contains(&topic.id) && gate.reading.is_fresh_from_conversion() {
                // Their fetches have run ahead of what they handled, and would pass for starts. Revoked, they commit
                // and rewind, and the last to do so brings on the next plan.
                barred.extend(roster.seats().flat_map(|seat| seat.held()).filter(|log| log.topic == topic.id));
                if barred.iter().any(|log| log.topic == topic.id) {
                    continue;
                }
            }
            gate.observe(&facts, last_seen.remove(&topic.id).unwrap_or_default());
            gate.note_resume_points(&facts);
            spreads |= facts.has_commit() && gate.reading.offer.as_ref().is_some_and(|offer| offer.lopsided);
            let bundles = gate.offer(now, &facts, fastrand::u64(..), Some(takers.len()));
            let items = bundles.into_iter().map(|bundle| weigh(topic, bundle, &self.loads.rates, &homes));
            pools.entry(takers).or_default().extend(items);
            offered.push((topic, facts));
        }
        // Static partitions only break ties.
        let mut loads: Vec<u64> = shares.iter().map(|share| share.len() as u64).collect();
        add(&mut shares, balance(pools, &mut loads, if spreads { Moves::BY_LOAD } else { Moves::Never }));

        // A new owner's connections are claimed under a watch that begins after the old owner has stopped.
        let dealt: Share = shares.iter().flatten().filter(|log| gates.contains_key(&log.topic)).copied().collect();
        for (seat, share) in roster.seats().zip(&shares) {
            barred.extend(seat.assigned.keys().filter(|log| dealt.contains(log) && !share.contains(log)));
            barred.extend(seat.revoking.keys().filter(|log| dealt.contains(log)));
        }
        let watch = |(topic, facts): (&Arc<Topic>, _)| {
            let readers = roster.readers(topic.id, shares.iter());
            let outlook = Outlook::of(&gates.get(&topic.id)?.value, &facts, readers, &BTreeSet::new())?;
            Some((topic.clone(), Watch { newcomers: newcomers.contains(&topic.id), ..outlook.watch }))
        };
        let watches = offered.into_iter().filter_map(watch).collect();
        let targets = roster.members.keys().cloned().zip(shares).collect();
        Ok(Some((Plan { revision: roster.revision, epoch: roster.epochs.group, targets, barred }, watches)))
    }

    /// Samples the ranges' rates if that is due, rebalances if they call for it, and says when the next is due.
    pub async fn watch_loads(&mut self) -> Result<Option<Instant>, ResponseError> {
        let topics: Vec<Uuid> = self.group.update(|state, _| {
            let shared = state.interests.dynamic().filter(|interest| interest.takers.len() > 1);
            Ok(shared.map(|interest| interest.topic.id).collect())
        })?;
        if topics.is_empty() {
            self.loads = Loads::default();
            return Ok(None);
        }
        if self.loads.next_sample.is_some_and(|due| Instant::now() < due) {
            return Ok(self.loads.next_sample);
        }
        let (broker, catalog, now) = (self.broker.clone(), self.broker.catalog(), Instant::now());
        self.loads.next_sample = Some(now + SAMPLE_INTERVAL);
        let calls = join_all(catalog.nodes.keys().map(|node| broker.call(*node, PeerRequest::Loads(topics.clone()))));
        let Ok(replies) = tokio::time::timeout(SAMPLE_WAIT, calls).await else { return Ok(self.loads.next_sample) };
        let reports = replies.into_iter().flat_map(|reply| match reply {
            Ok(PeerReply::Loads(reports)) => reports,
            _ => Vec::new(),
        });
        self.loads.rates.note(now, reports);
        self.group.clone().update(|state, now| {
            let is_uneven = self.is_uneven(state)?;
            if self.loads.rates.calls_for_moves(now, is_uneven) {
                tracing::debug!("group {:?} rebalances for the load of its ranges", self.group.name);
                self.loads.is_uneven = true;
                state.rebalance(now);
            }
            Ok(self.loads.next_sample)
        })
    }

    /// Whether a plan would move any range for its load. A group with no commit would have to read it again.
    fn is_uneven(&self, state: &mut State) -> Result<bool, ResponseError> {
        state.refresh_interests(&self.broker.catalog());
        let Some(roster) = &state.roster else { return Ok(false) };
        let (homes, mut pools) = (homes(roster), Pools::new());
        for Interest { topic, takers } in state.interests.dynamic() {
            let facts = self.group.facts(&self.broker, topic)?.filter(|facts| facts.has_commit());
            let Some((facts, gate)) = facts.zip(state.gates.get(&topic.id)) else { return Ok(false) };
            let offered = gate.value.reading.offer.iter().flat_map(|offer| &offer.partitions);
            let bundles =
                offered.map(|each| Bundle { partitions: vec![*each], has_work: gate.value.has_work(&facts, *each) });
            pools
                .entry(takers)
                .or_default()
                .extend(bundles.map(|bundle| weigh(topic, bundle, &self.loads.rates, &homes)));
        }
        let dealt = balance(pools, &mut vec![0; roster.members.len()], Moves::WORTH_A_PLAN);
        Ok(dealt.iter().any(|(at, item)| item.home != Some(*at)))
    }
}
