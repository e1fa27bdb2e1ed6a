//! What `group reset` does: finds offsets on the partitions' leaders, and commits them for a group with no members.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anabranch_storage::Offset;
use futures_util::future::join_all;
use kafka_protocol::ResponseError;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::describe::{CommittedOffset, ask_coordinator, no_answer};
use super::member::Caller;
use super::peer::{self, PeerReply, PeerRequest};
use super::{Commit, shard_of};
use crate::broker::Broker;
use crate::clock::now_ms;
use crate::cluster::catalog::{LogId, Topic};
use crate::error::ApiError;
use crate::partition::Isolation;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Position {
    Earliest,
    Latest,
    /// Or the nearest that the partition has.
    Offset(Offset),
    /// The first record at or after this many milliseconds since 1970, or else the end.
    Time(i64),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Reset {
    pub group: String,
    /// Each with one partition, or with `None` for all. Empty for the topics that the group has offsets on.
    pub topics: Vec<(String, Option<i32>)>,
    pub to: Position,
    pub dry_run: bool,
}

/// Gives the new offsets on the topics that are named. Either all are committed or none.
pub async fn reset(broker: &Arc<Broker>, reset: Reset) -> Result<Vec<CommittedOffset>, ApiError> {
    let Reset { group, topics, to, dry_run } = reset;
    let (catalog, mut wanted) = (broker.catalog(), BTreeMap::<_, (&Arc<Topic>, BTreeSet<i32>)>::new());
    for (name, partition) in BTreeSet::from_iter(topics) {
        let topic = catalog.topic(&name).ok_or_else(|| ApiError::unknown_topic(&name))?;
        if let Some(partition) = partition.filter(|partition| !topic.has_partition(*partition)) {
            let message = format!("topic {name:?} has no partition {partition}");
            return Err(ApiError::new(ResponseError::UnknownTopicOrPartition, message));
        }
        let chosen = (0..topic.partition_count()).filter(|each| partition.is_none_or(|only| only == *each));
        wanted.entry(name).or_insert((topic, BTreeSet::new())).1.extend(chosen);
    }
    let (mut offsets, mut shown) = (BTreeMap::new(), Vec::new());
    for (name, (topic, partitions)) in wanted {
        let ask = |node: &_| peer::call(broker, *node, PeerRequest::Locate { topic: topic.id, position: to });
        let replies = join_all(catalog.nodes.keys().map(ask)).await.into_iter();
        let found = BTreeMap::from_iter(replies.flat_map(|reply| match reply {
            Some(PeerReply::Located(found)) => found,
            _ => BTreeMap::new(),
        }));
        for partition in partitions {
            let message = || format!("the leader of {name:?} partition {partition} did not answer; try again");
            let offset =
                *found.get(&partition).ok_or_else(|| ApiError::new(ResponseError::LeaderNotAvailable, message()))?;
            offsets.insert(topic.log(partition), offset);
            shown.push(CommittedOffset { topic: name.clone(), partition, offset });
        }
    }
    if dry_run {
        return Ok(shown);
    }
    let (shard, catalog_version) = (shard_of(&group), catalog.version);
    match ask_coordinator(broker, shard, PeerRequest::Reset { group, offsets, catalog_version }).await {
        Some(PeerReply::Reset(outcome)) => outcome.map(|()| shown),
        _ => Err(no_answer()),
    }
}

/// The offset at `position` in each of the topic's partitions that this node leads.
pub async fn locate(broker: &Broker, topic: Uuid, position: Position) -> BTreeMap<i32, Offset> {
    let catalog = broker.catalog();
    let logs = catalog.topic_by_id(topic).into_iter().flat_map(|topic| topic.logs());
    let led: Vec<_> =
        logs.filter_map(|(log, _)| broker.replicas.get(log).filter(|each| each.leading_term().is_some())).collect();
    let search = move || {
        let found = led.into_iter().filter_map(|replica| {
            let marks = replica.watermarks();
            let offset = match position {
                Position::Earliest => marks.start,
                Position::Latest => marks.end,
                Position::Offset(offset) => offset.min(marks.end).max(marks.start),
                Position::Time(time) => {
                    replica.find_time(Some(time), Isolation::Uncommitted).ok()?.map_or(marks.end, |found| found.offset)
                }
            };
            Some((replica.id().partition, offset))
        });
        found.collect()
    };
    tokio::task::spawn_blocking(search).await.unwrap_or_default()
}

/// The part of a reset that is done by the group's coordinator.
pub async fn commit_here(
    broker: &Arc<Broker>,
    name: &str,
    offsets: BTreeMap<LogId, Offset>,
    catalog_version: u64,
) -> Result<(), ApiError> {
    // Bounded, as in the loading of a shard.
    let _ = tokio::time::timeout(super::LOAD_WAIT, broker.catalog_at(catalog_version)).await;
    let catalog = broker.catalog();
    if offsets.keys().any(|log| catalog.topic_by_id(log.topic).is_none_or(|topic| !topic.has_partition(log.partition)))
    {
        return Err(ApiError::new(ResponseError::UnknownTopicOrPartition, "a topic has just changed; try again"));
    }
    let commit = |offset| Commit { offset, leader_epoch: None, metadata: String::new(), time_ms: now_ms() };
    let commits = offsets.into_iter().map(|(log, offset)| (log, commit(offset))).collect();
    let group = broker.groups.shard_for(broker, name).await?.group_or_new(broker, name)?;
    let outsider = Caller { member: "", instance: None, generation: -1 };
    group.commit(outsider, true, &catalog, commits).await.map_err(|error| match error {
        ResponseError::UnknownMemberId => {
            ApiError::new(ResponseError::NonEmptyGroup, format!("group {name:?} has members: stop them first"))
        }
        error => error.into(),
    })
}
