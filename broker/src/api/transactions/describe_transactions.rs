//! DescribeTransactions, v0. On a dynamic topic it lists the partitions that own the keys written.

use std::collections::BTreeSet;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::describe_transactions_response::{TopicData, TransactionState};
use kafka_protocol::messages::{DescribeTransactionsRequest, DescribeTransactionsResponse};

use crate::access::{Operation, Resource};
use crate::api::{RequestContext, text};
use crate::transactions::coordinator_of;

pub async fn handle(cx: &RequestContext, request: DescribeTransactionsRequest) -> DescribeTransactionsResponse {
    let (mut states, mut answered) = (Vec::new(), BTreeSet::new());
    for id in request.transactional_ids.into_iter().filter(|id| answered.insert(id.clone())) {
        let described = describe(cx, &id).await;
        let state = described.unwrap_or_else(|error| TransactionState::default().with_error_code(error.code()));
        states.push(state.with_transactional_id(id));
    }
    DescribeTransactionsResponse::default().with_transaction_states(states)
}

async fn describe(cx: &RequestContext, id: &str) -> Result<TransactionState, ResponseError> {
    let rights = cx.rights();
    rights.require(Operation::Describe, Resource::TransactionalId(id))?;
    let transaction = coordinator_of(&cx.broker, id).await?.get(id).ok_or(ResponseError::TransactionalIdNotFound)?;
    let (catalog, logs) = (cx.broker.catalog(), Vec::from_iter(&transaction.touched.marked));
    let topics = logs.chunk_by(|left, right| left.topic == right.topic).filter_map(|logs| {
        let seen = catalog.topic_by_id(logs[0].topic).filter(|topic| rights.sees(&topic.name))?;
        let topic = TopicData::default().with_topic(text(&seen.name).into());
        Some(topic.with_partitions(logs.iter().map(|log| log.partition).collect()))
    });
    Ok(TransactionState::default()
        .with_transaction_state(transaction.state_name().into())
        .with_transaction_timeout_ms(transaction.timeout_ms)
        .with_transaction_start_time_ms(transaction.started_ms.unwrap_or(-1))
        .with_producer_id(transaction.producer.id.into())
        .with_producer_epoch(transaction.producer.epoch)
        .with_topics(topics.collect()))
}
