//! How the catalog is stored in the metadata table: one row for the cluster, one per topic, one per partition,
//! and one for each entry of a section.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use anabranch_config::{Overrides, TopicConfig};
use anabranch_storage::Table;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::catalog::{Catalog, Node, NodeId, Placement, Topic};
use super::section;
use crate::codec::{decode, encode};
use crate::partition::TableChanges;
use crate::ranges::change::Change;
use crate::ranges::key::Space;
use crate::ranges::lineage::{Origin, RangeMap, Slot};

const CLUSTER_KEY: &[u8] = b"c";
const TOPIC_PREFIX: &[u8] = b"t";
const ENDPOINTS_PREFIX: &[u8] = b"e";
const USER_PREFIX: &[u8] = b"u";
const ACL_PREFIX: &[u8] = b"a";
const QUOTA_PREFIX: &[u8] = b"q";
const CLONING_PREFIX: &[u8] = b"i";
const VEIL_PREFIX: &[u8] = b"v";

#[derive(Default, Serialize, Deserialize)]
struct ClusterRow {
    nodes: BTreeMap<NodeId, Node>,
    removed: BTreeSet<NodeId>,
    next_producer_id: i64,
    throttles: BTreeMap<NodeId, BTreeMap<String, u64>>,
}

#[derive(Serialize, Deserialize)]
struct TopicRow {
    name: String,
    overrides: Overrides,
    replication_factor: Option<u16>,
    ranges: Option<RangesRow>,
    pending: Option<Change>,
}

#[derive(Serialize, Deserialize)]
struct RangesRow {
    generation: u64,
    space: Space,
    pinned_count: i32,
    origin: Origin,
}

#[derive(Serialize, Deserialize)]
struct PartitionRow {
    placement: Placement,
    slot: Option<Slot>,
}

fn topic_key(id: Uuid) -> Bytes {
    [TOPIC_PREFIX, id.as_bytes()].concat().into()
}

fn topic_id(key: &[u8]) -> Option<Uuid> {
    Some(Uuid::from_bytes(*key.strip_prefix(TOPIC_PREFIX)?.first_chunk()?))
}

fn cluster_row(catalog: &Catalog) -> Bytes {
    let Catalog { nodes, removed, next_producer_id, throttles, .. } = catalog;
    encode(&ClusterRow {
        nodes: nodes.clone(),
        removed: removed.clone(),
        next_producer_id: *next_producer_id,
        throttles: throttles.clone(),
    })
}

fn topic_rows(topic: &Topic) -> BTreeMap<Bytes, Bytes> {
    let key = topic_key(topic.id);
    let map = topic.ranges.as_ref();
    let row = TopicRow {
        name: topic.name.clone(),
        overrides: topic.overrides.clone(),
        replication_factor: topic.replication_factor,
        ranges: map.map(|map| RangesRow {
            generation: map.generation,
            space: map.space,
            pinned_count: map.pinned_count,
            origin: map.origin,
        }),
        pending: topic.pending.clone(),
    };
    let partitions = topic.logs().map(|(log, placement)| {
        let slot = map.and_then(|map| map.slot(log.partition)).cloned();
        let row = PartitionRow { placement: placement.clone(), slot };
        ([&key[..], &log.partition.to_be_bytes()].concat().into(), encode(&row))
    });
    partitions.chain([(key.clone(), encode(&row))]).collect()
}

/// The changes to the table that turn `old` into `new`.
pub fn diff(old: &Catalog, new: &Catalog) -> TableChanges {
    let mut changes = TableChanges::new();
    if cluster_row(old) != cluster_row(new) {
        changes.push((CLUSTER_KEY.into(), Some(cluster_row(new))));
    }
    section::diff(ENDPOINTS_PREFIX, &old.endpoints, &new.endpoints, &mut changes);
    section::diff(USER_PREFIX, &old.users, &new.users, &mut changes);
    section::diff(ACL_PREFIX, &old.acls, &new.acls, &mut changes);
    section::diff(QUOTA_PREFIX, &old.quotas, &new.quotas, &mut changes);
    section::diff(CLONING_PREFIX, &old.cloning, &new.cloning, &mut changes);
    section::diff(VEIL_PREFIX, &old.veils, &new.veils, &mut changes);
    for id in old.topics.keys().chain(new.topics.keys()).collect::<BTreeSet<_>>() {
        let (before, after) = (old.topics.get(id), new.topics.get(id));
        if before.zip(after).is_some_and(|(before, after)| Arc::ptr_eq(before, after)) {
            continue;
        }
        let mut stale = before.map(|topic| topic_rows(topic)).unwrap_or_default();
        for (key, value) in after.map(|topic| topic_rows(topic)).unwrap_or_default() {
            if stale.remove(&key).as_ref() != Some(&value) {
                changes.push((key, Some(value)));
            }
        }
        changes.extend(stale.into_keys().map(|key| (key, None)));
    }
    changes
}

/// `old` with the rows that `changes` touched read again from the table. With no `changes`, reads everything.
pub fn load(old: &Catalog, table: &Table, changes: Option<&TableChanges>, defaults: &Overrides) -> io::Result<Catalog> {
    let (mut catalog, touched): (Catalog, BTreeSet<Uuid>) = match changes {
        Some(changes) => (old.clone(), changes.iter().filter_map(|(key, _)| topic_id(key)).collect()),
        None => (Catalog::default(), table.scan(TOPIC_PREFIX)?.iter().filter_map(|(key, _)| topic_id(key)).collect()),
    };
    catalog.version = table.applied()?.map_or(0, |id| id.index);
    let cluster: ClusterRow = table.get(CLUSTER_KEY)?.map(|row| decode(&row)).transpose()?.unwrap_or_default();
    (catalog.nodes, catalog.removed, catalog.next_producer_id, catalog.throttles) =
        (cluster.nodes, cluster.removed, cluster.next_producer_id, cluster.throttles);
    section::load(ENDPOINTS_PREFIX, &mut catalog.endpoints, table, changes)?;
    section::load(USER_PREFIX, &mut catalog.users, table, changes)?;
    section::load(ACL_PREFIX, &mut catalog.acls, table, changes)?;
    section::load(QUOTA_PREFIX, &mut catalog.quotas, table, changes)?;
    section::load(CLONING_PREFIX, &mut catalog.cloning, table, changes)?;
    section::load(VEIL_PREFIX, &mut catalog.veils, table, changes)?;
    for id in touched {
        match table.scan(&topic_key(id))?.split_first() {
            Some(((_, row), partitions)) => catalog.set_topic(read_topic(id, decode(row)?, partitions, defaults)?),
            None => catalog.remove_topic(id),
        }
    }
    Ok(catalog)
}

fn read_topic(id: Uuid, row: TopicRow, partitions: &[(Bytes, Bytes)], defaults: &Overrides) -> io::Result<Topic> {
    let TopicRow { name, overrides, replication_factor, ranges, pending } = row;
    let rows = partitions.iter().map(|(_, row)| decode(row)).collect::<io::Result<Vec<PartitionRow>>>()?;
    let (partitions, slots): (Vec<_>, Vec<_>) = rows.into_iter().map(|row| (row.placement, row.slot)).unzip();
    let slots = slots.into_iter().flatten().collect();
    let ranges =
        ranges.map(|row| RangeMap::new(row.generation, row.space, row.pinned_count, row.origin, slots)).transpose();
    let ranges = ranges.map_err(|error| io::Error::other(format!("metadata of topic {name}: {error}")))?;
    let config = TopicConfig::resolve(defaults, &overrides).unwrap_or_else(|error| {
        tracing::error!("topic {name} has settings that this node cannot use, so it keeps every record: {error}");
        TopicConfig { retention: None, retention_bytes: None, ..TopicConfig::default() }
    });
    Ok(Topic { id, name, overrides, config, replication_factor, partitions, ranges, pending })
}
