//! Kafka's settings: each works, is refused, or is reported as having no effect.

use compat_tests::batch::{Batch, Codec, Record, now_ms};
use compat_tests::requests::*;
use compat_tests::{Broker, Client};
use kafka_protocol::ResponseError::*;
use kafka_protocol::messages::DescribeConfigsRequest;
use kafka_protocol::messages::describe_configs_request::DescribeConfigsResource;
use kafka_protocol::messages::describe_configs_response::DescribeConfigsResourceResult;

use super::{TOPIC, alter};

const GROUP_RESOURCE: i8 = 32;
const MINUTE_MS: i64 = 60_000;

fn describe(client: &mut Client, resource: (i8, &str), name: &str) -> Option<DescribeConfigsResourceResult> {
    let resource = DescribeConfigsResource::default()
        .with_resource_type(resource.0)
        .with_resource_name(text(resource.1))
        .with_configuration_keys(Some(vec![text(name)]));
    let request = DescribeConfigsRequest::default().with_include_documentation(true).with_resources(vec![resource]);
    only(client.call(4, &request).results).configs.pop()
}

#[test]
fn records_are_held_against_the_topics_rules_on_both_paths() {
    let broker = Broker::start();
    let mut client = broker.client();
    let aged = |minutes: i64| Record { timestamp: now_ms() - minutes * MINUTE_MS, ..Record::new(Some("k"), "v") };
    let untimed = Record { timestamp: -1, ..aged(0) };
    let (compact, recent) = (("cleanup.policy", "compact"), ("message.timestamp.before.max.ms", "3600000"));
    let cases = [
        (vec![], Record::new(None, "v"), None),
        (vec![compact], Record::new(None, "v"), Some(InvalidRecord)),
        (vec![compact], Record::new(Some(""), "v"), None),
        (vec![], aged(-50), None),
        (vec![], aged(-70), Some(InvalidTimestamp)),
        (vec![("message.timestamp.after.max.ms", "9223372036854775807")], aged(-1_000_000), None),
        (vec![recent], aged(50), None),
        (vec![recent], aged(70), Some(InvalidTimestamp)),
        (vec![recent], untimed, None),
        (vec![recent, ("message.timestamp.type", "LogAppendTime")], aged(70), None),
    ];
    for (number, (configs, record, expected)) in cases.into_iter().enumerate() {
        for mode in ["static", "guarded"] {
            let topic = format!("{mode}-{number}");
            client.create_topic(&topic, 1, &[&configs[..], &[("partitioning.mode", mode)]].concat());
            let batch = Batch::new([aged(0), record.clone(), aged(0)]).compressed(Codec::Lz4);
            assert_eq!(error(client.try_produce(&topic, 0, batch.encode()).error_code), expected, "{topic}");
            assert_eq!(client.offset_at(&topic, 0, LATEST), if expected.is_none() { 3 } else { 0 }, "{topic}");
        }
    }
}

#[test]
fn batches_are_stored_in_the_topics_codec() {
    let broker = Broker::start();
    let mut client = broker.client();
    for (name, codec) in
        [("uncompressed", Codec::None), ("gzip", Codec::Gzip), ("lz4", Codec::Lz4), ("zstd", Codec::Zstd)]
    {
        for mode in ["static", "guarded"] {
            let topic = format!("{mode}-{name}");
            client.create_topic(&topic, 1, &[("compression.type", name), ("partitioning.mode", mode)]);
            let batch = Batch::of_keys(["a", "b"]).compressed(Codec::Snappy).by(client.new_producer());
            [&batch; 2].into_iter().for_each(|retried| _ = client.produce(&topic, 0, retried));
            assert_eq!(only(client.read_batches(&topic, 0)).codec, codec, "{topic}");
            assert_eq!(client.read_values(&topic, 0), ["a", "b"]);
        }
    }
    let (topic, of_length) =
        ("static-uncompressed", |length| Batch::of_values(["x".repeat(length)]).compressed(Codec::Zstd));
    assert_eq!(error(client.try_produce(topic, 0, of_length(2_000_000).encode()).error_code), Some(MessageTooLarge));
    client.produce(topic, 0, &of_length(500_000));
    assert_eq!(client.read_batches(topic, 0)[1].codec, Codec::Zstd, "it would have grown too much");
}

#[test]
fn what_cannot_be_honoured_is_refused_and_what_is_idle_is_reported() {
    let broker = Broker::start();
    let mut client = broker.client();
    client.create_topic(TOPIC, 1, &[("min.insync.replicas", "2"), ("preallocate", "true")]);
    for (name, value) in [("min.insync.replicas", "3"), ("remote.storage.enable", "true")] {
        assert_eq!(
            error(client.try_create_topic(creatable_topic("other", 1, &[(name, value)])).error_code),
            Some(InvalidConfig)
        );
        assert_eq!(alter(&mut client, (TOPIC_RESOURCE, TOPIC), name, Some(value)), Some(InvalidConfig));
    }
    let documentation = describe(&mut client, (TOPIC_RESOURCE, TOPIC), "preallocate").unwrap().documentation.unwrap();
    assert!(documentation.starts_with("No effect"), "{documentation}");
    assert!(broker.log().contains("have no effect: preallocate\n"));
}

#[test]
fn the_internal_topics_of_streams_and_connect_can_be_created() {
    let broker = Broker::start();
    let create_time = ("message.timestamp.type", "CreateTime");
    let topics: [&[(&str, &str)]; 4] = [
        &[("cleanup.policy", "delete"), ("segment.bytes", "52428800"), ("retention.ms", "-1"), create_time],
        &[("cleanup.policy", "compact,delete"), ("retention.ms", "172800000"), create_time],
        &[("cleanup.policy", "compact"), ("min.compaction.lag.ms", "86460000"), create_time],
        &[("cleanup.policy", "compact"), ("min.insync.replicas", "2")],
    ];
    for (number, configs) in topics.into_iter().enumerate() {
        broker.client().create_topic(&format!("app-KSTREAM-{number}-changelog"), 2, configs);
    }
    assert!(!broker.log().contains("no effect"));
}

#[test]
fn of_a_brokers_settings_only_the_throttles_change_and_of_a_groups_none() {
    let mut broker = Broker::start();
    let mut client = broker.client();
    let (node, throttle) = ((BROKER_RESOURCE, "1"), "leader.replication.throttled.rate");
    assert_eq!(alter(&mut client, node, "num.partitions", Some("2")), Some(InvalidRequest));
    assert_eq!(alter(&mut client, node, throttle, Some("fast")), Some(InvalidRequest));
    assert_eq!(alter(&mut client, (BROKER_RESOURCE, "7"), throttle, Some("5")), Some(InvalidRequest));
    assert_eq!(alter(&mut client, node, throttle, Some("5000")), None);
    broker.restart();
    let mut client = broker.client();
    assert_eq!(describe(&mut client, node, throttle).unwrap().value, Some(text("5000")));
    assert_eq!(alter(&mut client, node, throttle, None), None);
    assert_eq!(describe(&mut client, node, throttle), None);

    let (group, timeout) = ((GROUP_RESOURCE, "readers"), "consumer.session.timeout.ms");
    assert_eq!(alter(&mut client, group, timeout, Some("50000")), Some(InvalidConfig));
    assert_eq!(describe(&mut client, group, timeout).unwrap().value, Some(text("45000")));
}
