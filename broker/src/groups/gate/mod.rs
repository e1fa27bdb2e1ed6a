//! The gate: which partitions of a dynamic topic one group may read now, and where it starts on them. Pure.
//!
//! A group that has committed on the topic is only assigned partitions whose ancestors it has committed past. One
//! that has not may never do so, and a rebalance would send it back to the start. It is assigned everything, with
//! each unread lineage on a single member, and the partitions' leaders hold the children back (see `readers`).
//!
//! `holds` is the readers' place in Fetch, and `tails` takes a group past offsets that hold nothing for it.

pub mod holds;
pub mod readers;
pub mod tails;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::{Duration, Instant};

use anabranch_storage::Offset;
use serde::{Deserialize, Serialize};

use self::readers::Sighting;
use self::tails::Spans;
use crate::ranges::lineage::{Parent, RangeMap, SlotState};

/// A group that has had records for this long without a commit is taken to be one that never commits.
pub const COMMIT_PATIENCE: Duration = Duration::from_secs(10);
/// How long members get to show where they start, before a rebalance cuts that short.
pub const START_PATIENCE: Duration = Duration::from_secs(3);
/// The time that members get to handle a parent's last records before they are asked to rejoin, and so to commit.
pub const QUIET: Duration = Duration::from_millis(300);
/// Each such rebalance that opens no gate makes the next wait four times as long, and this many in a row end them.
const MAX_MISSES: u32 = 4;

/// What is known of the topic and the group's commits at one moment.
#[derive(Debug, Clone)]
pub struct Facts<'a> {
    pub map: &'a RangeMap,
    pub commits: BTreeMap<i32, Offset>,
    /// By partition number. May lag.
    pub log_starts: Vec<Offset>,
    pub handoff_timeout: Option<Duration>,
    /// Only tests switch the gate off.
    pub gated: bool,
}

impl Facts<'_> {
    /// No record of the partition's present use lies below this.
    pub fn floor(&self, partition: i32) -> Offset {
        let first = self.map.slot(partition).map_or(0, |slot| slot.first_offset);
        self.log_starts.get(partition as usize).map_or(first, |start| first.max(*start))
    }

    fn in_use(&self) -> impl Iterator<Item = i32> {
        (0..).zip(self.map.slots()).filter(|(_, slot)| slot.state != SlotState::Free).map(|(partition, _)| partition)
    }

    pub fn has_commit(&self) -> bool {
        !self.commits.is_empty()
    }
}

/// For each partition that is not cleared, a cut among its ancestors that `progress` has not reached, and whose own
/// partition is cleared.
pub fn blockers(map: &RangeMap, progress: impl Fn(i32) -> Offset) -> BTreeMap<i32, Parent> {
    let mut blocked = BTreeMap::new();
    let unmet = |parent: &&Parent| progress(parent.partition) < parent.offset;
    if !map.slots().iter().any(|slot| slot.parents.iter().any(|parent| unmet(&parent))) {
        return blocked;
    }
    let mut oldest_first: Vec<_> = (0..).zip(map.slots()).filter(|(_, slot)| !slot.parents.is_empty()).collect();
    oldest_first.sort_by_key(|(_, slot)| slot.born);
    for (partition, slot) in oldest_first {
        let inherited = slot.parents.iter().find_map(|parent| blocked.get(&parent.partition));
        if let Some(blocker) = inherited.or_else(|| slot.parents.iter().find(unmet)).copied() {
            blocked.insert(partition, blocker);
        }
    }
    blocked
}

/// Partitions that go to one member together.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Bundle {
    pub partitions: Vec<i32>,
    /// False if all are sealed and have been read to their ends.
    pub has_work: bool,
}

/// What a generation of the group was allowed to read.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    /// Names it to the partitions' leaders.
    pub round: u64,
    pub map_generation: u64,
    pub partitions: BTreeSet<i32>,
    /// Giving each unread lineage to a single member kept work from others.
    pub lopsided: bool,
}

/// A gate opened by `handoff_timeout`. It shuts again if the group goes back before `stuck_at`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stall {
    pub stuck_at: Offset,
    pub cut: Offset,
}

/// The part of a [`Gate`] that outlives the coordinator.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reading {
    /// The map's generation when the group came to the topic, or `None` if the topic was still static.
    pub since: Option<u64>,
    /// Where it began on the partitions that were there before it. librdkafka commits nothing for a partition that
    /// gave it nothing, so without these a `latest` group would wait for such a parent for ever.
    starts: BTreeMap<i32, Offset>,
    /// It skipped records to begin there.
    from_tail: bool,
    /// Where it carries on after a rebalance, for as long as it has no commit.
    resume: BTreeMap<i32, Offset>,
    stalls: BTreeMap<i32, Stall>,
    /// Offsets that lead up to a cut and hold nothing that the group could be handed.
    gaps: Spans,
    /// How many gates `handoff_timeout` has ever opened.
    pub stall_count: u64,
    pub offer: Option<Offer>,
}

impl Reading {
    pub fn since(since: Option<u64>) -> Self {
        Self { since, ..Self::default() }
    }

    /// The group read the topic while it was static, and has not been offered any of it since.
    pub fn is_fresh_from_conversion(&self) -> bool {
        self.since.is_none() && self.offer.is_none()
    }

    /// Where the group goes on from on a partition that it has no commit for. `None` leaves that to the client.
    pub fn implied(&self, facts: &Facts, partition: i32) -> Option<Offset> {
        let slot = facts.map.slot(partition).filter(|slot| slot.state != SlotState::Free)?;
        let born_later = self.since.map_or(slot.born > 0 || !slot.parents.is_empty(), |since| slot.born > since);
        let start = if born_later { Some(slot.first_offset) } else { self.starts.get(&partition).copied() };
        let resume = self.resume.get(&partition).copied().filter(|_| !facts.has_commit());
        Some(start.max(resume)?.max(facts.floor(partition)))
    }

    /// The group will not be handed anything below this.
    fn position(&self, facts: &Facts, partition: i32) -> Offset {
        let known = facts.commits.get(&partition).copied().or_else(|| self.implied(facts, partition));
        let known = known.unwrap_or(0).max(facts.floor(partition));
        self.gaps.get(&partition).filter(|gap| gap.contains(&known)).map_or(known, |gap| gap.end)
    }

    /// Keeps those that reach a cut, and says whether any of them is news.
    pub fn note_gaps(&mut self, map: &RangeMap, gaps: impl IntoIterator<Item = (i32, Range<Offset>)>) -> bool {
        let mut is_news = false;
        for (partition, mut gap) in gaps {
            let reaches = |cut: &Parent| cut.partition == partition && gap.start < cut.offset && cut.offset <= gap.end;
            if map.slots().iter().flat_map(|slot| &slot.parents).any(reaches) {
                // The group may be at the end of the last gap only by virtue of it.
                let last = self.gaps.get(&partition).filter(|last| last.end == gap.start);
                gap.start = last.map_or(gap.start, |last| last.start);
                is_news |= self.gaps.insert(partition, gap.clone()) != Some(gap);
            }
        }
        is_news
    }

    fn progress(&self, facts: &Facts, partition: i32) -> Offset {
        let position = self.position(facts, partition);
        let stall = self.stalls.get(&partition).filter(|stall| stall.stuck_at <= position);
        stall.map_or(position, |stall| stall.cut.max(position))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    RangesChanged,
    GateMoved,
    FirstCommit,
    /// A parent has been fetched past its cut, and members commit as they rejoin.
    HandOver,
}

#[derive(Debug)]
pub struct Gate {
    pub reading: Reading,

    /// The group is known not to count on being handed again what it has not committed.
    disposable: bool,
    offered_at: Instant,
    /// The latest from the partitions' leaders, for this offer.
    seen: BTreeMap<i32, Sighting>,
    never_commits: bool,
    /// For each parent that is waited for: how far the group is, and since when.
    stuck: BTreeMap<i32, (Offset, Instant)>,
    hand_over: HandOver,
}

#[derive(Debug, Default)]
struct HandOver {
    ready_since: Option<Instant>,
    /// A try is under way, and counts as a miss unless the offer that it leads to is a different one.
    trying: bool,
    misses: u32,
}

impl HandOver {
    /// `ready` says that a gate would open if the members committed all that they have fetched.
    fn is_due(&mut self, now: Instant, ready: bool) -> bool {
        self.ready_since = ready.then(|| self.ready_since.unwrap_or(now));
        let quiet = QUIET * 4u32.pow(self.misses);
        self.trying = self.misses < MAX_MISSES && self.ready_since.is_some_and(|since| now >= since + quiet);
        self.misses += u32::from(self.trying);
        self.trying
    }

    fn note_offer(&mut self, differs: bool) {
        self.ready_since = None;
        if std::mem::take(&mut self.trying) && differs {
            self.misses = 0;
        }
    }
}

impl Gate {
    pub fn new(now: Instant, reading: Reading, disposable: bool) -> Self {
        let (seen, stuck, hand_over) = Default::default();
        Self { reading, disposable, offered_at: now, seen, never_commits: false, stuck, hand_over }
    }

    /// Fetching stands in for committing only where there is nothing better to wait for. Should the group be merely
    /// slow to commit, parent and child at least come to the same member, and in that order.
    fn trusted_fetch(&self, facts: &Facts, partition: i32) -> Option<Offset> {
        self.seen.get(&partition).filter(|seen| seen.settled && self.never_commits && !facts.has_commit())?.next
    }

    fn fetched(&self, partition: i32) -> Offset {
        self.seen.get(&partition).and_then(|seen| seen.next).unwrap_or(0)
    }

    pub fn progress(&self, facts: &Facts, partition: i32) -> Offset {
        self.reading.progress(facts, partition).max(self.trusted_fetch(facts, partition).unwrap_or(0))
    }

    /// The partitions that are not cleared, each with the cut that it waits for now.
    pub fn blocked(&self, facts: &Facts) -> BTreeMap<i32, Parent> {
        if facts.gated { blockers(facts.map, |partition| self.progress(facts, partition)) } else { BTreeMap::new() }
    }

    /// For each cleared parent that is waited for, the offsets from the group's position to its last cut.
    pub fn tails(&self, facts: &Facts) -> Spans {
        let (blocked, mut tails) = (self.blocked(facts), Spans::new());
        for parent in facts.map.slots().iter().flat_map(|slot| &slot.parents).filter(|_| !blocked.is_empty()) {
            if !blocked.contains_key(&parent.partition) && self.progress(facts, parent.partition) < parent.offset {
                let tail = tails.entry(parent.partition).or_insert(self.reading.position(facts, parent.partition)..0);
                tail.end = tail.end.max(parent.offset);
            }
        }
        tails
    }

    /// False for a sealed partition that the group has read to its end.
    pub fn has_work(&self, facts: &Facts, partition: i32) -> bool {
        match facts.map.slot(partition).map(|slot| &slot.state) {
            Some(SlotState::Active(_)) => true,
            Some(SlotState::Sealed { end, .. }) => self.reading.progress(facts, partition) < *end,
            _ => false,
        }
    }

    /// Whether a partition has been freed since it was offered.
    pub fn offers_a_free_partition(&self, facts: &Facts) -> bool {
        let mut offered = self.reading.offer.iter().flat_map(|offer| &offer.partitions);
        offered.any(|partition| facts.map.slot(*partition).is_some_and(|slot| slot.state == SlotState::Free))
    }

    /// The offered partitions on which the client has a start of its own that is not known yet.
    pub fn unstarted(&self, facts: &Facts) -> impl Iterator<Item = i32> {
        let offered = self.reading.offer.iter().flat_map(|offer| &offer.partitions).copied();
        offered.filter(|partition| {
            facts.map.slot(*partition).is_some_and(|slot| slot.state != SlotState::Free)
                && !facts.commits.contains_key(partition)
                && self.reading.implied(facts, *partition).is_none()
        })
    }

    /// Decides what the next generation may read. `sharers` is the number of members that it will be dealt to, or
    /// `None` if their assignor does the dealing.
    pub fn offer(&mut self, now: Instant, facts: &Facts, round: u64, sharers: Option<usize>) -> Vec<Bundle> {
        self.seen.clear();
        let blocked = self.blocked(facts);
        let bundled = !facts.has_commit() && sharers.is_some();
        let offered = facts.in_use().filter(|partition| !facts.has_commit() || !blocked.contains_key(partition));
        let partitions: BTreeSet<i32> = offered.collect();
        let mut bundle_of: BTreeMap<i32, i32> = partitions.iter().map(|each| (*each, *each)).collect();
        for child in blocked.keys().filter(|_| bundled) {
            for parent in &facts.map.slots()[*child as usize].parents {
                if blocked.contains_key(&parent.partition) || self.progress(facts, parent.partition) < parent.offset {
                    let (from, to) = (bundle_of[child], bundle_of[&parent.partition]);
                    bundle_of.values_mut().filter(|bundle| **bundle == from).for_each(|bundle| *bundle = to);
                }
            }
        }
        let mut bundles: BTreeMap<i32, Bundle> = BTreeMap::new();
        for (partition, bundle) in bundle_of {
            let bundle = bundles.entry(bundle).or_insert(Bundle { partitions: Vec::new(), has_work: false });
            bundle.partitions.push(partition);
            bundle.has_work |= self.has_work(facts, partition);
        }
        self.hand_over.note_offer(self.reading.offer.as_ref().is_none_or(|last| last.partitions != partitions));
        let lopsided = bundles.len() < partitions.len() && sharers > Some(1);
        let map_generation = facts.map.generation;
        self.reading.offer = Some(Offer { round, map_generation, partitions, lopsided });
        self.offered_at = now;
        bundles.into_values().collect()
    }

    /// A static member is starting over from the group's offsets, with no rebalance, so earlier fetches do not count.
    pub fn restart(&mut self, now: Instant, round: u64) {
        self.seen.clear();
        if let Some(offer) = &mut self.reading.offer {
            (offer.round, self.offered_at) = (round, now);
        }
    }

    /// Takes in what the partitions' leaders have seen of the group's fetches.
    pub fn observe(&mut self, facts: &Facts, sightings: BTreeMap<i32, Sighting>) {
        for partition in self.unstarted(facts).collect::<Vec<_>>() {
            let Some(seen) = sightings.get(&partition) else { continue };
            // On an empty partition every reset policy comes to the same.
            let empty = (seen.log_start == seen.log_end).then_some(seen.log_end);
            if let Some(start) = seen.lowest.filter(|_| seen.settled).or(empty) {
                self.reading.starts.insert(partition, start.min(seen.log_end));
                self.reading.from_tail |= start > seen.log_start;
            }
        }
        self.never_commits |= sightings.values().any(|seen| seen.reading_for >= COMMIT_PATIENCE);
        self.seen.extend(sightings);
    }

    /// Once the members have stopped for a rebalance, spares a group without commits from reading everything again.
    ///
    /// An application may drop what it has not committed when it rejoins, and count on getting it again. One that
    /// started at the tail cannot be counting on that, as Kafka would send it to the new tail.
    pub fn note_resume_points(&mut self, facts: &Facts) {
        if facts.has_commit() {
            self.reading.resume.clear();
        } else if self.disposable || self.reading.from_tail {
            let settled = self.seen.iter().filter(|(_, seen)| seen.settled);
            self.reading.resume.extend(settled.filter_map(|(partition, seen)| Some((*partition, seen.delivered?))));
        }
    }

    /// Opens the gates behind parents on which the group has stood still for `handoff_timeout`, and names those.
    pub fn open_stalled(&mut self, now: Instant, facts: &Facts) -> Vec<(i32, Stall)> {
        let moved_back = |(partition, stall): (&i32, &Stall)| self.reading.position(facts, *partition) < stall.stuck_at;
        for partition in self.reading.stalls.iter().filter(|e| moved_back(*e)).map(|e| *e.0).collect::<Vec<_>>() {
            self.reading.stalls.remove(&partition);
        }
        let mut cuts: BTreeMap<i32, BTreeSet<Offset>> = BTreeMap::new();
        let blocked = self.blocked(facts);
        for parent in facts.map.slots().iter().flat_map(|slot| &slot.parents).filter(|_| !blocked.is_empty()) {
            if !blocked.contains_key(&parent.partition) && self.progress(facts, parent.partition) < parent.offset {
                cuts.entry(parent.partition).or_default().insert(parent.offset);
            }
        }
        self.stuck.retain(|partition, _| cuts.contains_key(partition));
        let mut opened = Vec::new();
        for (partition, cuts) in cuts {
            let (stuck_at, fetched) = (self.reading.position(facts, partition), self.fetched(partition));
            // A hold may catch a bystander, so it ends even if the parent is not being read at all.
            let (mark, cut) = match facts.has_commit() {
                true => (stuck_at, cuts.range(..=fetched).next_back()),
                false => (fetched, cuts.last()),
            };
            self.stuck.retain(|stuck, (at, _)| *stuck != partition || *at == mark);
            let Some(&cut) = cut else { continue };
            let (_, since) = *self.stuck.entry(partition).or_insert((mark, now));
            if facts.handoff_timeout.is_some_and(|timeout| now.duration_since(since) >= timeout) {
                self.stuck.remove(&partition);
                self.reading.stalls.insert(partition, Stall { stuck_at, cut });
                self.reading.stall_count += 1;
                opened.push((partition, Stall { stuck_at, cut }));
            }
        }
        opened
    }

    /// Whether a stable group should rebalance now. The caller must act on the answer.
    pub fn rebalance_reason(&mut self, now: Instant, facts: &Facts) -> Option<Reason> {
        let Some(offer) = &self.reading.offer else { return Some(Reason::RangesChanged) };
        if offer.map_generation != facts.map.generation {
            // The facts may be older than the offer.
            return (offer.map_generation < facts.map.generation).then_some(Reason::RangesChanged);
        }
        let starting = |partition| {
            self.seen.get(&partition).is_some_and(|seen| seen.lowest.is_some())
                || now.duration_since(self.offered_at) < START_PATIENCE
        };
        if !facts.has_commit() || self.unstarted(facts).any(starting) {
            return None;
        }
        let blocked = self.blocked(facts);
        if facts.in_use().any(|partition| offer.partitions.contains(&partition) == blocked.contains_key(&partition)) {
            return Some(Reason::GateMoved);
        }
        if offer.lopsided {
            return Some(Reason::FirstCommit);
        }
        let hoped = blockers(facts.map, |partition| self.progress(facts, partition).max(self.fetched(partition)));
        self.hand_over.is_due(now, hoped.len() < blocked.len()).then_some(Reason::HandOver)
    }
}
