//! DescribeClientQuotas, v0-1. A filter by `ip` is taken, and finds nothing.

use kafka_protocol::ResponseError;
use kafka_protocol::messages::describe_client_quotas_request::ComponentData;
use kafka_protocol::messages::describe_client_quotas_response::{EntityData, EntryData, ValueData};
use kafka_protocol::messages::{DescribeClientQuotasRequest, DescribeClientQuotasResponse};

use super::{CLIENT_ID, USER, code_and_message};
use crate::access::quota::Name;
use crate::access::{Operation, Quota, QuotaEntity, Resource};
use crate::api::{RequestContext, repeated, text};
use crate::error::ApiError;

const EXACT: i8 = 0;
const DEFAULT: i8 = 1;
const ANY: i8 = 2;

pub async fn handle(cx: &RequestContext, request: DescribeClientQuotasRequest) -> DescribeClientQuotasResponse {
    let described = describe(cx, &request);
    let (code, message) = code_and_message(&described);
    DescribeClientQuotasResponse::default()
        .with_error_code(code)
        .with_error_message(message)
        .with_entries(described.ok())
}

fn describe(cx: &RequestContext, request: &DescribeClientQuotasRequest) -> Result<Vec<EntryData>, ApiError> {
    cx.rights().demand(Operation::DescribeConfigs, Resource::Cluster)?;
    let wanted = request.components.iter().map(condition).collect::<Result<Vec<_>, _>>()?;
    if let Some(kind) = repeated(wanted.iter().map(|(kind, _)| *kind)).first() {
        return Err(ApiError::invalid(format!("the filter has more than one {kind}")));
    }
    let is_wanted = |entity: &QuotaEntity| {
        let is_met = |(kind, name): &(&str, Option<Name>)| {
            parts(entity)
                .any(|(its_kind, its_name)| its_kind == *kind && name.as_ref().is_none_or(|name| name == its_name))
        };
        wanted.iter().all(is_met) && (!request.strict || parts(entity).count() == wanted.len())
    };
    Ok(cx.broker.catalog().quotas.iter().filter(|(entity, _)| is_wanted(entity)).map(entry).collect())
}

/// A type that an entity must have, and the name that it must have there, if any.
fn condition(component: &ComponentData) -> Result<(&str, Option<Name>), ApiError> {
    match (component.entity_type.as_str(), component.match_type, &component._match) {
        (kind, ..) if ![USER, CLIENT_ID, "ip"].contains(&kind) => {
            Err(ApiError::new(ResponseError::UnsupportedVersion, format!("there is no entity type {kind:?}")))
        }
        (kind, EXACT, Some(name)) => Ok((kind, Some(Name::Exact(name.to_string())))),
        (kind, DEFAULT, None) => Ok((kind, Some(Name::Default))),
        (kind, ANY, None) => Ok((kind, None)),
        _ => Err(ApiError::invalid("a filter has match type 0 and a name, or match type 1 or 2 and none")),
    }
}

fn parts(entity: &QuotaEntity) -> impl Iterator<Item = (&'static str, &Name)> {
    [(USER, &entity.user), (CLIENT_ID, &entity.client_id)]
        .into_iter()
        .filter_map(|(kind, name)| Some((kind, name.as_ref()?)))
}

fn entry((entity, quota): (&QuotaEntity, &Quota)) -> EntryData {
    let parts = parts(entity).map(|(kind, name)| {
        let name = if let Name::Exact(name) = name { Some(text(name)) } else { None };
        EntityData::default().with_entity_type(kind.into()).with_entity_name(name)
    });
    let values = quota
        .iter()
        .map(|(traffic, rate)| ValueData::default().with_key(traffic.key().into()).with_value(*rate as f64));
    EntryData::default().with_entity(parts.collect()).with_values(values.collect())
}
