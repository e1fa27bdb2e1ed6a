//! Changes a topic's settings, and its ranges with them: a static topic is converted, and new guard keys are cut at.

use std::sync::Arc;

use anabranch_config::{GuardKeys, PartitioningMode, TopicConfig};
use bytes::Bytes;
use futures_util::future::join_all;
use uuid::Uuid;

use super::change::Change;
use super::cut;
use super::key::Space;
use crate::broker::Broker;
use crate::cluster::catalog::Topic;
use crate::cluster::settings::{self, Alteration};
use crate::cluster::{controller, topics};
use crate::error::ApiError;
use crate::scaling::even_cuts;
use crate::scaling::sample::{self, SampleRequest, SampledKey};

/// Keys hash evenly over a static topic's partitions, so a few of them speak for all.
const PARTITIONS_SAMPLED: usize = 16;
const RECORDS_SAMPLED: u64 = 100_000;

pub async fn alter(
    broker: &Arc<Broker>,
    id: Uuid,
    alteration: Alteration,
    validate_only: bool,
) -> Result<(), ApiError> {
    let defaults = &broker.config.topic_defaults;
    let before = controller::existing(&broker.catalog(), id)?.clone();
    let mut trial = Topic::clone(&before);
    settings::alter(&mut trial, defaults, &alteration)?;
    let sample = if is_to_convert(&trial) { sample_keys(broker, &trial).await } else { Vec::new() };
    let plan = |topic: &mut Topic| {
        let guards_before = topic.config.guard_keys.clone();
        settings::alter(topic, defaults, &alteration)?;
        if is_to_convert(topic) {
            let boundaries = first_boundaries(&topic.config, topic.partitions.len(), &sample)?;
            return Change::convert(topic.partitions.len(), &boundaries, topic.config.max_partitions).map(Some);
        }
        let (Some(map), GuardKeys::Keys(keys)) = (&topic.ranges, &topic.config.guard_keys) else { return Ok(None) };
        let mut points = topics::first_boundaries(&topic.config, keys.len() + 1)?;
        points.retain(|point| {
            guards_before != topic.config.guard_keys && map.active()[map.find(point)].range.can_split_at(point)
        });
        (!points.is_empty()).then(|| Change::split(map, points, topic.config.max_partitions)).transpose()
    };
    if validate_only {
        return plan(&mut Topic::clone(&before)).map(drop);
    }
    cut::change(broker, id, plan).await?;
    topics::warn_of_idle_settings(&trial);
    Ok(())
}

fn is_to_convert(topic: &Topic) -> bool {
    topic.config.mode != PartitioningMode::Static && topic.ranges.is_none() && topic.pending.is_none()
}

async fn sample_keys(broker: &Arc<Broker>, topic: &Topic) -> Vec<SampledKey> {
    let samples = topic
        .logs()
        .take(PARTITIONS_SAMPLED)
        .map(|(log, _)| sample::fetch(broker, SampleRequest { log, space: Space::Raw, records: RECORDS_SAMPLED }));
    join_all(samples).await.into_iter().flatten().flatten().collect()
}

/// As many ranges as there were partitions, so that no consumer is left without work, and as even as recent keys allow.
fn first_boundaries(config: &TopicConfig, partitions: usize, sample: &[SampledKey]) -> Result<Vec<Bytes>, ApiError> {
    let count = partitions.min((config.max_partitions as usize).saturating_sub(partitions)).max(1);
    let has_keys = sample.iter().any(|key| key.point().is_some());
    if config.guard_keys == GuardKeys::None && Space::from(config.key_space) == Space::Raw && has_keys {
        return Ok(even_cuts(sample.iter().filter_map(SampledKey::point), count));
    }
    topics::first_boundaries(config, count)
}
