//! Every major client library through one set of scenarios, and Apache Kafka's own tools, on three nodes.

mod codecs;
mod reshaping;
mod streams;
mod tools;
mod transactions;

use std::thread;

use compat_tests::clients::{Group, Library, Producer, Protocol, Settings};
use compat_tests::history::{Seen, Violation, assert_clean, check_handled};
use compat_tests::{Broker, Cluster, Options};

const EARLIEST: (&str, &str) = ("auto.offset.reset", "earliest");
const READ_COMMITTED: (&str, &str) = ("isolation.level", "read_committed");
const PINNED: (&str, &str) = ("client.id", "orders-producer");

/// A node that is merely starved of CPU must not be taken for dead: these tests count on no failover but their own.
fn options() -> Options {
    let options = crate::support::options().hook("patient-peers");
    // Nor may librdkafka give up on a heartbeat, as it does after one interval.
    options.set("group.consumer.heartbeat.interval.ms", 1500).set("group.consumer.quick.heartbeat.interval.ms", 1500)
}

fn three_nodes() -> Cluster {
    Cluster::start(3, &options())
}

/// Merges the two ranges that meet at `key`.
fn merge_at(node: &Broker, topic: &str, key: &str) {
    let ranges = node.active_ranges(topic);
    let right = ranges.iter().position(|range| range.start.as_deref() == Some(key)).expect("a range starts there");
    node.merge(topic, ranges[right - 1].id, ranges[right].id);
}

/// One library on a cluster.
#[derive(Clone, Copy)]
struct Stage<'a> {
    library: Library,
    node: &'a Broker,
}

impl<'a> Stage<'a> {
    fn producer(self, topic: &str, first_number: u64, settings: &Settings) -> Producer {
        Producer::start(self.library, self.node.address(), topic, first_number, settings)
    }

    fn group(self, protocol: Protocol, topic: &str, name: &str, members: usize, settings: &Settings) -> Group<'a> {
        Group::start((self.library, protocol), self.node, topic, name, members, settings)
    }

    /// What a committing group did wrong.
    fn judge(self, due: &[Seen], handled: &[Seen]) -> Vec<Violation> {
        let mut violations = check_handled(due, handled);
        // At any rebalance, its Reader makes the last commit and then goes on handing out what it has queued.
        if self.library == Library::KafkaGo {
            violations.retain(|violation| !matches!(violation, Violation::Twice(_)));
        }
        violations
    }
}

/// Runs all the scenarios side by side, since each spends most of its time waiting.
fn passes_every_scenario(library: Library, protocols: &[Protocol]) {
    let cluster = three_nodes();
    let stage = Stage { library, node: &cluster.nodes[0] };
    thread::scope(|scope| {
        for &protocol in protocols {
            scope.spawn(move || {
                for (group, violations) in reshaping::run(stage, protocol) {
                    assert_clean(&group, &violations);
                }
            });
        }
        codecs::run(stage);
        if library != Library::KafkaGo {
            transactions::on_a_static_topic(stage);
            transactions::across_splits_and_merges(stage);
        }
    });
}

macro_rules! libraries {
    ($($(#[$mark:meta])* $test:ident: $library:ident with $($protocol:ident)+;)+) => {$(
        #[test]
        $(#[$mark])*
        fn $test() {
            passes_every_scenario(Library::$library, &[$(Protocol::$protocol),+]);
        }
    )+};
}

libraries! {
    #[ignore = "slow: scripts/test-long runs it"]
    java_3: Java3 with Classic Cooperative;
    java_4: Java4 with Classic Cooperative Consumer;
    franz_go: FranzGo with Classic Consumer;
    #[ignore = "slow: scripts/test-long runs it"]
    sarama: Sarama with Classic;
    #[ignore = "slow: scripts/test-long runs it"]
    kafka_go: KafkaGo with Classic;
    confluent_kafka: ConfluentKafka with Classic Consumer;
    #[ignore = "slow: scripts/test-long runs it"]
    kafka_python: KafkaPython with Classic;
    #[ignore = "slow: scripts/test-long runs it"]
    aiokafka: Aiokafka with Classic;
    #[ignore = "slow: scripts/test-long runs it"]
    kafkajs: KafkaJs with Classic;
}

/// What the libraries whose scenarios are slow do on every run.
#[test]
fn the_other_libraries_write_and_read_each_codec() {
    use Library::*;
    for library in [Java3, Sarama, KafkaGo, KafkaPython, Aiokafka, KafkaJs] {
        codecs::run(Stage { library, node: &options().start() });
    }
}

#[test]
#[ignore = "slow: scripts/test-long runs it"]
fn without_the_gate_the_scenario_finds_keys_out_of_order() {
    let cluster = Cluster::start(3, &options().hook("no-gate"));
    let verdicts = reshaping::run(Stage { library: Library::FranzGo, node: &cluster.nodes[0] }, Protocol::Classic);
    let mut violations = verdicts.iter().flat_map(|(_, violations)| violations);
    assert!(violations.any(|violation| matches!(violation, Violation::OutOfOrder { .. })));
}
