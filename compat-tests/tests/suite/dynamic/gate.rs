//! The gate's harder cases: stalls, groups that commit late or never, groups that look alike, and lost coordinators.

use compat_tests::batch::{Batch, Record};
use compat_tests::history::Seen;
use compat_tests::load::Group;
use compat_tests::{Broker, Cluster, run, wait_until};
use serde_json::json;

use super::{TOPIC, one_range};
use crate::support::groups::{assert_gets, assert_gets_at_least_once, describe};
use crate::support::{await_commit, group_state, kcat, options};

const KEYS: [&str; 6] = ["a", "f", "k", "p", "u", "z"];
const NEVER_COMMITS: (&str, &str) = ("enable.auto.commit", "false");
const LATEST_RESET: (&str, &str) = ("auto.offset.reset", "latest");
const COOPERATIVE: (&str, &str) = ("partition.assignment.strategy", "cooperative-sticky");
/// The id of every librdkafka client that is not given one.
const SHARED_ID: (&str, &str) = ("client.id", "rdkafka");

/// Writes a record with this number for each key, on a broker that leads every partition.
fn write(broker: &Broker, number: usize) {
    let batch = Batch::new(KEYS.map(|key| Record::new(Some(key), &number.to_string())));
    broker.client().produce(TOPIC, 0, &batch);
}

/// Splits and merges so that the highest key gets a new owner `generations` times, with a write in each of its homes.
fn deep_lineage(broker: &Broker, generations: usize) -> Vec<Seen> {
    for number in 0..generations {
        write(broker, number);
        match &broker.active_ranges(TOPIC)[..] {
            [low, high] => broker.merge(TOPIC, low.id, high.id),
            _ => broker.split(TOPIC, "m"),
        }
    }
    write(broker, generations);
    broker.stored(TOPIC)
}

fn start(broker: &Broker, name: &str, members: usize, settings: &[(&str, &str)]) -> Group {
    let group = Group::start(broker.address(), name, members, &[TOPIC], settings);
    wait_until("all members", || group_state(broker, name) == ("Stable".to_owned(), members));
    group
}

/// A committing group that has fetched, and not handled, the last records of partition 0 before a split.
fn stuck_before_a_split(broker: &Broker) -> Group {
    let group = start(broker, "stuck", 1, &[]);
    write(broker, 0);
    wait_until("the commit", || broker.client().committed_offsets("stuck") == [(TOPIC.to_owned(), 0, 6)]);
    group.stall(Some(0));
    write(broker, 1);
    broker.split(TOPIC, "m");
    write(broker, 2);
    group
}

fn assert_gets_everything(broker: &Broker, group: Group) {
    assert_gets(group, &broker.stored(TOPIC));
}

#[test]
fn a_stalled_gate_opens_after_the_timeout_with_a_warning() {
    let (broker, _) = one_range(&[("handoff.timeout", "2s")]);
    let group = stuck_before_a_split(&broker);
    group.await_count(9);
    assert!(group.handled()[6..].iter().all(|seen| seen.place.partition == 1));
    assert!(broker.log().contains("group \"stuck\" has stalled at offset 6"), "{}", broker.log());
    assert_eq!(describe(&broker, "stuck")["stalls"], 1);
}

#[test]
fn a_shut_gate_is_described_and_outlasts_a_crash() {
    let (mut broker, _) = one_range(&[("handoff.timeout", "never")]);
    let group = stuck_before_a_split(&broker);
    let withheld = json!([{"topic": TOPIC, "partition": 1, "parent": 0, "parent_position": 6, "parent_cut": 12}]);
    assert_eq!(describe(&broker, "stuck")["withheld"], withheld);
    broker.kill();
    broker.restart();
    assert_eq!(describe(&broker, "stuck")["withheld"], withheld);
    assert_eq!(broker.cli(&["group", "list"])[0]["name"], "stuck");
    group.stall(None);
    assert_gets_at_least_once(group, &broker.stored(TOPIC));
    assert_eq!(describe(&broker, "stuck")["withheld"], json!([]));
    assert!(broker.try_cli(&["group", "describe", "other"]).unwrap_err().contains("no group named \"other\""));
}

#[test]
fn a_group_that_commits_only_once_a_minute_replays_twenty_generations_in_order() {
    let (broker, _) = one_range(&[]);
    deep_lineage(&broker, 20);
    assert_gets_everything(&broker, start(&broker, "slow", 3, &[("auto.commit.interval.ms", "60000")]));
}

#[test]
fn a_cooperative_member_is_held_until_it_has_given_up_what_its_first_commit_withholds() {
    let (broker, _) = one_range(&[]);
    deep_lineage(&broker, 4);
    // A long poll is always waiting when the assignment changes, and would be answered if the hold ended early.
    assert_gets_everything(&broker, start(&broker, "held", 1, &[COOPERATIVE, ("fetch.wait.max.ms", "500")]));
}

#[test]
fn groups_with_one_client_id_that_start_together_are_not_mistaken_for_each_other() {
    let broker = options().set("group.initial.rebalance.delay.ms", 1000).start();
    broker.client().create_dynamic_topic(TOPIC, &[]);
    let old = deep_lineage(&broker, 5);
    let [replay, tail, console] =
        [("replay", SHARED_ID), ("tail", LATEST_RESET), ("console", NEVER_COMMITS)].map(|(name, setting)| {
            Group::start(broker.address(), name, if name == "console" { 1 } else { 2 }, &[TOPIC], &[SHARED_ID, setting])
        });
    let active = broker.active_ranges(TOPIC);
    wait_until("the tail", || active.iter().all(|range| tail.has_reached_end(range.id)));
    write(&broker, 6);
    assert_gets_everything(&broker, replay);
    assert_gets_everything(&broker, console);
    let mut new = broker.stored(TOPIC);
    new.retain(|seen| !old.contains(seen));
    assert_gets(tail, &new);
}

#[test]
fn a_reader_without_a_group_finishes_beside_a_held_group_with_its_client_id() {
    let (broker, _) = one_range(&[("handoff.timeout", "never")]);
    let stored = deep_lineage(&broker, 3);
    let mut idle = kcat(&broker, &["-G", "idle", "-X", "auto.offset.reset=earliest", "-X", "client.id=shared"]);
    idle.args(["-X", "enable.auto.commit=false", TOPIC]);
    let _idle = compat_tests::Process::spawn(idle, "");
    wait_until("the group", || group_state(&broker, "idle").0 == "Stable");
    let read = run(kcat(&broker, &["-C", "-t", TOPIC, "-X", "client.id=shared", "-o", "beginning", "-e"]), "");
    assert_eq!(read.success().lines().count(), stored.len());
}

#[test]
fn groups_that_never_commit_get_everything_through_a_split_and_a_merge() {
    let (broker, _) = one_range(&[]);
    let eager = start(&broker, "eager", 2, &[NEVER_COMMITS]);
    let cooperative = start(&broker, "cooperative", 1, &[NEVER_COMMITS, COOPERATIVE]);
    deep_lineage(&broker, 2);
    assert_gets_at_least_once(eager, &broker.stored(TOPIC));
    assert_gets_everything(&broker, cooperative);
}

#[test]
fn a_latest_group_that_has_had_no_record_yet_misses_none_at_a_split() {
    let (broker, _) = one_range(&[]);
    let old = deep_lineage(&broker, 2);
    let group = start(&broker, "tail", 1, &[LATEST_RESET]);
    wait_until("the tail", || (0..3).all(|partition| group.has_reached_end(partition)));
    broker.split(TOPIC, "m");
    write(&broker, 3);
    let mut new = broker.stored(TOPIC);
    new.retain(|seen| !old.contains(seen));
    assert_gets(group, &new);
}

#[test]
fn a_static_member_comes_back_to_its_partitions_without_a_rebalance_and_follows_later_splits() {
    let (broker, _) = one_range(&[]);
    let settings = [("group.instance.id", "only")];
    let before = start(&broker, "static", 1, &settings);
    let old = deep_lineage(&broker, 1);
    assert_gets_everything(&broker, before);
    wait_until("both commits", || broker.client().committed_offsets("static").len() == 2);
    let after = start(&broker, "static", 1, &settings);
    wait_until("both partitions", || after.has_reached_end(0) && after.has_reached_end(1));
    let generation = describe(&broker, "static")["generation"].clone();
    drop(after.finish(0));
    let after = start(&broker, "static", 1, &settings);
    wait_until("both partitions again", || after.has_reached_end(0) && after.has_reached_end(1));
    assert_eq!(describe(&broker, "static")["generation"], generation);
    write(&broker, 2);
    broker.merge(TOPIC, 0, 1);
    write(&broker, 3);
    let mut new = broker.stored(TOPIC);
    new.retain(|seen| !old.contains(seen));
    assert_gets(after, &new);
}

#[test]
fn a_pinned_producer_id_may_not_join_a_group_on_a_dynamic_topic() {
    let (broker, _) = one_range(&[]);
    let _group = Group::start(broker.address(), "pinned", 1, &[TOPIC], &[("client.id", "orders-producer")]);
    broker.await_log("refused client id \"orders-producer\"");
    assert_eq!(group_state(&broker, "pinned"), ("Dead".to_owned(), 0));
}

#[test]
fn on_three_nodes_a_replay_and_a_shut_gate_outlast_their_coordinator() {
    let mut cluster = Cluster::start(3, &options());
    cluster.nodes[0].client().create_dynamic_topic(TOPIC, &[]);
    let produce = |broker: &Broker, number: usize| {
        let lines: String = KEYS.iter().map(|key| format!("{key}:{number}\n")).collect();
        run(kcat(broker, &["-P", "-t", TOPIC, "-K", ":", "-X", "enable.idempotence=true"]), &lines).success();
    };
    for (number, key) in ["c", "h", "m", "r", "w"].into_iter().enumerate() {
        produce(&cluster.nodes[0], number);
        cluster.nodes[0].split(TOPIC, key);
    }
    produce(&cluster.nodes[0], 5);
    let group = Group::start(&cluster.bootstrap(), "survivor", 2, &[TOPIC], &[]);
    group.stall(Some(2));
    let coordinator = describe(&cluster.nodes[0], "survivor")["coordinator"].as_i64().unwrap() as i32;
    await_commit(cluster.node(coordinator), "survivor");
    let waits_for_two = |broker: &Broker| describe(broker, "survivor")["withheld"][0]["parent"] == 2;
    wait_until("the group to reach partition 2", || waits_for_two(&cluster.nodes[0]));

    cluster.node(coordinator).kill();
    let other = &cluster.nodes[coordinator as usize % 3];
    assert!(waits_for_two(other));
    assert!(group.handled().iter().all(|seen| seen.place.partition < 2));
    group.stall(None);
    let handled = group.finish(6 * KEYS.len());
    for key in KEYS {
        let mut numbers: Vec<u64> = Vec::new();
        for seen in handled.iter().filter(|seen| seen.id.key == key) {
            numbers.extend((!numbers.contains(&seen.id.number)).then_some(seen.id.number));
        }
        assert_eq!(numbers, [0, 1, 2, 3, 4, 5], "{key}");
    }
}
