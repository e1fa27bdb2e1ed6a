//! A live static topic becomes a dynamic one.

use compat_tests::batch::Batch;
use compat_tests::history::{assert_clean, check_handled};
use compat_tests::load::{Group, Writer};
use compat_tests::requests::error;
use compat_tests::{Cluster, wait_until};
use kafka_protocol::ResponseError;

use super::*;
use crate::support::{IDEMPOTENT, assert_stored, options};

/// Two producers and two groups run through the conversion and on through splits and merges.
fn convert_under_load(broker: &Broker, bootstrap: &str, in_flight: &str, convert: impl FnOnce()) {
    broker.client().create_topic(TOPIC, 3, &[]);
    // Without retries, any error that the plain producer is given shows as a failed write.
    let writers = [("plain", ("retries", "0")), ("idempotent", IDEMPOTENT)].map(|(name, setting)| {
        Writer::start(
            bootstrap,
            TOPIC,
            name,
            &[setting, ("linger.ms", "0"), ("max.in.flight", if name == "plain" { in_flight } else { "5" })],
        )
    });
    let groups = [("eager", "range"), ("cooperative", "cooperative-sticky")].map(|(name, assignor)| {
        Group::start(bootstrap, name, 2, &[TOPIC], &[("partition.assignment.strategy", assignor)])
    });
    // Partition 0 is fetched and never committed before the conversion.
    groups.iter().for_each(|group| group.stall(Some(0)));
    groups.iter().for_each(|group| group.await_count(500));
    writers.iter().for_each(Writer::await_progress);

    convert();
    writers.iter().for_each(Writer::await_progress);
    let partitions = broker.partitions(TOPIC);
    assert_eq!(
        partitions.iter().map(|each| each.state.as_str()).collect::<Vec<_>>(),
        [["sealed"; 3], ["active"; 3]].concat()
    );
    assert!(partitions[3..].iter().all(|child| child.parents == [0, 1, 2]));
    assert_eq!(broker.client().with_client_id("orders-producer").partition_count(TOPIC), 3);
    let is_used = |child: &compat_tests::Partition| {
        ('a'..='z').filter(|letter| child.owns(&format!("{letter}/plain"))).count() >= 5
    };
    assert!(partitions[3..].iter().all(is_used), "the first ranges should share the keys out: {partitions:?}");

    groups.iter().for_each(|group| group.stall(None));
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..3 {
        broker.reshape(TOPIC, &mut random);
        writers.iter().for_each(Writer::await_progress);
    }
    let stored = assert_stored(broker, TOPIC, &Writer::finish(writers));
    let replay = Group::start(bootstrap, "replay", 2, &[TOPIC], &[]);
    for group in groups.into_iter().chain([replay]) {
        let name = group.name().to_owned();
        assert_clean(&name, &check_handled(&stored, &group.finish(stored.len())));
    }
}

#[test]
fn by_command_on_one_node() {
    let broker = options().start();
    convert_under_load(&broker, broker.address(), "50", || _ = broker.cli(&["topic", "convert", TOPIC]));
    assert!(broker.try_cli(&["topic", "convert", TOPIC]).unwrap_err().contains("already a dynamic topic"));
}

#[test]
fn by_a_change_of_mode_on_three_nodes() {
    let cluster = Cluster::start(3, &options());
    // As on Kafka, a change of leader can reorder the pipelined requests of a producer that is not idempotent.
    convert_under_load(&cluster.nodes[0], &cluster.bootstrap(), "1", || {
        set(&cluster.nodes[1], "partitioning.mode", "dynamic")
    });
}

#[test]
fn a_batch_stored_before_a_conversion_is_not_stored_again_after_it_whichever_step_crashes() {
    for step in ["intent", "create", "cut", "open", "publish"] {
        let mut broker = options().hook(&format!("crash-after-{step}")).start();
        let mut client = broker.client();
        client.create_topic(TOPIC, 2, &[]);
        let producer = client.new_producer();
        let batches = [0, 2, 4].map(|sequence| Batch::of_keys(["a", "z"]).by(producer.at(sequence)));
        assert_eq!([client.produce(TOPIC, 1, &batches[0]), client.produce(TOPIC, 1, &batches[1])], [0, 2]);
        broker.try_cli(&["topic", "convert", TOPIC, "--config", "guard.keys=m"]).unwrap_err();
        broker.wait_for_exit();
        broker.set_hooks(&[]);
        broker.restart();
        wait_until("the conversion to complete", || describe(&broker)["mode"] == "dynamic");

        let mut client = broker.client();
        let gap = client.try_produce(TOPIC, 1, Batch::of_keys(["a"]).by(producer.at(9)).encode());
        assert_eq!(error(gap.error_code), Some(ResponseError::OutOfOrderSequenceNumber), "after {step}");
        assert_eq!([1, 0, 2, 2].map(|nth| client.produce(TOPIC, 1, &batches[nth])), [2, 0, -1, -1], "after {step}");
        assert_eq!(
            [0, 1, 2, 3].map(|partition| client.read_records(TOPIC, partition).len()),
            [0, 4, 1, 1],
            "after {step}"
        );
    }
}
