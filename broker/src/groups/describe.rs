//! What the `group` commands show: Kafka's facts about a group, and what its gates withhold.

use std::collections::BTreeMap;
use std::sync::Arc;

use anabranch_storage::Offset;
use futures_util::future::try_join_all;
use kafka_protocol::ResponseError;
use serde::{Deserialize, Serialize};

use super::classic::consumer;
use super::group::{Group, State};
use super::peer::{self, PeerReply, PeerRequest};
use super::shard_of;
use crate::broker::Broker;
use crate::cluster::catalog::{GROUP_SHARDS, LogId, NodeId, Topic};
use crate::error::ApiError;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupSummary {
    pub name: String,
    pub state: String,
    /// `classic`, or `consumer` for KIP-848.
    #[serde(rename = "type")]
    pub kind: String,
    pub protocol_type: String,
    pub members: usize,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupDescription {
    pub name: String,
    pub state: String,
    #[serde(rename = "type")]
    pub kind: String,
    pub coordinator: NodeId,
    /// Under KIP-848, the group epoch.
    pub generation: i32,
    pub protocol: Option<String>,
    pub members: Vec<MemberDescription>,
    pub offsets: Vec<CommittedOffset>,
    pub withheld: Vec<Withheld>,
    /// How many times `handoff_timeout` has opened a gate for it.
    pub stalls: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct MemberDescription {
    pub id: String,
    pub instance_id: Option<String>,
    pub client_id: String,
    pub host: String,
    pub assignment: BTreeMap<String, Vec<i32>>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct CommittedOffset {
    pub topic: String,
    pub partition: i32,
    pub offset: Offset,
}

/// A partition that the group gets once it has gone from `parent_position` to `parent_cut` on `parent`, and likewise
/// through any nearer ancestors.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Withheld {
    pub topic: String,
    pub partition: i32,
    pub parent: i32,
    pub parent_position: Offset,
    pub parent_cut: Offset,
}

/// The groups of a shard that this node leads.
pub async fn list_shard(broker: &Broker, shard: i32) -> Result<Vec<GroupSummary>, ResponseError> {
    let groups = broker.groups.shard(broker, shard).await?.groups();
    let summaries = groups.iter().filter_map(|group| {
        let summary = group.update(|state, _| {
            let (protocol_type, members) = match &state.roster {
                Some(roster) => (consumer::PROTOCOL_TYPE.to_owned(), roster.members.len()),
                None => (state.membership.generation.protocol_type.clone(), state.membership.members.len()),
            };
            let (kind, state) = (state.kafka_type().to_owned(), state.kafka_state().to_owned());
            Ok(GroupSummary { name: group.name.clone(), state, kind, protocol_type, members })
        });
        summary.ok()
    });
    Ok(summaries.collect())
}

pub async fn describe_here(broker: &Arc<Broker>, name: &str) -> Result<GroupDescription, ApiError> {
    let missing = || ApiError::new(ResponseError::GroupIdNotFound, format!("there is no group named {name:?}"));
    let group = broker.groups.shard_for(broker, name).await?.group(name).ok_or_else(missing)?;
    let catalog = broker.catalog();
    let mut offsets = Vec::new();
    for (log, commit) in group.store.commits(name, None)? {
        let topic = catalog.topic_by_id(log.topic).map(|topic| topic.name.clone());
        offsets.extend(topic.map(|topic| CommittedOffset { topic, partition: log.partition, offset: commit.offset }));
    }
    offsets.sort_by(|left, right| left.topic.cmp(&right.topic));
    // An empty group's driver does not look for gaps.
    let gated: Vec<_> = group.update(|state, _| Ok(state.gates.keys().copied().collect()))?;
    for topic in gated.into_iter().filter_map(|id| catalog.topic_by_id(id)) {
        group.skip_gaps(broker, topic, group.tails(broker, topic)?).await?;
    }
    let description = group.update(|state, _| {
        let mut withheld = Vec::new();
        for topic in catalog.topics() {
            withheld.extend(group.withheld(broker, state, topic)?);
        }
        let members = state.membership.members.iter().map(|(id, member)| MemberDescription {
            id: id.clone(),
            instance_id: member.profile.instance.clone(),
            client_id: member.profile.client.id.clone(),
            host: member.profile.client.host.to_string(),
            assignment: state.assigned(member),
        });
        let seated = state.roster.iter().flat_map(|roster| &roster.members).map(|(id, member)| {
            let (seat, mut assignment) = (&member.seat, consumer::Partitions::new());
            for log in seat.assigned.keys() {
                let Some(topic) = catalog.topic_by_id(log.topic) else { continue };
                assignment.entry(topic.name.clone()).or_default().push(log.partition);
            }
            let (client_id, host) = (seat.client.id.clone(), seat.client.host.to_string());
            MemberDescription { id: id.clone(), instance_id: seat.instance.clone(), client_id, host, assignment }
        });
        let (generation, protocol) = match &state.roster {
            Some(roster) => (roster.epochs.group, Some(roster.assignor().name().to_owned())),
            None => (state.membership.generation.number, state.membership.generation.protocol.clone()),
        };
        Ok(GroupDescription {
            name: name.to_owned(),
            state: state.kafka_state().to_owned(),
            kind: state.kafka_type().to_owned(),
            coordinator: broker.id,
            generation,
            protocol,
            members: members.chain(seated).collect(),
            offsets,
            withheld,
            stalls: state.gates.values().map(|gate| gate.value.reading.stall_count).sum(),
        })
    });
    Ok(description?)
}

impl Group {
    pub(super) fn withheld(
        &self,
        broker: &Broker,
        state: &State,
        topic: &Topic,
    ) -> Result<Vec<Withheld>, ResponseError> {
        let Some(gate) = state.gates.get(&topic.id).map(|gate| &gate.value) else { return Ok(Vec::new()) };
        let Some(facts) = self.facts(broker, topic)? else { return Ok(Vec::new()) };
        let withheld = gate.blocked(&facts).into_iter().map(|(partition, parent)| Withheld {
            topic: topic.name.clone(),
            partition,
            parent: parent.partition,
            parent_position: gate.progress(&facts, parent.partition),
            parent_cut: parent.offset,
        });
        Ok(withheld.collect())
    }
}

pub(super) async fn ask_coordinator(broker: &Arc<Broker>, shard: i32, request: PeerRequest) -> Option<PeerReply> {
    peer::call(broker, broker.leaders.get(LogId::group_shard(shard))?.node, request).await
}

pub(super) fn no_answer() -> ApiError {
    ApiError::new(ResponseError::CoordinatorNotAvailable, "a node that coordinates groups did not answer; try again")
}

/// Every group in the cluster, by name.
pub async fn list(broker: &Arc<Broker>) -> Result<Vec<GroupSummary>, ApiError> {
    let listed = |shard| async move {
        match ask_coordinator(broker, shard, PeerRequest::List { shard }).await {
            Some(PeerReply::Listed(groups)) => groups,
            _ => Err(no_answer()),
        }
    };
    let mut groups = try_join_all((0..GROUP_SHARDS).map(listed)).await?.concat();
    groups.sort_by(|left, right| left.name.cmp(&right.name));
    Ok(groups)
}

pub async fn describe(broker: &Arc<Broker>, name: &str) -> Result<GroupDescription, ApiError> {
    match ask_coordinator(broker, shard_of(name), PeerRequest::Describe { group: name.to_owned() }).await {
        Some(PeerReply::Described(description)) => description,
        _ => Err(no_answer()),
    }
}
