//! The plan against a model of a topic, which is written, reshaped and emptied between any two steps of a scan.

use std::collections::{BTreeMap, BTreeSet};

use anabranch_storage::Offset;
use fastrand::Rng;

use super::plan::{Plan, Read};
use crate::ranges::change::Change;
use crate::ranges::change::tests::random_change;
use crate::ranges::key::tests::range;
use crate::ranges::key::{KeyRange, Space};
use crate::ranges::lineage::{RangeMap, SlotState};

const STATIC_PARTITIONS: i32 = 3;

/// A one-letter key, and the record's place among all that were written.
type Record = (u8, usize);

#[derive(Default)]
struct Topic {
    map: Option<RangeMap>,
    logs: BTreeMap<i32, Vec<Record>>,
    log_starts: BTreeMap<i32, Offset>,
    written: Vec<Record>,
    deleted: BTreeSet<Record>,
}

impl Topic {
    fn end(&self, partition: i32) -> Offset {
        self.logs.get(&partition).map_or(0, |log| log.len() as Offset)
    }

    fn write(&mut self, key: u8) {
        let owner = |map: &RangeMap| map.active()[map.find(&map.space.point(Some(&[key]), 0))].partition;
        let partition = self.map.as_ref().map_or(i32::from(key) % STATIC_PARTITIONS, owner);
        let record = (key, self.written.len());
        self.logs.entry(partition).or_default().push(record);
        self.written.push(record);
    }

    fn offsets(&self, change: &Change) -> BTreeMap<i32, Offset> {
        let touched = change.cuts.iter().map(|cut| cut.partition).chain(change.children.iter().map(|c| c.partition));
        touched.map(|partition| (partition, self.end(partition))).collect()
    }

    fn apply(&mut self, change: &Change) {
        self.map = self.map.as_ref().map(|map| map.after(change, &self.offsets(change)));
    }

    fn stir(&mut self, random: &mut Rng, space: Space, frees: bool) {
        (0..random.usize(..12)).for_each(|_| self.write(random.u8(b'a'..=b'z')));
        let Some(map) = &mut self.map else {
            if random.u8(..8) == 0 {
                let change = Change::convert(STATIC_PARTITIONS as usize, &["h".into(), "q".into()], 1024).unwrap();
                self.map = Some(RangeMap::converted(space, &change, &self.offsets(&change), 0));
            }
            return;
        };
        let drawn = random.i32(0..map.slots().len() as i32);
        if let SlotState::Sealed { end, .. } = map.slots()[drawn as usize].state
            && frees
        {
            map.free(drawn);
            self.deleted.extend(self.logs.get(&drawn).into_iter().flatten());
            self.log_starts.insert(drawn, end);
        }
        if let Some(change) = random_change(map, random) {
            self.apply(&change);
        }
    }

    fn teach(&self, plan: &mut Plan) {
        match &self.map {
            Some(map) => plan.learn(map),
            None => plan.learn_static(STATIC_PARTITIONS),
        }
    }

    /// One fetch, as the scan does it. Gives what counted, wanted or not.
    fn step(&mut self, plan: &mut Plan, read: Read, size: usize, meanwhile: impl FnOnce(&mut Self)) -> Vec<Record> {
        let (start, end) = (self.log_starts.get(&read.partition).copied().unwrap_or(0), self.end(read.partition));
        if read.from < start {
            plan.advance(read, start);
            self.teach(plan);
            return Vec::new();
        }
        let log = self.logs.get(&read.partition).into_iter().flatten().copied();
        let reply: Vec<(Offset, Record)> = (0..).zip(log).skip(read.from as usize).take(size).collect();
        meanwhile(self);
        self.teach(plan);
        let Some(limit) = plan.admit(read, end) else { return Vec::new() };
        plan.advance(read, read.from + reply.len() as Offset);
        reply.into_iter().filter(|(offset, _)| *offset < limit).map(|(_, record)| record).collect()
    }

    /// Scans to the end while nothing else happens.
    fn drain(&mut self, plan: &mut Plan) -> Vec<Record> {
        let mut records = Vec::new();
        for _ in 0..10_000 {
            self.teach(plan);
            let has_more = |read: &Read| read.from < self.end(read.partition);
            let Some(read) = plan.reads().into_iter().rfind(has_more) else { return records };
            records.extend(self.step(plan, read, 100, |_| {}));
        }
        panic!("the scan does not end");
    }
}

fn random_keys(random: &mut Rng) -> KeyRange {
    let low = random.u8(b'a'..=b'z');
    let high = random.u8(low + 1..=b'z' + 1);
    KeyRange { start: vec![low; random.usize(..4).min(1)].into(), end: random.bool().then(|| vec![high].into()) }
}

fn random_topic(random: &mut Rng, space: Space, frees: bool) -> Topic {
    let mut topic = Topic { map: random.bool().then(|| RangeMap::initial(space, &[], 0)), ..Topic::default() };
    (0..random.usize(..40)).for_each(|_| topic.stir(random, space, frees));
    topic
}

#[test]
fn every_key_comes_once_and_in_order_whatever_happens_meanwhile() {
    for seed in 0..300 {
        let random = &mut Rng::with_seed(seed);
        let (space, follows) = (if seed % 5 == 0 { Space::Hash } else { Space::Raw }, seed % 3 > 0);
        let (mut topic, keys) = (random_topic(random, space, true), random_keys(random));
        let (mut plan, written_before, mut seen) = (Plan::new(keys.clone(), follows), topic.written.len(), Vec::new());
        topic.teach(&mut plan);
        for _ in 0..15 {
            // Now and then long enough for a partition to be sealed, freed and used again.
            let pause = if random.u8(..6) == 0 { 15 } else { random.usize(..2) };
            (0..pause).for_each(|_| topic.stir(random, space, true));
            let Some(read) = random.choice(plan.reads()) else { break };
            seen.extend(topic.step(&mut plan, read, random.usize(1..30), |topic| topic.stir(random, space, true)));
        }
        seen.extend(topic.drain(&mut plan));

        for key in (b'a'..=b'z').filter(|key| keys.contains(&[*key])) {
            let seen: Vec<Record> = seen.iter().copied().filter(|record| record.0 == key).collect();
            assert!(seen.is_sorted_by(|earlier, later| earlier < later), "seed {seed}: {seen:?}");
            let due = if follows { usize::MAX } else { seen.last().map_or(0, |last| last.1).max(written_before) };
            let mut missed = topic.written.iter().take(due).filter(|each| each.0 == key && !seen.contains(each));
            assert_eq!(missed.find(|each| !topic.deleted.contains(each)), None, "seed {seed}");
        }
    }
}

#[test]
fn nothing_is_read_from_a_partition_at_a_time_when_it_had_none_of_the_keys() {
    for seed in 0..200 {
        let random = &mut Rng::with_seed(seed);
        let keys = random_keys(random);
        let mut topic = Topic { map: Some(RangeMap::initial(Space::Raw, &[], 0)), ..Topic::default() };
        let mut unavoidable = BTreeSet::new();
        for _ in 0..25 {
            let map = topic.map.clone().unwrap();
            for key in b'a'..=b'z' {
                topic.write(key);
                if map.active()[map.find(&[key])].range.intersection(&keys).is_some() {
                    unavoidable.extend(topic.written.last().copied());
                }
            }
            random_change(&map, random).inspect(|change| topic.apply(change));
        }
        let read: BTreeSet<Record> = topic.drain(&mut Plan::new(keys, false)).into_iter().collect();
        assert_eq!(read, unavoidable, "seed {seed}");
    }
}

#[test]
fn an_open_transaction_before_a_cut_ends_a_scan_and_only_delays_one_that_follows() {
    let mut topic = Topic { map: Some(RangeMap::initial(Space::Raw, &[], 0)), ..Topic::default() };
    (0..10).for_each(|_| topic.write(b'x'));
    topic.apply(&Change::split(topic.map.as_ref().unwrap(), vec!["m".into()], 8).unwrap());
    for follows in [false, true] {
        let mut plan = Plan::new(range("w", ""), follows);
        topic.teach(&mut plan);
        let [parent] = plan.reads()[..] else { panic!("the child must wait") };
        plan.admit(parent, 4);
        plan.advance(parent, 4);
        assert_eq!(plan.stops_short(parent, 10), !follows);
        assert_eq!(plan.reads(), Vec::from_iter(follows.then_some(Read { from: 4, ..parent })));
    }
}
