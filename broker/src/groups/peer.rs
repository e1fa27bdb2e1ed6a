//! What nodes ask each other about groups.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anabranch_storage::Offset;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::describe::{self, GroupDescription, GroupSummary};
use super::gate::readers::{Sighting, Watch};
use super::gate::tails::{self, Spans};
use super::lag::{self, Progress};
use super::reset::{self, Position};
use crate::broker::Broker;
use crate::cluster::catalog::{LogId, NodeId};
use crate::cluster::messages;
use crate::error::ApiError;

const CALL_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purpose {
    /// The members have not been told yet, and can wait.
    TakeTurn,
    Tell,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum PeerRequest {
    Watch {
        group: String,
        topic: Uuid,
        watch: Watch,
        purpose: Purpose,
    },
    /// The last sightings of a round.
    Look {
        group: String,
        topic: Uuid,
    },
    Unwatch {
        group: String,
        topic: Uuid,
    },
    FindGaps {
        topic: Uuid,
        spans: Spans,
    },
    Locate {
        topic: Uuid,
        position: Position,
    },
    Reset {
        group: String,
        offsets: BTreeMap<LogId, Offset>,
        catalog_version: u64,
    },
    List {
        shard: i32,
    },
    Describe {
        group: String,
    },
    Progress {
        groups: Vec<String>,
    },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum PeerReply {
    /// For the partitions that the node leads.
    Sightings(BTreeMap<i32, Sighting>),
    NotYourTurn,
    Gaps(Spans),
    Located(BTreeMap<i32, Offset>),
    Reset(Result<(), ApiError>),
    Listed(Result<Vec<GroupSummary>, ApiError>),
    Described(Result<GroupDescription, ApiError>),
    Progress(BTreeMap<String, Vec<Progress>>),
}

/// `None` if the node did not answer.
pub async fn call(broker: &Arc<Broker>, node: NodeId, request: PeerRequest) -> Option<PeerReply> {
    match tokio::time::timeout(CALL_TIMEOUT, broker.call(node, messages::PeerRequest::Groups(request))).await {
        Ok(Ok(messages::PeerReply::Groups(reply))) => Some(reply),
        _ => None,
    }
}

pub async fn handle(broker: &Arc<Broker>, request: PeerRequest) -> PeerReply {
    let holds = &broker.groups.holds;
    match request {
        PeerRequest::Watch { group, topic, watch, purpose } => {
            let led = led_partitions(broker, topic);
            holds.with(topic, |entry| {
                let now = Instant::now();
                if purpose == Purpose::TakeTurn
                    && entry.readers.must_wait(now, &group, &watch, |p| led.contains_key(&p))
                {
                    return PeerReply::NotYourTurn;
                }
                if entry.readers.watch(now, &group, watch) {
                    entry.wake_fetches();
                }
                PeerReply::Sightings(entry.readers.sightings(now, &group, false, |p| led.get(&p).copied()))
            })
        }
        PeerRequest::Look { group, topic } => {
            let led = led_partitions(broker, topic);
            let bounds = |partition| led.get(&partition).copied();
            PeerReply::Sightings(
                holds.with(topic, |entry| entry.readers.sightings(Instant::now(), &group, true, bounds)),
            )
        }
        PeerRequest::Unwatch { group, topic } => holds.with(topic, |entry| {
            entry.readers.unwatch(&group);
            entry.wake_fetches();
            PeerReply::Sightings(BTreeMap::new())
        }),
        PeerRequest::FindGaps { topic, spans } => PeerReply::Gaps(tails::find_gaps(broker, topic, spans).await),
        PeerRequest::Locate { topic, position } => PeerReply::Located(reset::locate(broker, topic, position).await),
        PeerRequest::Reset { group, offsets, catalog_version } => {
            PeerReply::Reset(reset::commit_here(broker, &group, offsets, catalog_version).await)
        }
        PeerRequest::List { shard } => PeerReply::Listed(describe::list_shard(broker, shard).await.map_err(Into::into)),
        PeerRequest::Describe { group } => PeerReply::Described(describe::describe_here(broker, &group).await),
        PeerRequest::Progress { groups } => PeerReply::Progress(lag::progress_here(broker, groups).await),
    }
}

/// The start and end of each of the topic's partitions that this node leads.
fn led_partitions(broker: &Broker, topic: Uuid) -> BTreeMap<i32, (Offset, Offset)> {
    let catalog = broker.catalog();
    let logs = catalog.topic_by_id(topic).into_iter().flat_map(|topic| topic.logs());
    let bounds = |log| {
        let marks = broker.replicas.get(log).filter(|replica| replica.leading_term().is_some())?.watermarks();
        Some((marks.start, marks.end))
    };
    logs.filter_map(|(log, _)| Some((log.partition, bounds(log)?))).collect()
}
