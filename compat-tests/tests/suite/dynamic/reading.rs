//! Readers without a group.

use compat_tests::batch::Batch;
use compat_tests::requests::*;
use compat_tests::{Client, run, wait_for, wait_until};

use super::{TOPIC, one_range};
use crate::support::{kcat, numbered};

/// Writes the values in batches of one, all under one high key.
fn write(client: &mut Client, values: &[String]) {
    for value in values {
        client.produce(TOPIC, 0, &Batch::new([compat_tests::batch::Record::new(Some("z"), value)]));
    }
}

/// A key that has lived in partitions 0, 1 and 2, with the values that it was given.
fn three_generations() -> (compat_tests::Broker, Vec<String>) {
    let (broker, mut client) = one_range(&[]);
    let values = numbered("v", 30);
    write(&mut client, &values[..10]);
    broker.split(TOPIC, "m");
    write(&mut client, &values[10..20]);
    broker.merge(TOPIC, 0, 1);
    write(&mut client, &values[20..]);
    (broker, values)
}

#[test]
fn one_connection_that_reads_parent_and_child_gets_the_parent_first() {
    let (broker, values) = three_generations();
    let mut client = broker.client();
    // Children first, and a few batches at a time: left alone, the newest records would come first.
    let mut positions = [(2, 0), (1, 0), (0, 0)];
    let mut read = Vec::new();
    wait_until("every record", || {
        let mut request = fetch_request(TOPIC, &positions);
        request.topics[0].partitions.iter_mut().for_each(|partition| partition.partition_max_bytes = 300);
        for data in only(client.call(FETCH, &request).responses).partitions {
            assert_eq!(error(data.error_code), None);
            for record in records(&data) {
                positions[2 - data.partition_index as usize].1 = record.offset + 1;
                read.push(record.value_text());
            }
        }
        read.len() >= values.len()
    });
    assert_eq!(read, values);
}

#[test]
fn a_child_is_served_to_a_reader_that_ignores_or_abandons_its_parent() {
    let (broker, values) = three_generations();
    assert_eq!(records(&broker.client().fetch(TOPIC, 2, 0)).len(), 10);

    let mut client = broker.client();
    let mut nibble = fetch_request(TOPIC, &[(0, 0)]);
    nibble.topics[0].partitions[0].partition_max_bytes = 1;
    client.call(FETCH, &nibble);
    let first =
        wait_for("the child", || records(&client.fetch(TOPIC, 1, 0)).into_iter().next().ok_or_else(String::new));
    assert_eq!(first.value_text(), values[10]);
}

#[test]
fn kcat_without_a_group_reads_a_key_in_order() {
    let (broker, values) = three_generations();
    let read = run(kcat(&broker, &["-C", "-t", TOPIC, "-o", "beginning", "-e"]), "").success();
    assert_eq!(read.lines().collect::<Vec<_>>(), values);
}
