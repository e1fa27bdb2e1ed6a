//! The roster against clients that are slow, lose replies, crash and come back, under late plans and failovers.

use std::time::Instant;

use kafka_protocol::ResponseError::{FencedMemberEpoch, GroupMaxSizeReached, UnreleasedInstanceId};
use uuid::Uuid;

use super::*;
use crate::cluster::catalog::LogId;
use crate::groups::incremental::member::*;
use crate::groups::incremental::roster::{MAX_REGEXES, Roster};

const SESSION: Duration = Duration::from_secs(45);

fn join(member: &str) -> Heartbeat {
    Heartbeat {
        member: member.to_owned(),
        epoch: JOIN_EPOCH,
        client: client("c"),
        instance: None,
        rack: None,
        rebalance_timeout: Some(seconds(30)),
        topics: Some(["t".to_owned()].into()),
        regex: None,
        assignor: None,
        owned: Some(Share::new()),
    }
}

struct Consumer {
    beat: Heartbeat,
    reading: Share,
    /// What it has been told to have, and has yet to act on.
    told: Option<Share>,
    missed_a_reply: bool,
}

struct World {
    random: fastrand::Rng,
    now: Instant,
    roster: Roster,
    /// The table, as it is written from the roster's list of changes.
    stored: BTreeMap<String, Seat>,
    consumers: [Option<Consumer>; 4],
    partitions: i32,
    plan: Option<Plan>,
}

impl World {
    /// Any assignment will do, and the less sticky the harder.
    fn draft(&mut self) -> Plan {
        let roster = &self.roster;
        let mut shares = vec![Share::new(); roster.members.len()];
        let mut barred = Share::new();
        for log in (0..self.partitions).map(|partition| LogId { topic: Uuid::nil(), partition }) {
            let home = roster.seats().position(|seat| seat.target.contains(&log));
            let at = home.filter(|_| !roster.is_reshuffled()).unwrap_or_else(|| self.random.usize(..shares.len()));
            shares[at].insert(log);
            let is_held =
                roster.seats().enumerate().any(|(other, seat)| other != at && seat.held().any(|held| held == log));
            barred.extend((is_held && log.partition % 2 == 0).then_some(log));
        }
        let targets = roster.members.keys().cloned().zip(shares).collect();
        Plan { revision: roster.revision, epoch: roster.epochs.group, targets, barred }
    }

    fn drive(&mut self) {
        self.roster.tick(self.now);
        match self.plan.take() {
            Some(plan) => self.roster.install(plan),
            None if self.roster.needs_plan() => self.plan = Some(self.draft()),
            None => {}
        }
    }

    fn beat(&mut self, at: usize, loses_reply: bool) {
        let Some(mut consumer) = self.consumers[at].take() else { return };
        let mut beat = Heartbeat { owned: Some(consumer.reading.clone()), ..consumer.beat.clone() };
        // librdkafka repeats a request that timed out as it was, where Java says everything again.
        if beat.epoch != JOIN_EPOCH && (!consumer.missed_a_reply || self.random.bool()) {
            (beat.topics, beat.rebalance_timeout) = (None, None);
            beat.owned.take_if(|_| consumer.missed_a_reply);
        }
        // A client that is yet to act on an assignment says nothing of what it has.
        beat.owned.take_if(|_| consumer.told.is_some());
        let heard = self.roster.hear(self.now, &beat);
        if self.random.bool() {
            self.drive();
        }
        match heard.and_then(|()| Ok(self.roster.reconcile(self.now, &beat)?)) {
            Ok(_) if loses_reply && consumer.told.is_none() => consumer.missed_a_reply = true,
            Ok(reply) => {
                assert!(reply.epoch >= beat.epoch.max(1));
                (consumer.beat.epoch, consumer.missed_a_reply) = (reply.epoch, false);
                consumer.told = reply.assignment.or(consumer.told);
            }
            Err(error) if error.is(UnreleasedInstanceId) => {}
            Err(error) => {
                assert!(!error.is(FencedMemberEpoch), "an honest member was fenced");
                (consumer.beat.epoch, consumer.reading, consumer.told) = (JOIN_EPOCH, Share::new(), None);
            }
        }
        self.consumers[at] = Some(consumer);
    }

    fn act(&mut self, at: usize) {
        let Some(consumer) = &mut self.consumers[at] else { return };
        consumer.reading = consumer.told.take().unwrap_or(consumer.reading.clone());
    }

    /// Stops a consumer, with or without a word, or starts one.
    fn toggle(&mut self, at: usize) {
        let instance = (at < 2).then(|| format!("instance-{at}"));
        match self.consumers[at].take() {
            Some(gone) if self.random.bool() => {
                let epoch = if instance.is_some() { AWAY_EPOCH } else { -1 };
                let _ = self.roster.hear(self.now, &Heartbeat { epoch, ..gone.beat });
            }
            Some(_) => {}
            None => {
                let beat = Heartbeat { instance, ..join(&self.random.u64(..).to_string()) };
                self.consumers[at] = Some(Consumer { beat, reading: Share::new(), told: None, missed_a_reply: false });
            }
        }
    }

    fn save_and_check(&mut self) {
        for id in self.roster.take_unsaved() {
            match self.roster.members.get(&id) {
                Some(member) => self.stored.insert(id, member.seat.clone()),
                None => self.stored.remove(&id),
            };
        }
        assert!(self.stored.values().eq(self.roster.seats()), "a change was not stored");
        let mut held = Share::new();
        assert!(self.roster.seats().flat_map(Seat::held).all(|log| held.insert(log)), "a partition has two owners");
        // One that has been removed finds out later, and its commits are refused until then.
        for consumer in self.consumers.iter().flatten() {
            let Some(member) = self.roster.members.get(&consumer.beat.member) else { continue };
            assert!(consumer.reading.is_subset(&member.seat.held().collect()), "a partition has two readers");
        }
    }
}

#[test]
fn no_partition_ever_has_two_owners_and_the_group_settles_once_it_is_left_alone() {
    for seed in 0..80 {
        println!("seed {seed}");
        let now = Instant::now();
        let mut world = World {
            random: fastrand::Rng::with_seed(seed),
            now,
            roster: Roster::new(now, SESSION, Epochs::default(), BTreeMap::new()),
            stored: BTreeMap::new(),
            consumers: Default::default(),
            partitions: 6,
            plan: None,
        };
        for _ in 0..400 {
            world.now += Duration::from_millis(world.random.u64(..1500));
            let at = world.random.usize(..4);
            match world.random.u8(..100) {
                0..6 => world.toggle(at),
                6..8 => {
                    world.partitions = world.random.i32(0..10);
                    world.roster.note_topics(world.partitions as u64 + 1);
                }
                8..10 => {
                    world.roster = Roster::new(world.now, SESSION, world.roster.epochs, world.stored.clone());
                    world.plan = None;
                }
                10..25 => world.drive(),
                25..50 => world.act(at),
                lot => world.beat(at, lot < 60),
            }
            world.save_and_check();
        }
        for step in 0..4 * 80 {
            world.now += Duration::from_millis(250);
            world.drive();
            world.beat(step % 4, false);
            world.act(step % 4);
            world.save_and_check();
        }
        let consumers = Vec::from_iter(world.consumers.iter().flatten());
        assert_eq!(world.roster.members.len(), consumers.len());
        if !consumers.is_empty() {
            assert_eq!((world.roster.kafka_state(), world.roster.needs_plan()), ("Stable", false));
            assert_eq!(consumers.iter().map(|each| each.reading.len() as i32).sum::<i32>(), world.partitions);
        }
    }
}

#[test]
fn a_group_takes_only_so_many_regular_expressions() {
    let now = Instant::now();
    let mut roster = Roster::new(now, SESSION, Epochs::default(), BTreeMap::new());
    let mut join_with = |id: usize, regex: usize| {
        roster.hear(now, &Heartbeat { regex: Some(regex.to_string()), ..join(&id.to_string()) })
    };
    assert!((0..=MAX_REGEXES).all(|id| join_with(id, id % MAX_REGEXES).is_ok()));
    assert!(join_with(1000, 1000).unwrap_err().is(GroupMaxSizeReached));
}
