//! How far behind groups are. Their coordinators know where they stand, and the leaders where the partitions end.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use anabranch_storage::Offset;
use futures_util::StreamExt;
use futures_util::future::join_all;
use kafka_protocol::ResponseError;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::describe::Withheld;
use super::group::Group;
use super::peer::{self, PeerReply, PeerRequest};
use super::reset::Position;
use super::shard_of;
use crate::broker::Broker;
use crate::cluster::catalog::{LogId, NodeId, Topic};
use crate::ranges::lineage::SlotState;

const PARALLEL_CALLS: usize = 8;
/// The ends that have not been told by then stay unknown.
const ENDS_LIMIT: Duration = Duration::from_secs(4);

/// A group on one topic.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Progress {
    pub topic: Uuid,
    /// Where it would go on from, also on the children that it has yet to get. Empty until it has committed.
    pub positions: BTreeMap<i32, Offset>,
    pub withheld: Vec<Withheld>,
}

/// By group. Leaves out those whose coordinator does not answer.
pub async fn progress(broker: &Arc<Broker>, groups: Vec<String>) -> BTreeMap<String, Vec<Progress>> {
    let mut by_coordinator: BTreeMap<NodeId, Vec<String>> = BTreeMap::new();
    for group in groups {
        let coordinator = broker.leaders.node_of(LogId::group_shard(shard_of(&group)));
        // The first release hangs up on the request.
        if let Some((node, _)) = coordinator.filter(|(node, _)| !broker.peers.is_outdated(*node)) {
            by_coordinator.entry(node).or_default().push(group);
        }
    }
    let ask = |(node, groups)| peer::call(broker, node, PeerRequest::Progress { groups });
    let replies = join_all(by_coordinator.into_iter().map(ask)).await.into_iter();
    replies
        .flat_map(|reply| if let Some(PeerReply::Progress(found)) = reply { found } else { BTreeMap::new() })
        .collect()
}

/// Of those of `groups` that this node coordinates.
pub async fn progress_here(broker: &Arc<Broker>, groups: Vec<String>) -> BTreeMap<String, Vec<Progress>> {
    let broker = broker.clone();
    let of_group = move |name: String| {
        let shard = broker.groups.shards[shard_of(&name) as usize].borrow().clone()?;
        let progress = shard.group(&name)?.progress(&broker).ok()?;
        Some((name, progress))
    };
    tokio::task::spawn_blocking(|| groups.into_iter().filter_map(of_group).collect()).await.unwrap_or_default()
}

impl Group {
    fn progress(&self, broker: &Broker) -> Result<Vec<Progress>, ResponseError> {
        let committed: BTreeSet<Uuid> = self.store.commits(&self.name, None)?.keys().map(|log| log.topic).collect();
        let gated: BTreeSet<Uuid> = self.update(|state, _| Ok(state.gates.keys().copied().collect()))?;
        let catalog = broker.catalog();
        let on_topic = |topic: &Arc<Topic>| {
            let commits = if committed.contains(&topic.id) { self.positions(broker, topic)? } else { BTreeMap::new() };
            let positions = commits.into_iter().filter(|(partition, _)| is_in_use(topic, *partition));
            let positions = positions.map(|(partition, commit)| {
                // What retention has taken will not be read.
                let start = broker.leaders.log_start(topic.log(partition));
                (partition, commit.offset.max(start))
            });
            let withheld = self.update(|state, _| self.withheld(broker, state, topic))?;
            Ok(Progress { topic: topic.id, positions: positions.collect(), withheld })
        };
        committed.union(&gated).filter_map(|id| catalog.topic_by_id(*id)).map(on_topic).collect()
    }
}

fn is_in_use(topic: &Topic, partition: i32) -> bool {
    topic.ranges.as_ref().is_none_or(|map| map.slot(partition).is_some_and(|slot| slot.state != SlotState::Free))
}

/// Where partitions end.
pub struct Ends(HashMap<LogId, Offset>);

impl Ends {
    /// Asks the leaders of the partitions on which the groups stand.
    pub async fn of(broker: &Arc<Broker>, groups: &BTreeMap<String, Vec<Progress>>) -> Self {
        let mut questions = BTreeSet::new();
        for Progress { topic, positions, .. } in groups.values().flatten() {
            let logs = positions.keys().map(|partition| LogId { topic: *topic, partition: *partition });
            questions.extend(logs.filter_map(|log| broker.leaders.node_of(log)).map(|(node, _)| (*topic, node)));
        }
        let ask = |(topic, node): (Uuid, NodeId)| async move {
            (topic, peer::call(broker, node, PeerRequest::Locate { topic, position: Position::Latest }).await)
        };
        let replies = futures_util::stream::iter(questions).map(ask).buffer_unordered(PARALLEL_CALLS);
        let mut ends = HashMap::new();
        for (topic, reply) in replies.take_until(tokio::time::sleep(ENDS_LIMIT)).collect::<Vec<_>>().await {
            if let Some(PeerReply::Located(found)) = reply {
                ends.extend(found.into_iter().map(|(partition, end)| (LogId { topic, partition }, end)));
            }
        }
        Self(ends)
    }

    pub fn get(&self, topic: Uuid, partition: i32) -> Option<Offset> {
        self.0.get(&LogId { topic, partition }).copied()
    }

    /// `None` for a group with no commit, and if a leader did not answer: a part of the sum would look like progress.
    pub fn lag(&self, progress: &Progress) -> Option<i64> {
        let behind = |(partition, at): (&i32, &Offset)| Some(self.get(progress.topic, *partition)?.max(*at) - at);
        progress.positions.iter().map(behind).sum::<Option<i64>>().filter(|_| !progress.positions.is_empty())
    }
}
