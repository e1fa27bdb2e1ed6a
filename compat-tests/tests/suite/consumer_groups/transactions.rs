//! The gate when a parent ends in markers, aborted records or an open transaction.

use compat_tests::history::RecordId;
use compat_tests::{Cluster, PATIENCE, wait_until};
use rdkafka::ClientConfig;
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};

use super::*;
use crate::support::await_commit;

const READ_COMMITTED: (&str, &str) = ("isolation.level", "read_committed");

pub fn producer(bootstrap: &str, name: &str) -> BaseProducer {
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", bootstrap).set("client.id", "txn-producer").set("transactional.id", name);
    let producer: BaseProducer = config.set("transaction.timeout.ms", "600000").create().unwrap();
    producer.init_transactions(PATIENCE).unwrap();
    producer
}

/// Stores a record with this number for each key.
fn send(producer: &BaseProducer, keys: &[&str], number: u64) {
    for key in keys {
        producer.send(BaseRecord::to(TOPIC).key(*key).payload(&number.to_string())).unwrap();
    }
    producer.flush(PATIENCE).unwrap();
}

fn transact(producer: &BaseProducer, number: u64, commits: bool) {
    producer.begin_transaction().unwrap();
    send(producer, &KEYS, number);
    if commits { producer.commit_transaction(PATIENCE) } else { producer.abort_transaction(PATIENCE) }.unwrap();
}

fn both_protocols(bootstrap: &str, prefix: &str) -> [Group; 2] {
    ["classic", "consumer"].map(|protocol| {
        let settings = [READ_COMMITTED, ("group.protocol", protocol)];
        Group::start(bootstrap, &format!("{prefix}-{protocol}"), 2, &[TOPIC], &settings)
    })
}

/// Checks that the group handles each of these numbers of each key, in order, and no others.
#[track_caller]
fn assert_handles(group: Group, numbers: &[u64]) {
    let (name, handled) = (group.name().to_owned(), group.finish(numbers.len() * KEYS.len()));
    for key in KEYS {
        let ids = handled.iter().map(|seen| &seen.id).filter(|id| id.key == key);
        assert_eq!(Vec::from_iter(ids.map(|RecordId { number, .. }| *number)), numbers, "{name}, key {key}");
    }
}

#[test]
fn on_three_nodes_tails_of_markers_and_aborted_records_hold_no_group_back() {
    let cluster = Cluster::start(3, &options());
    let (broker, bootstrap) = (&cluster.nodes[0], cluster.bootstrap());
    broker.client().create_dynamic_topic(TOPIC, &[("handoff.timeout", "never")]);
    let (producer, live) = (producer(&bootstrap, "writer"), both_protocols(&bootstrap, "live"));
    // The parents end in a marker, in aborted records, hold nothing else, and take their marker after the cut.
    transact(&producer, 0, true);
    live.iter().for_each(|group| group.await_count(KEYS.len()));
    split_or_merge(broker);
    transact(&producer, 1, true);
    transact(&producer, 2, false);
    split_or_merge(broker);
    transact(&producer, 3, false);
    split_or_merge(broker);
    producer.begin_transaction().unwrap();
    send(&producer, &KEYS, 4);
    split_or_merge(broker);
    send(&producer, &KEYS, 5);
    producer.commit_transaction(PATIENCE).unwrap();
    for group in live.into_iter().chain(both_protocols(&bootstrap, "replay")) {
        let name = group.name().to_owned();
        assert_handles(group, &[0, 1, 4, 5]);
        assert_eq!(describe(broker, &name)["stalls"], 0);
    }
}

#[test]
fn a_child_waits_while_a_transaction_is_open_in_its_parent() {
    for commits in [true, false] {
        let broker = one_range();
        let groups = both_protocols(broker.address(), "waiting");
        write(&broker, 0);
        groups.iter().for_each(|group| await_commit(&broker, group.name()));
        let producer = producer(broker.address(), "open");
        producer.begin_transaction().unwrap();
        send(&producer, &KEYS, 1);
        broker.split(TOPIC, "m");
        write(&broker, 2);
        for group in &groups {
            // Describing a group searches its parents for gaps.
            let withheld = || describe(&broker, group.name())["withheld"][0].clone();
            wait_until("the commit before the transaction", || withheld()["parent_position"] == 6);
            assert_eq!((&withheld()["parent_cut"], group.handled().len()), (&12.into(), 6));
        }
        if commits { producer.commit_transaction(PATIENCE) } else { producer.abort_transaction(PATIENCE) }.unwrap();
        groups.into_iter().for_each(|group| assert_handles(group, if commits { &[0, 1, 2] } else { &[0, 2] }));
    }
}
