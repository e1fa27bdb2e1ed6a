//! Transactions, as clients before and after KIP-890 run them.

use compat_tests::batch::{Producer, position, seal};
use compat_tests::requests::*;
use compat_tests::wait_until;
use kafka_protocol::messages::add_partitions_to_txn_request::{AddPartitionsToTxnTopic, AddPartitionsToTxnTransaction};
use kafka_protocol::messages::txn_offset_commit_request::{
    TxnOffsetCommitRequestPartition, TxnOffsetCommitRequestTopic,
};
use kafka_protocol::messages::*;

use super::fetching::fetch;
use super::offsets::committed;
use super::records::{batch, produce};
use crate::session::Session;

const TRANSACTIONAL: u8 = 0x10;

#[derive(Clone)]
struct Writer {
    id: ProducerId,
    epoch: i16,
    sequences: [i32; 2],
    /// Whether it adds partitions and groups to a transaction before it writes to them.
    is_explicit: bool,
}

pub fn with_explicit_partitions(s: &mut Session) {
    s.limit::<ProduceRequest>(0, 11);
    s.limit::<EndTxnRequest>(0, 4);
    s.limit::<TxnOffsetCommitRequest>(0, 4);
    run(s, true);
}

pub fn with_epoch_bumps(s: &mut Session) {
    s.limit::<ProduceRequest>(12, i16::MAX);
    s.limit::<EndTxnRequest>(5, i16::MAX);
    s.limit::<TxnOffsetCommitRequest>(5, i16::MAX);
    run(s, false);
}

fn init(s: &Session) -> InitProducerIdRequest {
    new!(InitProducerIdRequest { transactional_id: Some(s.name("t")), transaction_timeout_ms: 600_000 })
}

fn run(s: &mut Session, is_explicit: bool) {
    s.create("a", 2, &[]);
    let mut unknown = Writer { id: ProducerId(1 << 40), epoch: 0, sequences: [0; 2], is_explicit };
    s.alias(unknown.id.0, "stranger");
    unknown.try_everything(s, "unknown transactional id");
    inspect(s, "unknown transactional id");
    s.ask("empty id", init(s).with_transactional_id(Some(text(""))));
    s.ask("no timeout", init(s).with_transaction_timeout_ms(0));
    s.ask("long timeout", init(s).with_transaction_timeout_ms(i32::MAX));
    s.ask("id without epoch", init(s).with_producer_id(unknown.id));

    let reply = s.ask("first", init(s));
    s.alias(reply.producer_id.0, "writer");
    let mut writer = Writer { id: reply.producer_id, epoch: reply.producer_epoch, ..unknown };
    inspect(s, "before any transaction");
    unknown.try_everything(s, "wrong producer id");
    writer.end(s, "commit nothing", true);
    writer.end(s, "abort nothing", false);
    if is_explicit {
        writer.write(s, "not added", 0);
        writer.commit_offset(s, "not added");
        writer.add(s, "unknown partition", &[0, 5], false);
        writer.add(s, "verify only", &[0], true);
    }
    for _ in 0..3 {
        writer.fill(s);
        inspect(s, "open transaction");
        let (commits, before) = (s.random.bool(), writer.clone());
        writer.end(s, "end", commits);
        before.clone().end(s, "the same end again", commits);
        before.clone().end(s, "the other end", !commits);
        inspect(s, "ended transaction");
    }

    writer.fill(s);
    let reply = s.ask("takes over", init(s));
    await_markers(s);
    writer.try_everything(s, "fenced");
    s.ask("fenced", init(s).with_producer_id(writer.id).with_producer_epoch(0));
    inspect(s, "taken over");
    let bump = init(s).with_producer_id(reply.producer_id).with_producer_epoch(reply.producer_epoch);
    s.ask("bump", bump.clone());
    s.ask("bump again", bump);
}

fn describe(s: &Session) -> DescribeTransactionsRequest {
    new!(DescribeTransactionsRequest { transactional_ids: vec![s.name("t")] })
}

/// An end is answered before its markers are written.
fn await_markers(s: &mut Session) {
    wait_until("the markers", || {
        !s.client.call(0, &describe(s)).transaction_states[0].transaction_state.starts_with("Prepare")
    });
}

fn inspect(s: &mut Session, case: &str) {
    s.ask(case, describe(s));
    s.ask(case, ListTransactionsRequest::default());
    s.ask(case, new!(ListTransactionsRequest { state_filters: vec![text("Ongoing"), text("Nonsense")] }));
    s.ask(case, new!(ListTransactionsRequest { producer_id_filters: vec![ProducerId(1 << 41)] }));
    s.ask(case, new!(ListTransactionsRequest { duration_filter: 3_600_000 }));
    let pattern = s.random.choice([".*-t", "t", "("]).map(text);
    s.ask(case, new!(ListTransactionsRequest { transactional_id_pattern: pattern }));
    let topics = ["a", "unknown"].map(|name| {
        new!(describe_producers_request::TopicRequest { name: s.name(name), partition_indexes: vec![0, 1, 5] })
    });
    s.ask(case, new!(DescribeProducersRequest { topics: topics.to_vec() }));
    for level in [0, 1] {
        let request = fetch(s, "a", &[(0, 0), (1, 0)]).with_isolation_level(level);
        s.ask(case, request);
        s.ask(case, list_offsets_request(&s.full_name("a"), 0, LATEST).with_isolation_level(level));
        s.ask(case, committed(s, Some("a")).with_require_stable(level == 1));
    }
}

impl Writer {
    /// Leaves a transaction open, with records and perhaps an offset.
    fn fill(&mut self, s: &mut Session) {
        for _ in 0..s.random.usize(1..4) {
            let partition = s.random.i32(0..2);
            if self.is_explicit {
                self.add(s, "add", &[partition], false);
            }
            self.write(s, "in a transaction", partition);
        }
        if s.random.bool() {
            if self.is_explicit {
                self.add_group(s, "add");
            }
            self.commit_offset(s, "in a transaction");
        }
    }

    fn try_everything(&mut self, s: &mut Session, case: &str) {
        self.add(s, case, &[0], false);
        self.write(s, case, 0);
        self.add_group(s, case);
        self.commit_offset(s, case);
        self.end(s, case, true);
    }

    /// From version 4 on, the request has the form that brokers send each other.
    fn add(&self, s: &mut Session, case: &str, partitions: &[i32], verify_only: bool) {
        let topics = vec![new!(AddPartitionsToTxnTopic { name: s.name("a"), partitions: partitions.to_vec() })];
        let request = match s.version::<AddPartitionsToTxnRequest>() {
            ..4 if verify_only => return,
            ..4 => new!(AddPartitionsToTxnRequest {
                v3_and_below_transactional_id: s.name("t"),
                v3_and_below_producer_id: self.id,
                v3_and_below_producer_epoch: self.epoch,
                v3_and_below_topics: topics,
            }),
            _ => {
                let transaction = new!(AddPartitionsToTxnTransaction {
                    transactional_id: s.name("t"),
                    producer_id: self.id,
                    producer_epoch: self.epoch,
                    verify_only: verify_only,
                    topics: topics,
                });
                new!(AddPartitionsToTxnRequest { transactions: vec![transaction] })
            }
        };
        s.ask(case, request);
    }

    fn write(&mut self, s: &mut Session, case: &str, partition: i32) {
        let sequence = &mut self.sequences[partition as usize];
        let batch = batch(s).by(Producer { id: self.id.0, epoch: self.epoch, sequence: *sequence });
        let mut bytes = batch.encode();
        bytes[position::ATTRIBUTES + 1] |= TRANSACTIONAL;
        seal(&mut bytes);
        let request = produce(s, "a", partition, bytes).with_transactional_id(Some(s.name("t")));
        if s.ask(case, request).responses.iter().any(|topic| topic.partition_responses[0].error_code == 0) {
            *sequence += batch.records.len() as i32;
        }
    }

    fn add_group(&self, s: &mut Session, case: &str) {
        s.ask(
            case,
            new!(AddOffsetsToTxnRequest {
                transactional_id: s.name("t"),
                producer_id: self.id,
                producer_epoch: self.epoch,
                group_id: s.name("g")
            }),
        );
    }

    fn commit_offset(&self, s: &mut Session, case: &str) {
        let offset = s.random.i64(0..100);
        let partitions = [0, 5]
            .map(|index| new!(TxnOffsetCommitRequestPartition { partition_index: index, committed_offset: offset }));
        let request = new!(TxnOffsetCommitRequest {
            transactional_id: s.name("t"),
            group_id: s.name("g"),
            producer_id: self.id,
            producer_epoch: self.epoch,
            topics: vec![new!(TxnOffsetCommitRequestTopic { name: s.name("a"), partitions: partitions.to_vec() })],
        });
        s.ask(case, request);
    }

    fn end(&mut self, s: &mut Session, case: &str, commits: bool) {
        let request = new!(EndTxnRequest {
            transactional_id: s.name("t"),
            producer_id: self.id,
            producer_epoch: self.epoch,
            committed: commits
        });
        let reply = s.ask(case, request);
        if !self.is_explicit && reply.error_code == 0 {
            (self.epoch, self.sequences) = (reply.producer_epoch, [0; 2]);
        }
        await_markers(s);
    }
}
