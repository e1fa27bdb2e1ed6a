//! Gate, dealer and holds together, with members that read ahead, through random splits, merges and rebalances.

use std::collections::VecDeque;
use std::time::Instant;

use super::*;
use crate::groups::classic::assign::{Assignor, Hand, deal};
use crate::groups::gate::readers::{Library, Readers, Watch};
use crate::groups::gate::{Gate, Reading};
use crate::ranges::change::tests::random_change;

const KEYS: std::ops::RangeInclusive<u8> = b'a'..=b'z';

#[derive(Default)]
struct Member {
    assigned: Vec<i32>,
    fetch_at: BTreeMap<i32, Offset>,
    queue: VecDeque<(i32, Offset)>,
    handled_to: BTreeMap<i32, Offset>,
}

struct World {
    random: fastrand::Rng,
    now: Instant,
    map: RangeMap,
    /// Each record is a key and its number among that key's.
    logs: Vec<Vec<(u8, u32)>>,
    written: BTreeMap<u8, u32>,
    handled: BTreeMap<u8, u32>,
    commits: Vec<(i32, Offset)>,
    gate: Gate,
    readers: Readers,
    members: Vec<Member>,
    gated: bool,
}

impl World {
    fn write(&mut self) {
        let key = self.random.u8(KEYS);
        let number = self.written.entry(key).or_default();
        self.logs[self.map.active()[self.map.find(&[key])].partition as usize].push((key, *number));
        *number += 1;
    }

    fn reshape(&mut self) {
        let Some(change) = random_change(&self.map, &mut self.random) else { return };
        self.map = publish(&self.map, &change, &Vec::from_iter(self.logs.iter().map(|log| log.len() as Offset)));
        self.logs.resize(self.map.slots().len(), Vec::new());
    }

    fn commit(&mut self, member: usize) {
        self.commits.extend(std::mem::take(&mut self.members[member].handled_to));
    }

    /// One pass of the group's driver.
    fn steer(&mut self, mut rebalance: bool, commits_on_rejoin: bool) {
        let map = self.map.clone();
        let bounds = |partition: i32| Some((0, self.logs[partition as usize].len() as Offset));
        let before = Facts { gated: self.gated, ..facts(&map, &self.commits) };
        self.gate.observe(&before, self.readers.sightings(self.now, "g", false, bounds));
        rebalance |= self.gate.rebalance_reason(self.now, &before).is_some();
        if rebalance && commits_on_rejoin {
            (0..self.members.len()).for_each(|member| self.commit(member));
        }
        let facts = Facts { gated: self.gated, ..facts(&map, &self.commits) };
        if rebalance {
            let bundles = self.gate.offer(self.now, &facts, self.random.u64(..), Some(self.members.len()));
            let hand = |member: &Member| Hand {
                topics: vec!["t".into()],
                previous: [("t".into(), member.assigned.clone())].into(),
                ..Hand::default()
            };
            let mut hands: Vec<Hand> = self.members.iter().map(hand).collect();
            deal(Assignor::Eager, "t", &bundles, &mut hands);
            let start = |p| facts.commits.get(&p).copied().or(self.gate.reading.implied(&facts, p)).unwrap_or(0);
            for (member, mut hand) in self.members.iter_mut().zip(hands) {
                let assigned = hand.next.partitions.remove("t").unwrap_or_default();
                *member = Member {
                    fetch_at: assigned.iter().map(|p| (*p, start(*p))).collect(),
                    assigned,
                    ..Member::default()
                };
            }
        }
        let offer = self.gate.reading.offer.as_ref().unwrap();
        let owners = self.members.iter().flat_map(|member| &member.assigned).map(|p| (*p, client("same"))).collect();
        let (round, map_generation, held) =
            (offer.round, offer.map_generation, self.gate.blocked(&facts).into_keys().collect());
        self.readers.watch(
            self.now,
            "g",
            Watch { round, map_generation, newcomers: true, needs_turn: true, owners, held },
        );
    }

    /// Each partition is as if on a node of its own, so that only the group's gate orders them.
    fn fetch(&mut self, member: usize) {
        let state = &mut self.members[member];
        for (&partition, offset) in &mut state.fetch_at {
            let (connection, at) = ((member as u64) << 32 | partition as u64, [(partition, *offset)]);
            self.readers.note(self.now, connection, || (client("same"), Library::Java), &at);
            if self.readers.held(self.now, connection, &at, &self.map, |_| 0).partitions.is_empty() {
                let end = (*offset + self.random.i64(0..8)).min(self.logs[partition as usize].len() as Offset);
                state.queue.extend((*offset..end).map(|each| (partition, each)));
                *offset = end;
            }
        }
    }

    /// Says whether every record came after all earlier ones of its key.
    fn handle(&mut self, member: usize) -> bool {
        let state = &mut self.members[member];
        let count = self.random.usize(..8).min(state.queue.len());
        state.queue.drain(..count).all(|(partition, offset)| {
            let (key, number) = self.logs[partition as usize][offset as usize];
            state.handled_to.insert(partition, offset + 1);
            let next = self.handled.entry(key).or_default();
            *next += u32::from(number == *next);
            number < *next
        })
    }
}

fn stays_in_order(seed: u64, gated: bool) -> bool {
    let (mut random, now) = (fastrand::Rng::with_seed(seed), Instant::now());
    // In steps. The longest is never.
    let commit_interval = [5, 60, 700, u32::MAX][random.usize(..4)];
    let commits_on_rejoin = commit_interval != u32::MAX && random.bool();
    let mut world = World {
        members: (0..random.usize(1..4)).map(|_| Member::default()).collect(),
        random,
        now,
        map: one_range(),
        logs: vec![Vec::new()],
        written: BTreeMap::new(),
        handled: BTreeMap::new(),
        commits: Vec::new(),
        gate: Gate::new(now, Reading::default(), false),
        readers: Readers::default(),
        gated,
    };
    for _ in 0..world.random.usize(..20) {
        (0..world.random.usize(..15)).for_each(|_| world.write());
        world.reshape();
    }
    world.gate.reading.since = Some(world.map.generation);
    for step in 1..40_000 {
        world.now += Duration::from_millis(100);
        let is_lively = step < 300;
        let someone_came = is_lively && world.random.u8(..60) == 0;
        world.steer(someone_came, commits_on_rejoin);
        if is_lively {
            if world.random.u8(..40) == 0 { world.reshape() } else { world.write() }
        } else if world.handled == world.written {
            return true;
        }
        let member = world.random.usize(..world.members.len());
        world.fetch(member);
        if !world.handle(member) {
            return false;
        }
        if step % commit_interval == 0 {
            (0..world.members.len()).for_each(|member| world.commit(member));
        }
    }
    panic!("seed {seed}: the group is stuck");
}

#[test]
fn every_record_is_handled_in_its_keys_order_however_rarely_the_group_commits() {
    for seed in 0..30 {
        assert!(stays_in_order(seed, true), "seed {seed}");
    }
}

#[test]
fn without_the_gate_the_same_runs_go_out_of_order() {
    assert!((0..10).filter(|seed| !stays_in_order(*seed, false)).count() >= 8);
}
