//! A broker with 1 GiB of memory, every kind of greedy client at once, and a healthy one that must not notice.

use std::thread;

use compat_tests::batch::Batch;
use compat_tests::history::{assert_clean, check_handled};
use compat_tests::load::{Group, Writer};
use compat_tests::requests::*;
use compat_tests::{Broker, Client};
use kafka_protocol::ResponseError::MessageTooLarge;
use kafka_protocol::messages::MetadataRequest;
use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit, setrlimit};

use super::{inflation, is_served};
use crate::support::{IDEMPOTENT, assert_stored, options};

const MEMORY_BYTES: u64 = 1 << 30;
const IDLE_CONNECTIONS: usize = 5000;
const DEAF_READERS: usize = 200;

fn allow_many_connections() {
    let files = getrlimit(Resource::Nofile);
    let needed = 2 * IDLE_CONNECTIONS as u64;
    assert!(files.maximum.is_none_or(|maximum| maximum >= needed), "this test needs `ulimit -Hn` of {needed} or more");
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
}

/// Half of them read what is sent from a file. The others read small routed batches, which are copied into memory.
fn deaf_readers(broker: &Broker) -> Vec<Client> {
    let mut client = broker.client();
    client.create_topic("plain", 1, &[("durability", "relaxed")]);
    client.create_dynamic_topic("routed", &[("durability", "relaxed")]);
    let (producer, large, small) =
        (client.new_producer(), Batch::of_values(["x".repeat(1_000_000)]), Batch::of_values(["x".repeat(12_000)]));
    (0..12).for_each(|_| _ = client.produce("plain", 0, &large));
    (0..1000).for_each(|sequence| _ = client.produce("routed", 0, &small.clone().by(producer.at(sequence))));
    let start_reading = |topic: &str| {
        let (mut reader, mut request) = (broker.client(), fetch_request(topic, &[(0, 0)]));
        request.topics[0].partitions[0].partition_max_bytes = i32::MAX;
        (0..10).for_each(|_| _ = reader.send(FETCH, &request));
        reader
    };
    ["plain", "routed"].into_iter().cycle().take(DEAF_READERS).map(start_reading).collect()
}

fn send_oversized_frames(broker: &Broker) {
    for size in [(100 << 20) + 1, i32::MAX, -1] {
        let mut client = broker.client();
        client.send_bytes(&size.to_be_bytes()).unwrap();
        assert!(client.gets_closed());
    }
    broker.await_log("socket.request.max.bytes is 104857600");
}

/// Together they would take more memory than there is. Each stops short of its end, or of being let in.
fn send_unfinished_frames(broker: &Broker) -> Vec<Client> {
    let send_start = |_| {
        let mut client = broker.client();
        client.send_bytes(&[&100_000_000i32.to_be_bytes()[..], &[0; 20_000]].concat()).unwrap();
        client
    };
    (0..20).map(send_start).collect()
}

fn send_bombs(broker: &Broker) {
    let (mut client, roomy) = (broker.client(), [("max.message.bytes", "100000000")]);
    client.create_topic("bombed", 1, &roomy);
    client.create_dynamic_topic("bombed-ranges", &roomy);
    for (codec, bomb) in inflation::bombs() {
        for topic in ["bombed", "bombed-ranges"] {
            // A connection may lose its turn, if this machine is slow while memory is short.
            let request = produce_request(topic, 0, bomb.clone());
            let reply = (0..5).find_map(|_| broker.client().try_call(PRODUCE, &request).ok()).expect("an answer");
            let answer = only(only(reply.responses).partition_responses);
            assert_eq!(error(answer.error_code), Some(MessageTooLarge), "{codec:?}");
            assert!(answer.error_message.unwrap().contains("more than 67108864 bytes once decompressed"), "{codec:?}");
            assert_eq!(client.offset_at(topic, 0, LATEST), 0);
        }
    }
}

#[test]
fn greedy_clients_cost_bounded_memory_and_a_healthy_one_carries_on() {
    allow_many_connections();
    let broker = options().hook("patient-peers").start();
    let cap = Rlimit { current: Some(MEMORY_BYTES), maximum: Some(MEMORY_BYTES) };
    prlimit(Pid::from_raw(broker.pid() as i32), Resource::Data, cap).unwrap();
    broker.client().create_topic("healthy", 2, &[]);
    let writer = Writer::start(broker.address(), "healthy", "healthy", &[IDEMPOTENT]);
    let group = Group::start(broker.address(), "healthy", 1, &["healthy"], &[("auto.offset.reset", "earliest")]);
    group.await_count(1);

    let mut idle: Vec<Client> = (0..IDLE_CONNECTIONS).map(|_| broker.client()).collect();
    assert!(idle.iter_mut().all(is_served));
    let _deaf = deaf_readers(&broker);
    broker.await_log("queued.max.request.bytes is 268435456");
    writer.await_progress();
    thread::scope(|scope| {
        scope.spawn(|| send_oversized_frames(&broker));
        scope.spawn(|| send_bombs(&broker));
    });
    let _unfinished = send_unfinished_frames(&broker);
    writer.await_progress();
    assert_eq!(broker.client().produce("plain", 0, &Batch::of_values(["x".repeat(1_000_000)])), 12);
    assert!(idle.iter_mut().step_by(100).all(is_served));

    let stored = assert_stored(&broker, "healthy", &Writer::finish([writer]));
    assert_clean("the healthy group", &check_handled(&stored, &group.finish(stored.len())));
}

#[test]
fn requests_that_swell_when_decoded_wait_for_memory() {
    let broker = options().set("auto.create.topics.enable", false).start();
    let cap = Rlimit { current: Some(MEMORY_BYTES / 2), maximum: Some(MEMORY_BYTES / 2) };
    prlimit(Pid::from_raw(broker.pid() as i32), Resource::Data, cap).unwrap();
    broker.client().create_topic("audit", 1, &[]);
    // Each takes under 1 MB on the wire and over 20 MB decoded, and then waits for ever for a record.
    let mut request = fetch_request("audit", &[(0, 0)]).with_min_bytes(1).with_max_wait_ms(i32::MAX);
    request.topics.resize(240_000, Default::default());
    let mut body = Vec::new();
    kafka_protocol::protocol::Encodable::encode(&request, &mut body, FETCH).unwrap();
    let send = |_| {
        let mut client = broker.client();
        client.send_body::<kafka_protocol::messages::FetchRequest>(FETCH, &body);
        client
    };
    let _waiting: Vec<Client> = (0..40).map(send).collect();
    broker.await_log("queued.max.request.bytes is 268435456");
    assert_eq!(broker.client().call(METADATA, &MetadataRequest::default().with_topics(None)).topics.len(), 1);
}
