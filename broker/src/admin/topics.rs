//! Topics as the command line shows them, and its ways of asking for a split.

use std::collections::BTreeSet;
use std::sync::Arc;

use anabranch_config::{Overrides, PartitioningMode, parse_key};
use anabranch_storage::Offset;
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::broker::Broker;
use crate::cluster::catalog::{Catalog, NodeId, Topic};
use crate::cluster::controller::ControlRequest;
use crate::cluster::messages::{PeerReply, PeerRequest};
use crate::cluster::settings::{Alteration, Edit};
use crate::error::ApiError;
use crate::ranges::change::active_range;
use crate::ranges::cut::ranges_of;
use crate::ranges::key::Space;
use crate::ranges::lineage::{Origin, Parent, Slot, SlotState};
use crate::scaling::halving_point;
use crate::scaling::journal::Decision;
use crate::scaling::sample::{self, SampleRequest, SampledKey};
use crate::scaling::scheduler::{self, Load, Overview};

/// How many of its latest records decide where a partition is halved.
const HALVING_RECORDS: u64 = 100_000;

#[derive(Debug, Serialize, Deserialize)]
pub struct TopicSummary {
    pub name: String,
    pub mode: String,
    pub partitions: i32,
    /// Those that take new records.
    pub active: usize,
    pub replicas: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct TopicDescription {
    pub name: String,
    pub id: Uuid,
    pub mode: String,
    /// The number of splits and merges so far.
    pub generation: u64,
    /// The partition count that pinned producers see.
    pub pinned_count: Option<i32>,
    pub settings: Overrides,
    pub partitions: Vec<PartitionDescription>,
    /// Client ids that have written while the partition count could still grow, since their node started.
    pub unpinned_producers: BTreeSet<String>,
    /// The scheduler's latest, oldest first.
    pub decisions: Vec<Decision>,
    /// The reader lacks READ, so bounds, guard keys and the scheduler's reasons say "(withheld)".
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub keys_withheld: bool,
    /// The reader lacks DESCRIBE_CONFIGS, so `settings` is empty.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub settings_withheld: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PartitionDescription {
    pub id: i32,
    /// `active`, `sealed` or `free`.
    pub state: String,
    /// `None` is unbounded. In a hashed key space, bounds are 64-bit hashes in hexadecimal.
    pub start: Option<String>,
    pub end: Option<String>,
    pub leader: Option<NodeId>,
    pub replicas: Vec<NodeId>,
    pub in_sync: Vec<NodeId>,
    pub parents: Vec<Parent>,
    pub sealed_at: Option<Offset>,
    /// Of an active range, as the scheduler last saw it.
    pub load: Option<Load>,
}

/// What a scan needs to know of a topic.
#[derive(Debug, Serialize, Deserialize)]
pub struct Lineage {
    pub id: Uuid,
    pub partitions: i32,
    pub generation: u64,
    /// `None` for a static topic, and when the asker knows this generation already.
    pub ranges: Option<(Space, Origin, Vec<Slot>)>,
}

pub fn lineage(topic: &Topic, known: Option<u64>) -> Lineage {
    let map = topic.ranges.as_ref();
    let news = map.filter(|map| known.is_none_or(|known| known < map.generation));
    Lineage {
        id: topic.id,
        partitions: topic.partition_count(),
        generation: map.map_or(0, |map| map.generation),
        ranges: news.map(|map| (map.space, map.origin, map.slots().to_vec())),
    }
}

pub fn find(broker: &Broker, name: &str) -> Result<Arc<Topic>, ApiError> {
    broker.catalog().topic(name).cloned().ok_or_else(|| ApiError::unknown_topic(name))
}

fn mode(topic: &Topic) -> String {
    match (&topic.ranges, topic.config.mode) {
        (None, _) => "static",
        (_, PartitioningMode::Guarded) => "guarded",
        _ => "dynamic",
    }
    .to_owned()
}

pub fn list(catalog: &Catalog) -> Vec<TopicSummary> {
    let summaries = catalog.topics().map(|topic| TopicSummary {
        name: topic.name.clone(),
        mode: mode(topic),
        partitions: topic.partition_count(),
        active: topic.ranges.as_ref().map_or(topic.partition_count() as usize, |map| map.active().len()),
        replicas: topic.partitions.first().map_or(0, |placement| placement.goal().len()),
    });
    summaries.collect()
}

pub async fn describe(broker: &Arc<Broker>, topic: &Topic) -> TopicDescription {
    let catalog = broker.catalog();
    let answers =
        join_all(catalog.nodes.keys().map(|node| broker.call(*node, PeerRequest::UnpinnedProducers(topic.id)))).await;
    let unpinned = answers
        .into_iter()
        .flat_map(|answer| if let Ok(PeerReply::ClientIds(ids)) = answer { ids } else { Vec::new() });
    let scaling =
        if topic.ranges.is_some() { scheduler::overview(broker, topic.id).await } else { Overview::default() };
    TopicDescription {
        name: topic.name.clone(),
        id: topic.id,
        mode: mode(topic),
        generation: topic.ranges.as_ref().map_or(0, |map| map.generation),
        pinned_count: topic.ranges.as_ref().map(|map| map.pinned_count),
        settings: topic.overrides.clone(),
        partitions: (0..topic.partition_count())
            .map(|partition| describe_partition(broker, topic, partition, &scaling))
            .collect(),
        unpinned_producers: unpinned.collect(),
        decisions: scaling.decisions,
        keys_withheld: false,
        settings_withheld: false,
    }
}

fn describe_partition(broker: &Broker, topic: &Topic, id: i32, scaling: &Overview) -> PartitionDescription {
    let slot = topic.ranges.as_ref().and_then(|map| map.slot(id));
    let range = slot.and_then(|slot| slot.range());
    let show = |point: &bytes::Bytes| topic.ranges.as_ref().map(|map| map.space.show(point));
    let (state, sealed_at) = match slot.map(|slot| &slot.state) {
        None | Some(SlotState::Active(_)) => ("active", None),
        Some(SlotState::Sealed { end, .. }) => ("sealed", Some(*end)),
        Some(SlotState::Free) => ("free", None),
    };
    let leader = broker.leaders.get(topic.log(id));
    PartitionDescription {
        id,
        state: state.to_owned(),
        start: range.map(|range| &range.start).filter(|start| !start.is_empty()).and_then(show),
        end: range.and_then(|range| range.end.as_ref()).and_then(show),
        leader: leader.as_ref().map(|leader| leader.node),
        replicas: topic.partitions[id as usize].replicas.clone(),
        in_sync: leader.map(|leader| leader.in_sync).unwrap_or_default(),
        parents: slot.map(|slot| slot.parents.clone()).unwrap_or_default(),
        sealed_at,
        load: scaling.loads.get(&id).copied().filter(|_| state == "active"),
    }
}

pub fn convert(topic: &Topic, mut settings: Overrides) -> Result<ControlRequest, ApiError> {
    if topic.ranges.is_some() {
        return Err(ApiError::invalid(format!("{} is already a {} topic", topic.name, mode(topic))));
    }
    if settings.entry("partitioning.mode".into()).or_insert_with(|| "dynamic".into()).eq_ignore_ascii_case("static") {
        return Err(ApiError::invalid("a topic is converted to dynamic or guarded, not to static"));
    }
    let edits = settings.into_iter().map(|(name, value)| (name, Edit::Set(value))).collect();
    Ok(ControlRequest::AlterTopic {
        topic: topic.id,
        alteration: Alteration { replaces: false, edits },
        validate_only: false,
    })
}

pub fn split_at(topic: &Topic, key: &str) -> Result<ControlRequest, ApiError> {
    let point = ranges_of(topic)?.space.boundary_at(&parse_key(key).map_err(ApiError::invalid)?);
    Ok(ControlRequest::Split { topic: topic.id, points: vec![point] })
}

/// Splits where the partition's latest records divide evenly.
pub async fn split_in_half(broker: &Arc<Broker>, topic: &Topic, partition: i32) -> Result<ControlRequest, ApiError> {
    let map = ranges_of(topic)?;
    let range = active_range(map, partition)?;
    let sample =
        sample::fetch(broker, SampleRequest { log: topic.log(partition), space: map.space, records: HALVING_RECORDS })
            .await
            .unwrap_or_default();
    let too_narrow = || ApiError::invalid(format!("the range of partition {partition} is too narrow to split"));
    Ok(ControlRequest::Split {
        topic: topic.id,
        points: vec![halving_point(range, sample.iter().filter_map(SampledKey::point)).ok_or_else(too_narrow)?],
    })
}
