//! DescribeLogDirs. A node has one directory, and a partition's size is that of its segment files.

use std::collections::{BTreeMap, BTreeSet};

use kafka_protocol::ResponseError;
use kafka_protocol::messages::describe_log_dirs_response::{
    DescribeLogDirsPartition, DescribeLogDirsResult, DescribeLogDirsTopic,
};
use kafka_protocol::messages::{DescribeLogDirsRequest, DescribeLogDirsResponse};

use crate::access::{Operation, Resource};
use crate::api::{RequestContext, text};

pub async fn handle(cx: &RequestContext, request: DescribeLogDirsRequest) -> DescribeLogDirsResponse {
    if let Err(denial) = cx.require(Operation::Describe, Resource::Cluster) {
        // Older versions have no place for an error, and get no directories.
        return DescribeLogDirsResponse::default().with_error_code(if cx.version >= 3 { denial.code() } else { 0 });
    }
    let broker = &cx.broker;
    let mut asked = BTreeMap::<&str, BTreeSet<i32>>::new();
    for topic in request.topics.iter().flatten() {
        asked.entry(&topic.topic).or_default().extend(&topic.partitions);
    }
    let is_asked = |topic: &str, partition: &i32| {
        request.topics.is_none() || asked.get(topic).is_some_and(|partitions| partitions.contains(partition))
    };
    let catalog = broker.catalog();
    let topics = catalog.topics().map(|topic| {
        let wanted = (0..topic.partition_count()).filter(|partition| is_asked(&topic.name, partition));
        let partitions = wanted.filter_map(|partition| {
            let replica = broker.replicas.get(topic.log(partition)).filter(|replica| replica.failure().is_none())?;
            let size = replica.growth().stored_bytes as i64;
            Some(DescribeLogDirsPartition::default().with_partition_index(partition).with_partition_size(size))
        });
        DescribeLogDirsTopic::default().with_name(text(&topic.name).into()).with_partitions(partitions.collect())
    });
    let result = DescribeLogDirsResult::default().with_log_dir(text(broker.data.root.display()));
    let result = match rustix::fs::statvfs(&broker.data.root) {
        Ok(disk) => result
            .with_topics(topics.filter(|topic| !topic.partitions.is_empty()).collect())
            .with_total_bytes(disk.f_blocks.saturating_mul(disk.f_frsize) as i64)
            .with_usable_bytes(disk.f_bavail.saturating_mul(disk.f_frsize) as i64),
        Err(_) => result.with_error_code(ResponseError::KafkaStorageError.code()),
    };
    DescribeLogDirsResponse::default().with_results(vec![result])
}
