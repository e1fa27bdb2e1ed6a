//! Idempotent producers on static topics.

use compat_tests::Client;
use compat_tests::batch::{Batch, Producer};
use compat_tests::requests::*;
use kafka_protocol::ResponseError::{self, *};

use super::{against_kafka, await_kafka_leaders, broker, new_topic, one_partition, options, start};

/// The producer's batch of this number. Each has two records.
fn batch(producer: Producer, number: i32) -> Batch {
    Batch::of_values([format!("{number}a"), format!("{number}b")]).by(producer.at(2 * number))
}

fn refusal(client: &mut Client, topic: &str, batch: &Batch) -> Option<ResponseError> {
    let reply = client.try_produce(topic, 0, batch.encode());
    assert_eq!(reply.base_offset, -1);
    error(reply.error_code)
}

fn assert_remembered(client: &mut Client, topic: &str, producer: Producer, sent: i32, last: i32) {
    for number in sent - last..sent {
        assert_eq!(client.produce(topic, 0, &batch(producer, number)), 2 * i64::from(number));
    }
    assert_eq!(client.offset_at(topic, 0, LATEST), 2 * i64::from(sent));
}

#[test]
fn a_resend_of_any_of_the_last_five_batches_gets_its_first_offset_and_stores_nothing() {
    let (_broker, mut client, topic) = one_partition();
    let producer = client.new_producer();
    for number in 0..7 {
        client.produce(&topic, 0, &batch(producer, number));
    }
    assert_remembered(&mut client, &topic, producer, 7, 5);
    let forgotten = refusal(&mut client, &topic, &batch(producer, 0));
    assert!(matches!(forgotten, Some(OutOfOrderSequenceNumber | DuplicateSequenceNumber)), "{forgotten:?}");
    assert_eq!(client.offset_at(&topic, 0, LATEST), 14);
}

#[test]
fn resends_are_known_and_producer_ids_stay_fresh_after_a_stop_and_after_a_kill() {
    let mut broker = start(options());
    let topic = new_topic(&mut broker.client(), 1, &[]);
    let producer = broker.client().new_producer();
    let mut ids = vec![producer.id];
    for (round, clean) in (0..).zip([true, false]) {
        for number in 6 * round..6 * (round + 1) {
            broker.client().produce(&topic, 0, &batch(producer, number));
        }
        if !clean {
            broker.kill();
        }
        broker.restart();
        let mut client = broker.client();
        await_kafka_leaders(&mut client, &topic, 1);
        // Kafka's snapshot of a producer has only its last batch.
        assert_remembered(&mut client, &topic, producer, 6 * (round + 1), if against_kafka() { 1 } else { 5 });
        let fresh = client.new_producer().id;
        assert!(!ids.contains(&fresh), "producer id {fresh} was given out twice");
        ids.push(fresh);
    }
}

#[test]
fn a_resend_right_behind_its_original_is_stored_once() {
    let (_broker, mut client, topic) = one_partition();
    let producer = client.new_producer();
    let numbers = [0, 1, 0, 1, 2, 2, 3];
    let pending = numbers.map(|n| client.send(PRODUCE, &produce_request(&topic, 0, batch(producer, n).encode())));
    for (number, pending) in numbers.into_iter().zip(pending) {
        let reply = only(only(client.receive(pending).responses).partition_responses);
        assert_eq!((reply.error_code, reply.base_offset), (0, 2 * i64::from(number)));
    }
    assert_eq!(client.offset_at(&topic, 0, LATEST), 8);
}

#[test]
fn a_gap_in_the_sequence_is_refused_until_it_is_filled() {
    let (_broker, mut client, topic) = one_partition();
    let producer = client.new_producer();
    client.produce(&topic, 0, &batch(producer, 0));
    assert_eq!(refusal(&mut client, &topic, &batch(producer, 2)), Some(OutOfOrderSequenceNumber));
    assert_eq!(client.produce(&topic, 0, &batch(producer, 1)), 2);
    assert_eq!(client.produce(&topic, 0, &batch(producer, 2)), 4);
}

#[test]
fn a_new_epoch_starts_at_sequence_zero_and_fences_the_old_one() {
    let (_broker, mut client, topic) = one_partition();
    let old = client.new_producer();
    let new = Producer { epoch: old.epoch + 1, ..old };
    client.produce(&topic, 0, &batch(old, 0));
    assert_eq!(refusal(&mut client, &topic, &batch(new, 1)), Some(OutOfOrderSequenceNumber));
    assert_eq!(client.produce(&topic, 0, &batch(new, 0)), 2);
    assert_eq!(refusal(&mut client, &topic, &batch(old, 1)), Some(InvalidProducerEpoch));
}

#[test]
fn each_producer_has_its_own_sequence_in_each_partition() {
    let broker = broker();
    let mut client = broker.client();
    let topic = new_topic(&mut client, 2, &[]);
    for offset in [0, 2] {
        let producer = client.new_producer();
        for partition in 0..2 {
            assert_eq!(client.produce(&topic, partition, &batch(producer, 0)), offset);
        }
    }
}
