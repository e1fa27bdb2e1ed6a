//! ListTransactions, v0-2: the transactional ids that this node coordinates.

use std::collections::BTreeSet;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::list_transactions_response::TransactionState;
use kafka_protocol::messages::{ListTransactionsRequest, ListTransactionsResponse};

use crate::access::{Operation, Resource};
use crate::api::{RequestContext, text};
use crate::clock::now_ms;
use crate::cluster::catalog::GROUP_SHARDS;
use crate::pattern::Pattern;
use crate::transactions::{STATE_NAMES, Transaction};

pub async fn handle(cx: &RequestContext, request: ListTransactionsRequest) -> ListTransactionsResponse {
    let unknown = request.state_filters.iter().filter(|name| !STATE_NAMES.contains(&name.as_str())).cloned();
    let response = ListTransactionsResponse::default().with_unknown_state_filters(unknown.collect());
    match list(cx, &request).await {
        Ok(listed) => response.with_transaction_states(listed),
        Err(error) => response.with_error_code(error.code()),
    }
}

async fn list(cx: &RequestContext, request: &ListTransactionsRequest) -> Result<Vec<TransactionState>, ResponseError> {
    let pattern = request.transactional_id_pattern.as_deref().filter(|pattern| !pattern.is_empty());
    let pattern = pattern.map(Pattern::new).transpose().map_err(|_| ResponseError::InvalidRegularExpression)?;
    let states: BTreeSet<&str> = request.state_filters.iter().map(|name| name.as_str()).collect();
    let producers: BTreeSet<i64> = request.producer_id_filters.iter().map(|id| id.0).collect();
    let rights = cx.rights();
    let is_wanted = |(id, transaction): &(String, Transaction)| {
        (states.is_empty() || states.contains(transaction.state_name()))
            && (producers.is_empty() || producers.contains(&transaction.producer.id))
            && (request.duration_filter < 0
                || now_ms() - transaction.started_ms.unwrap_or(-1) > request.duration_filter)
            && pattern.as_ref().is_none_or(|pattern| pattern.matches(id))
            && rights.allows(Operation::Describe, Resource::TransactionalId(id))
    };
    let mut listed = Vec::new();
    for shard in 0..GROUP_SHARDS {
        match cx.broker.groups.transactions(&cx.broker, shard).await {
            Ok(coordinator) => listed.extend(coordinator.all().into_iter().filter(is_wanted)),
            Err(ResponseError::NotCoordinator) => {}
            Err(error) => return Err(error),
        }
    }
    let entry = |(id, transaction): (String, Transaction)| {
        TransactionState::default()
            .with_transactional_id(text(id).into())
            .with_producer_id(transaction.producer.id.into())
            .with_transaction_state(transaction.state_name().into())
    };
    Ok(listed.into_iter().map(entry).collect())
}
