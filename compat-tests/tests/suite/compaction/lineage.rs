//! Dynamic topics, whose keys move between partitions.

use compat_tests::load::Group;
use compat_tests::{Cluster, wait_until};
use fastrand::Rng;

use super::transactions::{Writer, await_end};
use super::*;

fn states(node: &Broker) -> Vec<String> {
    node.partitions(TOPIC).into_iter().map(|partition| partition.state).collect()
}

#[test]
fn newer_records_empty_the_ancestors_which_are_freed_and_used_again() {
    let broker = options().start();
    broker.client().create_dynamic_topic(TOPIC, &eager(&[NO_TOMBSTONES]));
    write(&broker, TOPIC, 0, batch("a=1 x=1 y=1 z=1"));
    broker.split(TOPIC, "m");
    let writer = Writer::new(&broker, "writer");
    writer.begin("z=aborted").abort();
    await_end(&broker, 1, 2);
    write(&broker, TOPIC, 0, batch("x=2 y"));
    // The parent carries on, and keeps the moved key that has no newer committed record.
    await_stored(&broker, 0, "0:a=1 3:z=1");
    await_stored(&broker, 1, "2:x=2");

    broker.merge(TOPIC, 0, 1);
    write(&broker, TOPIC, 0, batch("a=3 x"));
    wait_until("the emptied partition to be freed", || states(&broker) == ["sealed", "free", "active"]);
    await_stored(&broker, 0, "3:z=1");
    await_stored(&broker, 2, "0:a=3");

    broker.split(TOPIC, "m");
    write(&broker, TOPIC, 0, batch("z=4 x=4"));
    wait_until("the first partition to be freed", || states(&broker) == ["free", "active", "active"]);
    await_stored(&broker, 1, "4:z=4 5:x=4");
    assert_eq!(shown(&consumed(&broker, 2, Offset::Beginning)), "0:a=3");
}

/// No client commits past the hole that ends a parent, and the gate must open all the same.
#[test]
fn a_new_group_replays_a_compacted_lineage() {
    let broker = options().start();
    broker.client().create_dynamic_topic(TOPIC, &EAGER);
    write(&broker, TOPIC, 0, batch("a=0 x=0 y=0"));
    write(&broker, TOPIC, 0, batch("z=0"));
    broker.split(TOPIC, "m");
    write(&broker, TOPIC, 0, batch("y=1 z=1"));
    broker.merge(TOPIC, 0, 1);
    write(&broker, TOPIC, 0, batch("z=2"));
    await_stored(&broker, 0, "0:a=0 1:x=0");
    await_stored(&broker, 1, "0:y=1");
    let group = Group::start(broker.address(), "replay", 1, &[TOPIC], &[("auto.offset.reset", "earliest")]);
    crate::support::await_commit(&broker, "replay");
    broker.split(TOPIC, "m");
    write(&broker, TOPIC, 0, batch("zz=0"));
    let handled = group.finish(5);
    assert_eq!(handled.iter().map(|seen| seen.id.key.as_str()).collect::<Vec<_>>(), ["a", "x", "y", "z", "zz"]);
}

#[test]
fn a_converted_topics_old_partitions_empty_out() {
    let broker = options().start();
    broker.client().create_topic(TOPIC, 2, &EAGER);
    write(&broker, TOPIC, 0, batch("a=1 z=1"));
    write(&broker, TOPIC, 1, batch("b=1 y=1"));
    broker.cli(&["topic", "convert", TOPIC, "--config", "partitioning.mode=guarded"]);
    write(&broker, TOPIC, 0, batch("a=2 z b=2"));
    wait_until("the emptied partition to be freed", || states(&broker)[..2] == ["free", "sealed"]);
    await_stored(&broker, 1, "1:y=1");
}

#[test]
fn a_tombstone_waits_for_an_ancestors_replica_that_is_down() {
    let mut cluster = Cluster::start(3, &options());
    cluster.node(1).client().create_dynamic_topic(TOPIC, &eager(&[NO_TOMBSTONES]));
    write(cluster.node(1), TOPIC, 0, batch("a=1 z=secret"));
    cluster.node(1).split(TOPIC, "m");
    wait_until("node 3 to have the record", || has_on_disk(cluster.node(3), TOPIC, 0, "secret"));
    cluster.node(3).kill();
    write(cluster.node(1), TOPIC, 0, batch("y=1 z"));
    await_stored(cluster.node(1), 0, "0:a=1");
    for (value, expected) in [(2, "1:z 2:y=2"), (3, "1:z 3:y=3"), (4, "1:z 4:y=4")] {
        write(cluster.node(1), TOPIC, 0, batch(&format!("y={value}")));
        await_stored(cluster.node(1), 1, expected);
    }
    cluster.node(3).restart();
    await_stored(cluster.node(1), 1, "4:y=4");
    assert!((1..=3).all(|id| !has_on_disk(cluster.node(id), TOPIC, 0, "secret")));
}

/// With one replica each, parents and children are on different nodes. The key map holds 35 keys.
#[test]
fn a_table_comes_through_random_splits_and_merges_with_one_record_for_each_key() {
    let mut cluster =
        Cluster::start(3, &options().set("log.cleaner.dedupe.buffer.size", 1024).set("default.replication.factor", 1));
    let node = &*cluster.node(1);
    node.client().create_dynamic_topic(TOPIC, &eager(&[NO_TOMBSTONES]));
    let (mut random, mut written) = (Rng::with_seed(3), Vec::<Row>::new());
    let mut put = |words: Vec<String>| {
        let batch = batch(&words.join(" "));
        written.extend(
            batch.records.iter().map(|each| (0, each.key_text(), each.value.as_ref().map(|_| each.value_text()))),
        );
        write(node, TOPIC, 0, batch);
        table_of(written.clone())
    };
    let all_rows = || (0..node.client().partition_count(TOPIC)).flat_map(|partition| stored(node, partition));
    let await_table = |table: BTreeMap<String, String>| {
        wait_for("one record for each live key", || {
            let rows: Vec<Row> = all_rows().collect();
            if rows.len() == table.len() && table_of(rows.clone()) == table { Ok(()) } else { Err(shown(&rows)) }
        })
    };
    for round in 0..10 {
        let word = |_| {
            format!("k{}{}", random.u8(10..90), if random.u8(..4) == 0 { String::new() } else { format!("={round}") })
        };
        let table = put((0..50).map(word).collect());
        if round % 5 == 4 {
            await_table(table);
        }
        let (ranges, at) = (node.active_ranges(TOPIC), format!("k{}-{round}", random.u8(10..90)));
        match random.choice(ranges.windows(2)).filter(|_| round % 3 > 0) {
            Some(pair) => node.merge(TOPIC, pair[0].id, pair[1].id),
            None => node.split(TOPIC, &at),
        }
    }
    let metadata = node.client().topic_metadata(TOPIC).partitions;
    assert!(metadata.iter().any(|each| each.replica_nodes != metadata[0].replica_nodes));
    await_table(put((10..90).map(|key| format!("k{key}=last")).collect()));
    wait_until("all sealed partitions to be freed", || states(node).iter().all(|state| state != "sealed"));
}
