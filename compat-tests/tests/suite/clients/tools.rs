//! Apache Kafka's own command-line tools. Each call starts a JVM, so there are few.

use std::fs;

use compat_tests::clients::{Group, KEYS, Library, Producer, Protocol, kafka_tool};
use compat_tests::history::{Place, Seen, assert_clean, check_handled};
use compat_tests::requests::{self, LATEST};
use compat_tests::{Broker, Finished, run, wait_until};
use serde_json::{Value, json};

use super::{PINNED, merge_at, three_nodes};

const TOPICS: &str = "TopicCommand";
const CONFIGS: &str = "ConfigCommand";
const GROUPS: &str = "consumer.group.ConsumerGroupCommand";
const CONSOLE_CONSUMER: &str = "consumer.ConsoleConsumer";
const REASSIGN: &str = "reassign.ReassignPartitionsCommand";

fn try_tool(node: &Broker, class: &str, args: &str, input: &str) -> Finished {
    let mut command = kafka_tool(&format!("org.apache.kafka.tools.{class}"));
    command.args(["--bootstrap-server", node.address()]).args(args.split(' '));
    run(command, input)
}

/// What the tool printed, with single spaces between the columns of its tables.
#[track_caller]
fn tool(node: &Broker, class: &str, args: &str) -> String {
    let printed = try_tool(node, class, args, "").success();
    printed.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ") + "\n").collect()
}

/// Runs a tool with an argument more: the path of a file with this JSON.
#[track_caller]
fn tool_with_file(node: &Broker, class: &str, args: &str, contents: &Value) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, contents.to_string()).unwrap();
    tool(node, class, &format!("{args} {}", file.path().display()))
}

#[track_caller]
fn assert_has(printed: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(printed.contains(part), "{part:?} is not in:\n{printed}"));
}

fn offsets(node: &Broker, topic: &str, timestamp: i64) -> Vec<i64> {
    let mut client = node.client();
    let count = client.partition_count(topic);
    (0..count).map(|each| client.connect_to_leader(topic, each).offset_at(topic, each, timestamp)).collect()
}

#[test]
fn topics_configs_and_replicas_are_administered() {
    let cluster = three_nodes();
    let node = &cluster.nodes[0];
    tool(node, TOPICS, "--create --topic orders --replica-assignment 1:2 --config retention.ms=86400000");
    // kafka-topics refuses a setting that Kafka does not have, without asking the broker. kafka-configs sends it.
    tool(node, TOPICS, "--create --topic events --partitions 2");
    tool(node, CONFIGS, "--alter --topic events --add-config partitioning.mode=dynamic");
    assert_eq!(node.active_ranges("events").len(), 2);
    let refused = try_tool(node, TOPICS, "--create --topic odd --replication-factor 4", "");
    assert!(!refused.status.success());
    assert_has(&refused.stdout, &["between 1 and the 3 node(s) of the cluster"]);
    tool(node, TOPICS, "--alter --topic orders --partitions 2");
    tool(node, CONFIGS, "--alter --topic orders --add-config max.message.bytes=4096 --delete-config retention.ms");
    let configs = tool(node, CONFIGS, "--describe --topic orders");
    assert_has(&configs, &["max.message.bytes=4096 sensitive=false"]);
    assert!(!configs.contains("retention.ms"), "{configs}");

    let plan = json!({"version": 1, "partitions": [{"topic": "orders", "partition": 0, "replicas": [3, 2]}]});
    tool_with_file(node, REASSIGN, "--execute --reassignment-json-file", &plan);
    let first = || node.client().topic_metadata("orders").partitions.remove(0);
    wait_until("the move", || first().replica_nodes == [3, 2] && first().isr_nodes.len() == 2);
    let verified = tool_with_file(node, REASSIGN, "--verify --reassignment-json-file", &plan);
    assert_has(&verified, &["Reassignment of partition orders-0 is completed"]);
    tool(node, "LeaderElectionCommand", "--election-type preferred --topic orders --partition 0");
    wait_until("the preferred leader", || first().leader_id == 3);
    let described = tool(node, TOPICS, "--describe --topic orders");
    let facts =
        ["PartitionCount: 2 ReplicationFactor: 2", "max.message.bytes=4096", "Partition: 0 Leader: 3 Replicas: 3,2"];
    assert_has(&described, &facts);
    let dirs = tool(node, "LogDirsCommand", "--describe --topic-list orders --broker-list 3");
    assert_has(&dirs, &[r#""partition":"orders-0""#, r#""error":null"#]);

    tool(node, TOPICS, "--delete --topic orders");
    assert_eq!(tool(node, TOPICS, "--list"), "events\n");
}

#[test]
#[ignore = "slow: scripts/test-long runs it"]
fn records_are_written_read_and_deleted_and_their_group_administered() {
    let cluster = three_nodes();
    let node = &cluster.nodes[0];
    node.client().create_topic("notes", 1, &[]);
    let lines: String = (0..10).map(|number| format!("{number} is a note\n")).collect();
    try_tool(node, "ConsoleProducer", "--topic notes", &lines).success();
    assert_eq!(tool(node, CONSOLE_CONSUMER, "--topic notes --group readers --from-beginning --max-messages 10"), lines);
    assert_eq!(tool(node, GROUPS, "--list"), "readers\n");
    assert_has(&tool(node, GROUPS, "--describe --group readers"), &["readers notes 0 10 10 0"]);
    tool(node, GROUPS, "--reset-offsets --group readers --topic notes --shift-by -3 --execute");
    let rest = "--topic notes --group readers --max-messages 3 --command-property group.protocol=consumer";
    assert_eq!(tool(node, CONSOLE_CONSUMER, rest), "7 is a note\n8 is a note\n9 is a note\n");
    assert_has(&tool(node, GROUPS, "--delete --group readers"), &["was successful"]);
    assert_eq!(node.cli(&["group", "list"]), json!([]));

    let reader = (Library::FranzGo, Protocol::Consumer);
    let mut live = Group::start(reader, node, "notes", "live", 1, &[]);
    live.await_members();
    let members = tool(node, GROUPS, "--describe --group notes-live --members --verbose");
    assert_has(&members, &["127.0.0.1 notes-live 1 ", "notes:0"]);
    drop(live);

    let cut = json!({"version": 1, "partitions": [{"topic": "notes", "partition": 0, "offset": 4}]});
    assert_has(&tool_with_file(node, "DeleteRecordsCommand", "--offset-json-file", &cut), &["low_watermark: 4"]);
    assert_eq!(offsets(node, "notes", requests::EARLIEST), [4]);
    assert_eq!(tool(node, "GetOffsetShell", "--topic notes"), "notes:0:10\n");
}

#[test]
fn the_console_consumer_prints_a_reshaped_topic_once_and_in_order() {
    let cluster = three_nodes();
    let node = &cluster.nodes[0];
    node.client().create_dynamic_topic("events", &[]);
    let mut producer = Producer::start(Library::FranzGo, node.address(), "events", 0, &[PINNED]);
    producer.write(5);
    producer.write_during(|| ["h", "p"].iter().for_each(|key| node.split("events", key)));
    producer.write_during(|| merge_at(node, "events", "h"));
    let lines: String = KEYS.iter().map(|key| format!("{key}\t{}\n", producer.next_number())).collect();
    try_tool(node, "ConsoleProducer", "--topic events --reader-property parse.key=true", &lines).success();
    assert_eq!(node.cli(&["topic", "describe", "events"])["unpinned_producers"], json!([]));

    let stored = node.stored("events");
    assert_eq!(stored.len(), producer.finish().acknowledged.len() + KEYS.len());
    let columns =
        ["partition", "offset", "key"].map(|name| format!("--formatter-property print.{name}=true")).join(" ");
    let args = format!("--topic events --from-beginning --max-messages {} {columns}", stored.len());
    let parse = |line: &str| {
        let [_, partition, _, offset, key, value, ..] = line.split([' ', ':']).collect::<Vec<_>>()[..] else {
            panic!("the console consumer printed {line:?}")
        };
        Seen::parse(key, value, Place { partition: partition.parse().unwrap(), offset: offset.parse().unwrap() })
    };
    let printed: Vec<Seen> = tool(node, CONSOLE_CONSUMER, &args).lines().map(parse).collect();
    assert_clean("what was printed", &check_handled(&stored, &printed));
}

#[test]
#[ignore = "slow: scripts/test-long runs it"]
fn the_performance_tests_run_and_transactions_are_shown() {
    let cluster = three_nodes();
    let node = &cluster.nodes[0];
    node.client().create_topic("load", 3, &[]);
    let sent = tool(node, "ProducerPerformance", "--topic load --num-records 5000 --record-size 100 --throughput -1");
    assert_has(&sent, &["5000 records sent"]);
    assert_eq!(offsets(node, "load", LATEST).iter().sum::<i64>(), 5000);
    let read = tool(node, "ConsumerPerformance", "--topic load --num-records 5000 --timeout 80000 --hide-header");
    assert_eq!(read.split(", ").nth(4), Some("5000"), "{read}");

    node.client().create_topic("ledger", 1, &[]);
    let mut producer =
        Producer::start(Library::ConfluentKafka, node.address(), "ledger", 0, &[("transactional.id", "pay")]);
    producer.transaction("begin");
    producer.write(1);
    assert_has(&tool(node, "TransactionsCommand", "describe --transactional-id pay"), &["Ongoing", "ledger-0"]);
    producer.transaction("commit");
    assert_has(&tool(node, "TransactionsCommand", "list"), &["\npay "]);
    let producers = tool(node, "TransactionsCommand", "describe-producers --topic ledger --partition 0");
    assert_eq!(producers.lines().nth(1).and_then(|row| row.split(' ').nth(3)), Some("12"), "{producers}");
}
