//! What librdkafka's and franz-go's own test suites expect of a broker, and no other test here holds.

use compat_tests::batch::{Batch, Codec, Record, now_ms};
use compat_tests::requests::*;
use kafka_protocol::ResponseError::*;
use kafka_protocol::messages::MetadataRequest;

use super::configs::describe_request;
use super::{broker, new_topic, options, start};

/// Producers tell the application which of a batch's records were at fault, and which only shared their fate.
#[test]
fn a_refused_batch_names_the_records_at_fault() {
    const FIRST_VERSION_THAT_NAMES: i16 = 8;
    let broker = broker();
    let mut client = broker.client();
    let compacted = new_topic(&mut client, 1, &[("cleanup.policy", "compact")]);
    let plain = new_topic(&mut client, 1, &[("message.timestamp.after.max.ms", "3600000")]);
    let (good, keyless) = (Record::new(Some("k"), "v"), Record::new(None, "v"));
    let early = Record { timestamp: now_ms() + 86_400_000, ..good.clone() };
    for (topic, records, code, at_fault) in [
        (&compacted, [&keyless, &good, &keyless, &good], InvalidRecord, [0, 2]),
        (&compacted, [&good, &keyless, &good, &early], InvalidTimestamp, [1, 3]),
        (&plain, [&keyless, &early, &early, &good], InvalidTimestamp, [1, 2]),
    ] {
        for (version, codec) in (3..=12).zip([Codec::None, Codec::Gzip].into_iter().cycle()) {
            let batch = Batch::new(records.map(Record::clone)).compressed(codec);
            let reply = client.call(version, &produce_request(topic, 0, batch.encode()));
            let reply = only(only(reply.responses).partition_responses);
            let named: Vec<_> = reply.record_errors.iter().map(|record| record.batch_index).collect();
            let expected = if version < FIRST_VERSION_THAT_NAMES { &[][..] } else { &at_fault };
            assert_eq!((error(reply.error_code), &named[..]), (Some(code), expected), "version {version}");
        }
        assert_eq!(client.offset_at(topic, 0, LATEST), 0);
    }
}

#[test]
fn a_node_describes_its_id_and_rack_under_kafkas_names() {
    const BROKER_RESOURCE: i8 = 4;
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
