//! Writing, reading, looking up and deleting records.

use compat_tests::batch::{Batch, Codec, Producer, Record, position, seal};
use compat_tests::requests::*;
use kafka_protocol::messages::delete_records_request::{DeleteRecordsPartition, DeleteRecordsTopic};
use kafka_protocol::messages::offset_for_leader_epoch_request::{OffsetForLeaderPartition, OffsetForLeaderTopic};
use kafka_protocol::messages::*;

use super::fetching::fetch;
use crate::session::Session;

/// One to three records, stamped within a second that lies a minute back.
pub fn batch(s: &mut Session) -> Batch {
    let records = (0..s.random.usize(1..4)).map(|_| {
        let (key, value) = (s.random.alphabetic().to_string(), s.random.u8(..).to_string());
        Record { timestamp: time(s), ..Record::new(Some(&key), &value) }
    });
    Batch::new(records.collect::<Vec<_>>())
}

fn time(s: &mut Session) -> i64 {
    s.plan.started_ms - 60_000 + s.random.i64(0..1000)
}

pub fn produce(s: &mut Session, topic: &str, partition: i32, batch: Vec<u8>) -> ProduceRequest {
    let mut request = produce_request(&s.full_name(topic), partition, batch);
    request.topic_data[0].topic_id = s.topic_id(topic);
    request
}

fn write(s: &mut Session, case: &str, topic: &str, partition: i32, batch: Vec<u8>) -> bool {
    let request = produce(s, topic, partition, batch);
    s.ask(case, request).responses.iter().flat_map(|topic| &topic.partition_responses).any(|each| each.error_code == 0)
}

fn trim(s: &Session, topic: &str, partition: i32, offset: i64) -> DeleteRecordsRequest {
    let partitions = vec![new!(DeleteRecordsPartition { partition_index: partition, offset: offset })];
    let topic = new!(DeleteRecordsTopic { name: s.name(topic), partitions: partitions });
    new!(DeleteRecordsRequest { topics: vec![topic], timeout_ms: TIMEOUT_MS })
}

pub fn refused_batches(s: &mut Session) {
    let strict =
        [("cleanup.policy", "compact"), ("max.message.bytes", "500"), ("message.timestamp.before.max.ms", "7200000")];
    s.create("strict", 1, &strict);
    s.create("stamped", 1, &[("message.timestamp.type", "LogAppendTime")]);
    let good = batch(s);
    let spoiled = |at: usize, byte: u8, is_sealed: bool| {
        let mut bytes = good.encode();
        bytes[at] ^= byte;
        if is_sealed {
            seal(&mut bytes);
        }
        bytes
    };
    let one = |change: fn(&mut Record)| {
        let mut batch = good.clone();
        change(&mut batch.records[0]);
        batch.encode()
    };
    let cases = [
        ("good", good.encode()),
        ("no key", one(|record| record.key = None)),
        ("tombstone", one(|record| record.value = None)),
        ("too old", one(|record| record.timestamp -= 86_400_000)),
        ("too new", one(|record| record.timestamp += 86_400_000)),
        ("too large", one(|record| record.value = Some(vec![b'x'; 600].into()))),
        ("wrong checksum", spoiled(position::CRC, 1, false)),
        ("control batch", spoiled(position::ATTRIBUTES + 1, 0x20, true)),
        ("wrong record count", spoiled(position::RECORD_COUNT + 3, 8, true)),
        ("old format", spoiled(position::MAGIC, 3, false)),
        ("cut short", good.encode()[..40].to_vec()),
        ("empty", Vec::new()),
        ("two batches", good.encode().repeat(2)),
        ("no sequence", good.clone().by(Producer { id: 5, epoch: 0, sequence: -1 }).encode()),
        ("zstd", good.clone().compressed(Codec::Zstd).encode()),
    ];
    for (case, bytes) in cases {
        write(s, case, "strict", 0, bytes);
    }
    let request = fetch(s, "strict", &[(0, 0)]);
    s.ask("with zstd", request);
    write(s, "unknown topic", "unknown", 0, good.encode());
    write(s, "unknown partition", "strict", 5, good.encode());
    for (case, acks) in [("one ack", 1), ("wrong acks", 2)] {
        let request = produce(s, "stamped", 0, good.encode()).with_acks(acks);
        s.ask(case, request);
    }
    let request = fetch(s, "stamped", &[(0, 0)]);
    s.ask("stamped", request);
    for codec in ["uncompressed", "gzip", "lz4", "zstd"] {
        s.create(codec, 1, &[("compression.type", codec)]);
        write(s, "recompressed", codec, 0, good.clone().compressed(Codec::Lz4).encode());
        let request = fetch(s, codec, &[(0, 0)]);
        s.ask("recompressed", request);
    }
    for version in 0..3 {
        // acks, the timeout and no topics.
        s.ask_raw::<ProduceRequest>("advertised but not served", version, &[0, 1, 0, 0, 3, 0, 0, 0, 0, 0]);
    }
    for (case, topic, partition) in
        [("compacted", "strict", 0), ("unknown topic", "unknown", 0), ("unknown partition", "stamped", 5)]
    {
        s.ask(case, trim(s, topic, partition, 1));
    }
}

pub fn random_log(s: &mut Session) {
    s.create("a", 1, &[]);
    let name = s.full_name("a");
    let reply = s.ask("idempotent", new!(InitProducerIdRequest { transactional_id: None }));
    s.alias(reply.producer_id.0, "writer");
    let mut producer = Producer { id: reply.producer_id.0, epoch: 0, sequence: 0 };
    let mut sent = Vec::new();
    for _ in 0..60 {
        let end = s.client.offset_at(&name, 0, LATEST);
        let offset = s.random.i64(-2..end + 3);
        match s.random.u8(..12) {
            0 | 1 => {
                let codec = s.random.choice([Codec::None, Codec::Gzip, Codec::XerialSnappy, Codec::Lz4]);
                let bytes = batch(s).compressed(codec.unwrap_or_default()).encode();
                write(s, "plain", "a", 0, bytes);
            }
            2 | 3 => {
                let next = batch(s).by(producer);
                write(s, "in sequence", "a", 0, next.encode());
                producer.sequence += next.records.len() as i32;
                sent.push(next.encode());
            }
            4 if let Some(earlier) = s.random.choice(&sent) => _ = write(s, "sent again", "a", 0, earlier.clone()),
            5 if !sent.is_empty() => {
                let bytes = batch(s).by(producer.at(producer.sequence + 1)).encode();
                write(s, "gap in the sequence", "a", 0, bytes);
                if s.random.u8(..3) == 0 {
                    producer = Producer { epoch: producer.epoch + 1, sequence: 0, ..producer };
                    sent.truncate(1);
                    let first = batch(s).by(producer);
                    write(s, "new epoch", "a", 0, first.encode());
                    producer.sequence += first.records.len() as i32;
                }
            }
            6 | 7 => {
                let mut request = fetch(s, "a", &[(0, offset)]);
                request.topics[0].partitions[0].partition_max_bytes = if s.random.bool() { 1 } else { 1 << 20 };
                s.ask("anywhere", request);
            }
            8 => {
                let timestamp = time(s);
                s.ask("by time", list_offsets_request(&name, 0, timestamp));
            }
            9 => {
                let special = s.random.i64(-6..0);
                s.ask(&format!("special {special}"), list_offsets_request(&name, 0, special));
            }
            10 => {
                let offset = if s.random.bool() { offset / 2 } else { offset };
                s.ask("anywhere", trim(s, "a", 0, offset));
            }
            _ => end_of_epoch(s, "known", "a", -1),
        }
    }
    let topic = new!(describe_producers_request::TopicRequest { name: s.name("a"), partition_indexes: vec![0] });
    s.ask("idempotent", new!(DescribeProducersRequest { topics: vec![topic] }));
}

pub fn end_of_epoch(s: &mut Session, case: &str, topic: &str, current_epoch: i32) {
    let epoch = s.random.choice([-1, s.first_epoch, s.first_epoch + 1]).unwrap_or_default();
    let partitions = [0, 5].map(|index| {
        new!(OffsetForLeaderPartition { partition: index, current_leader_epoch: current_epoch, leader_epoch: epoch })
    });
    let topic = new!(OffsetForLeaderTopic { topic: s.name(topic), partitions: partitions.to_vec() });
    s.ask(case, new!(OffsetForLeaderEpochRequest { replica_id: BrokerId(-1), topics: vec![topic] }));
}
