//! KIP-848's group as a pure state machine: members, epochs, and each member's way to its target.
//!
//! A member first gives up what its target lacks, then moves to the target's epoch, and gets each new partition once
//! no one holds it. Targets come from outside, as a [`Plan`], which gives the gate its turn.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use kafka_protocol::ResponseError::{self, *};

use super::assignors::Assignor;
use super::member::*;
use crate::cluster::catalog::LogId;
use crate::error::ApiError;
use crate::groups::member::{MAX_GROUP_BYTES, MAX_MEMBER_BYTES, MAX_MEMBERS};

/// Each is matched against every topic whenever topics change.
pub const MAX_REGEXES: usize = 100;

#[derive(Debug)]
pub struct Member {
    pub seat: Seat,
    heard: Instant,
    revoke_by: Option<Instant>,
    subscription_bytes: usize,
    /// What it last said that it has.
    owned: Option<Share>,
}

impl Member {
    fn new(now: Instant, seat: Seat) -> Self {
        let revoke_by = (!seat.revoking.is_empty()).then(|| now + seat.rebalance_timeout);
        Self { subscription_bytes: seat.subscription.bytes(), seat, heard: now, revoke_by, owned: None }
    }

    fn expiry(&self, session_timeout: Duration) -> Instant {
        let silent = self.heard + session_timeout;
        self.revoke_by.map_or(silent, |revoke_by| revoke_by.min(silent))
    }
}

#[derive(Debug)]
pub struct Roster {
    pub epochs: Epochs,
    pub members: BTreeMap<String, Member>,
    /// Goes up with every cause for a plan, also one that leaves the epochs as they are.
    pub revision: u64,
    /// The revision of the last plan, and of the last change of members or subscriptions.
    planned: u64,
    reshuffled: u64,
    /// All that members may be reading.
    held: Share,
    barred: Share,
    session_timeout: Duration,
    unsaved: BTreeSet<String>,
}

impl Roster {
    /// Stored members get a whole session in which to find their new coordinator, and nothing new before a plan.
    pub fn new(now: Instant, session_timeout: Duration, epochs: Epochs, seats: BTreeMap<String, Seat>) -> Self {
        let awaited =
            |seat: &Seat| Vec::from_iter(seat.target.iter().filter(|log| !seat.assigned.contains_key(log)).copied());
        Self {
            epochs,
            revision: 1,
            planned: 0,
            reshuffled: u64::from(epochs.group > epochs.assignment),
            held: seats.values().flat_map(Seat::held).collect(),
            barred: seats.values().flat_map(awaited).collect(),
            members: seats.into_iter().map(|(id, seat)| (id, Member::new(now, seat))).collect(),
            session_timeout,
            unsaved: BTreeSet::new(),
        }
    }

    pub fn seats(&self) -> impl Iterator<Item = &Seat> {
        self.members.values().map(|member| &member.seat)
    }

    /// The ids of the members that have changed or gone.
    pub fn take_unsaved(&mut self) -> BTreeSet<String> {
        std::mem::take(&mut self.unsaved)
    }

    pub fn kafka_state(&self) -> &'static str {
        match self.epochs {
            _ if self.members.is_empty() => "Empty",
            Epochs { group, assignment, .. } if group > assignment => "Assigning",
            Epochs { assignment, .. } if self.seats().all(|seat| seat.is_settled_at(assignment)) => "Stable",
            _ => "Reconciling",
        }
    }

    /// The one that most members ask for.
    pub fn assignor(&self) -> Assignor {
        let votes = |assignor| self.seats().filter(|seat| seat.subscription.assignor == Some(assignor)).count();
        Assignor::ALL.into_iter().min_by_key(|assignor| Reverse(votes(*assignor))).unwrap_or(Assignor::Uniform)
    }

    /// The first half of a heartbeat: takes in what the member says. [`Self::reconcile`] answers it.
    pub fn hear(&mut self, now: Instant, beat: &Heartbeat) -> Result<(), ApiError> {
        let known = self.identify(beat)?;
        if beat.epoch < JOIN_EPOCH {
            self.leave(now, beat);
            return Ok(());
        }
        let seat = known.as_ref().map(|id| &self.members[id].seat);
        if let Some(seat) = seat.filter(|_| beat.epoch != JOIN_EPOCH) {
            check_epoch(seat, beat)?;
        }
        let subscription = beat.applied_to(seat.map_or(&Subscription::default(), |seat| &seat.subscription));
        self.admit(known.as_deref(), subscription.as_ref())?;
        if beat.epoch == JOIN_EPOCH {
            self.seat(now, known, beat);
        }
        let Some(member) = self.members.get_mut(&beat.member) else { return Ok(()) };
        let seat = &mut member.seat;
        let rack = beat.rack.clone().or_else(|| seat.rack.clone());
        let rebalance_timeout = beat.rebalance_timeout.unwrap_or(seat.rebalance_timeout);
        if (&seat.client, &seat.rack, seat.rebalance_timeout) != (&beat.client, &rack, rebalance_timeout) {
            (seat.client, seat.rack, seat.rebalance_timeout) = (beat.client.clone(), rack, rebalance_timeout);
            self.unsaved.insert(beat.member.clone());
        }
        member.heard = now;
        member.owned = beat.owned.clone().or(member.owned.take());
        if let Some(subscription) = subscription {
            (member.subscription_bytes, member.seat.subscription) = (subscription.bytes(), subscription);
            self.unsaved.insert(beat.member.clone());
            self.reshuffle();
        }
        self.confirm_revocation(&beat.member, beat.owned.as_ref());
        Ok(())
    }

    /// The id under which the sender is known, which differs from its own for a static member that comes back.
    fn identify(&self, beat: &Heartbeat) -> Result<Option<String>, ApiError> {
        let (id, joins) = (&beat.member, beat.epoch == JOIN_EPOCH);
        let own = self.members.get(id);
        if own.is_some_and(|own| beat.instance.is_none() || own.seat.instance == beat.instance) {
            return Ok(Some(id.clone()));
        }
        let holds = |(_, member): &(&String, &Member)| beat.instance.is_some() && member.seat.instance == beat.instance;
        let instance = beat.instance.as_deref().unwrap_or_default();
        let (code, message) = match self.members.iter().find(holds) {
            Some((holder, _)) if !joins => (FencedInstanceId, format!("instance {instance:?} is now member {holder}")),
            Some((holder, member)) if member.seat.epoch != AWAY_EPOCH => {
                (UnreleasedInstanceId, format!("instance {instance:?} is still in use by member {holder}"))
            }
            _ if joins && own.is_some() => (InvalidRequest, format!("member {id} joined with another instance id")),
            holder if joins => return Ok(holder.map(|(holder, _)| holder.clone())),
            _ => (UnknownMemberId, format!("member {id} is not in the group")),
        };
        Err(ApiError::new(code, message))
    }

    /// Checks that there is room for a member, or for its new subscription, beside those other than `itself`.
    fn admit(&self, itself: Option<&str>, subscription: Option<&Subscription>) -> Result<(), ApiError> {
        let full = |what: String| Err(ApiError::new(GroupMaxSizeReached, format!("a group may have at most {what}")));
        if itself.is_none() && self.members.len() >= MAX_MEMBERS {
            return full(format!("{MAX_MEMBERS} members"));
        }
        let Some(subscription) = subscription else { return Ok(()) };
        if subscription.bytes() > MAX_MEMBER_BYTES {
            return Err(ApiError::invalid(format!("a subscription may have at most {MAX_MEMBER_BYTES} bytes")));
        }
        let others = || self.members.iter().filter(|(id, _)| Some(id.as_str()) != itself).map(|(_, member)| member);
        if others().map(|other| other.subscription_bytes).sum::<usize>() + subscription.bytes() > MAX_GROUP_BYTES {
            return full(format!("{MAX_GROUP_BYTES} bytes of subscriptions"));
        }
        let all = others().map(|other| &other.seat.subscription).chain([subscription]);
        if BTreeSet::from_iter(all.filter_map(|each| each.regex.as_ref())).len() > MAX_REGEXES {
            return full(format!("{MAX_REGEXES} different regular expressions"));
        }
        Ok(())
    }

    /// One that was `known` keeps its partitions, but starts over on them, which the gate must hear of.
    fn seat(&mut self, now: Instant, known: Option<String>, beat: &Heartbeat) {
        let fresh = || Member::new(now, Seat { instance: beat.instance.clone(), ..Seat::new(beat.client.clone()) });
        let mut member = known.as_ref().and_then(|id| self.members.remove(id)).unwrap_or_else(fresh);
        (member.seat.epoch, member.seat.previous_epoch) = (JOIN_EPOCH, JOIN_EPOCH);
        self.members.insert(beat.member.clone(), member);
        self.unsaved.extend(known.into_iter().chain([beat.member.clone()]));
        self.revision += 1;
    }

    fn leave(&mut self, now: Instant, beat: &Heartbeat) {
        match self.members.get_mut(&beat.member) {
            Some(member) if beat.epoch == AWAY_EPOCH => {
                (member.seat.epoch, member.heard) = (AWAY_EPOCH, now);
                member.seat.assigned.values_mut().for_each(|since| *since = JOIN_EPOCH);
                self.unsaved.insert(beat.member.clone());
                self.confirm_revocation(&beat.member, Some(&Share::new()));
            }
            _ => self.remove(&beat.member),
        }
    }

    fn remove(&mut self, id: &str) {
        let Some(member) = self.members.remove(id) else { return };
        self.release(member.seat.held());
        self.unsaved.insert(id.to_owned());
        self.reshuffle();
        if self.members.is_empty() {
            self.epochs.assignment = self.epochs.group;
        }
    }

    /// Frees what a member was told to give up, if it `owned` none of that any more.
    fn confirm_revocation(&mut self, id: &str, owned: Option<&Share>) {
        let Some((member, owned)) = self.members.get_mut(id).zip(owned) else { return };
        if !member.seat.revoking.is_empty() && member.seat.revoking.keys().all(|log| !owned.contains(log)) {
            let revoked = std::mem::take(&mut member.seat.revoking);
            member.revoke_by = None;
            self.release(revoked.into_keys());
            self.unsaved.insert(id.to_owned());
        }
    }

    fn release(&mut self, partitions: impl Iterator<Item = LogId>) {
        for log in partitions {
            self.held.remove(&log);
            self.revision += u64::from(self.barred.contains(&log));
        }
    }

    /// The second half of a heartbeat: takes the member as far towards its target as it can go now.
    pub fn reconcile(&mut self, now: Instant, beat: &Heartbeat) -> Result<Reply, ResponseError> {
        if beat.epoch < JOIN_EPOCH {
            return Ok(Reply { epoch: beat.epoch, assignment: None, is_pending: false });
        }
        let changed = self.revoke(now, beat) | self.advance(beat);
        // It may have left, by another request, between the halves.
        let member = self.members.get(&beat.member).filter(|member| member.seat.epoch > JOIN_EPOCH);
        let Member { seat, owned, .. } = member.ok_or(UnknownMemberId)?;
        // librdkafka drops a reply that takes longer than the interval, and does not say so with a full request.
        let may_be_behind = owned.as_ref().is_some_and(|owned| !owned.iter().eq(seat.assigned.keys()));
        Ok(Reply {
            epoch: seat.epoch,
            assignment: (changed || may_be_behind || beat.is_full()).then(|| seat.assigned.keys().copied().collect()),
            is_pending: self.needs_plan() || !seat.is_settled_at(self.epochs.assignment),
        })
    }

    /// Takes away what the member's target lacks, and says whether there was any.
    fn revoke(&mut self, now: Instant, beat: &Heartbeat) -> bool {
        let Some(member) = self.members.get_mut(&beat.member) else { return false };
        let seat = &mut member.seat;
        if !seat.revoking.is_empty() || [self.epochs.assignment, AWAY_EPOCH].contains(&seat.epoch) {
            return false;
        }
        seat.revoking = seat.assigned.extract_if(.., |log, _| !seat.target.contains(log)).collect();
        if seat.revoking.is_empty() {
            return false;
        }
        member.revoke_by = Some(now + seat.rebalance_timeout);
        self.unsaved.insert(beat.member.clone());
        self.confirm_revocation(&beat.member, beat.owned.as_ref());
        true
    }

    /// Moves a member with nothing to give up to its target's epoch, and says whether it got any partition.
    fn advance(&mut self, beat: &Heartbeat) -> bool {
        let (id, epoch) = (&beat.member, self.epochs.assignment);
        let Some(seat) = self.members.get_mut(id).map(|member| &mut member.seat) else { return false };
        if !seat.revoking.is_empty() || seat.epoch == AWAY_EPOCH || seat.is_settled_at(epoch) {
            return false;
        }
        let before = seat.assigned.len();
        let free = seat.target.iter().filter(|log| !self.barred.contains(log) && self.held.insert(**log));
        seat.assigned.extend(free.map(|log| (*log, epoch)));
        let got_any = seat.assigned.len() > before;
        if got_any || seat.epoch != epoch {
            self.unsaved.insert(id.to_owned());
        }
        if seat.epoch != epoch {
            (seat.previous_epoch, seat.epoch) = (beat.epoch, epoch);
        }
        got_any
    }

    pub fn needs_plan(&self) -> bool {
        self.planned < self.revision && !self.members.is_empty()
    }

    /// Whether members or their subscriptions have changed since the last plan.
    pub fn is_reshuffled(&self) -> bool {
        self.planned < self.reshuffled
    }

    fn reshuffle(&mut self) {
        self.epochs.group = self.epochs.group.saturating_add(1);
        self.revision += 1;
        self.reshuffled = self.revision;
    }

    /// Asks for new targets under a new epoch.
    pub fn rebalance(&mut self) {
        if !self.members.is_empty() {
            self.epochs.group = self.epochs.group.max(self.epochs.assignment.saturating_add(1));
            self.revision += 1;
        }
    }

    pub fn note_topics(&mut self, hash: u64) {
        if std::mem::replace(&mut self.epochs.topics, hash) != hash {
            self.rebalance();
        }
    }

    /// The plan may be older than the members.
    pub fn install(&mut self, mut plan: Plan) {
        let has_newcomer = self.members.keys().any(|id| !plan.targets.contains_key(id));
        let dealt: Share = plan.targets.values().filter(|_| has_newcomer).flatten().copied().collect();
        let mut epoch = plan.epoch.max(self.epochs.assignment);
        for (id, Member { seat, .. }) in &mut self.members {
            let target = plan.targets.remove(id).unwrap_or_else(|| &seat.target - &dealt);
            if target != seat.target {
                seat.target = target;
                epoch = epoch.max(self.epochs.assignment.saturating_add(1));
                self.unsaved.insert(id.clone());
            }
        }
        (self.epochs.assignment, self.epochs.group) = (epoch, self.epochs.group.max(epoch));
        self.revision += u64::from(!plan.barred.is_subset(&self.held));
        (self.planned, self.barred) = (plan.revision, plan.barred);
    }

    /// A member may commit under an older epoch than its own on the partitions that it has had since (KIP-1251).
    pub fn allow_commit(
        &self,
        member: &str,
        epoch: i32,
        mut logs: impl Iterator<Item = LogId>,
    ) -> Result<(), ResponseError> {
        if epoch < 0 && self.members.is_empty() {
            return Ok(());
        }
        let seat = &self.members.get(member).ok_or(UnknownMemberId)?.seat;
        let had = |log| seat.assigned.get(&log).or(seat.revoking.get(&log)).is_some_and(|since| *since <= epoch);
        if epoch == seat.epoch || epoch < seat.epoch && logs.all(had) { Ok(()) } else { Err(StaleMemberEpoch) }
    }

    pub fn allow_offset_fetch(&self, member: Option<&str>, epoch: i32) -> Result<(), ResponseError> {
        if member.is_none() && epoch < 0 {
            return Ok(());
        }
        let member = member.and_then(|id| self.members.get(id)).ok_or(UnknownMemberId)?;
        if epoch == member.seat.epoch { Ok(()) } else { Err(StaleMemberEpoch) }
    }

    pub fn tick(&mut self, now: Instant) {
        let expired = self.members.iter().filter(|(_, member)| now >= member.expiry(self.session_timeout));
        for id in expired.map(|(id, _)| id.clone()).collect::<Vec<_>>() {
            self.remove(&id);
        }
    }

    /// When [`Self::tick`] next has something to do.
    pub fn next_deadline(&self) -> Option<Instant> {
        self.members.values().map(|member| member.expiry(self.session_timeout)).min()
    }
}

fn check_epoch(seat: &Seat, beat: &Heartbeat) -> Result<(), ApiError> {
    // One that lists nothing has no more than it last listed, or it would not have been given a new epoch.
    let is_held = |log| seat.assigned.contains_key(log) || seat.revoking.contains_key(log);
    let missed_a_reply =
        (seat.previous_epoch..seat.epoch).contains(&beat.epoch) && beat.owned.iter().flatten().all(is_held);
    if beat.epoch == seat.epoch || missed_a_reply {
        return Ok(());
    }
    let (said, known) = (beat.epoch, seat.epoch);
    let message = format!("the member's epoch is {known}, not {said}: it must give up its partitions and join again");
    Err(ApiError::new(FencedMemberEpoch, message))
}
