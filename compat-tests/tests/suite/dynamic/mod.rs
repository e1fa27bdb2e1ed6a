//! Dynamic topics through splits and merges.

mod gate;
mod idempotence;
mod kcat;
mod reading;
mod reuse;
mod routing;
mod steady_view;
mod transactions;
mod under_load;

use compat_tests::{Broker, Client};

use crate::support::options;

const TOPIC: &str = "events";

/// A broker with [`TOPIC`], a dynamic topic of one range, and a connection to it.
fn one_range(configs: &[(&str, &str)]) -> (Broker, Client) {
    let broker = options().start();
    let mut client = broker.client();
    client.create_dynamic_topic(TOPIC, configs);
    (broker, client)
}

/// The values in each partition of [`TOPIC`], with spaces between them.
fn contents(broker: &Broker) -> Vec<String> {
    // A connection each, or a child would be held back until its reader had let go of the parent.
    let read = |partition| broker.client().read_values(TOPIC, partition).join(" ");
    (0..broker.client().partition_count(TOPIC)).map(read).collect()
}

fn states(broker: &Broker) -> Vec<String> {
    broker.partitions(TOPIC).into_iter().map(|partition| partition.state).collect()
}
