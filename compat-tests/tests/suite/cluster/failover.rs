//! What survives the loss of a node.

use std::collections::HashSet;

use compat_tests::batch::Batch;
use compat_tests::history::{Violation, assert_clean, check_handled};
use compat_tests::links::Cut;
use compat_tests::load::{Group, Writer};
use compat_tests::requests::*;
use compat_tests::{Cluster, wait_for, wait_until};
use kafka_protocol::ResponseError::OutOfOrderSequenceNumber;

use super::*;
use crate::support::IDEMPOTENT;

#[test]
fn a_new_leader_has_the_records_and_knows_the_resends() {
    let mut cluster = three_nodes();
    create_on(cluster.node(1), "static", &[&[1, 2, 3]], &[]);
    create_on(cluster.node(1), "ranges", &[&[1, 2, 3], &[2, 3, 1]], &[BY_HAND[0], ("guard.keys", "m")]);
    let producer = cluster.node(1).client().new_producer();
    let batch = |nth: i32| Batch::of_keys([format!("a{nth}"), format!("z{nth}")]).by(producer.at(2 * nth));
    for topic in ["static", "ranges"] {
        await_calm(cluster.node(1), topic);
        (0..3).for_each(|nth| _ = cluster.node(1).client().produce(topic, 0, &batch(nth)));
    }

    cluster.node(1).kill();
    let node = cluster.node(3);
    for topic in ["static", "ranges"] {
        await_views(node, topic, "new leaders", |view| view.leader > 1);
    }
    for nth in 0..4 {
        assert_eq!(produce(node, "static", 0, &batch(nth)), 2 * i64::from(nth));
        // Any node takes a batch for key ranges.
        node.client().produce("ranges", 0, &batch(nth));
    }
    let gap = node.client().try_produce("ranges", 0, batch(5).encode());
    assert_eq!(error(gap.error_code), Some(OutOfOrderSequenceNumber));
    assert_eq!(values(node, "static", 0).join(" "), "a0 z0 a1 z1 a2 z2 a3 z3");
    assert_eq!([0, 1].map(|partition| values(node, "ranges", partition).join(" ")), ["a0 a1 a2 a3", "z0 z1 z2 z3"]);
    assert_ne!(node.client().new_producer().id, producer.id);
}

#[test]
fn commits_survive_and_a_group_carries_on_with_a_new_coordinator() {
    let mut cluster = three_nodes();
    cluster.node(1).client().create_topic(TOPIC, 6, &[]);
    // These fall on every node's share of the groups.
    (0..24).for_each(|nth| _ = commit(cluster.node(1), &format!("idle-{nth}"), nth));
    let group = Group::start(&cluster.bootstrap(), "readers", 2, &[TOPIC], &[]);
    let writer = Writer::start(&cluster.bootstrap(), TOPIC, "w", &[IDEMPOTENT]);
    wait_until("a commit", || !committed(cluster.node(1), "readers").1.is_empty());

    let (old, _) = committed(cluster.node(1), "readers");
    cluster.node(old).kill();
    let node = cluster.node(old % 3 + 1);
    writer.await_progress();
    let stored = assert_stored(node, TOPIC, &Writer::finish([writer]));
    (0..24).for_each(|nth| assert_eq!(committed(node, &format!("idle-{nth}")).1, [nth]));
    group.await_count(stored.len());
    wait_for("the group to commit everything", || match committed(node, "readers") {
        (coordinator, offsets) if coordinator != old && offsets.iter().sum::<i64>() == stored.len() as i64 => Ok(()),
        found => Err(format!("{found:?} of {}", stored.len())),
    });
    let handled = group.finish(stored.len());
    assert_eq!(handled.iter().map(|seen| seen.place.partition).collect::<HashSet<_>>().len(), 6);
    // A rebalance while there is no coordinator to commit to may repeat records, as it does on Kafka.
    let mut violations = check_handled(&stored, &handled);
    violations.retain(|violation| !matches!(violation, Violation::Twice(_)));
    assert_clean("the group", &violations);
}

#[test]
fn a_leader_that_is_cut_off_acknowledges_nothing_and_its_tail_is_dropped() {
    let (mut cluster, links) = Cluster::start_linked(3, 0, &options());
    create_on(cluster.node(1), TOPIC, &[&[1, 2, 3]], &[]);
    await_calm(cluster.node(1), TOPIC);
    fill(cluster.node(1), TOPIC, 0, &["before".to_owned()]);
    links.isolate(1, Cut::Silent);
    let reply = cluster.node(1).client().try_produce(TOPIC, 0, Batch::of_values(["unsure"]).encode());
    assert!(error(reply.error_code).is_some_and(|error| error.is_retriable()), "{reply:?}");
    await_views(cluster.node(2), TOPIC, "a new leader", |view| view.leader > 1);
    fill(cluster.node(2), TOPIC, 0, &["after".to_owned()]);
    assert_ne!(cluster.node(1).client().list_offset(TOPIC, 0, LATEST).error_code, 0);
    links.heal();
    await_calm(cluster.node(1), TOPIC);
    assert_eq!(values(cluster.node(1), TOPIC, 0), ["before", "after"]);
}
