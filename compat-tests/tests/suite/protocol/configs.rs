//! Settings through CreateTopics and DescribeConfigs.

use compat_tests::Client;
use compat_tests::requests::*;
use kafka_protocol::ResponseError::UnknownTopicOrPartition;
use kafka_protocol::messages::describe_configs_request::DescribeConfigsResource;
use kafka_protocol::messages::describe_configs_response::DescribeConfigsResourceResult;
use kafka_protocol::messages::{DescribeConfigsRequest, MetadataRequest};

use super::{broker, new_topic, one_partition, options, start};

const SET_ON_TOPIC: i8 = 1;
const DEFAULT: i8 = 5;

/// Kafka 4's topic settings, each with a value that it accepts.
const STANDARD: [(&str, &str); 31] = [
    ("cleanup.policy", "delete"),
    ("compression.gzip.level", "-1"),
    ("compression.lz4.level", "9"),
    ("compression.type", "producer"),
    ("compression.zstd.level", "3"),
    ("delete.retention.ms", "86400000"),
    ("file.delete.delay.ms", "60000"),
    ("flush.messages", "9223372036854775807"),
    ("flush.ms", "9223372036854775807"),
    ("follower.replication.throttled.replicas", ""),
    ("index.interval.bytes", "4096"),
    ("leader.replication.throttled.replicas", ""),
    ("local.retention.bytes", "-2"),
    ("local.retention.ms", "-2"),
    ("max.compaction.lag.ms", "9223372036854775807"),
    ("max.message.bytes", "2000000"),
    ("message.timestamp.after.max.ms", "3600000"),
    ("message.timestamp.before.max.ms", "9223372036854775807"),
    ("message.timestamp.type", "CreateTime"),
    ("min.cleanable.dirty.ratio", "0.5"),
    ("min.compaction.lag.ms", "0"),
    ("min.insync.replicas", "1"),
    ("preallocate", "false"),
    ("remote.storage.enable", "false"),
    ("retention.bytes", "1000000000"),
    ("retention.ms", "86400000"),
    ("segment.bytes", "104857600"),
    ("segment.index.bytes", "10485760"),
    ("segment.jitter.ms", "0"),
    ("segment.ms", "86400000"),
    ("unclean.leader.election.enable", "false"),
];

pub fn describe_request(topic: &str, names: Option<&[&str]>) -> DescribeConfigsRequest {
    let resource = DescribeConfigsResource::default()
        .with_resource_type(TOPIC_RESOURCE)
        .with_resource_name(text(topic))
        .with_configuration_keys(names.map(|names| names.iter().copied().map(text).collect()));
    DescribeConfigsRequest::default().with_resources(vec![resource])
}

fn describe(client: &mut Client, request: &DescribeConfigsRequest) -> Vec<DescribeConfigsResourceResult> {
    let result = only(client.call(4, request).results);
    assert_eq!(error(result.error_code), None);
    for config in &result.configs {
        let mut sources = config.synonyms.iter().map(|synonym| synonym.source).chain([config.config_source]);
        assert!(sources.all(|source| (1..=DEFAULT).contains(&source)), "{config:?}");
    }
    result.configs
}

fn setting<'a>(configs: &'a [DescribeConfigsResourceResult], name: &str) -> (&'a str, i8) {
    let config = configs.iter().find(|config| config.name.as_str() == name).unwrap_or_else(|| panic!("no {name}"));
    (config.value.as_deref().unwrap(), config.config_source)
}

#[test]
fn defaults_are_listed_as_well_as_overrides() {
    let broker = broker();
    let mut client = broker.client();
    let topic = new_topic(&mut client, 1, &[("retention.bytes", "123456")]);
    for synonyms in [false, true] {
        let configs = describe(&mut client, &describe_request(&topic, None).with_include_synonyms(synonyms));
        assert_eq!(setting(&configs, "retention.bytes"), ("123456", SET_ON_TOPIC));
        assert_eq!(setting(&configs, "retention.ms"), ("604800000", DEFAULT));
        assert_eq!(setting(&configs, "cleanup.policy"), ("delete", DEFAULT));
        assert_eq!(setting(&configs, "max.message.bytes"), ("1048588", DEFAULT));
    }
}

#[test]
fn every_standard_topic_setting_is_taken_by_name() {
    let broker = broker();
    let mut client = broker.client();
    let topic = new_topic(&mut client, 1, &STANDARD);
    let configs = describe(&mut client, &describe_request(&topic, None));
    for (name, value) in STANDARD {
        assert_eq!(setting(&configs, name), (value, SET_ON_TOPIC), "{name}");
    }
}

#[test]
fn only_the_settings_asked_for_are_described() {
    let (_broker, mut client, topic) = one_partition();
    let configs = describe(&mut client, &describe_request(&topic, Some(&["segment.bytes", "no.such.setting"])));
    assert_eq!(only(configs).name.as_str(), "segment.bytes");
    let unknown = only(client.call(4, &describe_request("unknown", None)).results);
    assert_eq!((error(unknown.error_code), unknown.configs), (Some(UnknownTopicOrPartition), Vec::new()));
}

#[test]
fn a_broker_describes_its_own_settings() {
    let broker = broker();
    let mut client = broker.client();
    let node = only(client.call(METADATA, &MetadataRequest::default()).brokers).node_id;
    let mut request = describe_request(&node.to_string(), None);
    request.resources[0].resource_type = BROKER_RESOURCE;
    let configs = describe(&mut client, &request);
    assert_eq!(setting(&configs, "num.partitions"), ("1", DEFAULT));
    assert_eq!(setting(&configs, "group.initial.rebalance.delay.ms").0, "0");
}

#[test]
fn a_node_describes_its_id_and_rack_under_kafkas_names() {
    let broker = start(options().set("broker.rack", "zone-a"));
    let mut client = broker.client();
    let id = only(client.call(12, &MetadataRequest::default()).brokers).node_id.0.to_string();
    for (name, value) in [("broker.id", id.as_str()), ("broker.rack", "zone-a")] {
        let mut request = describe_request(&id, Some(&[name]));
        request.resources[0].resource_type = BROKER_RESOURCE;
        let setting = only(only(client.call(4, &request).results).configs);
        assert_eq!((setting.name.as_str(), setting.value), (name, Some(text(value))));
    }
}
