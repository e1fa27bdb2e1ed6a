//! The rights that each admin request needs. Lists need none, and are filtered.

use super::AdminRequest;
use crate::access::Operation::{Alter, AlterConfigs, Delete, Describe, Read};
use crate::access::Resource::{Cluster, Group, Topic};
use crate::access::Rights;
use crate::error::ApiError;

/// The settings that are part of a conversion. Any other is a change of settings, which takes its own right.
const OF_CONVERSION: [&str; 5] =
    ["partitioning.mode", "key.space", "guard.keys", "reserved.partitions", "max.partitions"];

pub fn check(rights: &Rights, request: &AdminRequest) -> Result<(), ApiError> {
    match request {
        AdminRequest::ListTopics | AdminRequest::ListGroups => Ok(()),
        AdminRequest::CreateTopic { name, .. } => rights.demand_creation(name),
        AdminRequest::DescribeTopic { name } => rights.demand(Describe, Topic(name)),
        AdminRequest::Lineage { name, .. } => rights.demand(Read, Topic(name)),
        AdminRequest::DeleteTopic { .. } if rights.allows(Delete, Cluster) => Ok(()),
        AdminRequest::DeleteTopic { name } => rights.demand(Delete, Topic(name)),
        AdminRequest::Convert { name, settings }
            if settings.keys().any(|key| !OF_CONVERSION.contains(&key.as_str())) =>
        {
            rights.demand(Alter, Topic(name))?;
            rights.demand(AlterConfigs, Topic(name))
        }
        AdminRequest::SplitAt { name, .. }
        | AdminRequest::SplitPartition { name, .. }
        | AdminRequest::Merge { name, .. }
        | AdminRequest::Convert { name, .. } => rights.demand(Alter, Topic(name)),
        AdminRequest::CloneTopic(spec) => {
            rights.demand_creation(&spec.name)?;
            spec.sources.iter().try_for_each(|source| rights.demand(Read, Topic(&source.topic)))
        }
        AdminRequest::DescribeCluster | AdminRequest::Plan { .. } => rights.demand(Describe, Cluster),
        AdminRequest::RemoveNode { .. } => rights.demand(Alter, Cluster),
        AdminRequest::DescribeGroup { name } => rights.demand(Describe, Group(name)),
        AdminRequest::ResetGroup(reset) => {
            rights.demand(Read, Group(&reset.group))?;
            reset.topics.iter().try_for_each(|(topic, _)| rights.demand(Read, Topic(topic)))
        }
    }
}
