//! Nodes that are told to stop.

use compat_tests::batch::Batch;
use compat_tests::history::{Violation, assert_clean, check_stored};
use compat_tests::load::Writer;
use compat_tests::requests::*;
use kafka_protocol::ResponseError::NotLeaderOrFollower;
use rustix::process::Signal;

use super::*;
use crate::support::IDEMPOTENT;

#[test]
fn a_stopping_node_hands_its_leaderships_over_first() {
    let mut cluster = three_nodes();
    create_on(cluster.node(1), TOPIC, &[&[1, 2, 3]], &[]);
    await_calm(cluster.node(1), TOPIC);
    let mut reader = cluster.node(1).client();
    reader.produce(TOPIC, 0, &Batch::of_values(["v"]));
    let poll = reader.send(FETCH, &fetch_request(TOPIC, &[(0, 1)]).with_min_bytes(1).with_max_wait_ms(TIMEOUT_MS));
    cluster.node(1).signal(Signal::TERM);
    // Only a successor's election ends the poll this way, and the node is still there to say so.
    let reply = only(only(reader.receive(poll).responses).partitions);
    assert_eq!(error(reply.error_code), Some(NotLeaderOrFollower));
    assert!(cluster.node(1).wait_for_exit().success());
    await_views(cluster.node(2), TOPIC, "the successor", |view| view.leader > 1);
    assert_eq!(values(cluster.node(2), TOPIC, 0), ["v"]);
}

#[test]
fn a_rolling_restart_fails_no_delivery_and_stores_nothing_twice() {
    let mut cluster = three_nodes();
    cluster.node(1).client().create_topic("static", 6, &[]);
    cluster.node(1).client().create_dynamic_topic("ranges", &[("reserved.partitions", "4")]);
    cluster.node(1).split("ranges", "m");
    // A plain producer sends again whatever is left unanswered, so a reply that is cut off shows as a duplicate.
    let plain = [("max.in.flight", "1")];
    let writers = ["static", "ranges"].map(|topic| {
        let start = |name, settings| Writer::start(&cluster.bootstrap(), topic, name, settings);
        (topic, [start("plain", &plain[..]), start("idempotent", &[IDEMPOTENT][..])])
    });
    let await_writes = || writers.iter().flat_map(|(_, writers)| writers).for_each(Writer::await_progress);
    await_writes();
    for node in &mut cluster.nodes {
        node.restart();
        await_settled(node, 3);
        await_writes();
    }
    for (topic, writers) in writers {
        let written = Writer::finish(writers);
        assert_eq!(written.failed.first(), None);
        let mut violations = check_stored(&written, &cluster.node(1).stored(topic));
        // As on Kafka, a batch that was queued for the old leader can be overtaken, unless its producer is idempotent.
        violations
            .retain(|each| !matches!(each, Violation::OutOfOrder { seen, .. } if seen.id.key.ends_with("/plain")));
        assert_clean(topic, &violations);
    }
}

#[test]
fn a_stopping_node_answers_every_write_that_it_stores() {
    let mut node = options().start();
    node.client().create_topic(TOPIC, 1, &[]);
    let request = produce_request(TOPIC, 0, Batch::of_values(["v".repeat(2000)]).encode());
    let mut acknowledged = 0;
    for _ in 0..3 {
        let mut client = node.client();
        client.produce(TOPIC, 0, &Batch::of_values(["first"]));
        // While the node is frozen the requests pile up, so the signal finds it in the midst of them.
        node.pause();
        let pending: Vec<_> = (0..30).map(|_| client.send(PRODUCE, &request)).collect();
        node.signal(Signal::TERM);
        node.resume();
        let replies = pending.into_iter().map_while(|pending| client.try_receive(pending).ok());
        acknowledged += 1 + replies.filter(|reply| reply.responses[0].partition_responses[0].error_code == 0).count();
        assert!(node.wait_for_exit().success());
        node.restart();
        assert_eq!(offset_at(&node, TOPIC, 0, LATEST), acknowledged as i64);
    }
}
