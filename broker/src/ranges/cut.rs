//! Carries out a split, merge or conversion, on the controller.
//!
//! 1. The intent goes into the catalog.
//! 2. The children's logs are made and elect leaders, while writes go on.
//! 3. Each parent commits a cut, and from then on refuses writes routed by the old map. Routers hold them.
//! 4. Each child commits an opening entry with the parents' producer state.
//! 5. The new map is published, and the routers carry on.
//!
//! Every step can be repeated, so whichever node is controller takes a recorded intent through to the end.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};
use uuid::Uuid;

use super::change::Change;
use super::lineage::RangeMap;
use super::streams::Streams;
use crate::broker::Broker;
use crate::cluster::catalog::{LogId, NodeId, Topic};
use crate::cluster::messages::{PeerReply, PeerRequest};
use crate::cluster::placement::Conditions;
use crate::cluster::{controller, placement, topics};
use crate::error::ApiError;
use crate::hooks;
use crate::metrics::Tally;
use crate::partition::{Command, Outcome};

const ATTEMPT_LIMIT: Duration = Duration::from_secs(2);
const LONGEST_ATTEMPT: Duration = Duration::from_secs(30);
const RATE_WAIT: Duration = Duration::from_millis(250);
/// In bytes a second. A node too busy to answer counts as the busiest.
const RATE_STEP: u64 = 256 * 1024;
const UNANSWERED_RATE: u64 = 1 << 40;

/// With `planned_on`, is refused unless the topic is still at that generation.
pub async fn split(
    broker: &Arc<Broker>,
    topic: Uuid,
    points: Vec<Bytes>,
    planned_on: Option<u64>,
) -> Result<(), ApiError> {
    change(broker, topic, |topic| {
        Change::split(ranges_at(topic, planned_on)?, points, topic.config.max_partitions).map(Some)
    })
    .await
}

pub async fn merge(
    broker: &Arc<Broker>,
    topic: Uuid,
    pairs: Vec<[i32; 2]>,
    planned_on: Option<u64>,
) -> Result<(), ApiError> {
    change(broker, topic, |topic| {
        Change::merge(ranges_at(topic, planned_on)?, &pairs, topic.config.max_partitions).map(Some)
    })
    .await
}

fn ranges_at(topic: &Topic, generation: Option<u64>) -> Result<&RangeMap, ApiError> {
    let map = Some(ranges_of(topic)?).filter(|map| generation.is_none_or(|generation| generation == map.generation));
    map.ok_or_else(|| ApiError::invalid("the ranges were changed by hand meanwhile"))
}

pub fn ranges_of(topic: &Topic) -> Result<&RangeMap, ApiError> {
    let cause =
        || ApiError::invalid(format!("{} is a static topic; only topics of key ranges split and merge", topic.name));
    topic.ranges.as_ref().ok_or_else(cause)
}

/// Lets `plan` edit the topic, and carries out the change of ranges that it asks for, if any.
pub async fn change(
    broker: &Arc<Broker>,
    id: Uuid,
    plan: impl FnOnce(&mut Topic) -> Result<Option<Change>, ApiError>,
) -> Result<(), ApiError> {
    let lock = broker.controller.topic_lock(id);
    let _driving = lock.lock().await;
    finish(broker, id).await?;
    let write_rates = write_rates(broker).await;
    let intent = controller::edit_topic(broker, id, |catalog, topic| {
        if topic.pending.is_some() {
            return Err(controller::not_controller());
        }
        let Some(change) = plan(topic)? else { return Ok(()) };
        let conditions = Conditions { write_rates, ..controller::conditions(broker, catalog) };
        let count =
            change.partitions_needed().max(topic.partitions.len()).max(topic.config.reserved_partitions as usize);
        topics::grow(catalog, &conditions, topic, count)?;
        let children: Vec<i32> = change.children.iter().map(|child| child.partition).collect();
        let ranges = topic.ranges.as_ref().map_or(0, |map| map.active().len()) + children.len();
        let share = conditions.write_rates.values().sum::<u64>() / ranges as u64;
        placement::lead_children(&conditions, topic, &children, share);
        topic.pending = Some(change);
        Ok(())
    });
    intent.await?;
    hooks::crash_if("crash-after-intent");
    // The caller must not take this for "not started" and ask the next controller again.
    finish(broker, id)
        .await
        .map_err(|error| ApiError::timed_out(format!("the change is recorded and will complete by itself ({error})")))
}

/// Each node's load, rounded so that a trickle does not outweigh how many ranges a node leads.
async fn write_rates(broker: &Arc<Broker>) -> BTreeMap<NodeId, u64> {
    let ask = |node| async move {
        match tokio::time::timeout(RATE_WAIT, broker.call(node, PeerRequest::WriteRate)).await {
            Ok(Ok(PeerReply::WriteRate(rate))) => (node, rate / RATE_STEP * RATE_STEP),
            _ => (node, UNANSWERED_RATE),
        }
    };
    let nodes: Vec<NodeId> =
        broker.catalog().nodes.keys().copied().filter(|node| broker.peers.is_live(*node)).collect();
    join_all(nodes.into_iter().map(ask)).await.into_iter().collect()
}

/// Picks up a change that a former controller left, unless it is being driven already.
pub fn resume(broker: &Arc<Broker>, topic: Uuid) {
    if let Ok(driving) = broker.controller.topic_lock(topic).try_lock_owned() {
        let broker = broker.clone();
        tokio::spawn(async move {
            if let Err(error) = finish(&broker, topic).await {
                tracing::debug!("a split or merge was interrupted: {error}");
            }
            drop(driving);
        });
    }
}

/// Takes the topic's pending change, if it has one, through steps 2 to 5.
async fn finish(broker: &Arc<Broker>, id: Uuid) -> Result<(), ApiError> {
    let topic = controller::existing(&broker.catalog(), id)?.clone();
    let Some(change) = &topic.pending else { return Ok(()) };
    let generation = change.generation;

    // Writers are paused from the first cut on, so everything that can be slow or down is waited for first.
    let involved =
        change.children.iter().map(|child| child.partition).chain(change.cuts.iter().map(|cut| cut.partition));
    let logs: Vec<LogId> = involved.map(|partition| topic.log(partition)).collect();
    while tokio::time::timeout(ATTEMPT_LIMIT, broker.leaders.wait_for(logs.clone())).await.is_err() {
        still_wanted(broker, id)?;
    }
    hooks::crash_if("crash-after-create");

    let paused_at = Instant::now();
    let (mut offsets, mut inherited) = (BTreeMap::new(), BTreeMap::new());
    let cuts = change.cuts.iter().map(|cut| commit(broker, topic.log(cut.partition), Command::Cut { generation }));
    for (cut, outcome) in change.cuts.iter().zip(try_join_all(cuts).await?) {
        let Outcome::Cut { offset, streams } = outcome else { return Err(outcome.into_error()) };
        offsets.insert(cut.partition, offset);
        inherited.insert(cut.partition, streams);
    }
    hooks::crash_if("crash-after-cut");

    let opens = change.children.iter().map(|child| {
        let mut streams = Streams::default();
        for parent in change.parents_of(child).filter(|_| !hooks::is_on("skip-inherited-producers")) {
            streams.inherit(&child.range, &parent.had, &inherited[&parent.partition]);
        }
        commit(broker, topic.log(child.partition), Command::Open { generation, streams })
    });
    for (child, outcome) in change.children.iter().zip(try_join_all(opens).await?) {
        let Outcome::Opened(offset) = outcome else { return Err(outcome.into_error()) };
        offsets.insert(child.partition, offset);
    }
    hooks::crash_if("crash-after-open");

    let publish = controller::edit_topic(broker, id, |_, topic| {
        if topic.pending.take_if(|pending| pending == change).is_some() {
            topic.ranges = Some(match &topic.ranges {
                Some(map) => map.after(change, &offsets),
                None => RangeMap::converted(topic.config.key_space.into(), change, &offsets, topic.partitions.len()),
            });
        }
        Ok(())
    });
    publish.await?;
    hooks::crash_if("crash-after-publish");
    broker.metrics.cuts.observe(paused_at.elapsed());
    match change.cuts.iter().filter(|cut| cut.keeps.is_some()).count() {
        0 if topic.ranges.is_some() => broker.metrics.add(id, Tally::Merges, change.children.len()),
        splits => broker.metrics.add(id, Tally::Splits, splits),
    }
    let parents: Vec<i32> = change.cuts.iter().map(|cut| cut.partition).collect();
    let children: Vec<i32> = change.children.iter().map(|child| child.partition).collect();
    tracing::info!(
        "topic {}: keys moved from partitions {parents:?} to {children:?}; writes paused for {:.1?}",
        topic.name,
        paused_at.elapsed()
    );
    Ok(())
}

fn still_wanted(broker: &Broker, topic: Uuid) -> Result<(), ApiError> {
    controller::existing(&broker.catalog(), topic)?;
    controller::is_controller(broker).then_some(()).ok_or_else(controller::not_controller)
}

/// Proposes a command that is safe to repeat, until it is committed.
async fn commit(broker: &Arc<Broker>, log: LogId, command: Command) -> Result<Outcome, ApiError> {
    let mut limit = ATTEMPT_LIMIT;
    loop {
        let mut leaders = broker.leaders.changes();
        match tokio::time::timeout(limit, broker.propose(log, command.clone(), Vec::new())).await {
            Ok(Ok(outcome)) => return Ok(outcome),
            Ok(Err(_)) => {}
            // With a fixed limit, a log whose commits all take longer would keep the writers paused for good.
            Err(_) => limit = LONGEST_ATTEMPT.min(2 * limit),
        }
        still_wanted(broker, log.topic)?;
        let _ = tokio::time::timeout(Duration::from_millis(50), leaders.changed()).await;
    }
}
