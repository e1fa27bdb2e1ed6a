//! rdkafka's producers and groups through twenty seeded splits and merges, and the groups that come after.

use std::collections::HashSet;

use compat_tests::history::{Seen, Violation, assert_clean, check_handled};
use compat_tests::load::{Group, Writer};
use compat_tests::{Broker, Options, wait_until};

use super::TOPIC;
use crate::support::{IDEMPOTENT, assert_stored, await_commit, group_state, options};

const CHANGES: usize = 20;
const EAGER: (&str, &str) = ("partition.assignment.strategy", "range");
const COOPERATIVE: (&str, &str) = ("partition.assignment.strategy", "cooperative-sticky");

struct Run {
    writers: [Writer; 2],
    broker: Broker,
    rng: fastrand::Rng,
}

impl Run {
    fn start(options: Options, seed: u64) -> Run {
        println!("seed {seed}");
        let broker = options.start();
        // The reserve gives pinned producers four addresses, so that their batches mix.
        broker.client().create_dynamic_topic(TOPIC, &[("reserved.partitions", "4")]);
        // Without retries, any error that the plain producer is given shows as a failed write.
        let writers = [("plain", ("retries", "0")), ("idempotent", IDEMPOTENT)]
            .map(|(name, setting)| Writer::start(broker.address(), TOPIC, name, &[setting]));
        writers.iter().for_each(Writer::await_progress);
        Run { writers, broker, rng: fastrand::Rng::with_seed(seed) }
    }

    fn await_writes(&self) {
        self.writers.iter().for_each(Writer::await_progress);
    }

    fn change(&mut self) {
        self.broker.reshape(TOPIC, &mut self.rng);
        self.await_writes();
    }

    fn finish(self) -> (Broker, Vec<Seen>) {
        let stored = assert_stored(&self.broker, TOPIC, &Writer::finish(self.writers));
        (self.broker, stored)
    }
}

/// Runs two groups of three through all the changes, and gives each one's violations.
///
/// Both stall on partition 0 through the first changes, so that there are children which only the gate keeps from them.
fn live_groups(gate: bool, strategy: (&str, &str), seed: u64) -> [Vec<Violation>; 2] {
    let mut run = Run::start(if gate { options() } else { options().hook("no-gate") }, seed);
    let groups = ["first", "second"].map(|name| Group::start(run.broker.address(), name, 3, &[TOPIC], &[strategy]));
    for group in &groups {
        wait_until("three members", || group_state(&run.broker, group.name()) == ("Stable".to_owned(), 3));
        await_commit(&run.broker, group.name());
        group.stall(Some(0));
    }
    // After this, every key has a record in partition 0 that neither group has handled.
    run.await_writes();
    (0..3).for_each(|_| run.change());
    for group in &groups {
        if !gate {
            wait_until("a child to be handled", || group.handled().iter().any(|seen| seen.place.partition != 0));
        }
        group.stall(None);
    }
    for _ in 3..CHANGES {
        // Some changes meet groups that are up to date, and others groups in the midst of a hand-over.
        if gate && run.rng.bool() {
            let acknowledged = run.writers.iter().map(Writer::acknowledged).sum();
            groups.iter().for_each(|group| group.await_count(acknowledged));
        }
        run.change();
    }
    let (_broker, stored) = run.finish();
    groups.map(|group| check_handled(&stored, &group.finish(stored.len())))
}

#[test]
fn eager_groups_keep_every_key_in_order() {
    live_groups(true, EAGER, 1).iter().for_each(|violations| assert_clean("an eager group", violations));
}

#[test]
fn cooperative_groups_keep_every_key_in_order() {
    live_groups(true, COOPERATIVE, 2).iter().for_each(|violations| assert_clean("a cooperative group", violations));
}

#[test]
#[ignore = "slow: scripts/test-long runs it"]
fn without_the_gate_the_same_check_finds_keys_out_of_order() {
    for violations in live_groups(false, EAGER, 1) {
        assert!(violations.iter().any(|violation| matches!(violation, Violation::OutOfOrder { .. })));
    }
}

/// A topic that has been through all the changes under load, and its contents.
fn after_the_changes(seed: u64) -> (Broker, Vec<Seen>) {
    let mut run = Run::start(options(), seed);
    (0..CHANGES).for_each(|_| run.change());
    run.finish()
}

fn write_some(broker: &Broker, topic: &str, name: &str) {
    let writer = Writer::start(broker.address(), topic, name, &[IDEMPOTENT]);
    (0..5).for_each(|_| writer.await_progress());
    assert_eq!(Writer::finish([writer]).failed, []);
}

#[test]
fn afterwards_new_earliest_groups_replay_in_order() {
    let (broker, stored) = after_the_changes(3);
    let groups = [("eager", EAGER), ("cooperative", COOPERATIVE)]
        .map(|(name, strategy)| (name, Group::start(broker.address(), name, 3, &[TOPIC], &[strategy])));
    for (name, group) in groups {
        assert_clean(name, &check_handled(&stored, &group.finish(stored.len())));
    }
}

#[test]
fn afterwards_a_new_latest_group_gets_all_of_the_new_records_and_only_those() {
    let (broker, old) = after_the_changes(4);
    let group = Group::start(broker.address(), "tail", 3, &[TOPIC], &[("auto.offset.reset", "latest")]);
    let active = broker.active_ranges(TOPIC);
    wait_until("three members to be at the end of every active partition", || {
        group_state(&broker, "tail") == ("Stable".to_owned(), 3)
            && active.iter().all(|range| group.has_reached_end(range.id))
    });
    write_some(&broker, TOPIC, "new");
    // The child is born after the group subscribed, so `latest` must not apply to it.
    broker.split(TOPIC, "y!");
    write_some(&broker, TOPIC, "newer");
    let old: HashSet<_> = old.into_iter().map(|seen| seen.id).collect();
    let mut new = broker.stored(TOPIC);
    new.retain(|seen| !old.contains(&seen.id));
    assert_clean("the tail", &check_handled(&new, &group.finish(new.len())));
}

#[test]
#[ignore = "slow: scripts/test-long runs it"]
fn afterwards_a_group_that_never_commits_gets_each_record_once() {
    let (broker, stored) = after_the_changes(5);
    let group = Group::start(broker.address(), "console", 1, &[TOPIC], &[("enable.auto.commit", "false")]);
    assert_clean("the group", &check_handled(&stored, &group.finish(stored.len())));
    assert_eq!(broker.client().committed_offsets("console"), []);
}

#[test]
#[ignore = "slow: scripts/test-long runs it"]
fn afterwards_a_group_on_a_static_and_a_dynamic_topic_gets_both() {
    let (broker, mut stored) = after_the_changes(6);
    broker.client().create_topic("audit", 5, &[]);
    write_some(&broker, "audit", "auditor");
    stored.extend(broker.stored("audit"));
    let groups = [("eager", EAGER), ("cooperative", COOPERATIVE)]
        .map(|(name, strategy)| (name, Group::start(broker.address(), name, 2, &[TOPIC, "audit"], &[strategy])));
    for (name, group) in groups {
        assert_clean(name, &check_handled(&stored, &group.finish(stored.len())));
    }
}
