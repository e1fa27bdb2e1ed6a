//! A transaction is all or nothing across splits, merges, a conversion and a crash.

use compat_tests::batch::{Batch, Record};
use compat_tests::requests::*;
use compat_tests::transactor::{BUMPING_END, ENLISTING_PRODUCE, Transactor};
use compat_tests::{Broker, wait_until};
use kafka_protocol::ResponseError::{InvalidTxnState, OutOfOrderSequenceNumber};

use crate::support::options;

const TOPIC: &str = "events";

/// What a reader of committed records gets from each partition, and whether a transaction is open there.
fn committed(broker: &Broker) -> Vec<(String, bool)> {
    let read = |partition| {
        let data = broker.client().connect_to_leader(TOPIC, partition).fetch_committed(TOPIC, partition, 0);
        let values: Vec<_> = committed_records(&data).iter().map(Record::value_text).collect();
        (values.join(" "), data.last_stable_offset < data.high_watermark)
    };
    (0..broker.client().partition_count(TOPIC)).map(read).collect()
}

fn closed<const N: usize>(values: [&str; N]) -> Vec<(String, bool)> {
    values.map(|values| (values.to_owned(), false)).into()
}

#[test]
fn a_transaction_that_spans_a_split_and_a_merge_ends_in_every_partition() {
    for (produce, end, commits) in [
        (PRODUCE, 3, true),
        (PRODUCE, 3, false),
        (ENLISTING_PRODUCE, BUMPING_END, true),
        (ENLISTING_PRODUCE, BUMPING_END, false),
    ] {
        let broker = options().start();
        broker.client().create_dynamic_topic(TOPIC, &[]);
        let mut transactor = Transactor::start(&mut broker.client(), "spanning", 600_000);
        if produce == PRODUCE {
            assert_eq!(transactor.write(produce, TOPIC, 0, 0, &["a1", "z1"]), Some(InvalidTxnState));
            assert_eq!(transactor.add_partition(3, TOPIC, 0), None);
        }
        assert_eq!(transactor.write(produce, TOPIC, 0, 0, &["a1", "z1"]), None);
        broker.split(TOPIC, "m");
        assert_eq!(
            [0, 2].map(|sequence| transactor.write(produce, TOPIC, 0, sequence, &["a2", "z2"])),
            [None; 2],
            "a retry, then news"
        );
        broker.merge(TOPIC, 0, 1);
        assert_eq!(transactor.write(produce, TOPIC, 0, 4, &["a3", "z3"]), None);
        broker.client().produce(TOPIC, 0, &Batch::of_keys(["plain"]));
        assert_eq!(committed(&broker), vec![(String::new(), true); 3]);

        assert_eq!(transactor.end(end, commits), None);
        let expected = if commits { ["a1 z1 a2", "z2", "a3 z3 plain"] } else { ["", "", "plain"] };
        assert_eq!(committed(&broker), closed(expected), "Produce v{produce}");
    }
}

#[test]
fn only_the_ranges_that_stored_something_get_a_marker() {
    let broker = options().start();
    let mut client = broker.client();
    client.create_dynamic_topic(TOPIC, &[("guard.keys", "m"), ("reserved.partitions", "3")]);
    let mut transactor = Transactor::start(&mut client, "narrow", 600_000);
    assert_eq!(transactor.add_partition(3, TOPIC, 2), None);
    assert_eq!((transactor.write(PRODUCE, TOPIC, 2, 0, &["z"]), transactor.end(3, true)), (None, None));
    assert_eq!([0, 1, 2].map(|partition| client.offset_at(TOPIC, partition, LATEST)), [0, 2, 0]);
}

#[test]
fn a_transaction_goes_on_through_a_conversion() {
    let broker = options().start();
    broker.client().create_topic(TOPIC, 1, &[]);
    let mut transactor = Transactor::start(&mut broker.client(), "converted", 600_000);
    assert_eq!(
        (transactor.add_partition(3, TOPIC, 0), transactor.write(PRODUCE, TOPIC, 0, 0, &["a1", "z1"])),
        (None, None)
    );
    broker.cli(&["topic", "convert", TOPIC, "--config", "guard.keys=m"]);
    assert_eq!((transactor.write(PRODUCE, TOPIC, 0, 2, &["a2", "z2"]), transactor.end(3, true)), (None, None));
    assert_eq!(committed(&broker), closed(["a1 z1", "a2", "z2"]));
}

#[test]
fn a_decision_is_carried_out_after_a_crash() {
    let mut broker = options().hook("crash-after-decision").start();
    broker.client().create_dynamic_topic(TOPIC, &[("guard.keys", "m")]);
    let mut transactor = Transactor::start(&mut broker.client(), "crashing", 600_000);
    assert_eq!(transactor.write(ENLISTING_PRODUCE, TOPIC, 0, 0, &["a", "z"]), None);
    let request = transactor.end_request(true);
    let _ = transactor.client.try_call(BUMPING_END, &request);
    broker.wait_for_exit();
    broker.set_hooks(&[]);
    broker.restart();
    wait_until("the markers", || committed(&broker) == closed(["a", "z"]));
    transactor.client = broker.client();
    assert_eq!((transactor.end(BUMPING_END, true), transactor.producer.epoch), (None, 1));
}

#[test]
fn a_batch_with_the_sequence_of_an_aborted_one_is_refused_and_not_dropped_as_a_retry() {
    for (mode, splits) in [("static", false), ("dynamic", false), ("dynamic", true)] {
        let broker = options().start();
        broker.client().create_topic(TOPIC, 1, &[("partitioning.mode", mode)]);
        let mut transactor = Transactor::start(&mut broker.client(), "renumbering", 600_000);
        assert_eq!(transactor.add_partition(3, TOPIC, 0), None);
        assert_eq!((transactor.write(PRODUCE, TOPIC, 0, 0, &["z1"]), transactor.end(3, false)), (None, None));
        if splits {
            broker.split(TOPIC, "m");
        }
        assert_eq!(transactor.add_partition(3, TOPIC, 0), None);
        assert_eq!(transactor.write(PRODUCE, TOPIC, 0, 0, &["z2"]), Some(OutOfOrderSequenceNumber), "{mode}");
        assert_eq!([1, 1].map(|sequence| transactor.write(PRODUCE, TOPIC, 0, sequence, &["z3"])), [None; 2]);
        assert_eq!(transactor.end(3, true), None);
        assert_eq!(committed(&broker).into_iter().map(|(values, _)| values).collect::<String>(), "z3");
    }
}
