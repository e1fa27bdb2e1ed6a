//! A static topic, written in each codec that a library has and read back by it.

use compat_tests::batch::Codec;
use compat_tests::clients::{Library, Protocol};
use compat_tests::history::{Place, Seen, Written, assert_clean, check_handled};

use super::{EARLIEST, Stage};
use crate::support::assert_stored;

const TOPIC: &str = "codecs";
const PARTITIONS: i32 = 3;
const CODECS: [(&str, Codec); 4] =
    [("gzip", Codec::Gzip), ("snappy", Codec::Snappy), ("lz4", Codec::Lz4), ("zstd", Codec::Zstd)];
/// A record's number divided by this is the index of its codec.
const NUMBERS_PER_CODEC: u64 = 1000;

pub fn run(stage: Stage) {
    let mut client = stage.node.client();
    client.create_topic(TOPIC, PARTITIONS, &[]);
    let codecs = if stage.library == Library::KafkaJs { &CODECS[..1] } else { &CODECS };
    let mut written = Written::default();
    for (index, (name, _)) in (0..).zip(codecs) {
        let mut producer = stage.producer(TOPIC, index * NUMBERS_PER_CODEC, &[("compression.type", name)]);
        // Several libraries send a batch plain if compressing it does not pay.
        producer.text = "compressible ".repeat(40);
        producer.write(5);
        written.acknowledged.extend(producer.finish().acknowledged);
    }
    let stored = assert_stored(stage.node, TOPIC, &written);
    for partition in 0..PARTITIONS {
        for batch in client.connect_to_leader(TOPIC, partition).read_batches(TOPIC, partition) {
            let first = &batch.records[0];
            let number = Seen::parse("", &first.value_text(), Place { partition, offset: first.offset }).id.number;
            let codec = if batch.codec == Codec::XerialSnappy { Codec::Snappy } else { batch.codec };
            assert_eq!(codec, codecs[(number / NUMBERS_PER_CODEC) as usize].1);
        }
    }

    let mut group = stage.group(Protocol::Classic, TOPIC, "reader", 1, &[EARLIEST]);
    group.await_records(stored.iter().map(|seen| &seen.id));
    assert_clean(&group.name.clone(), &check_handled(&stored, &group.finish()));
}
