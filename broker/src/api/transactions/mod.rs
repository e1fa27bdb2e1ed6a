//! The requests of idempotent and transactional producers, and those that show them.

mod add_offsets_to_txn;
mod add_partitions_to_txn;
mod describe_producers;
mod describe_transactions;
mod end_txn;
mod init_producer_id;
mod list_transactions;

use kafka_protocol::ResponseError;

use super::{Served, served};

pub(super) const SERVED: &[Served] = &[
    served!(AddOffsetsToTxnRequest, add_offsets_to_txn),
    served!(AddPartitionsToTxnRequest, add_partitions_to_txn),
    served!(DescribeProducersRequest, describe_producers),
    served!(DescribeTransactionsRequest, describe_transactions),
    served!(EndTxnRequest, end_txn),
    served!(InitProducerIdRequest, init_producer_id),
    served!(ListTransactionsRequest, list_transactions),
];

/// Versions from before PRODUCER_FENCED have another error for it.
fn code_of(error: ResponseError, knows_fenced: bool) -> i16 {
    match error {
        ResponseError::ProducerFenced if !knows_fenced => ResponseError::InvalidProducerEpoch.code(),
        error => error.code(),
    }
}
