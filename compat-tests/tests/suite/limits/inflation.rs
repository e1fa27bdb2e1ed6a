//! Batches that are small only while they are compressed.

use bytes::BufMut;
use compat_tests::Broker;
use compat_tests::batch::{Batch, Codec, position, seal};
use compat_tests::requests::{LATEST, PRODUCE, error, only, produce_request};
use kafka_protocol::ResponseError::MessageTooLarge;

const MIB: usize = 1 << 20;
const BOMB_MIB: usize = 10 * 1024;

/// Batches that inflate to 10 GiB, in each codec.
pub fn bombs() -> Vec<(Codec, Vec<u8>)> {
    let zeros = vec![0; 4 * MIB];
    let repeated = |piece: &[u8]| piece.repeat(BOMB_MIB / 4);
    // A frame of one block: a header of seven bytes, the block, and an end mark of four.
    let lz4 = Codec::Lz4.compress(&zeros);
    let (lz4_block, lz4_end) = lz4[7..].split_at(lz4.len() - 11);
    // Snappy shrinks nothing below a twentieth, so no request could hold one. Its blocks state their sizes, though.
    let mut xerial = Codec::XerialSnappy.compress(&zeros);
    for _ in 0..5 {
        xerial.put_u32(7);
        xerial.extend(b"\x80\x80\x80\x80\x08\0\0");
    }
    let payloads = [
        (Codec::Gzip, repeated(&gzip_at_best(&zeros))),
        (Codec::Zstd, repeated(&Codec::Zstd.compress(&zeros))),
        (Codec::Lz4, [&lz4[..7], &repeated(lz4_block), lz4_end].concat()),
        (Codec::XerialSnappy, xerial),
    ];
    let batch = |(codec, payload): (Codec, Vec<u8>)| {
        let mut bytes = Batch::of_values(["v"]).compressed(codec).encode();
        bytes.truncate(position::RECORDS);
        bytes.extend_from_slice(&payload);
        seal(&mut bytes);
        (codec, bytes)
    };
    payloads.into_iter().map(batch).collect()
}

fn gzip_at_best(plain: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
    std::io::Write::write_all(&mut encoder, plain).and_then(|()| encoder.finish()).unwrap()
}

#[test]
fn the_batches_of_one_request_share_a_limit() {
    let broker = Broker::start();
    let mut client = broker.client();
    client.create_topic("audit", 1, &[("durability", "relaxed")]);
    client.create_dynamic_topic("events", &[("durability", "relaxed")]);
    let batch = Batch::of_values(["0".repeat(32 * MIB)]).compressed(Codec::Zstd).encode();
    for topic in ["audit", "events"] {
        let mut request = produce_request(topic, 0, batch.clone());
        let partitions = &mut request.topic_data[0].partition_data;
        partitions.resize(1000, partitions[0].clone());
        let answers = only(client.call(PRODUCE, &request).responses).partition_responses;
        assert!(answers[..8].iter().all(|answer| answer.error_code == 0));
        assert!(answers[8..].iter().all(|answer| error(answer.error_code) == Some(MessageTooLarge)));
        assert!(answers[8].error_message.as_ref().unwrap().contains("more than 268435456 bytes once decompressed"));
        assert_eq!(client.try_produce(topic, 0, batch.clone()).error_code, 0);
        assert_eq!(client.offset_at(topic, 0, LATEST), 9);
    }
}
