//! A member of a classic group, driven one request at a time.

use bytes::Bytes;
use compat_tests::requests::*;
use compat_tests::{Broker, Client, Pending, wait_until};
use kafka_protocol::ResponseError::{self, *};
use kafka_protocol::messages::describe_groups_response::DescribedGroup;
use kafka_protocol::messages::join_group_request::JoinGroupRequestProtocol;
use kafka_protocol::messages::sync_group_request::SyncGroupRequestAssignment;
use kafka_protocol::messages::*;
use kafka_protocol::protocol::{Encodable, StrBytes};

/// Longer than any test waits, so that a round which ends only by a timeout fails its test.
const NEVER_MS: i32 = 10 * TIMEOUT_MS;

pub struct Member {
    pub client: Client,
    pub group: GroupId,
    pub id: StrBytes,
    pub instance_id: Option<StrBytes>,
    pub generation: i32,
    pub session_timeout_ms: i32,
    pub rebalance_timeout_ms: i32,
    pub protocols: Vec<&'static str>,
    pub metadata: Bytes,
}

fn versioned(message: &impl Encodable) -> Bytes {
    let mut bytes = vec![0, 0];
    message.encode(&mut bytes, 0).unwrap();
    bytes.into()
}

pub fn subscription(topic: &str) -> Bytes {
    versioned(&ConsumerProtocolSubscription::default().with_topics(vec![text(topic)]))
}

/// An assignment that differs for each `partition`.
pub fn assignment(partition: i32) -> Bytes {
    let owned =
        consumer_protocol_assignment::TopicPartition::default().with_topic(text("t")).with_partitions(vec![partition]);
    versioned(&ConsumerProtocolAssignment::default().with_assigned_partitions(vec![owned]))
}

pub fn describe(client: &mut Client, group: &str) -> DescribedGroup {
    only(client.call(5, &DescribeGroupsRequest::default().with_groups(vec![text(group)])).groups)
}

impl Member {
    pub fn new(broker: &Broker, group: &str) -> Member {
        Member {
            client: Client::connect(&broker.client().coordinator(group)),
            group: text(group),
            id: StrBytes::new(),
            instance_id: None,
            generation: -1,
            session_timeout_ms: NEVER_MS,
            rebalance_timeout_ms: NEVER_MS,
            protocols: vec!["range"],
            metadata: subscription("t"),
        }
    }

    /// Forms a stable group of this member alone, with `assignment(0)`.
    pub fn alone(mut self) -> Member {
        self.join();
        assert_eq!(self.sync(&[self.id.clone()]), assignment(0));
        self
    }

    /// Forms a stable group that this member leads. The follower has `assignment(1)`.
    pub fn lead(self, mut follower: Member) -> (Member, Member) {
        let mut leader = self.alone();
        let joining = follower.start_join();
        leader.await_rebalance();
        assert_eq!(leader.join().leader, leader.id);
        follower.finish_join(joining);
        assert_eq!(leader.sync(&[leader.id.clone(), follower.id.clone()]), assignment(0));
        assert_eq!(follower.sync(&[]), assignment(1));
        (leader, follower)
    }

    pub fn join_request(&self) -> JoinGroupRequest {
        let protocol =
            |&name| JoinGroupRequestProtocol::default().with_name(text(name)).with_metadata(self.metadata.clone());
        JoinGroupRequest::default()
            .with_group_id(self.group.clone())
            .with_member_id(self.id.clone())
            .with_group_instance_id(self.instance_id.clone())
            .with_session_timeout_ms(self.session_timeout_ms)
            .with_rebalance_timeout_ms(self.rebalance_timeout_ms)
            .with_protocol_type(text("consumer"))
            .with_protocols(self.protocols.iter().map(protocol).collect())
    }

    /// Sends a JoinGroup that needs no second step: v3, unless this is a static member.
    pub fn start_join(&mut self) -> Pending<JoinGroupRequest> {
        self.client.send(if self.instance_id.is_some() { 5 } else { 3 }, &self.join_request())
    }

    #[track_caller]
    pub fn finish_join(&mut self, pending: Pending<JoinGroupRequest>) -> JoinGroupResponse {
        let reply = self.client.receive(pending);
        assert_eq!(error(reply.error_code), None);
        (self.id, self.generation) = (reply.member_id.clone(), reply.generation_id);
        reply
    }

    #[track_caller]
    pub fn join(&mut self) -> JoinGroupResponse {
        let pending = self.start_join();
        self.finish_join(pending)
    }

    pub fn join_error(&mut self) -> Option<ResponseError> {
        let pending = self.start_join();
        error(self.client.receive(pending).error_code)
    }

    /// Gives `assignment(0)` to the first of `members`, and so on.
    pub fn sync_request(&self, members: &[StrBytes]) -> SyncGroupRequest {
        let share = |(index, id): (i32, &StrBytes)| {
            SyncGroupRequestAssignment::default().with_member_id(id.clone()).with_assignment(assignment(index))
        };
        SyncGroupRequest::default()
            .with_group_id(self.group.clone())
            .with_member_id(self.id.clone())
            .with_group_instance_id(self.instance_id.clone())
            .with_generation_id(self.generation)
            .with_protocol_type(Some(text("consumer")))
            .with_protocol_name(Some(text("range")))
            .with_assignments((0..).zip(members).map(share).collect())
    }

    pub fn start_sync(&mut self, members: &[StrBytes]) -> Pending<SyncGroupRequest> {
        self.client.send(3, &self.sync_request(members))
    }

    #[track_caller]
    pub fn sync(&mut self, members: &[StrBytes]) -> Bytes {
        let pending = self.start_sync(members);
        let reply = self.client.receive(pending);
        assert_eq!(error(reply.error_code), None);
        reply.assignment
    }

    pub fn heartbeat_request(&self) -> HeartbeatRequest {
        HeartbeatRequest::default()
            .with_group_id(self.group.clone())
            .with_member_id(self.id.clone())
            .with_group_instance_id(self.instance_id.clone())
            .with_generation_id(self.generation)
    }

    pub fn heartbeat(&mut self) -> Option<ResponseError> {
        error(self.client.call(3, &self.heartbeat_request()).error_code)
    }

    #[track_caller]
    pub fn await_rebalance(&mut self) {
        wait_until("a rebalance", || self.heartbeat() == Some(RebalanceInProgress));
    }

    pub fn leave(&mut self) -> Option<ResponseError> {
        let request = LeaveGroupRequest::default().with_group_id(self.group.clone()).with_member_id(self.id.clone());
        error(self.client.call(2, &request).error_code)
    }

    pub fn commit(&mut self, topic: &str, offset: i64) -> Option<ResponseError> {
        let request = commit_request(&self.group, topic, 0, offset)
            .with_member_id(self.id.clone())
            .with_group_instance_id(self.instance_id.clone())
            .with_generation_id_or_member_epoch(self.generation);
        error(only(only(self.client.call(OFFSET_COMMIT, &request).topics).partitions).error_code)
    }
}
