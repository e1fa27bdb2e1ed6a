//! The errors of reads, and fetch sessions.

use compat_tests::requests::*;
use kafka_protocol::messages::FetchRequest;
use kafka_protocol::messages::fetch_request::ForgottenTopic;

use super::records::{batch, end_of_epoch};
use crate::session::Session;

pub fn fetch(s: &mut Session, topic: &str, positions: &[(i32, i64)]) -> FetchRequest {
    let mut request = fetch_request(&s.full_name(topic), positions);
    request.topics[0].topic_id = s.topic_id(topic);
    request
}

fn append(s: &mut Session, partition: i32) {
    let batch = batch(s);
    s.client.produce(&s.full_name("a"), partition, &batch);
}

pub fn errors(s: &mut Session) {
    s.create("a", 2, &[]);
    [0, 0, 1].into_iter().for_each(|partition| append(s, partition));
    let (both, later) = (fetch(s, "a", &[(0, 0), (1, 0)]), s.first_epoch + 1);
    let mut future = both.clone();
    future.topics[0].partitions[0].current_leader_epoch = later;
    let mut current = both.clone();
    current.topics[0].partitions[0].current_leader_epoch = s.first_epoch;
    let mut diverged = fetch(s, "a", &[(0, 99)]);
    diverged.topics[0].partitions[0].last_fetched_epoch = s.first_epoch;
    let cases = [
        ("unknown topic", fetch(s, "unknown", &[(0, 0)])),
        ("unknown partition", fetch(s, "a", &[(5, 0), (-1, 0), (1, 0)])),
        ("no partitions", fetch(s, "a", &[])),
        ("one byte in all", both.clone().with_max_bytes(1)),
        ("waits for more", both.clone().with_min_bytes(1 << 20).with_max_wait_ms(10)),
        ("committed only", both.with_isolation_level(1)),
        ("current epoch", current),
        ("later epoch", future),
        ("diverged", diverged),
    ];
    for (case, request) in cases {
        s.ask(case, request);
    }
    let offsets = |s: &Session, topic, partition| list_offsets_request(&s.full_name(topic), partition, LATEST);
    let (mut twice, mut future) = (offsets(s, "a", 0), offsets(s, "a", 0));
    twice.topics[0].partitions.extend_from_within(..);
    future.topics[0].partitions[0].current_leader_epoch = later;
    s.ask("unknown topic", offsets(s, "unknown", 0));
    s.ask("unknown partition", offsets(s, "a", 5));
    s.ask("twice", twice);
    s.ask("later epoch", future);
    end_of_epoch(s, "unknown topic", "unknown", -1);
    end_of_epoch(s, "later epoch", "a", later);
}

pub fn sessions(s: &mut Session) {
    s.limit::<FetchRequest>(7, i16::MAX);
    let (topic_id, name) = (s.create("a", 3, &[]), s.full_name("a"));
    append(s, 0);
    let request = fetch(s, "a", &[(0, 0), (1, 0)]).with_session_epoch(0);
    let id = s.ask("open", request).session_id;
    let within = |epoch| new!(FetchRequest { session_id: id, session_epoch: epoch });
    for epoch in 1..=20 {
        let partition = s.random.i32(0..3);
        let (case, request) = match s.random.u8(..5) {
            0 => ("unchanged", within(epoch)),
            1 => {
                append(s, partition);
                ("after a write", within(epoch))
            }
            2 => {
                let forgotten =
                    new!(ForgottenTopic { topic: text(&name), topic_id: topic_id, partitions: vec![partition] });
                ("forget", within(epoch).with_forgotten_topics_data(vec![forgotten]))
            }
            _ => {
                let end = s.client.offset_at(&name, partition, LATEST);
                ("at the end", within(epoch).with_topics(fetch(s, "a", &[(partition, end)]).topics))
            }
        };
        s.ask(case, request);
    }
    let topics = fetch(s, "a", &[(0, 999), (1, 0), (7, 0)]).topics;
    s.ask("errors in a session", within(21).with_topics(topics));
    s.ask("errors again", within(22));
    s.ask("wrong epoch", within(5));
    s.ask("unknown session", within(1).with_session_id(id ^ 0x5555));
    s.ask("close", within(-1));
    s.ask("closed", within(23));
}
