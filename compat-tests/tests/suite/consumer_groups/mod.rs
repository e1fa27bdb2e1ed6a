//! Groups whose coordinator assigns (KIP-848), the gate beside transactions, and the removal of offsets.
//!
//! The tests in `requests` also pass against Apache Kafka, in the way that [`crate::protocol`] describes.

mod dynamic;
mod member;
mod offsets;
mod requests;
mod static_topics;
mod transactions;

use compat_tests::batch::{Batch, Record};
use compat_tests::history::Seen;
use compat_tests::load::Group;
use compat_tests::{Broker, Options, wait_for};
use serde_json::Value;

use crate::support::groups::{assert_gets, assert_gets_at_least_once, describe};

const TOPIC: &str = "events";
const KEYS: [&str; 6] = ["a", "f", "k", "p", "u", "z"];
const KIP_848: (&str, &str) = ("group.protocol", "consumer");

/// librdkafka takes the interval for a heartbeat's timeout, which a machine full of tests must not run into.
fn options() -> Options {
    crate::support::options().set("group.consumer.quick.heartbeat.interval.ms", 1000)
}

/// A broker with [`TOPIC`], a dynamic topic of one range whose gates never open by a timeout.
fn one_range() -> Broker {
    let broker = options().start();
    broker.client().create_dynamic_topic(TOPIC, &[("handoff.timeout", "never")]);
    broker
}

/// Writes a record with this number for each key, on a broker that leads every partition.
fn write(broker: &Broker, number: usize) {
    let batch = Batch::new(KEYS.map(|key| Record::new(Some(key), &number.to_string())));
    broker.client().produce(TOPIC, 0, &batch);
}

/// Gives the highest key a new owner.
fn split_or_merge(broker: &Broker) {
    match &broker.active_ranges(TOPIC)[..] {
        [low, high] => broker.merge(TOPIC, low.id, high.id),
        _ => broker.split(TOPIC, "m"),
    }
}

#[track_caller]
fn await_stable(broker: &Broker, group: &str, members: usize) -> Value {
    wait_for("a stable group", || {
        let described = describe(broker, group);
        let is_stable = described["state"] == "Stable" && described["members"].as_array().unwrap().len() == members;
        if is_stable { Ok(described) } else { Err(described.to_string()) }
    })
}
