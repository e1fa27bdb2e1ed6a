//! A member of the demo's consumer group. It does what any Kafka consumer does, and knows nothing of ranges or parents.

use std::collections::BTreeMap;
use std::time::Duration;

use anabranch_storage::Offset;
use anyhow::Context;
use bytes::Bytes;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::join_group_request::JoinGroupRequestProtocol;
use kafka_protocol::messages::join_group_response::JoinGroupResponseMember;
use kafka_protocol::messages::offset_commit_request::{OffsetCommitRequestPartition, OffsetCommitRequestTopic};
use kafka_protocol::messages::offset_fetch_request::OffsetFetchRequestTopic;
use kafka_protocol::messages::sync_group_request::SyncGroupRequestAssignment;
use kafka_protocol::messages::{
    HeartbeatRequest, JoinGroupRequest, OffsetCommitRequest, OffsetFetchRequest, SyncGroupRequest,
};
use kafka_protocol::protocol::StrBytes;

use super::{GROUP, Stage, TOPIC, check};
use crate::api::text;
use crate::cli::client::Session;
use crate::cli::reading;
use crate::groups::classic::consumer::{Assignment, PROTOCOL_TYPE, Subscription};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// Long, so that a pause of the whole machine does not hand out records twice.
const SESSION_TIMEOUT_MS: i32 = 30 * 60 * 1000;

type Positions = BTreeMap<i32, Offset>;

struct Member<'a> {
    stage: &'a Stage,
    /// The one node is both coordinator and leader.
    session: Session,
    id: StrBytes,
    generation: i32,
}

/// Ends only with an error.
pub fn run(stage: &Stage) -> anyhow::Result<()> {
    let mut session = stage.client.connect()?;
    session.set_client_id(&format!("checker-{:04x}", fastrand::u16(..)));
    let mut member = Member { stage, session, id: StrBytes::new(), generation: -1 };
    loop {
        let Err(error) = member.take_part();
        match error.downcast_ref::<ResponseError>() {
            Some(ResponseError::RebalanceInProgress | ResponseError::MemberIdRequired) => {}
            Some(code) if code.is_retriable() => std::thread::sleep(POLL_INTERVAL),
            _ => return Err(error),
        }
    }
}

impl Member<'_> {
    /// Goes through one generation of the group.
    fn take_part(&mut self) -> anyhow::Result<std::convert::Infallible> {
        let partitions = self.join()?;
        let mut positions = self.committed(partitions)?;
        loop {
            std::thread::sleep(POLL_INTERVAL);
            let moved = self.handle_records(&positions)?;
            self.commit(&moved)?;
            positions.extend(moved);
            let request = HeartbeatRequest::default().with_group_id(text(GROUP).into());
            let request = request.with_member_id(self.id.clone()).with_generation_id(self.generation);
            check("Heartbeat", self.session.call(4, &request)?.error_code)?;
        }
    }

    fn join(&mut self) -> anyhow::Result<Vec<i32>> {
        let mut subscription = Subscription::default();
        subscription.topics.push(TOPIC.to_owned());
        let protocol = JoinGroupRequestProtocol::default().with_name(text("roundrobin"));
        let request = JoinGroupRequest::default()
            .with_group_id(text(GROUP).into())
            .with_member_id(self.id.clone())
            .with_session_timeout_ms(SESSION_TIMEOUT_MS)
            .with_rebalance_timeout_ms(SESSION_TIMEOUT_MS)
            .with_protocol_type(text(PROTOCOL_TYPE))
            .with_protocols(vec![protocol.with_metadata(subscription.encode())]);
        let joined = self.session.call(6, &request)?;
        (self.id, self.generation) = (joined.member_id, joined.generation_id);
        check("JoinGroup", joined.error_code)?;

        let request = SyncGroupRequest::default().with_assignments(self.assign(&joined.members)?);
        let request = request.with_group_id(text(GROUP).into()).with_member_id(self.id.clone());
        let synced = self.session.call(4, &request.with_generation_id(self.generation))?;
        check("SyncGroup", synced.error_code)?;
        let mut assignment = Assignment::parse(synced.assignment).context("an assignment is malformed")?;
        Ok(assignment.partitions.remove(TOPIC).unwrap_or_default())
    }

    /// Only the group's leader is told of `members`.
    fn assign(&mut self, members: &[JoinGroupResponseMember]) -> anyhow::Result<Vec<SyncGroupRequestAssignment>> {
        let count =
            reading::metadata(&mut self.session, TOPIC)?.topics.first().map_or(0, |topic| topic.partitions.len());
        let share = |nth: usize| -> Bytes {
            let mut assignment = Assignment::default();
            let partitions = (nth..count).step_by(members.len()).map(|partition| partition as i32);
            assignment.partitions.insert(TOPIC.to_owned(), partitions.collect());
            assignment.encode()
        };
        let assignments = members.iter().enumerate().map(|(nth, member)| {
            SyncGroupRequestAssignment::default().with_member_id(member.member_id.clone()).with_assignment(share(nth))
        });
        Ok(assignments.collect())
    }

    fn committed(&mut self, partitions: Vec<i32>) -> anyhow::Result<Positions> {
        let topic = OffsetFetchRequestTopic::default().with_name(text(TOPIC).into()).with_partition_indexes(partitions);
        let request = OffsetFetchRequest::default().with_group_id(text(GROUP).into()).with_topics(Some(vec![topic]));
        let reply = self.session.call(7, &request)?;
        check("OffsetFetch", reply.error_code)?;
        let positions = reply.topics.iter().flat_map(|topic| &topic.partitions).map(|each| {
            check("OffsetFetch", each.error_code).map(|()| (each.partition_index, each.committed_offset.max(0)))
        });
        positions.collect()
    }

    /// Gives the positions that have moved.
    fn handle_records(&mut self, positions: &Positions) -> anyhow::Result<Positions> {
        let asked = positions.iter().map(|(partition, offset)| (*partition, *offset));
        let mut moved = Positions::new();
        for data in reading::fetch(&mut self.session, TOPIC, asked, Duration::ZERO)? {
            // A new partition may have no leader yet, and what the others gave must still be committed.
            if ResponseError::try_from_code(data.error_code).is_some_and(|error| error.is_retriable()) {
                continue;
            }
            check("Fetch", data.error_code)?;
            let from = *positions.get(&data.partition_index).context("a Fetch reply has another partition")?;
            let next = reading::walk(&data, from, |_, record| {
                self.stage.ledger.handle(record.key.unwrap_or_default(), record.value().unwrap_or_default())
            })?;
            moved.extend((next > from).then_some((data.partition_index, next)));
        }
        Ok(moved)
    }

    fn commit(&mut self, positions: &Positions) -> anyhow::Result<()> {
        if positions.is_empty() {
            return Ok(());
        }
        let partitions = positions.iter().map(|(partition, offset)| {
            OffsetCommitRequestPartition::default().with_partition_index(*partition).with_committed_offset(*offset)
        });
        let topic = OffsetCommitRequestTopic::default().with_name(text(TOPIC).into());
        let request = OffsetCommitRequest::default()
            .with_group_id(text(GROUP).into())
            .with_member_id(self.id.clone())
            .with_generation_id_or_member_epoch(self.generation)
            .with_topics(vec![topic.with_partitions(partitions.collect())]);
        let topics = self.session.call(8, &request)?.topics;
        topics.iter().flat_map(|topic| &topic.partitions).try_for_each(|each| check("OffsetCommit", each.error_code))
    }
}
