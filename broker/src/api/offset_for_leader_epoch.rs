//! OffsetForLeaderEpoch. A leader epoch is a Raft term.

use kafka_protocol::messages::offset_for_leader_epoch_response::{EpochEndOffset, OffsetForLeaderTopicResult};
use kafka_protocol::messages::{OffsetForLeaderEpochRequest, OffsetForLeaderEpochResponse};

use super::{RequestContext, partitions};
use crate::access::{Operation, Resource};

pub async fn handle(cx: &RequestContext, request: OffsetForLeaderEpochRequest) -> OffsetForLeaderEpochResponse {
    let (catalog, rights) = (cx.broker.catalog(), cx.rights());
    let acts_as_broker = rights.allows(Operation::ClusterAction, Resource::Cluster);
    let topics = request.topics.into_iter().map(|topic| {
        let permitted =
            if acts_as_broker { Ok(()) } else { rights.require(Operation::Describe, Resource::Topic(&topic.topic)) };
        let partitions = topic.partitions.iter().map(|asked| {
            let unknown =
                EpochEndOffset::default().with_partition(asked.partition).with_leader_epoch(-1).with_end_offset(-1);
            let found = catalog.topic(&topic.topic);
            match permitted
                .and_then(|()| partitions::leader(&cx.broker, found, asked.partition, asked.current_leader_epoch))
            {
                Ok((replica, _)) => {
                    match u64::try_from(asked.leader_epoch).ok().and_then(|epoch| replica.end_of_epoch(epoch)) {
                        Some((epoch, end)) => unknown.with_leader_epoch(epoch as i32).with_end_offset(end),
                        None => unknown,
                    }
                }
                Err(error) => unknown.with_error_code(error.code()),
            }
        });
        OffsetForLeaderTopicResult::default().with_partitions(partitions.collect()).with_topic(topic.topic)
    });
    OffsetForLeaderEpochResponse::default().with_topics(topics.collect())
}
