//! The expiry of offsets, and their removal and resetting on dynamic topics.

use compat_tests::{PATIENCE, wait_until};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::producer::Producer;
use rdkafka::{ClientConfig, Offset, TopicPartitionList};

use super::member::Member;
use super::requests::delete_offset;
use super::*;
use crate::support::{await_commit, group_state};

/// A broker that keeps offsets for two seconds, with [`TOPIC`] split once and a static topic named `plain`.
fn forgetful() -> Broker {
    let retention = options().hook("short-minutes").set("offsets.retention.minutes", 2);
    let broker = retention.set("offsets.retention.check.interval.ms", 100).start();
    broker.client().create_topic("plain", 2, &[]);
    broker.client().create_dynamic_topic(TOPIC, &[]);
    write(&broker, 0);
    broker.split(TOPIC, "m");
    broker
}

/// The topic and partition of each of the group's offsets.
fn offsets(broker: &Broker, group: &str) -> Vec<String> {
    broker
        .client()
        .committed_offsets(group)
        .into_iter()
        .map(|(topic, partition, _)| format!("{topic}:{partition}"))
        .collect()
}

/// Waits until an offset that is committed now has expired, and so until all older ones have been looked at.
fn outlast_retention(broker: &Broker, mut meanwhile: impl FnMut()) {
    broker.client().commit("clock", "plain", 0, 1);
    wait_until("the expiry of a group", || (meanwhile(), group_state(broker, "clock")).1.0 == "Dead");
}

#[test]
fn offsets_expire_unless_a_member_subscribes_to_their_topic() {
    let mut broker = forgetful();
    let classic = Group::start(broker.address(), "classic", 1, &[TOPIC], &[]);
    await_commit(&broker, "classic");
    let mut member = Member::new(&broker, "modern", "a", &[TOPIC]).holding(2);
    member.commit(TOPIC, 0, 6);
    member.commit("plain", 0, 1);
    wait_until("the unsubscribed topic's expiry", || (member.beat(), offsets(&broker, "modern")).1 == ["events:0"]);
    outlast_retention(&broker, || drop(member.beat()));
    assert_eq!([offsets(&broker, "classic"), offsets(&broker, "modern")], [["events:0"]; 2]);
    assert_eq!(member.partitions(), [0, 1]);

    member.leave(-1);
    drop(classic.finish(0));
    broker.restart();
    wait_until("both groups to go", || broker.try_cli(&["group", "list"]) == Ok(Value::Array(Vec::new())));
}

#[test]
fn a_dynamic_topics_offsets_expire_together_and_none_while_a_transaction_is_about_to_set_it() {
    let broker = forgetful();
    let producer = transactions::producer(broker.address(), "pending");
    let mut config = ClientConfig::new();
    let consumer: BaseConsumer = config.set("group.id", "g").create().unwrap();
    let mut pending = TopicPartitionList::new();
    pending.add_partition_offset("plain", 0, Offset::Offset(9)).unwrap();
    pending.add_partition_offset(TOPIC, 1, Offset::Offset(0)).unwrap();
    let mut client = broker.client();

    producer.begin_transaction().unwrap();
    wait_until("offsets with a transaction behind them", || {
        for (topic, partition) in [(TOPIC, 0), ("plain", 0), ("plain", 1)] {
            client.commit("g", topic, partition, 6);
        }
        producer.send_offsets_to_transaction(&pending, &consumer.group_metadata().unwrap(), PATIENCE).unwrap();
        offsets(&broker, "g").len() == 3
    });
    wait_until("the newest offset's expiry", || !offsets(&broker, "g").contains(&"plain:1".to_owned()));
    assert_eq!(offsets(&broker, "g"), ["events:0", "plain:0"]);
    producer.commit_transaction(PATIENCE).unwrap();
    wait_until("the group to go", || group_state(&broker, "g").0 == "Dead");
}

#[test]
fn a_group_whose_offsets_on_a_dynamic_topic_are_deleted_starts_afresh() {
    let broker = one_range();
    write(&broker, 0);
    broker.client().commit("g", TOPIC, 0, 3);
    broker.split(TOPIC, "m");
    write(&broker, 1);
    assert_eq!(describe(&broker, "g")["withheld"][0]["partition"], 1);
    assert_eq!(delete_offset(&mut broker.client(), "g", TOPIC, 0), None);
    let old = broker.stored(TOPIC);
    let group = Group::start(broker.address(), "g", 1, &[TOPIC], &[KIP_848, ("auto.offset.reset", "latest")]);
    wait_until("the tail", || group.has_reached_end(0) && group.has_reached_end(1));
    write(&broker, 2);
    assert_gets(group, &Vec::from_iter(broker.stored(TOPIC).into_iter().filter(|seen| !old.contains(seen))));
}

#[test]
fn an_empty_group_is_reset_to_an_end_an_offset_or_a_time_and_its_gates_follow() {
    let broker = options().start();
    broker.client().create_dynamic_topic(TOPIC, &[("message.timestamp.after.max.ms", &i64::MAX.to_string())]);
    write(&broker, 0);
    broker.split(TOPIC, "m");
    // 2100-01-01T00:00:00Z.
    let future = KEYS.map(|key| Record { timestamp: 4_102_444_800_000, ..Record::new(Some(key), "1") });
    broker.client().produce(TOPIC, 0, &Batch::new(future));
    let reset = |args: &[&str]| {
        broker.try_cli(&[&["group", "reset", "g"], args].concat())?;
        Ok::<_, String>(Vec::from_iter(broker.client().committed_offsets("g").into_iter().map(|(.., offset)| offset)))
    };
    assert!(reset(&["--to-latest"]).unwrap_err().contains("no group named"));
    assert_eq!(reset(&["--topic", TOPIC, "--to-latest"]), Ok(vec![9, 3]));
    assert_eq!(describe(&broker, "g")["withheld"], Value::Array(Vec::new()));
    assert_eq!(reset(&["--to-time", "2100-01-01T00:00:00+01:00"]), Ok(vec![6, 0]));
    assert_eq!(reset(&["--to-time", "4102444800001"]), Ok(vec![9, 3]));
    assert_eq!(reset(&["--topic", "events:0", "--to-offset", "5"]), Ok(vec![5, 3]));
    assert_eq!(reset(&["--to-offset", "7"]), Ok(vec![7, 3]));
    assert_eq!(reset(&["--to-earliest", "--dry-run"]), Ok(vec![7, 3]));
    for (args, complaint) in [
        (&["--topic", "events:2", "--to-latest"][..], "has no partition 2"),
        (&["--topic", "other", "--to-latest"], "no topic named"),
        (&["--to-time", "noon"], "2030-01-31T12:00:00Z"),
        (&["--to-latest", "--to-earliest"], "cannot be used with"),
    ] {
        assert!(reset(args).unwrap_err().contains(complaint), "{args:?}");
    }
    assert_eq!(reset(&["--to-earliest"]), Ok(vec![0, 0]));
    assert_eq!(describe(&broker, "g")["withheld"][0]["partition"], 1);
    let group = Group::start(broker.address(), "g", 2, &[TOPIC], &[KIP_848]);
    await_stable(&broker, "g", 2);
    assert!(reset(&["--to-latest"]).unwrap_err().contains("has members"));
    assert_gets(group, &broker.stored(TOPIC));
}
