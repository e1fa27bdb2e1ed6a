//! What a clone holds, and how it fares beside its source.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;

use compat_tests::batch::{Codec, now_ms};
use compat_tests::run;
use compat_tests::transactor::Transactor;

use super::*;
use crate::support::kcat;

#[test]
fn a_clone_shares_files_holds_just_its_range_and_outlives_its_source() {
    let mut broker = options().hook("lossy-disk").start();
    let mut client = broker.client();
    client.create_topic("all", 2, &[("segment.bytes", "1024"), ("durability", "relaxed")]);
    let (producer, filler) = (client.new_producer(), format!("z={}", "x".repeat(1000)));
    let batches = ["a=1 g=1 =1 h=1", &filler, &filler, "f=2 p=2 o=2", "a=3"];
    for (records, codec) in batches.into_iter().zip([Codec::Gzip, Codec::None, Codec::None, Codec::Zstd, Codec::Lz4]) {
        client.produce("all", 0, &batch(records).compressed(codec));
    }
    client.produce("all", 1, &batch("k=1 z=1").by(producer));
    clone(&broker, "part", &["all:g..p"]);
    clone(&broker, "whole", &["all"]);
    let inodes = |topic| data_files(&broker, topic, 0).iter().map(|path| fs::metadata(path).unwrap().ino()).collect();
    let (source, part): (Vec<u64>, Vec<u64>) = (inodes("all"), inodes("part"));
    assert!(source.len() >= 3 && part[1..] == source, "{source:?} {part:?}");

    client.produce("all", 0, &batch("h=later"));
    assert_eq!(client.produce("part", 0, &batch("a=own h=own")), 10);
    assert_eq!(client.produce("part", 1, &batch("k=own z=own").by(producer)), 2, "it is no retry of the source's");
    clone(&broker, "again", &["part:..o"]);
    let check = |broker: &Broker| {
        // One batch to a fetch, most of them hidden.
        let small = consumed_as(broker, "part", 0, &[("max.partition.fetch.bytes", "1")]);
        assert_eq!(small, "1:g=1 3:h=1 8:o=2 10:a=own 11:h=own");
        assert_eq!(consumed(broker, "again", 0), "1:g=1 3:h=1 10:a=own 11:h=own");
        assert_eq!(consumed(broker, "again", 1), "0:k=1 2:k=own");
        assert_eq!(broker.client().read_values("whole", 0).len(), 10);
    };
    check(&broker);
    assert_eq!(client.read_values("all", 0).len(), 11);
    broker.cli(&["topic", "delete", "all"]);
    broker.kill();
    broker.restart();
    check(&broker);

    try_clone(&broker, "brief", &["part"], &["--config", "retention.ms=1"]).unwrap();
    wait_until("the clone to expire", || data_files(&broker, "brief", 0).len() == 1);
    assert_eq!(broker.client().offset_at("brief", 0, EARLIEST), 12);
    assert_eq!(consumed(&broker, "part", 0), "1:g=1 3:h=1 8:o=2 10:a=own 11:h=own");
}

#[test]
fn lookups_by_time_find_only_what_is_shown() {
    let (broker, now) = (options().start(), now_ms() - 1000);
    let mut client = broker.client();
    client.create_topic("all", 1, &[("segment.bytes", "1024")]);
    for pair in [("z", 1), ("a", 2), ("z", 3), ("z", 9), ("a", 5), ("a", 4), ("a", 5), ("z", 7)].chunks(2) {
        let record =
            |(key, ms): &(&str, i64)| Record { timestamp: now + ms, ..Record::new(Some(key), &"x".repeat(600)) };
        client.produce("all", 0, &Batch::new(pair.iter().map(record)));
    }
    clone(&broker, "part", &["all:..m"]);
    let mut found = |timestamp| client.offset_at("part", 0, timestamp);
    assert_eq!([now, now + 3, now + 6, MAX_TIMESTAMP, EARLIEST, LATEST].map(&mut found), [1, 4, -1, 4, 0, 8]);
}

#[test]
fn open_transactions_are_left_out_and_aborted_ones_stay_aborted() {
    let broker = options().start();
    let mut client = broker.client();
    client.create_topic("all", 2, &[]);
    let mut writer = Transactor::start(&mut client, "writer", 600_000);
    let put = |writer: &mut Transactor, topic, partition, sequence, key| {
        assert_eq!(
            writer.add_partition(3, topic, partition).or(writer.write(9, topic, partition, sequence, &[key])),
            None
        );
    };
    put(&mut writer, "all", 0, 0, "aborted");
    assert_eq!(writer.end(3, false), None);
    put(&mut writer, "all", 0, 1, "committed");
    assert_eq!(writer.end(3, true), None);
    put(&mut writer, "all", 0, 2, "open");
    put(&mut writer, "all", 1, 0, "open");
    client.produce("all", 0, &batch("plain=1"));
    clone(&broker, "copy", &["all"]);
    assert_eq!(writer.end(3, true), None);
    put(&mut writer, "copy", 0, 0, "own");
    assert_eq!(writer.end(3, true), None);

    assert_eq!(consumed(&broker, "copy", 0), "2:committed=committed 5:plain=1 6:own=own");
    let uncommitted = consumed_as(&broker, "copy", 0, &[("isolation.level", "read_uncommitted")]);
    assert_eq!(uncommitted, "0:aborted=aborted 2:committed=committed 5:plain=1 6:own=own");
    assert_eq!((consumed(&broker, "copy", 1), consumed(&broker, "all", 1)), (String::new(), "0:open=open".to_owned()));
}

#[test]
fn source_and_clone_are_compacted_each_on_its_own() {
    let broker = options().start();
    let eager = [("cleanup.policy", "compact"), ("segment.ms", "100"), ("min.cleanable.dirty.ratio", "0")];
    let mut client = broker.client();
    client.create_topic("all", 1, &eager);
    client.produce("all", 0, &batch("a=1 b=1 a=2 z=secret"));
    let await_holding = |topic, expected: &str| {
        wait_for("compaction", || {
            Some(consumed(&broker, topic, 0)).filter(|found| found != expected).map_or(Ok(()), Err)
        });
    };
    await_holding("all", "1:b=1 2:a=2 3:z=secret");
    client.produce("all", 0, &batch("c=1 c=2"));
    clone(&broker, "part", &["all:..m"]);
    client.produce("all", 0, &batch("a=3"));
    client.produce("part", 0, &batch("b=own"));
    await_holding("all", "1:b=1 3:z=secret 5:c=2 6:a=3");
    await_holding("part", "2:a=2 5:c=2 6:b=own");
    wait_until("the hidden record to leave the files", || !has_on_disk(&broker, "part", 0, "secret"));
    assert!(has_on_disk(&broker, "part", 0, "own"), "the clone's files were not found");
}

#[test]
fn a_group_reads_each_key_in_order_from_sources_of_every_kind() {
    let broker = options().start();
    let mut client = broker.client().with_client_id("test-producer");
    client.create_dynamic_topic("ranges", &[]);
    client.create_dynamic_topic("hashed", &[("key.space", "hash")]);
    client.create_topic("plain", 2, &[]);
    let mut round = 0;
    let mut write_round = |topics: &[&str]| {
        round += 1;
        for (topic, partition) in topics.iter().flat_map(|topic| [(topic, 0), (topic, 1)]) {
            let keys = ('a'..='z').skip(partition).step_by(2);
            let records = keys.map(|key| Record::new(Some(&key.to_string()), &format!("{topic}{round}")));
            client.produce(topic, if *topic == "plain" { partition as i32 } else { 0 }, &Batch::new(records));
        }
    };
    let sources = ["ranges", "hashed", "plain"];
    write_round(&sources);
    ["c", "f", "t"].into_iter().for_each(|key| broker.split("ranges", key));
    broker.split("hashed", "m");
    write_round(&sources);
    broker.merge("ranges", 1, 2);
    broker.split("ranges", "g");
    write_round(&sources);
    clone(&broker, "one", &["plain:u..y", "ranges:d..i", "hashed:k..p"]);
    write_round(&["one"]);
    broker.split("one", "w");
    broker.merge("one", broker.active_ranges("one")[1].id, broker.active_ranges("one")[2].id);
    write_round(&["one"]);

    let source_of = |key| {
        [('d'..'i', "ranges"), ('k'..'p', "hashed"), ('u'..'y', "plain")]
            .into_iter()
            .find(|(keys, _)| keys.contains(&key))
    };
    let history = |key| {
        let inherited =
            source_of(key).into_iter().flat_map(|(_, topic)| (1..=3).map(move |round| format!("{topic}{round}")));
        (key.to_string(), inherited.chain(["one4".to_owned(), "one5".to_owned()]).collect())
    };
    let expected: BTreeMap<String, Vec<String>> = ('a'..='z').map(history).collect();
    let count = expected.values().map(Vec::len).sum::<usize>().to_string();
    let quick = ["-X", "heartbeat.interval.ms=100", "-X", "auto.commit.interval.ms=100", "-X", "fetch.wait.max.ms=50"];
    let reader = ["-X", "auto.offset.reset=earliest", "-f", "%k %s\n", "-c", &count, "-G", "readers", "one"];
    let mut found: BTreeMap<String, Vec<String>> = BTreeMap::new();
    for line in run(kcat(&broker, &[&quick[..], &reader].concat()), "").success().lines() {
        let (key, value) = line.split_once(' ').unwrap();
        found.entry(key.to_owned()).or_default().push(value.to_owned());
    }
    assert_eq!(found, expected);
}

#[test]
fn refusals_name_their_cause_and_leave_nothing() {
    let broker = options().start();
    broker.client().create_topic("left", 1, &[]);
    broker.client().create_topic("right", 1, &[("retention.ms", "60000")]);
    let same = ["--config", "retention.ms=-1"];
    for (name, sources, more, cause) in [
        ("new", &["left:a..m", "right:k.."][..], &same[..], "the sources left:a..m and right:k.. overlap in k..m"),
        ("new", &["left", "right"], &same, "overlap in .."),
        ("new", &["left:..m", "right:m.."], &[], "left and right differ in retention.ms"),
        ("new", &["left:m..a"], &[], "left:m..a holds no key"),
        ("new", &["absent"], &[], "no topic named \"absent\""),
        ("new", &["left"], &["--config", "partitioning.mode=dynamic"], "a clone is static if"),
        ("new", &["left"], &["--config", "key.space=hash"], "key.space cannot be set"),
        ("right", &["left"], &[], "already exists"),
    ] {
        let message = try_clone(&broker, name, sources, more).unwrap_err();
        assert!(message.replace("\\\"", "\"").contains(cause), "{message}");
    }
    assert_eq!(fs::read_dir(broker.data_dir().join("logs")).unwrap().count(), 11);
    try_clone(&broker, "new", &["left:..m", "right:m.."], &same).unwrap();
    assert_eq!(broker.active_ranges("new").len(), 2);
}
