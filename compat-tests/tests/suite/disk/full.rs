//! A disk with less than its reserve, or with no room at all.

use compat_tests::{Cluster, wait_until};
use kafka_protocol::messages::DeleteRecordsRequest;
use kafka_protocol::messages::delete_records_request::{DeleteRecordsPartition, DeleteRecordsTopic};

use super::*;

const SMALL_SEGMENTS: [(&str, &str); 1] = [("segment.bytes", "2000")];

fn delete_records(leader: &mut Client, offset: i64) {
    let partition = DeleteRecordsPartition::default().with_offset(offset);
    let topic = DeleteRecordsTopic::default().with_name(text(TOPIC)).with_partitions(vec![partition]);
    let request = DeleteRecordsRequest::default().with_topics(vec![topic]).with_timeout_ms(TIMEOUT_MS);
    assert_eq!(error(only(only(leader.call(1, &request).topics).partitions).error_code), None);
}

fn fill(node: &Broker) -> Vec<String> {
    let values = numbered(&"x".repeat(1000), 8);
    values.iter().for_each(|value| _ = write(node, TOPIC, 0, Batch::of_values([value])));
    values
}

#[test]
fn under_the_reserve_records_are_refused_and_all_that_makes_room_still_works() {
    let mut broker = options().set("disk.reserve.bytes", 50_000_000).start();
    let mut client = broker.client();
    client.create_topic(TOPIC, 1, &SMALL_SEGMENTS);
    client.create_dynamic_topic("ranges", &[]);
    let values = fill(&broker);

    set_faults(&broker, "free=1000000");
    for topic in [TOPIC, "ranges"] {
        let message = refusal(&mut client, topic, &Batch::of_keys(["refused"]));
        assert_eq!(message, "the disk of node 1 is full: 1000000 bytes are free, and disk.reserve.bytes is 50000000");
    }
    broker.restart();
    let mut client = broker.client();
    assert_eq!(client.read_values(TOPIC, 0), values);
    client.coordinator("readers");
    client.commit("readers", TOPIC, 0, 8);
    broker.cli(&["topic", "delete", "ranges"]);
    delete_records(&mut client, 8);
    wait_until("the segments to go", || data_files(&broker, TOPIC, 0).len() == 1);

    set_faults(&broker, "free=60000000");
    assert_eq!(client.produce(TOPIC, 0, &Batch::of_values(["taken"])), 8);
    assert!(broker.log().contains("has room again"));
}

#[test]
fn with_no_room_at_all_reads_go_on_and_writes_resume_without_loss_or_repeat() {
    let mut broker = options().start();
    let mut client = broker.client();
    // The next write to the one must roll first, and to the other need not.
    client.create_topic(TOPIC, 1, &SMALL_SEGMENTS);
    client.create_dynamic_topic("ranges", &[]);
    let mut values = fill(&broker);
    client.coordinator("readers");
    let mut keys = Vec::new();
    for (sequence, topic) in [(0, "ranges"), (1, TOPIC)] {
        let batch = Batch::of_keys([format!("late-{sequence}")]).by(client.new_producer());
        set_faults(&broker, "writes");
        for _ in 0..3 {
            assert!(refusal(&mut client, topic, &batch).starts_with("the disk of node 1 is full"));
            assert_eq!((client.read_values(TOPIC, 0), client.read_values("ranges", 0)), (values.clone(), keys.clone()));
        }
        let commit = client.call(OFFSET_COMMIT, &commit_request("readers", TOPIC, 0, 3));
        assert_ne!(only(only(commit.topics).partitions).error_code, 0);

        set_faults(&broker, "");
        for _ in 0..2 {
            assert_eq!(retrying("room", || [client.try_produce(topic, 0, batch.encode()).error_code; 2].into()), 0);
        }
        if topic == TOPIC { &mut values } else { &mut keys }.push(format!("late-{sequence}"));
        client.coordinator("readers");
        client.commit("readers", TOPIC, 0, 4);
    }

    // A start needs a little room for the votes, and waits for it.
    broker.kill();
    set_faults(&broker, "writes free=0");
    let logged = broker.log().len();
    broker.launch();
    wait_until("the broker to say why it waits", || broker.log()[logged..].contains("is offline on this node"));
    assert!(broker.log()[logged..].contains("is full") && !broker.data_dir().join("ballast").exists());
    set_faults(&broker, "");
    broker.wait_until_ready();
    let mut client = broker.client();
    assert_eq!((client.read_values(TOPIC, 0), client.read_values("ranges", 0)), (values, keys));
    assert_eq!(client.committed_offsets("readers"), [(TOPIC.to_owned(), 0, 4)]);
    assert!(broker.data_dir().join("ballast").exists());
}

#[test]
fn a_cluster_writes_while_a_majority_has_room_and_a_full_node_catches_up() {
    let cluster = Cluster::start(3, &options());
    let [first, second, third] = &cluster.nodes[..] else { unreachable!() };
    create_on(first, TOPIC, &[&[1, 2, 3]], &SMALL_SEGMENTS);
    let mut values = fill(first);
    wait_until("every replica to be level", || cluster.nodes.iter().all(|node| data_files(node, TOPIC, 0).len() >= 4));

    // The leader hands over, and frees what is deleted though it cannot be sent the entry that says so.
    set_faults(first, "free=1000000");
    assert_eq!(write(second, TOPIC, 0, Batch::of_values(["one full"])), 8);
    delete_records(&mut second.client().connect_to_leader(TOPIC, 0), 4);
    wait_until("the full node to delete segments", || data_files(first, TOPIC, 0).len() <= 2);
    values.drain(..4);
    values.push("one full".to_owned());

    set_faults(second, "free=1000000");
    set_faults(third, "free=1000000");
    let mut leader = third.client().connect_to_leader(TOPIC, 0);
    assert!(refusal(&mut leader, TOPIC, &Batch::of_values(["all full"])).contains("is full"));
    assert_eq!(leader.read_values(TOPIC, 0), values);
    cluster.nodes.iter().for_each(|node| set_faults(node, ""));
    assert_eq!(await_leading(first, TOPIC).read_values(TOPIC, 0), values);

    // A leader that cannot write a byte steps aside.
    let batch = Batch::of_values(["no byte"]).by(second.client().new_producer()).encode();
    set_faults(first, "writes");
    let offset = retrying("another leader", || {
        let reply = second.client().connect_to_leader(TOPIC, 0).try_produce(TOPIC, 0, batch.clone());
        (reply.error_code, reply.base_offset)
    });
    assert_eq!(offset, 9);
    values.push("no byte".to_owned());
    set_faults(first, "");
    assert_eq!(await_leading(first, TOPIC).read_values(TOPIC, 0), values);
}
