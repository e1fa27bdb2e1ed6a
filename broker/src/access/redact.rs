//! Takes out of a reply what its reader may not see. Keys are a topic's data, so whatever quotes one needs READ.

use kafka_protocol::ResponseError;

use super::{Operation, Resource, Rights};
use crate::admin::topics::{TopicDescription, TopicSummary};
use crate::error::ApiError;
use crate::groups::describe::{GroupDescription, GroupSummary};

/// Stands in for keys. It is never null, which would mean that a range is unbounded.
pub const WITHHELD: &str = "(withheld)";
/// The one setting whose value is made of keys.
pub const GUARD_KEYS: &str = "guard.keys";

pub fn topics(rights: &Rights, topics: &mut Vec<TopicSummary>) {
    topics.retain(|topic| rights.sees(&topic.name));
}

pub fn topic(rights: &Rights, topic: &mut TopicDescription) {
    if !rights.allows(Operation::DescribeConfigs, Resource::Topic(&topic.name)) {
        topic.settings.clear();
        topic.settings_withheld = true;
    }
    if rights.allows(Operation::Read, Resource::Topic(&topic.name)) {
        return;
    }
    topic.keys_withheld = topic.pinned_count.is_some();
    let bounds = topic.partitions.iter_mut().flat_map(|partition| [&mut partition.start, &mut partition.end]);
    let guards = topic.settings.get_mut(GUARD_KEYS).filter(|value| lists_keys(value));
    bounds.flatten().chain(guards).for_each(|keys| *keys = WITHHELD.to_owned());
    for decision in &mut topic.decisions {
        decision.reason = format!("{} {WITHHELD}", decision.cause);
    }
}

/// Whether a value of `guard.keys` has any.
pub fn lists_keys(value: &str) -> bool {
    !value.trim().is_empty() && !value.trim().eq_ignore_ascii_case("uniform")
}

/// For a refusal to change a topic's ranges. Such a message has any key between quotes.
pub fn error(rights: &Rights, topic: &str, mut error: ApiError) -> ApiError {
    if let Some(quote) = error.message.find('"')
        && !error.is(ResponseError::UnknownTopicOrPartition)
        && !rights.allows(Operation::Read, Resource::Topic(topic))
    {
        error.message.replace_range(quote.., WITHHELD);
    }
    error
}

/// One who may describe the cluster sees all.
pub fn groups(rights: &Rights, groups: &mut Vec<GroupSummary>) {
    if !rights.allows(Operation::Describe, Resource::Cluster) {
        groups.retain(|group| rights.allows(Operation::Describe, Resource::Group(&group.name)));
    }
}

pub fn group(rights: &Rights, group: &mut GroupDescription) {
    group.offsets.retain(|offset| rights.sees(&offset.topic));
    group.withheld.retain(|withheld| rights.sees(&withheld.topic));
    group.members.iter_mut().for_each(|member| member.assignment.retain(|topic, _| rights.sees(topic)));
}
