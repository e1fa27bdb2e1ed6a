//! Finds the topic and the leading replica that a request names, or the error that Kafka gives.

use std::cmp::Ordering;
use std::sync::Arc;

use kafka_protocol::ResponseError;
use uuid::Uuid;

use crate::access::{Operation, Resource, Rights};
use crate::broker::Broker;
use crate::cluster::catalog::{Catalog, LogId, Topic};
use crate::partition::Replica;

/// Newer versions of Produce and Fetch give an `id`, older ones a `name`.
pub fn topic<'a>(catalog: &'a Catalog, name: &str, id: Option<Uuid>) -> Result<&'a Arc<Topic>, ResponseError> {
    match id {
        Some(id) => catalog.topic_by_id(id).ok_or(ResponseError::UnknownTopicId),
        None => catalog.topic(name).ok_or(ResponseError::UnknownTopicOrPartition),
    }
}

/// The same, if the client may do `operation` there. One that may not cannot tell whether a name is a topic's.
pub fn permitted<'a>(
    rights: &Rights,
    operation: Operation,
    catalog: &'a Catalog,
    name: &str,
    id: Option<Uuid>,
) -> Result<&'a Arc<Topic>, ResponseError> {
    let found = topic(catalog, name, id);
    let name = if id.is_some() { &found?.name } else { name };
    rights.require(operation, Resource::Topic(name)).and(found)
}

/// Why this node cannot serve a partition.
pub fn absence(broker: &Broker, log: LogId) -> ResponseError {
    broker.replicas.failure(log).map_or(ResponseError::NotLeaderOrFollower, |_| ResponseError::KafkaStorageError)
}

/// The replica and its epoch, if this node leads the partition in the epoch that the client knows (-1 for any).
pub fn leader(
    broker: &Broker,
    topic: Option<&Arc<Topic>>,
    partition: i32,
    known_epoch: i32,
) -> Result<(Arc<Replica>, i32), ResponseError> {
    let log = topic
        .filter(|topic| topic.has_partition(partition))
        .ok_or(ResponseError::UnknownTopicOrPartition)?
        .log(partition);
    let leading = broker.replicas.get(log).and_then(|replica| Some((replica.leading_term()? as i32, replica)));
    let (epoch, replica) = leading.ok_or_else(|| absence(broker, log))?;
    match known_epoch.cmp(&epoch) {
        Ordering::Less if known_epoch >= 0 => Err(ResponseError::FencedLeaderEpoch),
        Ordering::Greater => Err(ResponseError::UnknownLeaderEpoch),
        _ => Ok((replica, epoch)),
    }
}
