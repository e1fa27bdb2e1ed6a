use bytes::{BufMut, Bytes};
use kafka_protocol::messages::consumer_protocol_subscription::TopicPartition;
use kafka_protocol::messages::{ConsumerProtocolAssignment, ConsumerProtocolSubscription, TopicName};
use kafka_protocol::protocol::{Decodable, Encodable, StrBytes};

use crate::groups::classic::consumer::{Assignment, Subscription};

/// A subscription to both topics, as kafka-protocol writes it, that owns partition 7 of `owned`.
fn subscription(version: i16, owned: &[&'static str], generation_too: bool) -> Bytes {
    let mut sticky = Vec::new();
    sticky.put_i32(owned.len() as i32);
    for topic in owned {
        sticky.put_i16(topic.len() as i16);
        sticky.extend([topic.as_bytes(), &[0, 0, 0, 1, 0, 0, 0, 7]].concat());
    }
    sticky.extend(generation_too.then_some([0, 0, 0, 3]).into_iter().flatten());
    let seven = |topic: &&'static str| {
        TopicPartition::default().with_topic(TopicName(StrBytes::from_static_str(topic))).with_partitions(vec![7])
    };
    let mut bytes = version.to_be_bytes().to_vec();
    let message = ConsumerProtocolSubscription::default()
        .with_topics(vec!["dynamic".into(), "static".into()])
        .with_user_data(Some(sticky.into()))
        .with_owned_partitions(owned.iter().map(seven).collect())
        .with_generation_id(3)
        .with_rack_id(Some("rack".into()));
    message.encode(&mut bytes, version.min(3)).unwrap();
    bytes.extend((version > 3).then_some(*b"a later field").into_iter().flatten());
    bytes.into()
}

#[test]
fn disowning_a_topic_changes_nothing_else_in_any_version() {
    for (version, generation_too) in (0..=4).flat_map(|version| [(version, false), (version, true)]) {
        let mut parsed = Subscription::parse(subscription(version, &["dynamic", "static"], generation_too)).unwrap();
        parsed.disown("sticky", |topic| topic == "dynamic");
        assert_eq!(parsed.encode(), subscription(version, &["static"], generation_too), "v{version}");
    }
}

#[test]
fn the_user_data_of_other_assignors_is_left_alone() {
    let bytes = subscription(0, &["dynamic"], true);
    let mut parsed = Subscription::parse(bytes.clone()).unwrap();
    parsed.disown("custom", |_| true);
    assert_eq!(parsed.encode(), bytes);
}

#[test]
fn an_assignment_made_from_nothing_decodes() {
    let mut assignment = Assignment::parse(Bytes::new()).unwrap();
    assignment.partitions.insert("t".into(), vec![1, 2]);
    let decoded = ConsumerProtocolAssignment::decode(&mut assignment.encode().slice(2..), 0).unwrap();
    assert_eq!(decoded.assigned_partitions[0].partitions, [1, 2]);
}

#[test]
fn damaged_bytes_are_refused_or_survive_a_round_trip() {
    assert_eq!(Subscription::parse(Bytes::from_static(&[0, 0, 0x7f, 0xff, 0xff, 0xff])), None);
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        let mut bytes = subscription(random.i16(0..4), &["dynamic", "static"], random.bool()).to_vec();
        let at = random.usize(..bytes.len());
        bytes[at] = random.u8(..);
        bytes.truncate(random.usize(..bytes.len() * 3));
        if let Some(mut parsed) = Subscription::parse(bytes.clone().into()) {
            parsed.disown("sticky", |topic| topic == "dynamic");
            assert_eq!(Subscription::parse(parsed.encode()), Some(parsed));
        }
        if let Some(parsed) = Assignment::parse(bytes.into()) {
            assert_eq!(Assignment::parse(parsed.encode()), Some(parsed));
        }
    }
}

#[test]
fn a_subscription_that_says_version_1_and_lists_nothing_as_owned_is_read_and_kept_as_it_is() {
    let bytes = bytes::Bytes::from_static(b"\0\x01\0\0\0\x01\0\x01t\xff\xff\xff\xff");
    let parsed = Subscription::parse(bytes.clone()).unwrap();
    assert_eq!((parsed.encode(), parsed.topics), (bytes, vec!["t".to_owned()]));
}
