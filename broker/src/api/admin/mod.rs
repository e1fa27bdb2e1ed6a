//! The requests that manage topics, settings and the cluster.

mod alter_configs;
mod create_partitions;
mod create_topics;
mod delete_topics;
mod describe_cluster;
mod describe_configs;
mod incremental_alter_configs;

use super::{Served, served};

pub(super) static SERVED: &[Served] = &[
    served!(AlterConfigsRequest, alter_configs),
    served!(CreatePartitionsRequest, create_partitions),
    served!(CreateTopicsRequest, create_topics),
    served!(DeleteTopicsRequest, delete_topics),
    served!(DescribeClusterRequest, describe_cluster),
    served!(DescribeConfigsRequest, describe_configs),
    served!(IncrementalAlterConfigsRequest, incremental_alter_configs),
];
