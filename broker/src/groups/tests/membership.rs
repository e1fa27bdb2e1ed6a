use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use bytes::Bytes;
use kafka_protocol::ResponseError::*;

use super::{client, seconds};
use crate::groups::classic::member::*;
use crate::groups::classic::membership::{Membership, Phase};
use crate::groups::member::*;

const SESSION: Duration = Duration::from_secs(10);
const REBALANCE: Duration = Duration::from_secs(30);

struct Scene {
    group: Membership,
    now: Instant,
    tickets: Ticket,
}

fn join(member: &str, fresh_id: &str, instance: Option<&str>) -> Join {
    let profile = Profile {
        instance: instance.map(str::to_owned),
        client: client("c"),
        session_timeout: SESSION,
        rebalance_timeout: REBALANCE,
        protocols: vec![Protocol { name: "range".into(), metadata: Bytes::new() }],
    };
    let (member, fresh_id, protocol_type) = (member.into(), fresh_id.into(), "consumer".into());
    Join { member, fresh_id, protocol_type, profile, id_first: false, can_skip_assignment: false }
}

impl Scene {
    fn new(initial_delay: Duration) -> Self {
        Self { group: Membership::new(initial_delay), now: Instant::now(), tickets: 0 }
    }

    /// A stable group of these members, led by the first. Static members' instances are their names in capitals.
    fn stable(names: &[&str], are_static: bool) -> Self {
        let mut scene = Self::new(seconds(1));
        for name in names {
            scene.join(join("", name, are_static.then(|| name.to_uppercase()).as_deref()));
        }
        scene.pass(seconds(1));
        names.iter().for_each(|name| scene.sync(name));
        scene.group.install(scene.now, names.iter().map(|name| (name.to_string(), name.to_string().into())).collect());
        scene.answers();
        scene
    }

    fn join(&mut self, join: Join) {
        self.tickets += 1;
        self.group.join(self.now, self.tickets, join);
    }

    fn caller<'a>(&self, member: &'a str) -> Caller<'a> {
        Caller { member, instance: None, generation: self.group.generation.number }
    }

    fn sync(&mut self, member: &str) {
        self.tickets += 1;
        self.group.sync(self.now, self.tickets, self.caller(member), BTreeMap::new());
    }

    /// Moves time on as the driver does, from deadline to deadline.
    fn pass(&mut self, time: Duration) {
        let end = self.now + time;
        while let Some(deadline) = self.group.next_deadline().filter(|deadline| *deadline <= end) {
            self.now = self.now.max(deadline);
            self.group.tick(self.now);
            assert!(self.group.next_deadline().is_none_or(|next| next > self.now), "a tick that achieves nothing");
        }
        self.now = end;
    }

    fn answers(&mut self) -> Vec<Answer> {
        self.group.take_effects().1.into_iter().map(|(_, answer)| answer).collect()
    }

    fn joined(&mut self) -> Joined {
        match &self.answers()[..] {
            [Answer::Joined(joined)] => joined.clone(),
            other => panic!("{other:?}"),
        }
    }
}

#[test]
fn the_first_round_lingers_while_members_keep_coming() {
    let mut scene = Scene::new(seconds(3));
    for name in ["a", "b", "c"] {
        scene.join(join("", name, None));
        scene.pass(seconds(2));
    }
    assert_eq!(scene.answers(), []);
    scene.pass(seconds(1));
    assert_eq!((scene.answers().len(), scene.group.generation.number), (3, 1));
}

#[test]
fn a_leader_that_heartbeats_but_never_syncs_is_dropped() {
    let mut scene = Scene::new(seconds(1));
    ["a", "b"].into_iter().for_each(|name| scene.join(join("", name, None)));
    scene.pass(seconds(1));
    scene.answers();
    scene.sync("b");
    for _ in 0..6 {
        assert_eq!(scene.group.heartbeat(scene.now, scene.caller("a")), Ok(()));
        scene.pass(seconds(5));
    }
    assert_eq!(scene.answers(), [Answer::Refused(RebalanceInProgress)]);
    assert_eq!(scene.group.members.keys().collect::<Vec<_>>(), ["b"]);
}

#[test]
fn a_newcomer_cancels_a_proposal_that_is_not_installed_yet() {
    let mut scene = Scene::new(Duration::ZERO);
    scene.join(join("", "a", None));
    scene.joined();
    scene.sync("a");
    assert!(scene.group.proposal().is_some());
    scene.join(join("", "b", None));
    assert_eq!(
        (scene.group.proposal().is_some(), scene.answers()),
        (false, vec![Answer::Refused(RebalanceInProgress)])
    );
}

#[test]
fn a_restarted_static_leader_is_kept_from_assigning() {
    let mut scene = Scene::stable(&["a", "b"], true);
    scene.join(join("", "a2", Some("A")));
    let joined = scene.joined();
    assert_eq!((joined.generation.leader.as_deref(), joined.members.len()), (Some("a"), 0));
    scene.join(Join { can_skip_assignment: true, ..join("", "a3", Some("A")) });
    let joined = scene.joined();
    assert_eq!((joined.generation.leader.as_deref(), joined.skip_assignment), (Some("a3"), true));
    assert_eq!((scene.group.phase, &scene.group.members["a3"].assignment[..]), (Phase::Stable, &b"a"[..]));
}

#[test]
fn a_static_member_that_misses_a_round_keeps_its_place_but_not_the_lead() {
    let mut scene = Scene::stable(&["a", "b"], true);
    scene.group.rebalance(scene.now);
    scene.join(join("b", "", Some("B")));
    for _ in 0..6 {
        assert_eq!(scene.group.heartbeat(scene.now, scene.caller("a")), Err(RebalanceInProgress));
        scene.pass(seconds(5));
    }
    let joined = scene.joined();
    assert_eq!((joined.generation.leader.as_deref(), joined.members.len()), (Some("b"), 2));
    assert_eq!(scene.group.leave(scene.now, "", Some("A")), Ok(()));
}

#[test]
fn unused_ids_are_bounded() {
    let mut scene = Scene::new(Duration::ZERO);
    (0..=MAX_MEMBERS).for_each(|number| scene.join(Join { id_first: true, ..join("", &number.to_string(), None) }));
    assert_eq!(scene.answers().pop(), Some(Answer::Refused(GroupMaxSizeReached)));
    scene.pass(SESSION);
    assert!(scene.group.is_unused());
}

#[test]
fn whatever_happens_each_request_is_answered_once_and_an_abandoned_group_empties() {
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut scene = Scene::new(seconds(random.u64(..3)));
        for step in 0..200 {
            let id = random.choice(scene.group.members.keys()).cloned().unwrap_or_else(|| "nobody".into());
            let instance = [None, None, Some("A"), Some("B")][random.usize(..4)];
            match random.u8(..12) {
                0 => scene.join(Join { id_first: random.bool(), ..join("", &step.to_string(), instance) }),
                1..=3 => scene.join(join(&id, "", None)),
                4..=6 => scene.sync(&id),
                7 if scene.group.proposal().is_some() => scene.group.install(scene.now, BTreeMap::new()),
                8 if random.bool() => _ = scene.group.leave(scene.now, &id, None),
                9 => _ = scene.group.heartbeat(scene.now, scene.caller(&id)),
                10 => scene.group.rebalance(scene.now),
                _ => scene.pass(seconds(random.u64(..8))),
            }
            let group = &scene.group;
            assert_eq!(group.phase == Phase::Empty, group.members.is_empty(), "seed {seed}");
            if matches!(group.phase, Phase::Syncing | Phase::Stable) {
                assert!(group.members.contains_key(group.generation.leader.as_ref().unwrap()), "seed {seed}");
            }
        }
        if scene.group.proposal().is_some() {
            scene.group.install(scene.now, BTreeMap::new());
        }
        scene.pass(seconds(300));
        assert!(scene.group.is_unused(), "seed {seed}");
        let answered: Vec<Ticket> = scene.group.take_effects().1.into_iter().map(|(ticket, _)| ticket).collect();
        assert_eq!([answered.len(), BTreeSet::from_iter(answered).len()], [scene.tickets as usize; 2], "seed {seed}");
    }
}
