//! Where Anabranch must behave as Apache Kafka does. To hold these tests against Kafka itself:
//!
//! ```text
//! ANABRANCH_TEST_APACHE_KAFKA=1 scripts/test --test suite protocol::
//! ```

mod codecs;
mod configs;
mod fetch;
mod fetch_sessions;
mod framing;
mod group_admin;
mod group_member;
mod group_offsets;
mod group_rebalance;
mod group_versions;
mod idempotence;
mod list_offsets;
mod metadata;
mod produce;
mod retention;
mod topics;
mod transactions;
mod versions;

use std::env;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};

use compat_tests::requests::LATEST;
use compat_tests::{Broker, Client, Options, wait_until};

use crate::support;

fn against_kafka() -> bool {
    env::var_os("ANABRANCH_TEST_APACHE_KAFKA").is_some()
}

fn options() -> Options {
    support::options().set("group.min.session.timeout.ms", 100).set("log.retention.check.interval.ms", 200)
}

/// A broker for one test alone, which may restart it.
fn start(options: Options) -> Broker {
    if against_kafka() { options.start_apache_kafka() } else { options.start() }
}

/// A broker with [`options`]. Kafka starts too slowly for each test to have its own, so use [`unique`] names.
fn broker() -> Arc<Broker> {
    static KAFKA: LazyLock<Arc<Broker>> = LazyLock::new(|| Arc::new(start(options())));
    if against_kafka() { Arc::clone(&KAFKA) } else { Arc::new(start(options())) }
}

fn unique(prefix: &str) -> String {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    format!("{prefix}-{}", NEXT.fetch_add(1, Ordering::Relaxed))
}

fn new_topic(client: &mut Client, partitions: i32, configs: &[(&str, &str)]) -> String {
    let name = unique("topic");
    client.create_topic(&name, partitions, configs);
    await_kafka_leaders(client, &name, partitions);
    name
}

/// Kafka answers a create before its leaders are ready. Anabranch may not, so it is given no time.
fn await_kafka_leaders(client: &mut Client, topic: &str, partitions: i32) {
    if against_kafka() {
        wait_until("Kafka's leaders", || (0..partitions).all(|p| client.list_offset(topic, p, LATEST).error_code == 0));
    }
}

/// A broker, a connection to it and a new topic with one partition.
fn one_partition() -> (Arc<Broker>, Client, String) {
    let broker = broker();
    let mut client = broker.client();
    let topic = new_topic(&mut client, 1, &[]);
    (broker, client, topic)
}
