//! The data directories that the first release wrote.

use std::fs;
use std::process::Command;

use compat_tests::batch::{Batch, Record};
use compat_tests::requests::*;
use compat_tests::transactor::{BUMPING_END, ENLISTING_PRODUCE, Transactor};
use compat_tests::{Broker, run};
use serde_json::{Value, json};

use crate::support::{in_repository, options};

const FIXTURE: &str = "compat-tests/fixtures/format-1";

/// What a reader finds between two offsets, in the form of `expected.json`.
fn read(broker: &Broker, topic: &str, partition: i32, offsets: [i64; 2], only_committed: bool) -> Vec<Value> {
    let (mut client, mut next, mut found) =
        (broker.client().connect_to_leader(topic, partition), offsets[0], Vec::new());
    while next < offsets[1] {
        let data =
            client.call(FETCH, &fetch_request(topic, &[(partition, next)]).with_isolation_level(only_committed.into()));
        let data = only(only(data.responses).partitions);
        let last =
            records(&data).last().unwrap_or_else(|| panic!("nothing at {topic}-{partition}@{next}: {data:?}")).offset;
        found.extend(committed_records(&data).into_iter().filter(|record| (next..offsets[1]).contains(&record.offset)));
        next = last + 1;
    }
    let row = |record: &Record| {
        let header = |(name, value): &(String, Option<_>)| {
            format!("{name}={}", String::from_utf8_lossy(Option::<bytes::Bytes>::as_deref(value).unwrap()))
        };
        let headers: Vec<String> = record.headers.iter().map(header).collect();
        let value = record.value.as_ref().map(|_| record.value_text());
        json!([record.offset, record.timestamp, record.key_text(), value, headers])
    };
    found.iter().map(row).collect()
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().unwrap().iter()
}

#[track_caller]
fn assert_has_fields(found: &Value, expected: &Value) {
    for (field, value) in expected.as_object().unwrap() {
        assert_eq!(&found[field], value, "{field} of {expected}");
    }
}

/// Once `written_to`, the topics may have more records and ranges.
fn assert_holds(broker: &Broker, expected: &Value, written_to: bool) {
    for topic in items(&expected["topics"]) {
        let name = topic["facts"]["name"].as_str().unwrap();
        let described = broker.cli(&["topic", "describe", name]);
        for (id, partition) in (0..).zip(items(&topic["partitions"])) {
            let ends = [0, 1].map(|end| partition["ends"][end].as_i64().unwrap());
            if !written_to {
                assert_has_fields(&described, &topic["facts"]);
                assert_eq!(items(&described["partitions"]).count(), items(&topic["partitions"]).count());
                assert_has_fields(&described["partitions"][id as usize], &partition["shape"]);
                assert_eq!([EARLIEST, LATEST].map(|end| broker.client().offset_at(name, id, end)), ends);
            }
            assert_eq!(json!(read(broker, name, id, ends, false)), partition["records"], "{name}-{id}");
            let committed: Vec<Value> = read(broker, name, id, ends, true).iter().map(|row| row[0].clone()).collect();
            assert_eq!(json!(committed), partition["committed"], "{name}-{id}");
        }
    }
    broker.client().coordinator("billing");
    assert_eq!(broker.cli(&["group", "describe", "billing"])["offsets"], expected["commits"]);
}

fn opens_whole_and_takes_writes(archive: &str) {
    let fixture = in_repository(FIXTURE);
    let expected: Value = serde_json::from_slice(&fs::read(fixture.join("expected.json")).unwrap()).unwrap();
    assert_eq!(items(&expected["topics"]).count(), 4);
    let mut broker = options().set("offsets.retention.minutes", i32::MAX).prepare();
    let mut tar = Command::new("tar");
    tar.arg("-xzf").arg(fixture.join(archive)).current_dir(broker.data_dir().parent().unwrap());
    run(tar, "").success();
    broker.restart();
    assert_holds(&broker, &expected, false);

    let mut client = broker.client();
    for topic in ["orders", "profiles"] {
        let end = client.offset_at(topic, 0, LATEST);
        assert_eq!(client.produce(topic, 0, &Batch::of_keys(["new"])), end);
    }
    let too_large = Batch::of_values(["x".repeat(60_000)]).encode();
    assert_eq!(
        error(client.try_produce("orders", 0, too_large).error_code),
        Some(kafka_protocol::ResponseError::MessageTooLarge)
    );
    broker.split("events", "t");
    let mut till = Transactor::start(&mut client, "till", TIMEOUT_MS);
    assert_eq!(till.write(ENLISTING_PRODUCE, "events", 0, 0, &["tangerine"]), None);
    assert_eq!(till.end(BUMPING_END, true), None);

    broker.kill();
    broker.restart();
    assert_holds(&broker, &expected, true);
    let newest = broker.active_ranges("events").pop().unwrap().id;
    assert_eq!(only(read(&broker, "events", newest, [0, 1], false))[2], "tangerine");
    assert!(!broker.log().contains("ERROR"), "{}", broker.log());
}

#[test]
fn a_directory_of_the_first_release_opens_after_a_clean_stop() {
    opens_whole_and_takes_writes("stopped.tar.gz");
}

#[test]
fn a_directory_of_the_first_release_opens_after_a_kill() {
    opens_whole_and_takes_writes("killed.tar.gz");
}
