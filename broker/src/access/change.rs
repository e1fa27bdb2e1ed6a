//! Changes to the catalog's ACLs and quotas, which the controller makes.

use std::sync::Arc;

use kafka_protocol::ResponseError;
use serde::{Deserialize, Serialize};

use super::acl::{Acl, Filter};
use super::quota::{QuotaEntity, Traffic};
use crate::broker::Broker;
use crate::cluster::catalog::Catalog;
use crate::cluster::controller::{ControlReply, ControlRequest};
use crate::error::ApiError;

pub const MAX_ACLS: usize = 100_000;
pub const MAX_QUOTAS: usize = 20_000;
/// What one request may create, delete or alter. Kafka's controller has the same limit.
pub const MAX_AT_ONCE: usize = 10_000;
/// Each is held against every ACL.
const MAX_FILTERS: usize = 1000;

/// The rates to set, or with `None` to remove.
pub type QuotaEdit = (QuotaEntity, Vec<(Traffic, Option<u64>)>);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Change {
    CreateAcls(Vec<Acl>),
    DeleteAcls(Vec<Filter>),
    AlterQuotas(Vec<QuotaEdit>),
}

/// For each part of a change, the ACLs that it deleted, or why it was refused.
pub type Changed = Vec<Result<Vec<Acl>, ApiError>>;

/// Has the controller carry out the parts of a request that are sound, and gives the outcome of every part.
pub async fn submit<T>(
    broker: &Arc<Broker>,
    parts: Vec<Result<T, ApiError>>,
    as_change: fn(Vec<T>) -> Change,
) -> Changed {
    let mut sound = Vec::new();
    let checks: Vec<_> = parts.into_iter().map(|part| part.map(|part| sound.push(part))).collect();
    let reply = match sound.len() {
        0 => Ok(ControlReply::Access(Vec::new())),
        1..=MAX_AT_ONCE => broker.control(ControlRequest::Access(as_change(sound))).await,
        _ => Err(too_many(format!("one request may make at most {MAX_AT_ONCE} changes"))),
    };
    let (outcomes, failure) = match reply {
        Ok(ControlReply::Access(outcomes)) => (outcomes, ResponseError::UnknownServerError.into()),
        reply => (Vec::new(), reply.err().unwrap_or_else(|| ResponseError::UnknownServerError.into())),
    };
    let mut outcomes = outcomes.into_iter();
    let mut next = || outcomes.next().unwrap_or_else(|| Err(failure.clone()));
    checks.into_iter().map(|check| check.and_then(|()| next())).collect()
}

fn too_many(limit: String) -> ApiError {
    ApiError::new(ResponseError::PolicyViolation, limit)
}

pub fn apply(catalog: &mut Catalog, change: Change) -> Result<Changed, ApiError> {
    match change {
        Change::CreateAcls(acls) => Ok(acls.into_iter().map(|acl| create(catalog, acl).map(|()| Vec::new())).collect()),
        Change::DeleteAcls(filters) => delete(catalog, &filters),
        Change::AlterQuotas(edits) => {
            Ok(edits.into_iter().map(|edit| alter(catalog, edit).map(|()| Vec::new())).collect())
        }
    }
}

fn create(catalog: &mut Catalog, acl: Acl) -> Result<(), ApiError> {
    if catalog.acls.contains_key(&acl) {
        return Ok(());
    } else if catalog.acls.len() >= MAX_ACLS {
        return Err(too_many(format!("a cluster may have at most {MAX_ACLS} ACLs")));
    }
    Arc::make_mut(&mut catalog.acls).insert(acl, ());
    Ok(())
}

/// As in Kafka, an ACL that two filters select is reported under both.
fn delete(catalog: &mut Catalog, filters: &[Filter]) -> Result<Changed, ApiError> {
    if filters.len() > MAX_FILTERS {
        return Err(too_many(format!("one request may have at most {MAX_FILTERS} filters")));
    }
    let mut selected = vec![Vec::new(); filters.len()];
    let pairs = catalog.acls.keys().flat_map(|acl| {
        filters.iter().enumerate().filter(move |(_, filter)| filter.selects(acl)).map(move |(at, _)| (at, acl))
    });
    for (count, (at, acl)) in pairs.enumerate() {
        if count == MAX_AT_ONCE {
            return Err(too_many(format!("one request may delete at most {MAX_AT_ONCE} ACLs")));
        }
        selected[at].push(acl.clone());
    }
    for acl in selected.iter().flatten() {
        Arc::make_mut(&mut catalog.acls).remove(acl);
    }
    Ok(selected.into_iter().map(Ok).collect())
}

fn alter(catalog: &mut Catalog, (entity, rates): QuotaEdit) -> Result<(), ApiError> {
    let quotas = Arc::make_mut(&mut catalog.quotas);
    let mut quota = quotas.remove(&entity).unwrap_or_default();
    for (traffic, rate) in rates {
        match rate {
            Some(rate) => quota.insert(traffic, rate),
            None => quota.remove(&traffic),
        };
    }
    if !quota.is_empty() && quotas.len() >= MAX_QUOTAS {
        return Err(too_many(format!("at most {MAX_QUOTAS} entities may have quotas")));
    }
    quotas.extend((!quota.is_empty()).then_some((entity, quota)));
    Ok(())
}
