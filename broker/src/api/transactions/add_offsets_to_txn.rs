//! AddOffsetsToTxn, v0-4.

use kafka_protocol::ResponseError;
use kafka_protocol::messages::{AddOffsetsToTxnRequest, AddOffsetsToTxnResponse};

use super::code_of;
use crate::access::{Operation, Resource};
use crate::api::RequestContext;
use crate::groups::member::MAX_NAME_BYTES;
use crate::transactions::{Additions, ProducerEpoch, coordinator_of};

pub async fn handle(cx: &RequestContext, request: AddOffsetsToTxnRequest) -> AddOffsetsToTxnResponse {
    let (broker, id) = (&cx.broker, &request.transactional_id);
    let by = ProducerEpoch { id: request.producer_id.0, epoch: request.producer_epoch };
    let added = async {
        cx.require(Operation::Write, Resource::TransactionalId(id))?;
        cx.require(Operation::Read, Resource::Group(&request.group_id))?;
        if request.group_id.len() > MAX_NAME_BYTES {
            return Err(ResponseError::InvalidGroupId);
        }
        let more = Additions { groups: [request.group_id.to_string()].into(), ..Additions::default() };
        coordinator_of(broker, id).await?.enlist(broker, id, by, &more, true).await
    };
    AddOffsetsToTxnResponse::default()
        .with_error_code(added.await.err().map_or(0, |error| code_of(error, cx.version >= 2)))
}
