//! The requests that manage topics, settings and the cluster.

mod alter_configs;
mod alter_partition_reassignments;
mod create_partitions;
mod create_topics;
mod delete_records;
mod delete_topics;
mod describe_cluster;
mod describe_configs;
mod describe_log_dirs;
mod describe_topic_partitions;
mod elect_leaders;
mod incremental_alter_configs;
mod list_partition_reassignments;

use super::{Served, served};

/// A change to a topic mostly waits, for elections and for the other nodes, so those of one request wait together.
const TOPICS_AT_ONCE: usize = 16;

pub(super) const SERVED: &[Served] = &[
    served!(AlterConfigsRequest, alter_configs),
    served!(AlterPartitionReassignmentsRequest, alter_partition_reassignments),
    served!(CreatePartitionsRequest, create_partitions),
    served!(CreateTopicsRequest, create_topics),
    served!(DeleteRecordsRequest, delete_records),
    served!(DeleteTopicsRequest, delete_topics),
    served!(DescribeClusterRequest, describe_cluster),
    served!(DescribeConfigsRequest, describe_configs),
    served!(DescribeLogDirsRequest, describe_log_dirs),
    served!(DescribeTopicPartitionsRequest, describe_topic_partitions),
    served!(ElectLeadersRequest, elect_leaders),
    served!(IncrementalAlterConfigsRequest, incremental_alter_configs),
    served!(ListPartitionReassignmentsRequest, list_partition_reassignments),
];
