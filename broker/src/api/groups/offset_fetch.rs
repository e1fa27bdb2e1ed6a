//! OffsetFetch, v1-9. On a dynamic topic, a partition that is asked for by number and has no commit may be answered
//! with the group's start on it. Whatever is asked for twice is answered once.

use std::collections::{BTreeMap, BTreeSet};

use kafka_protocol::ResponseError;
use kafka_protocol::messages::offset_fetch_response::*;
use kafka_protocol::messages::{OffsetFetchRequest, OffsetFetchResponse, TopicName};
use kafka_protocol::protocol::StrBytes;

use crate::access::{Operation, Resource};
use crate::api::RequestContext;
use crate::groups::Commit;

/// `None` asks for every commit.
type Asked = Option<BTreeMap<TopicName, BTreeSet<i32>>>;
type Found = BTreeMap<TopicName, Vec<(i32, Result<Option<Commit>, ResponseError>)>>;

/// The single and the batched form of the reply have types of the same shape.
macro_rules! topics {
    ($found:expr, $Topic:ident, $Partition:ident) => {{
        let partition = |(index, found): (i32, Result<Option<Commit>, ResponseError>)| {
            let (code, commit) = found.map_or_else(|error| (error.code(), None), |commit| (0, commit));
            $Partition::default()
                .with_partition_index(index)
                .with_error_code(code)
                .with_committed_offset(commit.as_ref().map_or(-1, |commit| commit.offset))
                .with_committed_leader_epoch(commit.as_ref().and_then(|commit| commit.leader_epoch).unwrap_or(-1))
                .with_metadata(Some(StrBytes::from_string(commit.map(|commit| commit.metadata).unwrap_or_default())))
        };
        let topic = |(name, partitions): (TopicName, Vec<_>)| {
            $Topic::default().with_name(name).with_partitions(partitions.into_iter().map(partition).collect())
        };
        $found.into_iter().map(topic).collect()
    }};
}

pub async fn handle(cx: &RequestContext, request: OffsetFetchRequest) -> OffsetFetchResponse {
    if cx.version < 8 {
        let asked = request.topics.map(|topics| gather(topics.into_iter().map(|t| (t.name, t.partition_indexes))));
        let found = match fetch(cx, &request.group_id, (None, -1), &asked, request.require_stable).await {
            Ok(found) => found,
            Err(error) if cx.version >= 2 => return OffsetFetchResponse::default().with_error_code(error.code()),
            // Version 1 has no error but the partitions'.
            Err(error) => all_alike(&asked, Err(error)),
        };
        let topics = topics!(found, OffsetFetchResponseTopic, OffsetFetchResponsePartition);
        return OffsetFetchResponse::default().with_topics(topics);
    }
    let (mut groups, mut answered) = (Vec::new(), BTreeSet::new());
    for group in request.groups.into_iter().filter(|group| answered.insert(group.group_id.clone())) {
        let asked = group.topics.map(|topics| gather(topics.into_iter().map(|t| (t.name, t.partition_indexes))));
        let member = (group.member_id.as_deref(), group.member_epoch);
        let reply = match fetch(cx, &group.group_id, member, &asked, request.require_stable).await {
            Ok(found) => OffsetFetchResponseGroup::default().with_topics(topics!(
                found,
                OffsetFetchResponseTopics,
                OffsetFetchResponsePartitions
            )),
            Err(error) => OffsetFetchResponseGroup::default().with_error_code(error.code()),
        };
        groups.push(reply.with_group_id(group.group_id));
    }
    OffsetFetchResponse::default().with_groups(groups)
}

fn gather(topics: impl Iterator<Item = (TopicName, Vec<i32>)>) -> BTreeMap<TopicName, BTreeSet<i32>> {
    let mut gathered: BTreeMap<_, BTreeSet<i32>> = BTreeMap::new();
    topics.for_each(|(name, partitions)| gathered.entry(name).or_default().extend(partitions));
    gathered
}

fn all_alike(asked: &Asked, answer: Result<Option<Commit>, ResponseError>) -> Found {
    let blank = |partitions: &BTreeSet<i32>| partitions.iter().map(|partition| (*partition, answer.clone())).collect();
    asked.iter().flatten().map(|(name, partitions)| (name.clone(), blank(partitions))).collect()
}

async fn fetch(
    cx: &RequestContext,
    name: &str,
    (member, epoch): (Option<&str>, i32),
    asked: &Asked,
    must_be_stable: bool,
) -> Result<Found, ResponseError> {
    let rights = cx.rights();
    rights.require(Operation::Describe, Resource::Group(name))?;
    let mut found = all_alike(asked, Ok(None));
    for (topic, partitions) in &mut found {
        if let Err(denial) = rights.require(Operation::Describe, Resource::Topic(topic)) {
            partitions.iter_mut().for_each(|(_, commit)| *commit = Err(denial));
        }
    }
    let Some(group) = cx.broker.groups.shard_for(&cx.broker, name).await?.group(name) else { return Ok(found) };
    if member.is_some() || epoch >= 0 {
        group.update(|state, _| {
            state.roster.as_ref().map_or(Ok(()), |roster| roster.allow_offset_fetch(member, epoch))
        })?;
    }
    let unstable = if must_be_stable { group.unstable().await? } else { BTreeSet::new() };
    let answer =
        |log, commit| if unstable.contains(&log) { Err(ResponseError::UnstableOffsetCommit) } else { Ok(commit) };
    let catalog = cx.broker.catalog();
    for (topic, partitions) in &mut found {
        let Some(topic) = catalog.topic(topic).filter(|topic| rights.sees(&topic.name)) else { continue };
        let mut positions = group.positions(&cx.broker, topic)?;
        partitions
            .iter_mut()
            .for_each(|(partition, commit)| *commit = answer(topic.log(*partition), positions.remove(partition)));
    }
    if asked.is_none() {
        for (log, commit) in group.store.commits(name, None)? {
            let Some(topic) = catalog.topic_by_id(log.topic).filter(|topic| rights.sees(&topic.name)) else { continue };
            let name = TopicName(StrBytes::from_string(topic.name.clone()));
            found.entry(name).or_default().push((log.partition, answer(log, Some(commit))));
        }
    }
    Ok(found)
}
