//! Byte-rate quotas. They need no authorizer.

use std::time::Duration;

use compat_tests::batch::Batch;
use kafka_protocol::ResponseError::*;
use kafka_protocol::messages::alter_client_quotas_request::{EntityData, EntryData, OpData};
use kafka_protocol::messages::describe_client_quotas_request::ComponentData;

use super::*;

/// Types, each with a name or with `None` for the default.
type Entity<'a> = [(&'a str, Option<&'a str>)];

const PRODUCER: &str = "producer_byte_rate";
const CONSUMER: &str = "consumer_byte_rate";

pub fn alter_request(entity: &Entity, key: &str, rate: Option<f64>) -> AlterClientQuotasRequest {
    let parts = entity
        .iter()
        .map(|(kind, name)| EntityData::default().with_entity_type(text(kind)).with_entity_name(name.map(text)));
    let op = OpData::default().with_key(text(key)).with_value(rate.unwrap_or_default()).with_remove(rate.is_none());
    AlterClientQuotasRequest::default()
        .with_entries(vec![EntryData::default().with_entity(parts.collect()).with_ops(vec![op])])
}

#[track_caller]
pub fn set(broker: &Broker, entity: &Entity, key: &str, rate: Option<f64>) {
    assert_eq!(only(broker.client().call(1, &alter_request(entity, key, rate)).entries).error_code, 0);
}

#[test]
fn quotas_are_set_selected_and_removed_at_every_version() {
    let broker = Broker::start();
    let mut client = broker.client();
    let (alice, app) = (("user", Some("alice")), ("client-id", Some("app")));
    let entities: [&Entity; 4] = [&[alice], &[alice, app], &[("user", None)], &[app]];
    for version in 0..=1 {
        for (entity, rate) in entities.iter().zip(1..) {
            assert_eq!(
                only(client.call(version, &alter_request(entity, PRODUCER, Some(rate.into()))).entries).error_code,
                0
            );
        }
        client.call(version, &alter_request(&[alice], CONSUMER, Some(9.0)).with_validate_only(true));
        for (entity, key, rate, cause) in [
            (&[alice][..], "request_percentage", 50.0, "request_percentage"),
            (&[("ip", None)], "connection_creation_rate", 1.0, "\"ip\""),
            (&[alice], PRODUCER, 0.0, "above 0"),
            (&[alice], PRODUCER, 1.5, "whole"),
            (&[alice], PRODUCER, f64::NAN, "NaN"),
            (&[alice, alice], PRODUCER, 1.0, "more than one"),
            (&[("user", Some(""))], PRODUCER, 1.0, "1 to 1024 bytes"),
            (&[], PRODUCER, 1.0, "needs a user"),
        ] {
            let refusal = only(client.call(version, &alter_request(entity, key, Some(rate))).entries);
            assert_eq!(error(refusal.error_code), Some(InvalidRequest));
            assert!(refusal.error_message.unwrap().contains(cause), "{cause}");
        }
        let mut rates = |filter: &[(&str, i8, Option<&str>)], strict: bool| {
            let components = filter.iter().map(|(kind, how, name)| {
                ComponentData::default().with_entity_type(text(kind)).with_match_type(*how).with_match(name.map(text))
            });
            let request =
                DescribeClientQuotasRequest::default().with_components(components.collect()).with_strict(strict);
            let entries = client.call(version, &request).entries?.into_iter();
            let mut rates: Vec<_> = entries.map(|entry| only(entry.values).value as u8).collect();
            rates.sort();
            Some(rates)
        };
        assert_eq!(rates(&[], false).unwrap(), [1, 2, 3, 4]);
        assert_eq!(rates(&[("user", 0, Some("alice"))], false).unwrap(), [1, 2]);
        assert_eq!(rates(&[("user", 2, None)], true).unwrap(), [1, 3]);
        assert_eq!(rates(&[("user", 1, None)], false).unwrap(), [3]);
        assert_eq!(rates(&[("user", 2, None), ("client-id", 0, Some("app"))], true).unwrap(), [2]);
        assert_eq!([rates(&[("ip", 2, None)], false), rates(&[("user", 0, None)], false)], [Some(Vec::new()), None]);
        entities.iter().for_each(|entity| set(&broker, entity, PRODUCER, None));
        assert_eq!(rates(&[], false), Some(Vec::new()));
    }
}

#[test]
fn a_client_over_its_quota_is_answered_at_once_and_then_not_heard() {
    let broker = Broker::start();
    let client = |id| broker.client().with_client_id(id);
    client("free").create_topic("t", 1, &[]);
    set(&broker, &[("client-id", Some("slow"))], PRODUCER, Some(1000.0));
    set(&broker, &[("client-id", Some("slow"))], CONSUMER, Some(1000.0));
    let write = produce_request("t", 0, Batch::of_values(["x".repeat(260_000)]).encode());
    let read = fetch_request("t", &[(0, 0)]);
    let throttled = 250_000..251_000;
    let is_muted = |mut client: Client| {
        client.send(0, &ApiVersionsRequest::default());
        client.stays_silent_for(Duration::from_millis(200))
    };

    let mut writer = client("slow");
    let reply = writer.call(PRODUCE, &write);
    assert!(throttled.contains(&reply.throttle_time_ms) && is_muted(writer), "{}", reply.throttle_time_ms);
    assert_eq!(client("free").call(PRODUCE, &write).throttle_time_ms, 0);

    // It gets one whole batch, and a new connection does not get it a second.
    let fetch = |mut client: Client| {
        let reply = client.call(FETCH, &read);
        (reply.throttle_time_ms, records(&only(only(reply.responses).partitions)).len(), client)
    };
    let (pause, count, reader) = fetch(client("slow"));
    assert!(throttled.contains(&pause) && count == 1 && is_muted(reader), "{pause} {count}");
    assert!(matches!(fetch(client("slow")), (1.., 0, _)));
    assert!(matches!(fetch(client("free")), (0, 2, _)));
    set(&broker, &[("client-id", Some("slow"))], CONSUMER, None);
    assert!(matches!(fetch(client("slow")), (0, 2, _)));
}
