//! InitProducerId, for idempotent producers. As in Kafka, each call gives a new id.

use kafka_protocol::ResponseError;
use kafka_protocol::messages::{InitProducerIdRequest, InitProducerIdResponse};

use super::RequestContext;

pub async fn handle(cx: &RequestContext, request: InitProducerIdRequest) -> InitProducerIdResponse {
    let refusal = |error: ResponseError| {
        InitProducerIdResponse::default()
            .with_error_code(error.code())
            .with_producer_id((-1).into())
            .with_producer_epoch(-1)
    };
    if request.transactional_id.is_some() {
        tracing::warn!(
            "refused the transactional producer {:?}: transactions are not supported",
            cx.client_id.as_str()
        );
        // Clients report this one at once, where most others would have them retry until they time out.
        return refusal(ResponseError::TransactionalIdAuthorizationFailed);
    }
    match cx.broker.new_producer_id().await {
        Ok(id) => InitProducerIdResponse::default().with_producer_id(id.into()).with_producer_epoch(0),
        Err(_) => refusal(ResponseError::CoordinatorLoadInProgress),
    }
}
