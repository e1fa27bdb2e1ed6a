//! An idempotent producer's resends are stored once, whatever happened to the ranges in between.

use compat_tests::batch::{Batch, Producer};
use compat_tests::requests::*;
use compat_tests::{Broker, Client};
use kafka_protocol::ResponseError::{self, *};

use super::{TOPIC, contents, one_range};

/// The producer's batch of this number, with one low key and one high key.
fn batch(producer: Producer, number: i32) -> Batch {
    Batch::of_keys([format!("a{number}"), format!("z{number}")]).by(producer.at(2 * number))
}

fn outcome(client: &mut Client, batch: &Batch) -> Option<ResponseError> {
    error(client.try_produce(TOPIC, 0, batch.encode()).error_code)
}

/// Resends up to five of the batches before `next`, and skips one, on the old connection and on a new one.
#[track_caller]
fn assert_only_next_is_stored(broker: &Broker, client: &mut Client, producer: Producer, next: i32) {
    let before = contents(broker);
    for client in [client, &mut broker.client()] {
        for number in (next - 5).max(0)..next {
            assert_eq!(outcome(client, &batch(producer, number)), None, "the resend of batch {number}");
        }
        assert_eq!(outcome(client, &batch(producer, next + 1)), Some(OutOfOrderSequenceNumber));
    }
    assert_eq!(contents(broker), before);
}

#[test]
fn resends_are_stored_once_and_gaps_refused_across_a_split_a_merge_and_restarts() {
    let (mut broker, mut client) = one_range(&[]);
    let producer = client.new_producer();
    let steps: [fn(&mut Broker); 6] = [
        |broker| broker.split(TOPIC, "m"),
        |broker| broker.restart(),
        |broker| broker.merge(TOPIC, 0, 1),
        |broker| {
            broker.kill();
            broker.restart();
        },
        |broker| {
            broker.split(TOPIC, "m");
            broker.split(TOPIC, "t");
            broker.merge(TOPIC, 2, 3);
        },
        |broker| broker.restart(),
    ];
    for (number, step) in (0..).zip(steps) {
        client.produce(TOPIC, 0, &batch(producer, number));
        let pid = broker.pid();
        step(&mut broker);
        if broker.pid() != pid {
            client = broker.client();
        }
        assert_only_next_is_stored(&broker, &mut client, producer, number + 1);
    }
    assert_eq!(contents(&broker), ["a0 z0 a1 a2", "z1 z2", "a3 z3 a4 z4", "", "z5", "a5"]);
}

#[test]
fn batches_that_each_reached_one_parent_only_are_all_known_to_the_merged_range() {
    let (broker, mut client) = one_range(&[]);
    broker.split(TOPIC, "m");
    let producer = client.new_producer();
    let batches: Vec<Batch> =
        (0..).zip(["a", "z", "b", "y"]).map(|(at, key)| Batch::of_keys([key]).by(producer.at(at))).collect();
    batches[..3].iter().for_each(|batch| _ = client.produce(TOPIC, 0, batch));
    broker.merge(TOPIC, 0, 1);
    let mut client = broker.client();
    batches.iter().for_each(|batch| _ = client.produce(TOPIC, 0, batch));
    assert_eq!(contents(&broker), ["a b", "z", "y"]);
}

#[test]
fn a_resend_never_gets_an_invented_offset() {
    let (broker, mut client) = one_range(&[]);
    let producer = client.new_producer();
    client.produce(TOPIC, 0, &Batch::of_keys(["first"]));
    assert_eq!(client.produce(TOPIC, 0, &batch(producer, 0)), 1);
    assert_eq!(client.produce(TOPIC, 0, &batch(producer, 0)), 1);
    broker.split(TOPIC, "m");
    assert!(matches!(client.produce(TOPIC, 0, &batch(producer, 0)), 1 | -1));
    assert_eq!(client.produce(TOPIC, 0, &batch(producer, 1)), -1);
    assert_eq!(client.produce(TOPIC, 0, &batch(producer, 1)), -1);
    broker.merge(TOPIC, 0, 1);
    for ingress in [0, 0] {
        assert_eq!(client.produce(TOPIC, ingress, &batch(producer, 1)), -1);
    }
}

#[test]
fn each_address_has_its_own_sequence_though_they_share_a_range() {
    let (broker, mut client) = one_range(&[("reserved.partitions", "3")]);
    let producer = client.new_producer();
    let send_all = |client: &mut Client| {
        for ingress in 0..3 {
            client.produce(TOPIC, ingress, &Batch::of_keys([format!("z{ingress}")]).by(producer));
        }
    };
    send_all(&mut client);
    broker.split(TOPIC, "m");
    send_all(&mut broker.client());
    assert_eq!(contents(&broker), ["z0 z1 z2", "", ""]);
}

#[test]
fn keyless_resends_are_stored_once_across_a_split() {
    let (broker, mut client) = one_range(&[("reserved.partitions", "8")]);
    let batch = Batch::of_values(["v"]).by(client.new_producer());
    (0..8).for_each(|ingress| _ = client.produce(TOPIC, ingress, &batch));
    broker.split(TOPIC, "m");
    (0..8).for_each(|ingress| _ = client.produce(TOPIC, ingress, &batch));
    assert_eq!(contents(&broker).concat(), "v v v v v v v v");
}

#[test]
fn an_old_epoch_is_fenced_also_by_a_range_that_the_new_one_has_not_written_to() {
    let (broker, mut client) = one_range(&[]);
    let old = client.new_producer();
    client.produce(TOPIC, 0, &batch(old, 0));
    broker.split(TOPIC, "m");
    client.produce(TOPIC, 0, &Batch::of_keys(["a-new"]).by(Producer { epoch: old.epoch + 1, ..old }));
    for client in [&mut client, &mut broker.client()] {
        assert_eq!(outcome(client, &Batch::of_keys(["z-old"]).by(old.at(2))), Some(InvalidProducerEpoch));
    }
    assert_eq!(contents(&broker), ["a0 z0 a-new", ""]);
}

#[test]
fn pipelined_batches_and_their_resends_are_stored_once_and_in_order() {
    let (broker, mut client) = one_range(&[]);
    broker.split(TOPIC, "m");
    let producer = client.new_producer();
    let numbers = [0, 1, 0, 1, 2, 2, 3, 1, 4];
    for pending in numbers.map(|n| client.send(PRODUCE, &produce_request(TOPIC, 0, batch(producer, n).encode()))) {
        assert_eq!(client.receive(pending).responses[0].partition_responses[0].error_code, 0);
    }
    assert_eq!(contents(&broker), ["a0 a1 a2 a3 a4", "z0 z1 z2 z3 z4"]);
}
