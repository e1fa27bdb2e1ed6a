//! InitProducerId, v0-5. As in Kafka, a producer without a transactional id gets a new id each time.

use kafka_protocol::ResponseError;
use kafka_protocol::messages::{InitProducerIdRequest, InitProducerIdResponse};

use super::code_of;
use crate::access::{Operation, Resource};
use crate::api::{RequestContext, millis};
use crate::transactions::{ProducerEpoch, coordinator_of};

pub async fn handle(cx: &RequestContext, request: InitProducerIdRequest) -> InitProducerIdResponse {
    let (code, producer) = match init(cx, &request).await {
        Ok(producer) => (0, producer),
        Err(error) => (code_of(error, cx.version >= 4), ProducerEpoch { id: -1, epoch: -1 }),
    };
    InitProducerIdResponse::default()
        .with_error_code(code)
        .with_producer_id(producer.id.into())
        .with_producer_epoch(producer.epoch)
}

async fn init(cx: &RequestContext, request: &InitProducerIdRequest) -> Result<ProducerEpoch, ResponseError> {
    let broker = &cx.broker;
    match &request.transactional_id {
        Some(id) => cx.require(Operation::Write, Resource::TransactionalId(id))?,
        None => cx.rights().require_idempotence()?,
    }
    let known = match (request.producer_id.0, request.producer_epoch) {
        (-1, -1) => None,
        (-1, _) | (_, -1) => return Err(ResponseError::InvalidRequest),
        (id, epoch) => Some(ProducerEpoch { id, epoch }),
    };
    let Some(id) = &request.transactional_id else {
        let id = broker.new_producer_id().await.map_err(|_| ResponseError::CoordinatorLoadInProgress)?;
        return Ok(ProducerEpoch { id, epoch: 0 });
    };
    let timeout_ms = request.transaction_timeout_ms;
    if !id.is_empty() && (timeout_ms <= 0 || millis(timeout_ms) > broker.config.transaction_max_timeout) {
        return Err(ResponseError::InvalidTransactionTimeout);
    }
    coordinator_of(broker, id).await?.init(broker, id, known, timeout_ms).await
}
