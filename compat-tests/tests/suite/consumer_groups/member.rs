//! A member of a KIP-848 group, driven one request at a time.

use std::collections::BTreeSet;

use compat_tests::requests::*;
use compat_tests::{Broker, Client, wait_for};
use kafka_protocol::ResponseError;
use kafka_protocol::messages::consumer_group_describe_response::DescribedGroup;
use kafka_protocol::messages::consumer_group_heartbeat_request::TopicPartitions;
use kafka_protocol::messages::offset_fetch_request::OffsetFetchRequestGroup;
use kafka_protocol::messages::*;
use uuid::Uuid;

pub struct Member {
    pub client: Client,
    pub version: i16,
    pub epoch: i32,
    /// What it joins with.
    pub profile: ConsumerGroupHeartbeatRequest,
    /// What it was last told to have, and says that it has.
    pub owned: BTreeSet<(Uuid, i32)>,
}

pub fn describe(client: &mut Client, version: i16, group: &str) -> DescribedGroup {
    only(client.call(version, &ConsumerGroupDescribeRequest::default().with_group_ids(vec![text(group)])).groups)
}

impl Member {
    pub fn new(broker: &Broker, group: &str, id: &str, topics: &[&str]) -> Member {
        let profile = ConsumerGroupHeartbeatRequest::default()
            .with_group_id(text(group))
            .with_member_id(text(id))
            .with_rebalance_timeout_ms(10 * TIMEOUT_MS)
            .with_subscribed_topic_names(Some(topics.iter().copied().map(text).collect()));
        let client = Client::connect(&broker.client().coordinator(group));
        Member { client, version: 1, epoch: 0, profile, owned: BTreeSet::new() }
    }

    pub fn request(&self) -> ConsumerGroupHeartbeatRequest {
        let owned =
            |&(id, partition): &_| TopicPartitions::default().with_topic_id(id).with_partitions(vec![partition]);
        self.profile
            .clone()
            .with_member_epoch(self.epoch)
            .with_topic_partitions(Some(self.owned.iter().map(owned).collect()))
    }

    /// Sends a request and takes no notice of the reply.
    pub fn send(&mut self, request: &ConsumerGroupHeartbeatRequest) -> ConsumerGroupHeartbeatResponse {
        retrying("a heartbeat", || {
            let reply = self.client.call(self.version, request);
            let is_loading = error(reply.error_code).is_some_and(|error| error.is_retriable());
            (if is_loading { reply.error_code } else { 0 }, reply)
        })
    }

    pub fn refusal(&mut self, request: &ConsumerGroupHeartbeatRequest) -> Option<ResponseError> {
        error(self.send(request).error_code)
    }

    #[track_caller]
    pub fn beat(&mut self) -> ConsumerGroupHeartbeatResponse {
        let reply = self.send(&self.request());
        assert_eq!(error(reply.error_code), None, "{:?}", reply.error_message);
        (self.profile.member_id, self.epoch) = (reply.member_id.clone().unwrap(), reply.member_epoch);
        let topics = &reply.assignment.as_ref().expect("a full request gets the assignment").topic_partitions;
        self.owned = topics.iter().flat_map(|topic| topic.partitions.iter().map(|p| (topic.topic_id, *p))).collect();
        reply
    }

    /// Beats until it is told to have `count` partitions.
    #[track_caller]
    pub fn await_count(&mut self, count: usize) {
        wait_for(&format!("{count} partitions"), || {
            self.beat();
            if self.owned.len() == count { Ok(()) } else { Err(format!("it has {:?}", self.owned)) }
        });
    }

    #[track_caller]
    pub fn holding(mut self, count: usize) -> Member {
        self.await_count(count);
        self
    }

    /// Has `other` join this member, who is alone, and take half of its partitions.
    #[track_caller]
    pub fn share_with(&mut self, other: &mut Member) {
        let half = self.owned.len() / 2;
        other.beat();
        self.await_count(half);
        self.beat();
        other.await_count(half);
    }

    pub fn partitions(&self) -> Vec<i32> {
        self.owned.iter().map(|(_, partition)| *partition).collect()
    }

    pub fn leave(&mut self, epoch: i32) {
        let reply = self.send(&self.request().with_member_epoch(epoch));
        assert_eq!((error(reply.error_code), reply.member_epoch), (None, epoch));
    }

    pub fn commit_as(
        &mut self,
        version: i16,
        epoch: i32,
        topic: &str,
        partition: i32,
        offset: i64,
    ) -> Option<ResponseError> {
        let request = commit_request(&self.profile.group_id, topic, partition, offset)
            .with_member_id(self.profile.member_id.clone())
            .with_generation_id_or_member_epoch(epoch);
        error(only(only(self.client.call(version, &request).topics).partitions).error_code)
    }

    #[track_caller]
    pub fn commit(&mut self, topic: &str, partition: i32, offset: i64) {
        assert_eq!(self.commit_as(9, self.epoch, topic, partition, offset), None);
    }

    pub fn fetch_offsets_as(&mut self, id: &str, epoch: i32) -> Option<ResponseError> {
        let group = OffsetFetchRequestGroup::default()
            .with_group_id(self.profile.group_id.clone())
            .with_member_id(Some(text(id)))
            .with_member_epoch(epoch);
        error(only(self.client.call(9, &OffsetFetchRequest::default().with_groups(vec![group])).groups).error_code)
    }
}
