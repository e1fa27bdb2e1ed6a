//! The only broker settings that change while a cluster runs: the throttles that `kafka-reassign-partitions` sets.

use anabranch_config::{Description, Layer, Source, ValueType};
use kafka_protocol::ResponseError;

use super::catalog::{Catalog, NodeId};
use super::settings::{Alteration, Edit};
use crate::error::ApiError;

pub const LEADER_RATE: &str = "leader.replication.throttled.rate";

/// Each with its documentation.
const THROTTLES: [(&str, &str); 3] = [
    (LEADER_RATE, "Takes the place of `move.bytes.per.second`, for every replica that moves."),
    ("follower.replication.throttled.rate", "No effect here: moves are throttled where they are sent from."),
    ("replica.alter.log.dirs.io.max.bytes.per.second", "No effect here: a node has one directory."),
];

pub fn alter(catalog: &mut Catalog, node: NodeId, alteration: &Alteration) -> Result<(), ApiError> {
    let mut rates = catalog.throttles.get(&node).filter(|_| !alteration.replaces).cloned().unwrap_or_default();
    for (name, edit) in &alteration.edits {
        match edit {
            Edit::Delete => rates.remove(name),
            _ if THROTTLES.iter().all(|(known, _)| known != name) => return Err(fixed(name)),
            Edit::Set(value) if let Ok(rate @ 0..) = value.trim().parse::<i64>() => {
                rates.insert(name.clone(), rate as u64)
            }
            Edit::Set(_) => return Err(ApiError::invalid(format!("{name} must be a whole number of bytes a second"))),
            _ => return Err(ApiError::new(ResponseError::InvalidConfig, format!("{name} is not a list"))),
        };
    }
    if rates.is_empty() {
        catalog.throttles.remove(&node);
    } else if catalog.nodes.contains_key(&node) {
        catalog.throttles.insert(node, rates);
    } else {
        return Err(ApiError::invalid(format!("the cluster has no node {node}")));
    }
    Ok(())
}

pub fn fixed(name: &str) -> ApiError {
    ApiError::invalid(format!("{name} cannot be changed while a broker runs: change its config file and restart it"))
}

/// Those that are set.
pub fn describe(catalog: &Catalog, node: NodeId) -> impl Iterator<Item = Description> {
    THROTTLES.into_iter().filter_map(move |(name, doc)| {
        let layer = Layer { name, value: catalog.throttles.get(&node)?.get(name)?.to_string(), source: Source::Live };
        Some(Description { name, value_type: ValueType::Long, doc, layers: vec![layer] })
    })
}
