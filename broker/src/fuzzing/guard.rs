//! What a client sends. Each input is tried as a request, and as each of the messages that requests carry as bytes.

use bytes::Bytes;
use fastrand::Rng;
use kafka_protocol::messages::{
    ConsumerProtocolAssignment, ConsumerProtocolSubscription, TopicName, consumer_protocol_assignment,
    consumer_protocol_subscription,
};
use kafka_protocol::protocol::Encodable;

use super::allocations::{allowance, within};
use super::requests::{DECODERS, random_request};
use super::{pick, sasl};
use crate::groups::classic::consumer::{Assignment, Subscription};
use crate::net::guard::{self, shapes};
use crate::net::head::Head;

pub fn check(input: &[u8]) -> bool {
    request(input) | subscription(input) | assignment(input) | sasl::check(input)
}

/// The guard allocates nothing. What it passes, kafka-protocol decodes in little memory and up to the same byte.
fn request(frame: &[u8]) -> bool {
    let elements = within(0, || guard::count_elements(frame));
    assert!(elements <= frame.len());
    let Some(Head { key, version, .. }) = Head::peek(frame) else { return false };
    let Some(&(api, decode)) = DECODERS.iter().find(|(api, _)| *api as i16 == key) else { return false };
    let Ok(unread) = guard::unread_bytes(api, version, frame) else { return false };
    let decoded = decode(api, version, frame);
    assert!(decoded.allocated_bytes <= allowance(frame), "{api:?} v{version} took {} bytes", decoded.allocated_bytes);
    let Ok((left, _)) = decoded.outcome else { return false };
    assert_eq!(left, unread, "{api:?} v{version}: the guard and the decoder end at different bytes");
    true
}

/// What the coordinator passes on to a group's leader reads as what it meant to pass on.
fn subscription(input: &[u8]) -> bool {
    let bytes = Bytes::copy_from_slice(input);
    let Some(mut parsed) = within(allowance(input), || Subscription::parse(bytes)) else { return false };
    assert_eq!(Subscription::parse(parsed.encode()).as_ref(), Some(&parsed));
    let is_hidden = |topic: &str| topic.len() % 2 == 1;
    within(allowance(input), || parsed.disown("sticky", is_hidden));
    assert!(!parsed.owned.keys().any(|topic| is_hidden(topic)));
    assert!(parsed.encode().len() <= input.len());
    assert_eq!(Subscription::parse(parsed.encode()), Some(parsed));
    true
}

fn assignment(input: &[u8]) -> bool {
    let bytes = Bytes::copy_from_slice(input);
    let Some(parsed) = within(allowance(input), || Assignment::parse(bytes)) else { return false };
    assert_eq!(Assignment::parse(parsed.encode()), Some(parsed));
    true
}

pub fn seed(rng: &mut Rng) -> Vec<u8> {
    match rng.u8(..32) {
        0 => sasl::seed(rng),
        1 | 2 => consumer_message(rng),
        _ => any_request(rng),
    }
}

fn any_request(rng: &mut Rng) -> Vec<u8> {
    let (api, _) = pick(rng, DECODERS);
    let (versions, _) = shapes::of(api).unwrap();
    let version = rng.i16(versions.min..=versions.max);
    random_request(rng, api, version)
}

fn consumer_message(rng: &mut Rng) -> Vec<u8> {
    let version = rng.i16(0..=3);
    let topics: Vec<_> = (0..rng.u8(..4)).map(|_| TopicName(pick(rng, &["a", "bb", "ccc"]).into())).collect();
    let partitions: Vec<i32> = (0..rng.i32(0..4)).collect();
    let mut out = version.to_be_bytes().to_vec();
    let assigned = topics.iter().map(|topic| {
        let entry = consumer_protocol_assignment::TopicPartition::default();
        entry.with_topic(topic.clone()).with_partitions(partitions.clone())
    });
    let assignment = ConsumerProtocolAssignment::default().with_assigned_partitions(assigned.collect());
    assignment.encode(&mut out, version).unwrap();
    if rng.bool() {
        return out;
    }
    // An assignment's body also reads as a sticky assignor's user data.
    let user_data = out.split_off(2);
    let owned = topics.iter().map(|topic| {
        let entry = consumer_protocol_subscription::TopicPartition::default();
        entry.with_topic(topic.clone()).with_partitions(partitions.clone())
    });
    let subscription = ConsumerProtocolSubscription::default()
        .with_topics(topics.iter().map(|topic| topic.0.clone()).collect())
        .with_user_data(Some(user_data.into()))
        .with_owned_partitions(owned.collect());
    subscription.encode(&mut out, version).unwrap();
    out
}
