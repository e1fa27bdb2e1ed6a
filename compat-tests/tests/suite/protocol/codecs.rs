//! Each codec is accepted, stored compressed and read back, with raw batches, kcat and rdkafka.

use compat_tests::batch::{Batch, Codec};
use compat_tests::{Client, PATIENCE, run};
use rdkafka::ClientConfig;
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};

use super::{broker, new_topic};
use crate::support::{kcat, numbered};

const CODECS: [(&str, Codec); 4] =
    [("gzip", Codec::Gzip), ("snappy", Codec::Snappy), ("lz4", Codec::Lz4), ("zstd", Codec::Zstd)];

/// Each shrinks even alone: librdkafka sends a batch plain if compressing it does not pay.
fn values() -> Vec<String> {
    numbered(&"compressible ".repeat(40), 200)
}

fn assert_stored(client: &mut Client, topic: &str, codec: Codec) {
    assert!(client.read_values(topic, 0) == values(), "{codec:?}");
    for batch in client.read_batches(topic, 0) {
        assert_eq!(batch.codec, codec);
    }
}

#[test]
fn raw_batches_in_each_codec_and_both_kinds_of_snappy() {
    let broker = broker();
    let mut client = broker.client();
    for codec in [Codec::Gzip, Codec::Snappy, Codec::XerialSnappy, Codec::Lz4, Codec::Zstd] {
        let topic = new_topic(&mut client, 1, &[]);
        client.produce(&topic, 0, &Batch::of_values(values()).compressed(codec));
        assert_stored(&mut client, &topic, codec);
    }
}

#[test]
fn kcat_really_stores_each_codec() {
    let broker = broker();
    let mut client = broker.client();
    let lines = values().join("\n") + "\n";
    for (name, codec) in CODECS {
        let topic = new_topic(&mut client, 1, &[]);
        run(kcat(&broker, &["-P", "-t", &topic, "-z", name]), &lines).success();
        assert_stored(&mut client, &topic, codec);
        let read = run(kcat(&broker, &["-C", "-t", &topic, "-e", "-X", "fetch.wait.max.ms=10"]), "").success();
        assert!(read == lines, "{name}");
    }
}

#[test]
fn rdkafka_really_stores_each_codec_with_each_acks() {
    let broker = broker();
    let mut client = broker.client();
    for ((name, codec), acks) in CODECS.into_iter().zip(["0", "1", "all", "all"]) {
        let topic = new_topic(&mut client, 1, &[]);
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", broker.address()).set("compression.type", name).set("acks", acks);
        let producer: BaseProducer = config.create().unwrap();
        for value in values() {
            producer.send(BaseRecord::<(), _>::to(&topic).payload(&value)).unwrap();
        }
        producer.flush(PATIENCE).unwrap();
        compat_tests::wait_until("the records", || client.read_records(&topic, 0).len() >= values().len());
        assert_stored(&mut client, &topic, codec);
    }
}
