//! A transactional producer made of raw requests.

use kafka_protocol::ResponseError;
use kafka_protocol::messages::add_partitions_to_txn_request::AddPartitionsToTxnTopic;
use kafka_protocol::messages::txn_offset_commit_request::{
    TxnOffsetCommitRequestPartition, TxnOffsetCommitRequestTopic,
};
use kafka_protocol::messages::*;

use crate::batch::{Batch, Producer};
use crate::requests::*;
use crate::{Client, wait_for};

/// The first version of Produce that adds its partition to the transaction, and of EndTxn that bumps the epoch.
pub const ENLISTING_PRODUCE: i16 = 12;
pub const BUMPING_END: i16 = 5;

pub struct Transactor {
    /// To the coordinator.
    pub client: Client,
    pub id: String,
    pub producer: Producer,
}

/// Repeats `call` for as long as any client would, and gives its last error.
#[track_caller]
pub fn settled(mut call: impl FnMut() -> i16) -> Option<ResponseError> {
    wait_for("a final answer", || match error(call()) {
        Some(error) if error.is_retriable() || error == ResponseError::ConcurrentTransactions => {
            Err(format!("{error:?}"))
        }
        answer => Ok(answer),
    })
}

impl Transactor {
    #[track_caller]
    pub fn start(any_node: &mut Client, id: &str, timeout_ms: i32) -> Transactor {
        let client = Self::coordinator(any_node, id);
        let mut transactor =
            Transactor { client, id: id.to_owned(), producer: Producer { id: -1, epoch: -1, sequence: 0 } };
        assert_eq!(transactor.init(4, timeout_ms), None);
        transactor
    }

    #[track_caller]
    pub fn coordinator(any_node: &mut Client, id: &str) -> Client {
        wait_for("a transaction's coordinator", || {
            let found = any_node.call(3, &FindCoordinatorRequest::default().with_key_type(1).with_key(text(id)));
            Client::try_connect(&format!("{}:{}", found.host, found.port)).map_err(|_| format!("{found:?}"))
        })
    }

    /// From version 3 on, says which id and epoch it has.
    pub fn init(&mut self, version: i16, timeout_ms: i32) -> Option<ResponseError> {
        let mut request = InitProducerIdRequest::default()
            .with_transactional_id(Some(text(&self.id)))
            .with_transaction_timeout_ms(timeout_ms);
        if version >= 3 {
            (request.producer_id, request.producer_epoch) = (self.producer.id.into(), self.producer.epoch);
        }
        settled(|| {
            let reply = self.client.call(version, &request);
            if reply.error_code == 0 {
                self.producer = Producer { id: reply.producer_id.0, epoch: reply.producer_epoch, sequence: 0 };
            }
            reply.error_code
        })
    }

    pub fn add_partition(&mut self, version: i16, topic: &str, partition: i32) -> Option<ResponseError> {
        let topics = vec![AddPartitionsToTxnTopic::default().with_name(text(topic)).with_partitions(vec![partition])];
        let (id, producer, epoch) = (text(&self.id), self.producer.id.into(), self.producer.epoch);
        let request = AddPartitionsToTxnRequest::default();
        let request = if version < 4 {
            let request = request.with_v3_and_below_transactional_id(id).with_v3_and_below_producer_id(producer);
            request.with_v3_and_below_producer_epoch(epoch).with_v3_and_below_topics(topics)
        } else {
            let one = add_partitions_to_txn_request::AddPartitionsToTxnTransaction::default().with_transactional_id(id);
            request
                .with_transactions(vec![one.with_producer_id(producer).with_producer_epoch(epoch).with_topics(topics)])
        };
        settled(|| {
            let mut reply = self.client.call(version, &request);
            let topics =
                reply.results_by_transaction.pop().map_or(reply.results_by_topic_v3_and_below, |one| one.topic_results);
            only(only(topics).results_by_partition).partition_error_code
        })
    }

    /// Writes to the coordinator's node. Each key is its own value.
    pub fn write(
        &mut self,
        version: i16,
        topic: &str,
        partition: i32,
        sequence: i32,
        keys: &[&str],
    ) -> Option<ResponseError> {
        let batch = Batch::of_keys(keys).in_transaction_of(self.producer.at(sequence));
        let request = produce_request(topic, partition, batch.encode()).with_transactional_id(Some(text(&self.id)));
        settled(|| only(only(self.client.call(version, &request).responses).partition_responses).error_code)
    }

    pub fn add_offsets(&mut self, version: i16, group: &str) -> Option<ResponseError> {
        let request =
            AddOffsetsToTxnRequest::default().with_transactional_id(text(&self.id)).with_group_id(text(group));
        let request = request.with_producer_id(self.producer.id.into()).with_producer_epoch(self.producer.epoch);
        settled(|| self.client.call(version, &request).error_code)
    }

    pub fn offset_request(&self, group: &str, topic: &str, offset: i64) -> TxnOffsetCommitRequest {
        let partition = TxnOffsetCommitRequestPartition::default().with_committed_offset(offset);
        TxnOffsetCommitRequest::default()
            .with_transactional_id(text(&self.id))
            .with_group_id(text(group))
            .with_producer_id(self.producer.id.into())
            .with_producer_epoch(self.producer.epoch)
            .with_topics(vec![
                TxnOffsetCommitRequestTopic::default().with_name(text(topic)).with_partitions(vec![partition]),
            ])
    }

    pub fn commit_offset(&mut self, version: i16, request: &TxnOffsetCommitRequest) -> Option<ResponseError> {
        settled(|| only(only(self.client.call(version, request).topics).partitions).error_code)
    }

    pub fn end_request(&self, commits: bool) -> EndTxnRequest {
        let request = EndTxnRequest::default().with_transactional_id(text(&self.id)).with_committed(commits);
        request.with_producer_id(self.producer.id.into()).with_producer_epoch(self.producer.epoch)
    }

    /// Returns once the markers are written.
    pub fn end(&mut self, version: i16, commits: bool) -> Option<ResponseError> {
        let request = self.end_request(commits);
        let mut end = || {
            let reply = self.client.call(version, &request);
            if reply.error_code == 0 && version >= BUMPING_END {
                (self.producer.id, self.producer.epoch) = (reply.producer_id.0, reply.producer_epoch);
            }
            reply.error_code
        };
        settled(&mut end).or_else(|| settled(&mut end))
    }

    #[track_caller]
    pub fn describe(&mut self) -> describe_transactions_response::TransactionState {
        let request = DescribeTransactionsRequest::default().with_transactional_ids(vec![text(&self.id)]);
        retrying("a transaction's state", || {
            let state = only(self.client.call(0, &request).transaction_states);
            (state.error_code, state)
        })
    }
}
