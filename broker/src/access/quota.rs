//! Kafka's byte-rate quotas, and which of them applies to a client.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Traffic {
    Produce,
    Fetch,
}

impl Traffic {
    pub const ALL: [Self; 2] = [Self::Produce, Self::Fetch];

    pub fn key(self) -> &'static str {
        match self {
            Self::Produce => "producer_byte_rate",
            Self::Fetch => "consumer_byte_rate",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Name {
    Exact(String),
    /// Each user, or each client id, that has no quota of its own.
    Default,
}

/// A part that is `None` is not told apart: all its values share the quota.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct QuotaEntity {
    pub user: Option<Name>,
    pub client_id: Option<Name>,
}

/// Bytes a second, on each node. Never empty, and never 0.
pub type Quota = BTreeMap<Traffic, u64>;

/// The most specific entity that has a rate for this traffic, in Kafka's order.
pub fn applicable<'a>(
    quotas: &'a BTreeMap<QuotaEntity, Quota>,
    traffic: Traffic,
    user: &str,
    client_id: &str,
) -> Option<(&'a QuotaEntity, u64)> {
    if quotas.is_empty() {
        return None;
    }
    let names = |own: &str| [Some(Name::Exact(own.to_owned())), Some(Name::Default), None];
    let mut wanted = QuotaEntity::default();
    names(user).into_iter().find_map(|user| {
        wanted.user = user;
        names(client_id).into_iter().find_map(|client_id| {
            wanted.client_id = client_id;
            let (entity, quota) = quotas.get_key_value(&wanted)?;
            Some((entity, *quota.get(&traffic)?))
        })
    })
}
