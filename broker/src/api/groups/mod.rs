//! The requests of consumer groups.

mod consumer_group_describe;
mod consumer_group_heartbeat;
mod delete_groups;
mod describe_groups;
mod find_coordinator;
mod heartbeat;
mod join_group;
mod leave_group;
mod list_groups;
mod offset_commit;
mod offset_delete;
mod offset_fetch;
mod sync_group;
mod txn_offset_commit;

use super::{Served, served};

pub(super) const SERVED: &[Served] = &[
    served!(ConsumerGroupDescribeRequest, consumer_group_describe),
    served!(ConsumerGroupHeartbeatRequest, consumer_group_heartbeat),
    served!(DeleteGroupsRequest, delete_groups),
    served!(DescribeGroupsRequest, describe_groups),
    served!(FindCoordinatorRequest, find_coordinator),
    served!(HeartbeatRequest, heartbeat),
    served!(JoinGroupRequest, join_group),
    served!(LeaveGroupRequest, leave_group),
    served!(ListGroupsRequest, list_groups),
    served!(OffsetCommitRequest, offset_commit),
    served!(OffsetDeleteRequest, offset_delete),
    served!(OffsetFetchRequest, offset_fetch),
    served!(SyncGroupRequest, sync_group),
    served!(TxnOffsetCommitRequest, txn_offset_commit),
];
