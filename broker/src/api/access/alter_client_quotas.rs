//! AlterClientQuotas, v0-1, for the byte rates of users and client ids. Kafka's other quotas are refused.

use kafka_protocol::messages::alter_client_quotas_request::{EntityData, EntryData, OpData};
use kafka_protocol::messages::alter_client_quotas_response as reply;
use kafka_protocol::messages::{AlterClientQuotasRequest, AlterClientQuotasResponse};

use super::{CLIENT_ID, USER, code_and_message};
use crate::access::acl::MAX_NAME_BYTES;
use crate::access::quota::{Name, Traffic};
use crate::access::{self, Change, Operation, QuotaEntity, Resource};
use crate::api::{RequestContext, repeated};
use crate::error::ApiError;

pub async fn handle(cx: &RequestContext, request: AlterClientQuotasRequest) -> AlterClientQuotasResponse {
    let admitted = cx.rights().demand(Operation::AlterConfigs, Resource::Cluster);
    let entities: Vec<_> = request.entries.iter().map(|asked| entity(&asked.entity)).collect();
    let named_twice = repeated(entities.iter().flatten());
    let edit = |(asked, entity): (&EntryData, &Result<QuotaEntity, ApiError>)| {
        let entity = admitted.clone().and(entity.clone())?;
        if named_twice.contains(&entity) || !repeated(asked.ops.iter().map(|op| &op.key)).is_empty() {
            return Err(ApiError::invalid("the entity, or one of its quotas, is named twice"));
        }
        Ok((entity, asked.ops.iter().map(rate).collect::<Result<Vec<_>, _>>()?))
    };
    let edits: Vec<_> = request.entries.iter().zip(&entities).map(edit).collect();
    let outcomes: Vec<_> = if request.validate_only {
        edits.iter().map(code_and_message).collect()
    } else {
        access::submit(&cx.broker, edits, Change::AlterQuotas).await.iter().map(code_and_message).collect()
    };
    let entries = request.entries.into_iter().zip(outcomes).map(|(asked, (code, message))| {
        let parts = (asked.entity.into_iter()).map(|part| {
            reply::EntityData::default().with_entity_type(part.entity_type).with_entity_name(part.entity_name)
        });
        reply::EntryData::default().with_error_code(code).with_error_message(message).with_entity(parts.collect())
    });
    AlterClientQuotasResponse::default().with_entries(entries.collect())
}

fn entity(parts: &[EntityData]) -> Result<QuotaEntity, ApiError> {
    let mut entity = QuotaEntity::default();
    for part in parts {
        let (kind, name) = (part.entity_type.as_str(), part.entity_name.as_deref());
        let slot = match kind {
            USER => &mut entity.user,
            CLIENT_ID => &mut entity.client_id,
            _ => return Err(ApiError::invalid(format!("quotas are set by {USER} and {CLIENT_ID}, not by {kind:?}"))),
        };
        if name.is_some_and(|name| !(1..=MAX_NAME_BYTES).contains(&name.len())) {
            return Err(ApiError::invalid(format!("the name of a {kind} must have 1 to {MAX_NAME_BYTES} bytes")));
        } else if slot.replace(name.map_or(Name::Default, |name| Name::Exact(name.to_owned()))).is_some() {
            return Err(ApiError::invalid(format!("the entity has more than one {kind}")));
        }
    }
    if parts.is_empty() { Err(ApiError::invalid("a quota needs a user or a client id")) } else { Ok(entity) }
}

fn rate(op: &OpData) -> Result<(Traffic, Option<u64>), ApiError> {
    let key = op.key.as_str();
    let Some(traffic) = Traffic::ALL.into_iter().find(|traffic| traffic.key() == key) else {
        let known = Traffic::ALL.map(Traffic::key).join(" and ");
        return Err(ApiError::invalid(format!("there is no quota {key:?} here, only {known}")));
    };
    if op.remove {
        Ok((traffic, None))
    } else if (1.0..=i64::MAX as f64).contains(&op.value) && op.value.fract() == 0.0 {
        Ok((traffic, Some(op.value as u64)))
    } else {
        Err(ApiError::invalid(format!("{key} must be a whole number above 0, not {:?}", op.value)))
    }
}
