//! Nodes that join and leave, and the replicas that move with them.

use std::collections::BTreeSet;
use std::process::Command;
use std::time::{Duration, Instant};

use compat_tests::load::Writer;
use compat_tests::{Cluster, Process, anabranch_binary, run, wait_for, wait_until};
use serde_json::{Value, json};

use super::*;
use crate::support::{IDEMPOTENT, numbered};

fn command(node: &Broker, line: &str) -> Command {
    let mut command = Command::new(anabranch_binary());
    command.arg("cluster").args(line.split(' ')).args(["--bootstrap", node.address()]);
    command
}

/// Those of a list of transfers that are about [`TOPIC`].
fn of_topic(transfers: &Value) -> Vec<Value> {
    transfers.as_array().unwrap().iter().filter(|each| each["topic"] == TOPIC).cloned().collect()
}

fn moves_between(before: &[View], after: &[View]) -> Vec<Value> {
    let moved = (0..).zip(before.iter().zip(after)).filter(|(_, (before, after))| before.replicas != after.replicas);
    let moves = moved.map(|(partition, (before, after))| {
        let (from, to) = (&before.replicas - &after.replicas, &after.replicas - &before.replicas);
        json!({"topic": TOPIC, "partition": partition, "from": from, "to": to})
    });
    moves.collect()
}

/// The partitions of [`TOPIC`] that a node has files for.
fn on_disk(node: &Broker) -> BTreeSet<usize> {
    let topic = only(metadata(node, TOPIC).topics);
    let has = |partition: &usize| node.data_dir().join(format!("logs/{}-{partition}", topic.topic_id)).exists();
    (0..topic.partitions.len()).filter(has).collect()
}

#[test]
fn a_node_joins_and_another_is_removed_under_load_just_as_planned() {
    let mut cluster = three_nodes();
    cluster.node(1).client().create_topic(TOPIC, 12, &[]);
    (0..16).for_each(|nth| _ = commit(cluster.node(1), &format!("group-{nth}"), nth));
    assert_eq!(run(command(cluster.node(1), "plan"), "").success(), "Nothing would move.\n");

    let three = views(cluster.node(1), TOPIC);
    let plan = of_topic(&cluster.node(2).cli(&["cluster", "plan", "--add", "4"])["moves"]);
    assert!(!plan.is_empty() && plan.iter().all(|each| each["to"] == json!([4])), "{plan:?}");
    assert!(run(command(cluster.node(1), "plan --add 4"), "").success().contains("GAINS"));
    let writer = Writer::start(&cluster.bootstrap(), TOPIC, "w", &[IDEMPOTENT]);
    writer.await_progress();
    join(&mut cluster, 3, options());
    await_settled(cluster.node(4), 4);
    let four = await_calm(cluster.node(4), TOPIC);
    assert_eq!(moves_between(&three, &four), plan);
    assert!(four.iter().any(|view| view.leader == 4), "{four:?}");
    for (id, node) in (1..).zip(&cluster.nodes) {
        let due: BTreeSet<usize> = (0..12).filter(|partition| four[*partition].replicas.contains(&id)).collect();
        wait_until("the old copies to be deleted", || on_disk(node) == due);
    }

    // The node to remove is the controller, and is itself the one that the command asks.
    let leaving = await_settled(cluster.node(4), 4)["controller"].as_i64().unwrap() as i32;
    let staying = leaving % 4 + 1;
    let plan = of_topic(&cluster.node(4).cli(&["cluster", "plan", "--remove", &leaving.to_string()])["moves"]);
    let left = cluster.node(leaving).cli(&["cluster", "remove-node", &leaving.to_string()]);
    assert!(left["nodes"].as_array().unwrap().iter().all(|node| node["id"] != leaving), "{left}");
    assert!(cluster.node(leaving).wait_for_exit().success());
    assert!(cluster.node(leaving).log().contains("has been removed"));
    writer.await_progress();
    let written = Writer::finish([writer]);
    await_settled(cluster.node(staying), 3);
    assert_eq!(moves_between(&four, &views(cluster.node(staying), TOPIC)), plan);
    assert_stored(cluster.node(staying), TOPIC, &written);
    (0..16).for_each(|nth| assert_eq!(committed(cluster.node(staying), &format!("group-{nth}")).1, [nth]));
}

#[test]
fn a_dead_node_is_removed_and_cannot_come_back() {
    let mut cluster = three_nodes();
    let written = numbered("value-", 5);
    cluster.node(1).client().try_create_topic(creatable_topic(TOPIC, 4, &[]).with_replication_factor(3));
    (0..4).for_each(|partition| fill(cluster.node(1), TOPIC, partition, &written));
    let refusals = [("remove-node 1", "needs more replicas"), ("remove-node 9", "no node 9"), ("plan --add 2", "used")];
    for (line, cause) in refusals.into_iter().chain([("plan --add 4@", "4@zone-a")]) {
        let refused = run(command(cluster.node(2), line), "");
        assert!(!refused.status.success() && refused.stderr.contains(cause), "{refused:?}");
    }

    cluster.node(1).kill();
    join(&mut cluster, 2, options());
    assert!(run(command(cluster.node(2), "describe"), "").success().contains("down"));
    assert!(run(command(cluster.node(2), "remove-node 1"), "").success().contains("Node 1 has left"));
    await_settled(cluster.node(4), 3);
    cluster.node(1).launch();
    assert_eq!(cluster.node(1).wait_for_exit().code(), Some(1));
    assert!(cluster.node(1).log().contains("was removed"), "{}", cluster.node(1).log());

    // The cluster can lose a node again.
    cluster.node(2).kill();
    let node = cluster.node(4);
    await_views(node, TOPIC, "new leaders", |view| view.leader > 2 && view.replicas == [2, 3, 4].into());
    (0..4).for_each(|partition| assert_eq!(values(node, TOPIC, partition), written));
    node.client().create_topic("later", 1, &[]);
}

#[test]
fn a_move_is_throttled_and_survives_restarts_of_source_target_and_controller() {
    const MEGABYTES: usize = 10;
    const RATE: &str = "move.bytes.per.second";
    let mut cluster = Cluster::start(3, &options().set(RATE, 1024));
    create_on(cluster.node(1), TOPIC, &[&[3]], &[]);
    let written = numbered(&"x".repeat(250_000), 4 * MEGABYTES);
    fill(cluster.node(1), TOPIC, 0, &written);
    let plan = of_topic(&cluster.node(1).cli(&["cluster", "plan", "--remove", "3"])["moves"]);
    let target = plan[0]["to"][0].as_i64().unwrap() as i32;
    let mut removal = Process::spawn(command(cluster.node(1), "remove-node 3"), "");
    let await_transfer = |node: &Broker| {
        wait_for("the one transfer", || {
            let described = node.cli(&["cluster", "describe"]);
            let controller = described["controller"].as_i64().filter(|_| described["transfers"] == json!(plan));
            controller.map(|id| id as i32).ok_or_else(|| described.to_string())
        })
    };
    await_transfer(cluster.node(1));
    wait_until("a line of progress", || removal.stderr().contains("1 replica(s) left"));
    for victim in [Some(3), Some(target), None] {
        let victim = victim.unwrap_or_else(|| await_transfer(cluster.node(1)));
        cluster.node(victim).kill();
        cluster.node(victim).restart();
        await_transfer(cluster.node(victim));
    }
    // The new copy is a learner until it is whole, and the old one serves.
    let view = only(await_views(cluster.node(1), TOPIC, "the source to lead", |view| view.leader == 3));
    assert_eq!((view.replicas, view.in_sync), ([3, target].into(), [3].into()));
    assert_eq!(removal.exit_status(), None);

    cluster.node(3).kill();
    cluster.node(3).reconfigure(|options| options.set(RATE, 2_000_000));
    let started = Instant::now();
    cluster.node(3).launch();
    assert!(removal.wait().success(), "{}", removal.stderr());
    // Each start of the source has let half a megabyte through at once.
    assert!(started.elapsed() > Duration::from_secs(3), "8 MB or more moved in {:?}", started.elapsed());
    assert!(cluster.node(3).wait_for_exit().success());
    assert_eq!(only(await_calm(cluster.node(1), TOPIC)).leader, target);
    assert!(values(cluster.node(1), TOPIC, 0) == written);
}

#[test]
fn a_late_joiner_gets_the_metadata_and_the_groups_from_snapshots() {
    let options = options().hook("short-table-logs").set("log.retention.check.interval.ms", 100);
    let mut cluster = Cluster::start(1, &options);
    let node = cluster.node(1);
    node.client().create_topic(TOPIC, 1, &[]);
    node.client().create_dynamic_topic("ranges", &[]);
    node.split("ranges", "m");
    (0..16).for_each(|nth| _ = commit(node, &format!("group-{nth}"), nth));
    let (lineage, first_producer) = (node.partitions("ranges"), node.client().new_producer().id);
    // Whatever was written so far is then in snapshots alone.
    let tables = (0..8).map(|shard| format!("groups-{shard}")).chain(["metadata".to_owned()]);
    let early: Vec<_> = tables.flat_map(|table| files(&node.data_dir().join("logs").join(table), "log")).collect();
    assert!(!early.is_empty());
    let mut round = 0;
    wait_until("the tables' early segments to be deleted", || {
        round += 1;
        node.client().create_topic(&format!("filler-{round}"), 1, &[]);
        (0..40).for_each(|nth| _ = commit(node, &format!("filler-{nth}"), round));
        early.iter().all(|segment| !segment.exists())
    });

    join(&mut cluster, 1, options);
    cluster.node(2).cli(&["cluster", "remove-node", "1"]);
    assert!(cluster.node(1).wait_for_exit().success());
    let node = cluster.node(2);
    for _ in 0..2 {
        assert_eq!(node.partitions("ranges"), lineage);
        (0..16).for_each(|nth| assert_eq!(committed(node, &format!("group-{nth}")), (2, vec![nth])));
        assert!(node.client().new_producer().id > first_producer);
        node.kill();
        std::fs::remove_dir_all(node.data_dir().join("state")).unwrap();
        node.restart();
    }
}
