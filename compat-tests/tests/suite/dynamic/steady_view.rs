//! The partition count that clients are shown: pinning, reserving and the upper limit.

use compat_tests::batch::Batch;
use compat_tests::requests::*;
use compat_tests::{Broker, wait_until};

use super::{TOPIC, contents, one_range, states};
use crate::support::options;

fn count_for(broker: &Broker, client_id: &str) -> i32 {
    broker.client().with_client_id(client_id).partition_count(TOPIC)
}

fn warnings_about(broker: &Broker, client_id: &str) -> usize {
    broker
        .log()
        .lines()
        .filter(|line| line.contains("WARN") && line.contains(client_id) && line.contains(TOPIC))
        .count()
}

#[test]
fn pinned_ids_keep_their_first_count_and_others_see_it_grow_but_never_fall() {
    let (mut broker, _) = one_range(&[]);
    broker.split(TOPIC, "m");
    assert_eq!(count_for(&broker, "reader"), 2);
    broker.merge(TOPIC, 0, 1);
    for restart in [false, true] {
        if restart {
            broker.restart();
        }
        for pinned in ["producer-1", "orders-producer", "kafka-python-producer-12", "producer"] {
            assert_eq!(count_for(&broker, pinned), 1, "{pinned}");
        }
        for other in ["rdkafka", "consumer-g-1", "reproducer", "producer-tools", ""] {
            assert_eq!(count_for(&broker, other), 3, "{other}");
        }
    }
}

#[test]
fn the_pattern_for_pinned_ids_is_a_setting() {
    let broker = options().set("producer.client.ids", "^writer").start();
    broker.client().create_dynamic_topic(TOPIC, &[]);
    broker.split(TOPIC, "m");
    assert_eq!([count_for(&broker, "writer-7"), count_for(&broker, "producer-1")], [1, 2]);
}

#[test]
fn a_pinned_id_may_not_consume_a_dynamic_topic_and_the_log_says_so() {
    let (broker, mut client) = one_range(&[]);
    client.create_topic("static", 1, &[]);
    let mut pinned = broker.client().with_client_id("orders-producer");
    for topic in [TOPIC, "static"] {
        pinned.produce(topic, 0, &Batch::of_keys(["a"]));
    }
    let refused = pinned.fetch(TOPIC, 0, 0);
    assert!(error(refused.error_code).is_some_and(|error| !error.is_retriable()), "{refused:?}");
    assert_eq!(records(&refused), []);
    wait_until("the log line", || warnings_about(&broker, "orders-producer") > 0);
    assert_eq!(pinned.read_values("static", 0), ["a"]);
}

#[test]
fn an_unpinned_producer_earns_one_warning_where_the_count_can_grow() {
    let (broker, mut client) = one_range(&[]);
    client.create_dynamic_topic("events-fixed", &[("reserved.partitions", "2"), ("max.partitions", "2")]);
    client.create_topic("events-static", 1, &[]);
    let writers = [
        ("careful-producer", TOPIC),
        ("on-fixed", "events-fixed"),
        ("on-static", "events-static"),
        ("careless", TOPIC),
    ];
    for (client_id, topic) in writers.repeat(3) {
        broker.client().with_client_id(client_id).produce(topic, 0, &Batch::of_keys(["a"]));
    }
    wait_until("the warning", || warnings_about(&broker, "careless") > 0);
    assert_eq!(writers.map(|(client_id, _)| warnings_about(&broker, client_id)), [0, 0, 0, 1]);
    let description = broker.cli(&["topic", "describe", TOPIC]).to_string();
    assert!(description.contains("careless") && !description.contains("careful"), "{description}");
}

#[test]
fn reserved_partitions_hold_the_count_until_they_run_out() {
    let (broker, mut client) = one_range(&[("reserved.partitions", "3")]);
    assert_eq!(states(&broker), ["active", "free", "free"]);
    // To clients a free partition is an ordinary one that happens to be empty.
    client.produce(TOPIC, 2, &Batch::of_keys(["z"]));
    let free = client.fetch(TOPIC, 2, 0);
    assert_eq!((free.error_code, free.high_watermark, records(&free).len()), (0, 0, 0));
    assert_eq!(contents(&broker), ["z", "", ""]);
    for (at, count) in [("h", 3), ("p", 3), ("t", 4)] {
        broker.split(TOPIC, at);
        assert_eq!([count_for(&broker, "anyone"), count_for(&broker, "producer-1")], [count, 3]);
    }
    assert_eq!(states(&broker), ["active"; 4]);
}

#[test]
fn max_partitions_stops_growth_and_writes_go_on() {
    let (broker, mut client) = one_range(&[("max.partitions", "2")]);
    broker.split(TOPIC, "m");
    for args in [["topic", "split", TOPIC, "--at", "t"], ["topic", "merge", TOPIC, "0", "1"]] {
        let message = broker.try_cli(&args).unwrap_err();
        assert!(message.replace('_', ".").contains("max.partitions"), "{message}");
    }
    client.produce(TOPIC, 0, &Batch::of_keys(["a", "z"]));
    assert_eq!(contents(&broker), ["a", "z"]);
}
