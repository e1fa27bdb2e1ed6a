//! EndTxn, v0-5. Version 5 gives the producer a new epoch with every transaction (KIP-890).

use kafka_protocol::messages::{EndTxnRequest, EndTxnResponse};

use super::code_of;
use crate::access::{Operation, Resource};
use crate::api::RequestContext;
use crate::transactions::{ProducerEpoch, coordinator_of};

pub async fn handle(cx: &RequestContext, request: EndTxnRequest) -> EndTxnResponse {
    let (broker, id) = (&cx.broker, &request.transactional_id);
    let by = ProducerEpoch { id: request.producer_id.0, epoch: request.producer_epoch };
    let ended = async {
        cx.require(Operation::Write, Resource::TransactionalId(id))?;
        coordinator_of(broker, id).await?.end(broker, id, by, request.committed, cx.version >= 5).await
    };
    match ended.await {
        Ok(next) => EndTxnResponse::default().with_producer_id(next.id.into()).with_producer_epoch(next.epoch),
        Err(error) => EndTxnResponse::default().with_error_code(code_of(error, cx.version >= 2)),
    }
}
