//! Kafka's classic group protocol as a pure state machine: who is a member, and the rounds of joining and syncing.
//!
//! It differs from Kafka's in one step. The leader's assignment is only a proposal until [`Membership::install`],
//! which gives the gate its turn.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;
use kafka_protocol::ResponseError::{self, *};

use super::member::*;
use crate::groups::member::{Caller, MAX_GROUP_BYTES, MAX_MEMBERS};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Empty,
    /// `linger` keeps the first round of a group open for members that start together.
    Joining {
        began: Instant,
        linger: Option<Instant>,
    },
    Syncing,
    Stable,
}

impl Phase {
    pub fn kafka_name(self) -> &'static str {
        match self {
            Self::Empty => "Empty",
            Self::Joining { .. } => "PreparingRebalance",
            Self::Syncing => "CompletingRebalance",
            Self::Stable => "Stable",
        }
    }
}

#[derive(Debug)]
pub struct Member {
    pub profile: Profile,
    /// The latest, which stays through a rebalance until the next replaces it.
    pub assignment: Bytes,
    heard: Instant,
    /// Its JoinGroup while the group is joining, its SyncGroup while it is syncing.
    parked: Option<Ticket>,
    sync_by: Option<Instant>,
}

impl Member {
    fn new(now: Instant, profile: Profile, assignment: Bytes) -> Self {
        Self { profile, assignment, heard: now, parked: None, sync_by: None }
    }

    fn expiry(&self) -> Option<Instant> {
        let silent = self.heard + self.profile.session_timeout;
        self.parked.is_none().then(|| self.sync_by.map_or(silent, |sync_by| sync_by.min(silent)))
    }
}

#[derive(Debug)]
pub struct Membership {
    pub phase: Phase,
    pub generation: Generation,
    pub members: BTreeMap<String, Member>,
    /// Ids that were handed out and not used yet, with when they lapse.
    promised: BTreeMap<String, Instant>,
    proposal: Option<BTreeMap<String, Bytes>>,
    initial_delay: Duration,
    answers: Vec<(Ticket, Answer)>,
    unsaved: bool,
}

impl Membership {
    pub fn new(initial_delay: Duration) -> Self {
        Self {
            phase: Phase::Empty,
            generation: Generation::default(),
            members: BTreeMap::new(),
            promised: BTreeMap::new(),
            proposal: None,
            initial_delay,
            answers: Vec::new(),
            unsaved: false,
        }
    }

    /// Takes back a stored member, with a whole session in which to find its new coordinator.
    pub fn restore(&mut self, now: Instant, id: String, profile: Profile, assignment: Bytes) {
        self.phase = Phase::Stable;
        self.members.insert(id, Member::new(now, profile, assignment));
    }

    /// Whether the group must be stored, and the answers to send once it has been.
    pub fn take_effects(&mut self) -> (bool, Vec<(Ticket, Answer)>) {
        (std::mem::take(&mut self.unsaved), std::mem::take(&mut self.answers))
    }

    /// Makes way for the other protocol, when there are no members.
    pub fn clear(&mut self) {
        *self = Self { unsaved: true, ..Self::new(self.initial_delay) };
    }

    pub fn is_unused(&self) -> bool {
        self.phase == Phase::Empty && self.promised.is_empty()
    }

    pub fn join(&mut self, now: Instant, ticket: Ticket, join: Join) {
        if let Err(error) = self.try_join(now, ticket, join) {
            self.answers.push((ticket, Answer::Refused(error)));
        }
        self.end_round_if_due(now);
    }

    fn try_join(&mut self, now: Instant, ticket: Ticket, join: Join) -> Result<(), ResponseError> {
        let instance = join.profile.instance.as_deref();
        let known = match join.member.as_str() {
            "" => instance.and_then(|instance| self.holder_of(instance)).cloned(),
            id if instance.is_none() && self.promised.contains_key(id) => None,
            id => Some(self.identify(id, instance).map(|()| id.to_owned())?),
        };
        self.admit(&join, known.as_deref())?;
        match known {
            Some(old) if join.member.is_empty() => self.replace(now, ticket, &old, join),
            Some(_) => self.rejoin(now, ticket, join),
            None if join.member.is_empty() && join.id_first && instance.is_none() => {
                if self.promised.len() >= MAX_MEMBERS {
                    return Err(GroupMaxSizeReached);
                }
                self.promised.insert(join.fresh_id.clone(), now + join.profile.session_timeout);
                self.answers.push((ticket, Answer::IdRequired(join.fresh_id)));
            }
            None => self.add(now, ticket, join),
        }
        Ok(())
    }

    /// Checks that the joiner fits in with the members other than `itself`.
    fn admit(&self, join: &Join, itself: Option<&str>) -> Result<(), ResponseError> {
        let others = || self.members.iter().filter(|(id, _)| Some(id.as_str()) != itself).map(|(_, m)| &m.profile);
        let shared = |protocol: &Protocol| others().all(|other| other.metadata(&protocol.name).is_some());
        let same_type = self.members.is_empty() || join.protocol_type == self.generation.protocol_type;
        if join.protocol_type.is_empty() || !same_type || !join.profile.protocols.iter().any(shared) {
            return Err(InconsistentGroupProtocol);
        }
        let bytes: usize = others().chain([&join.profile]).map(Profile::metadata_bytes).sum();
        if others().count() >= MAX_MEMBERS || bytes > MAX_GROUP_BYTES { Err(GroupMaxSizeReached) } else { Ok(()) }
    }

    fn add(&mut self, now: Instant, ticket: Ticket, join: Join) {
        let id = if join.member.is_empty() { join.fresh_id } else { join.member };
        self.promised.remove(&id);
        self.generation.protocol_type = join.protocol_type;
        self.members.insert(id.clone(), Member::new(now, join.profile, Bytes::new()));
        let linger = Some(now + self.initial_delay);
        match self.phase {
            Phase::Empty => self.phase = Phase::Joining { began: now, linger },
            Phase::Joining { began, linger: Some(_) } => self.phase = Phase::Joining { began, linger },
            _ => self.rebalance(now),
        }
        self.park(&id, ticket);
    }

    fn rejoin(&mut self, now: Instant, ticket: Ticket, join: Join) {
        let leads = self.leads(&join.member);
        let Some(member) = self.members.get_mut(&join.member) else { return };
        let unchanged = member.profile.protocols == join.profile.protocols;
        let instance = member.profile.instance.take();
        (member.profile, member.heard) = (Profile { instance, ..join.profile }, now);
        if unchanged && (self.phase == Phase::Syncing || self.phase == Phase::Stable && !leads) {
            // It missed the answer to its last JoinGroup.
            self.answers.push((ticket, Answer::Joined(self.joined(&join.member))));
        } else {
            self.rebalance(now);
            self.park(&join.member, ticket);
        }
    }

    /// A static member has restarted: it takes over from its old id, which is fenced.
    fn replace(&mut self, now: Instant, ticket: Ticket, old_id: &str, join: Join) {
        let Some(old) = self.members.remove(old_id) else { return };
        self.answers.extend(old.parked.map(|parked| (parked, Answer::Refused(FencedInstanceId))));
        let id = join.fresh_id;
        self.members.insert(id.clone(), Member::new(now, join.profile, old.assignment));
        let old_leader = self.generation.leader.clone();
        if self.leads(old_id) {
            self.generation.leader = Some(id.clone());
        }
        if self.phase != Phase::Stable || self.vote() != self.generation.protocol {
            self.rebalance(now);
            return self.park(&id, ticket);
        }
        let mut joined = self.joined(&id);
        if join.can_skip_assignment {
            joined.skip_assignment = self.leads(&id);
        } else {
            // A stable group would ignore its assignment, so an older client must not learn that it leads.
            (joined.generation.leader, joined.members) = (old_leader, Vec::new());
        }
        self.unsaved = true;
        self.answers.push((ticket, Answer::Joined(joined)));
    }

    fn park(&mut self, id: &str, ticket: Ticket) {
        let superseded = self.members.get_mut(id).and_then(|member| member.parked.replace(ticket));
        self.answers.extend(superseded.map(|ticket| (ticket, Answer::Refused(RebalanceInProgress))));
    }

    /// Starts a round of joining, unless one is under way or there is no one to join.
    pub fn rebalance(&mut self, now: Instant) {
        if !matches!(self.phase, Phase::Syncing | Phase::Stable) {
            return;
        }
        (self.phase, self.proposal) = (Phase::Joining { began: now, linger: None }, None);
        for member in self.members.values_mut() {
            member.sync_by = None;
            if let Some(ticket) = member.parked.take() {
                member.heard = now;
                self.answers.push((ticket, Answer::Refused(RebalanceInProgress)));
            }
        }
    }

    fn rebalance_timeout(&self) -> Duration {
        self.members.values().map(|member| member.profile.rebalance_timeout).max().unwrap_or_default()
    }

    fn round_deadline(&self) -> Option<Instant> {
        let Phase::Joining { began, linger } = self.phase else { return None };
        let timeout = began + self.rebalance_timeout();
        Some(linger.map_or(timeout, |linger| linger.min(timeout)))
    }

    fn end_round_if_due(&mut self, now: Instant) {
        let Phase::Joining { linger, .. } = self.phase else { return };
        let all_here = linger.is_none() && self.members.values().all(|member| member.parked.is_some());
        if !all_here && self.round_deadline().is_some_and(|deadline| now < deadline) {
            return;
        }
        // A static member keeps its place until its session ends.
        self.members.retain(|_, member| member.parked.is_some() || member.profile.instance.is_some());
        let here = || self.members.iter().filter(|(_, member)| member.parked.is_some());
        let leader = here().find(|(id, _)| self.leads(id)).or_else(|| here().min_by_key(|(_, member)| member.parked));
        let leader = leader.map(|(id, _)| id.clone());
        if leader.is_none() && !self.members.is_empty() {
            self.phase = Phase::Joining { began: now.max(self.next_expiry().unwrap_or(now)), linger: None };
            return;
        }
        self.generation.number = self.generation.number.checked_add(1).unwrap_or(1);
        (self.generation.protocol, self.generation.leader) = (self.vote(), leader);
        self.phase = if self.members.is_empty() { Phase::Empty } else { Phase::Syncing };
        self.unsaved |= self.members.is_empty();
        let sync_by = now + self.rebalance_timeout();
        let mut parked = Vec::new();
        for (id, member) in &mut self.members {
            if let Some(ticket) = member.parked.take() {
                (member.heard, member.sync_by) = (now, Some(sync_by));
                parked.push((ticket, id.clone()));
            }
        }
        for (ticket, id) in parked {
            self.answers.push((ticket, Answer::Joined(self.joined(&id))));
        }
    }

    /// Among the protocols that all members have, the first choice of the most.
    fn vote(&self) -> Option<String> {
        let profiles = || self.members.values().map(|member| &member.profile);
        let mut votes: Vec<(&String, usize)> = (profiles().next()?.protocols.iter())
            .filter(|protocol| profiles().all(|profile| profile.metadata(&protocol.name).is_some()))
            .map(|protocol| (&protocol.name, 0))
            .collect();
        for profile in profiles() {
            let choice = profile.protocols.iter().find_map(|own| votes.iter().position(|vote| *vote.0 == own.name));
            votes[choice?].1 += 1;
        }
        votes.into_iter().rev().max_by_key(|vote| vote.1).map(|vote| vote.0.clone())
    }

    fn joined(&self, id: &str) -> Joined {
        let listed = |(id, member): (&String, &Member)| Listed {
            id: id.clone(),
            instance: member.profile.instance.clone(),
            metadata: self.metadata_of(member),
        };
        let members = if self.leads(id) { self.members.iter().map(listed).collect() } else { Vec::new() };
        Joined { generation: self.generation.clone(), member: id.to_owned(), members, skip_assignment: false }
    }

    /// A member's metadata for the protocol in use.
    pub fn metadata_of(&self, member: &Member) -> Bytes {
        self.generation.protocol.as_ref().and_then(|name| member.profile.metadata(name)).cloned().unwrap_or_default()
    }

    pub fn sync(&mut self, now: Instant, ticket: Ticket, caller: Caller, proposal: BTreeMap<String, Bytes>) {
        if let Err(error) = self.heartbeat(now, caller) {
            return self.answers.push((ticket, Answer::Refused(error)));
        }
        let Some(member) = self.members.get_mut(caller.member) else { return };
        member.sync_by = None;
        if self.phase == Phase::Stable {
            let (generation, assignment) = (self.generation.clone(), member.assignment.clone());
            return self.answers.push((ticket, Answer::Synced { generation, assignment }));
        }
        self.park(caller.member, ticket);
        if self.leads(caller.member) {
            self.proposal.get_or_insert(proposal);
        }
    }

    /// The leader's assignment, by member, while it waits to be installed.
    pub fn proposal(&self) -> Option<&BTreeMap<String, Bytes>> {
        self.proposal.as_ref()
    }

    /// Settles the proposal with these assignments.
    pub fn install(&mut self, now: Instant, mut assignments: BTreeMap<String, Bytes>) {
        assert!(self.proposal.take().is_some(), "only a proposal can be installed");
        (self.phase, self.unsaved) = (Phase::Stable, true);
        for (id, member) in &mut self.members {
            member.assignment = assignments.remove(id).unwrap_or_default();
            if let Some(ticket) = member.parked.take() {
                member.heard = now;
                let (generation, assignment) = (self.generation.clone(), member.assignment.clone());
                self.answers.push((ticket, Answer::Synced { generation, assignment }));
            }
        }
    }

    pub fn heartbeat(&mut self, now: Instant, caller: Caller) -> Result<(), ResponseError> {
        self.hear(now, caller)?;
        if matches!(self.phase, Phase::Joining { .. }) { Err(RebalanceInProgress) } else { Ok(()) }
    }

    pub fn allow_commit(&mut self, now: Instant, caller: Caller) -> Result<(), ResponseError> {
        if caller.generation < 0 && self.phase == Phase::Empty {
            // An admin tool, or a consumer that chooses its own partitions.
            return Ok(());
        }
        self.hear(now, caller)?;
        if self.phase == Phase::Syncing { Err(RebalanceInProgress) } else { Ok(()) }
    }

    /// Whether the caller is a member that has been overtaken by a single round: librdkafka may queue a commit behind
    /// its JoinGroup.
    pub fn is_one_round_late(&self, caller: Caller) -> bool {
        let is_recent = [caller.generation, caller.generation.saturating_add(1)].contains(&self.generation.number);
        caller.generation > 0 && is_recent && self.identify(caller.member, caller.instance).is_ok()
    }

    /// A producer need not say whose offsets it commits. If it does, the member must be of this generation.
    pub fn allow_transactional_commit(&self, caller: Caller) -> Result<(), ResponseError> {
        if caller.is_anonymous() {
            return Ok(());
        }
        self.identify(caller.member, caller.instance)?;
        if caller.generation == self.generation.number { Ok(()) } else { Err(IllegalGeneration) }
    }

    fn hear(&mut self, now: Instant, caller: Caller) -> Result<(), ResponseError> {
        self.identify(caller.member, caller.instance)?;
        if caller.generation != self.generation.number {
            return Err(IllegalGeneration);
        }
        self.members.get_mut(caller.member).ok_or(UnknownMemberId)?.heard = now;
        Ok(())
    }

    /// An admin tool names a static member by its instance alone.
    pub fn leave(&mut self, now: Instant, member: &str, instance: Option<&str>) -> Result<(), ResponseError> {
        if self.promised.remove(member).is_some() {
            return Ok(());
        }
        let id = match instance {
            Some(instance) if member.is_empty() => self.holder_of(instance).ok_or(UnknownMemberId)?.clone(),
            _ => self.identify(member, instance).map(|()| member.to_owned())?,
        };
        let parked = self.members.remove(&id).and_then(|member| member.parked);
        self.answers.extend(parked.map(|ticket| (ticket, Answer::Refused(UnknownMemberId))));
        self.rebalance(now);
        self.end_round_if_due(now);
        Ok(())
    }

    pub fn tick(&mut self, now: Instant) {
        self.promised.retain(|_, lapses| now < *lapses);
        let before = self.members.len();
        self.members.retain(|_, member| member.expiry().is_none_or(|expiry| now < expiry));
        if self.members.len() < before {
            self.rebalance(now);
        }
        self.end_round_if_due(now);
    }

    /// When [`Self::tick`] next has something to do.
    pub fn next_deadline(&self) -> Option<Instant> {
        self.promised.values().copied().chain(self.next_expiry()).chain(self.round_deadline()).min()
    }

    fn next_expiry(&self) -> Option<Instant> {
        self.members.values().filter_map(Member::expiry).min()
    }

    fn leads(&self, id: &str) -> bool {
        self.generation.leader.as_deref() == Some(id)
    }

    fn holder_of(&self, instance: &str) -> Option<&String> {
        self.members.iter().find(|(_, member)| member.profile.instance.as_deref() == Some(instance)).map(|(id, _)| id)
    }

    fn identify(&self, id: &str, instance: Option<&str>) -> Result<(), ResponseError> {
        match self.members.get(id) {
            Some(member) if instance.is_none() || member.profile.instance.as_deref() == instance => Ok(()),
            _ if instance.is_some_and(|instance| self.holder_of(instance).is_some()) => Err(FencedInstanceId),
            _ => Err(UnknownMemberId),
        }
    }
}
