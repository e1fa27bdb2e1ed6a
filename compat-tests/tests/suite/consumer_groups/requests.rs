//! ConsumerGroupHeartbeat, ConsumerGroupDescribe and OffsetDelete at every version, where they behave as Kafka's.

use std::sync::{Arc, LazyLock};

use compat_tests::requests::*;
use compat_tests::{Broker, Client, Options, wait_until};
use kafka_protocol::ResponseError::{self, *};
use kafka_protocol::messages::create_partitions_request::CreatePartitionsTopic;
use kafka_protocol::messages::join_group_request::JoinGroupRequestProtocol;
use kafka_protocol::messages::offset_delete_request::{OffsetDeleteRequestPartition, OffsetDeleteRequestTopic};
use kafka_protocol::messages::txn_offset_commit_request::{
    TxnOffsetCommitRequestPartition, TxnOffsetCommitRequestTopic,
};
use kafka_protocol::messages::*;

use super::member::{Member, describe};
use crate::support::{group_state, options};

/// Kafka starts too slowly for each test to have its own, so each has a `name` for its group and its topic.
fn setup(name: &str, partitions: i32) -> (Arc<Broker>, Client) {
    static KAFKA: LazyLock<Arc<Broker>> = LazyLock::new(|| {
        let unmixed = options().set("group.consumer.migration.policy", "disabled");
        Arc::new(unmixed.set("group.consumer.assignment.interval.ms", 0).start_apache_kafka())
    });
    let against_kafka = std::env::var_os("ANABRANCH_TEST_APACHE_KAFKA").is_some();
    let broker = if against_kafka { KAFKA.clone() } else { Arc::new(options().start()) };
    let mut client = broker.client();
    client.create_topic(name, partitions, &[]);
    wait_until("the topic", || client.list_offset(name, partitions - 1, LATEST).error_code == 0);
    (broker, client)
}

fn member(broker: &Broker, name: &str, id: &str) -> Member {
    Member::new(broker, name, id, &[name])
}

fn join_classic(client: &mut Client, group: &str) -> JoinGroupResponse {
    let request = JoinGroupRequest::default()
        .with_group_id(text(group))
        .with_session_timeout_ms(TIMEOUT_MS)
        .with_rebalance_timeout_ms(TIMEOUT_MS)
        .with_protocol_type(text("consumer"));
    let topics = [&[0, 0, 0, 0, 0, 1, 0, group.len() as u8], group.as_bytes(), &[0; 4]].concat();
    let protocol = JoinGroupRequestProtocol::default().with_name(text("range")).with_metadata(topics.into());
    client.call(3, &request.with_protocols(vec![protocol]))
}

/// The error of the request, or else of its partition.
pub fn delete_offset(client: &mut Client, group: &str, topic: &str, partition: i32) -> Option<ResponseError> {
    let partition = OffsetDeleteRequestPartition::default().with_partition_index(partition);
    let topic = OffsetDeleteRequestTopic::default().with_name(text(topic)).with_partitions(vec![partition]);
    let reply = client.call(0, &OffsetDeleteRequest::default().with_group_id(text(group)).with_topics(vec![topic]));
    error(reply.error_code).or_else(|| error(only(only(reply.topics).partitions).error_code))
}

#[test]
fn every_version_joins_is_described_and_leaves() {
    let (broker, mut client) = setup("versions", 2);
    for (version, id, group) in [(0, "", "v0"), (1, "own", "v1")] {
        let mut member = Member { version, ..Member::new(&broker, group, id, &["versions"]) };
        member.profile.rack_id = Some(text("r1"));
        member.await_count(2);
        assert_eq!((member.epoch, member.beat().heartbeat_interval_ms), (2, 5000));
        assert!(!member.profile.member_id.is_empty() && (id.is_empty() || member.profile.member_id.as_str() == id));
        let bare = ConsumerGroupHeartbeatRequest::default().with_group_id(text(group)).with_member_epoch(2);
        let reply = member.send(&bare.with_member_id(member.profile.member_id.clone()));
        assert_eq!((reply.error_code, reply.member_epoch, reply.assignment), (0, 2, None));

        let described = describe(&mut client, version, group);
        assert_eq!((described.group_state.as_str(), described.assignor_name.as_str()), ("Stable", "uniform"));
        assert_eq!((described.group_epoch, described.assignment_epoch), (2, 2));
        let listed = only(described.members);
        assert_eq!((listed.member_id, listed.member_epoch), (member.profile.member_id.clone(), 2));
        assert_eq!((listed.rack_id, listed.client_host.as_str()), (Some(text("r1")), "/127.0.0.1"));
        assert_eq!(listed.subscribed_topic_names, [text::<TopicName>("versions")]);
        assert_eq!((listed.subscribed_topic_regex, listed.member_type), (Some(text("")), [-1, 1][version as usize]));
        for assignment in [listed.assignment, listed.target_assignment] {
            let mut topic = only(assignment.topic_partitions);
            topic.partitions.sort();
            assert_eq!((topic.topic_name.as_str(), topic.partitions), ("versions", vec![0, 1]));
        }
        member.leave(-1);
        let described = describe(&mut client, version, group);
        assert_eq!(
            (described.group_state.as_str(), described.group_epoch, described.assignment_epoch),
            ("Empty", 3, 3)
        );
        assert_eq!(member.refusal(&member.request()), Some(UnknownMemberId));
        assert_eq!(error(describe(&mut client, version, "none").error_code), Some(GroupIdNotFound));
    }
}

#[test]
fn bad_heartbeats_are_refused_with_their_cause() {
    let (broker, _) = setup("bad", 1);
    let mut member = member(&broker, "bad", "m");
    let good = || Member::new(&broker, "bad", "m", &["bad"]).request();
    let cases = [
        (good().with_member_id(text("")), InvalidRequest),
        (good().with_group_id(text("")), InvalidRequest),
        (good().with_instance_id(Some(text(" "))), InvalidRequest),
        (good().with_rebalance_timeout_ms(-1), InvalidRequest),
        (good().with_topic_partitions(None), InvalidRequest),
        (good().with_subscribed_topic_names(None), InvalidRequest),
        (good().with_member_epoch(-2), InvalidRequest),
        (good().with_member_epoch(-3), InvalidRequest),
        (good().with_member_epoch(5), GroupIdNotFound),
        (good().with_member_epoch(-1), GroupIdNotFound),
        (good().with_server_assignor(Some(text("sticky"))), UnsupportedAssignor),
        (good().with_subscribed_topic_regex(Some(text("("))), InvalidRegularExpression),
    ];
    for (request, expected) in cases {
        let reply = member.send(&request);
        assert_eq!(error(reply.error_code), Some(expected), "{request:?}");
        assert!(reply.error_message.is_some_and(|message| !message.is_empty()));
    }
}

#[test]
fn a_partition_moves_only_once_it_is_given_up_and_epochs_fence_the_rest() {
    let (broker, mut client) = setup("moves", 4);
    let (mut first, mut second) = (member(&broker, "moves", "a").holding(4), member(&broker, "moves", "b"));
    let (old, still_owning_all) = (first.epoch, first.request());
    second.beat();
    first.await_count(2);
    first.send(&still_owning_all);
    second.beat();
    assert_eq!((first.epoch, second.epoch, second.owned.len()), (old, old + 1, 0));
    assert_eq!(describe(&mut client, 1, "moves").group_state.as_str(), "Reconciling");

    // The reply to its acknowledgement is lost, so it repeats that under the old epoch.
    assert_eq!(first.send(&first.request()).member_epoch, old + 1);
    assert_eq!(first.beat().member_epoch, old + 1);
    second.await_count(2);
    assert!(first.owned.is_disjoint(&second.owned));
    assert_eq!(first.refusal(&still_owning_all), Some(FencedMemberEpoch));
    assert_eq!(first.refusal(&first.request().with_member_epoch(old + 2)), Some(FencedMemberEpoch));

    let (kept, moved) = (first.partitions()[0], second.partitions()[0]);
    assert_eq!(first.commit_as(9, old, "moves", kept, 1), None);
    assert_eq!(first.commit_as(9, old, "moves", moved, 1), Some(StaleMemberEpoch));
    assert_eq!(second.commit_as(9, old, "moves", moved, 1), Some(StaleMemberEpoch));
    assert_eq!(first.commit_as(9, old + 2, "moves", kept, 1), Some(StaleMemberEpoch));
    assert_eq!(first.commit_as(8, old + 1, "moves", kept, 1), Some(UnsupportedVersion));
    assert_eq!(member(&broker, "moves", "").commit_as(9, -1, "moves", kept, 1), Some(UnknownMemberId));
    assert_eq!(first.fetch_offsets_as("a", old + 1), None);
    assert_eq!(first.fetch_offsets_as("a", old), Some(StaleMemberEpoch));
    assert_eq!(first.fetch_offsets_as("c", old + 1), Some(UnknownMemberId));
    assert_eq!(client.committed_offsets("moves"), [("moves".to_owned(), kept, 1)]);

    // A fenced member joins again under its id.
    assert_eq!(member(&broker, "moves", "a").holding(2).owned, first.owned);
    second.leave(-1);
    first.await_count(4);
}

#[test]
fn a_transaction_commits_offsets_only_for_a_member_of_the_epoch() {
    let (broker, mut client) = setup("txn", 1);
    let epoch = member(&broker, "txn", "a").holding(1).epoch;
    retrying("a coordinator", || {
        (client.call(3, &FindCoordinatorRequest::default().with_key_type(1).with_key(text("t"))).error_code, ())
    });
    let init =
        InitProducerIdRequest::default().with_transactional_id(Some(text("t"))).with_transaction_timeout_ms(TIMEOUT_MS);
    let producer = retrying("a producer id", || {
        let reply = client.call(4, &init);
        (reply.error_code, reply)
    });
    let mut commit = |id: &str, epoch: i32| {
        let topic = TxnOffsetCommitRequestTopic::default().with_name(text("txn"));
        let request = TxnOffsetCommitRequest::default()
            .with_transactional_id(text("t"))
            .with_producer_id(producer.producer_id)
            .with_producer_epoch(producer.producer_epoch)
            .with_group_id(text("txn"))
            .with_member_id(text(id))
            .with_generation_id(epoch)
            .with_topics(vec![topic.with_partitions(vec![TxnOffsetCommitRequestPartition::default()])]);
        error(only(only(client.call(5, &request).topics).partitions).error_code)
    };
    assert_eq!([commit("a", epoch), commit("", -1)], [None, None]);
    assert_eq!([commit("a", epoch - 1), commit("a", epoch + 1)], [Some(IllegalGeneration); 2]);
    assert_eq!(commit("b", epoch), Some(UnknownMemberId));
}

#[test]
fn a_member_that_does_not_give_up_a_partition_in_time_is_removed() {
    let (broker, _) = setup("late", 2);
    let mut late = member(&broker, "late", "a");
    late.profile.rebalance_timeout_ms = 200;
    late.await_count(2);
    let (mut other, still_owning_all) = (member(&broker, "late", "b"), late.request());
    other.beat();
    wait_until("its removal", || late.refusal(&still_owning_all) == Some(UnknownMemberId));
    other.await_count(2);
}

#[test]
fn a_static_member_comes_back_to_its_partitions_and_fences_its_old_id() {
    let (broker, mut client) = setup("static", 4);
    let instance = |id| {
        let mut member = member(&broker, "static", id);
        member.profile.instance_id = Some(text("one"));
        member
    };
    let (mut old, mut other, mut new) = (instance("a").holding(4), member(&broker, "static", "b"), instance("c"));
    old.share_with(&mut other);
    assert_eq!(new.refusal(&new.request()), Some(UnreleasedInstanceId));
    old.leave(-2);
    other.beat();
    new.beat();
    assert_eq!((&new.owned, new.epoch, other.owned.len()), (&old.owned, old.epoch, 2));
    assert_eq!(describe(&mut client, 1, "static").group_epoch, old.epoch);
    assert_eq!(old.refusal(&old.request()), Some(FencedInstanceId));
    new.leave(-1);
    other.await_count(4);
}

#[test]
fn range_gives_a_member_the_same_partitions_of_each_topic() {
    let (broker, mut client) = setup("range", 4);
    client.create_topic("range-too", 4, &[]);
    let [first, mut second] = ["a", "b"].map(|id| {
        let mut member = Member::new(&broker, "range", id, &["range", "range-too"]);
        member.profile.server_assignor = Some(text("range"));
        member
    });
    let mut first = first.holding(8);
    first.share_with(&mut second);
    assert_eq!([first.partitions(), second.partitions()], [[0, 1, 0, 1], [2, 3, 2, 3]]);
    assert_eq!(describe(&mut client, 1, "range").assignor_name.as_str(), "range");
}

#[test]
fn subscriptions_follow_topics_that_are_created_grown_and_deleted() {
    let (broker, mut client) = setup("follow-1", 1);
    client.create_topic("not-follow-1", 1, &[]);
    let mut member = Member::new(&broker, "follow", "a", &["named"]);
    member.profile.subscribed_topic_regex = Some(text(r"follow-\d"));
    member.await_count(1);
    client.create_topic("named", 2, &[]);
    member.await_count(3);
    client.create_topic("follow-2", 4, &[]);
    member.await_count(7);
    let grown = CreatePartitionsTopic::default().with_name(text("named")).with_count(3).with_assignments(None);
    client.call(3, &CreatePartitionsRequest::default().with_topics(vec![grown]).with_timeout_ms(TIMEOUT_MS));
    member.await_count(8);
    client
        .call(5, &DeleteTopicsRequest::default().with_topic_names(vec![text("follow-2")]).with_timeout_ms(TIMEOUT_MS));
    member.await_count(4);
    member.profile.subscribed_topic_regex = Some(text(""));
    member.await_count(3);
}

#[test]
fn only_an_empty_group_changes_protocol_and_it_keeps_its_offsets() {
    let (broker, mut client) = setup("change", 1);
    let kind = |client: &mut Client| {
        let listed = |kind: &&str| {
            let groups = client.call(5, &ListGroupsRequest::default().with_types_filter(vec![text(kind)])).groups;
            let found = groups.into_iter().find(|group| group.group_id.as_str() == "change");
            found.is_some_and(|group| group.group_type.as_str() == *kind && group.protocol_type.as_str() == "consumer")
        };
        only(["classic", "consumer"].into_iter().filter(listed).collect())
    };
    let delete = DeleteGroupsRequest::default().with_groups_names(vec![text("change")]);
    let mut modern = member(&broker, "change", "a").holding(1);
    modern.commit("change", 0, 7);
    assert_eq!(error(join_classic(&mut client, "change").error_code), Some(InconsistentGroupProtocol));
    assert_eq!(error(only(client.call(2, &delete).results).error_code), Some(NonEmptyGroup));
    assert_eq!((kind(&mut client), group_state(&broker, "change").0.as_str()), ("consumer", "Dead"));
    let described = client.call(6, &DescribeGroupsRequest::default().with_groups(vec![text("change")]));
    assert_eq!(error(only(described.groups).error_code), Some(GroupIdNotFound));
    modern.leave(-1);

    let classic = join_classic(&mut client, "change");
    assert_eq!((classic.error_code, kind(&mut client)), (0, "classic"));
    let mut modern = member(&broker, "change", "b");
    assert_eq!(modern.refusal(&modern.request()), Some(GroupIdNotFound));
    assert_eq!(error(describe(&mut client, 1, "change").error_code), Some(GroupIdNotFound));
    assert_eq!(delete_offset(&mut client, "change", "change", 0), Some(GroupSubscribedToTopic));
    client.call(2, &LeaveGroupRequest::default().with_group_id(text("change")).with_member_id(classic.member_id));

    modern.await_count(1);
    assert_eq!((kind(&mut client), client.committed_offsets("change")), ("consumer", vec![("change".into(), 0, 7)]));
    modern.leave(-1);
    assert_eq!(only(client.call(2, &delete).results).error_code, 0);
    assert_eq!(client.committed_offsets("change"), []);
}

#[test]
fn offsets_are_deleted_unless_a_member_subscribes_to_their_topic() {
    let (broker, mut client) = setup("delete", 1);
    client.create_topic("delete-other", 2, &[]);
    let mut member = member(&broker, "delete", "a");
    assert_eq!(delete_offset(&mut client, "delete", "delete", 0), Some(GroupIdNotFound));
    assert_eq!(delete_offset(&mut client, "", "delete", 0), Some(InvalidGroupId));
    member.await_count(1);
    [("delete", 0), ("delete-other", 0), ("delete-other", 1)]
        .into_iter()
        .for_each(|(topic, partition)| member.commit(topic, partition, 5));
    assert_eq!(delete_offset(&mut client, "delete", "delete", 0), Some(GroupSubscribedToTopic));
    assert_eq!(delete_offset(&mut client, "delete", "delete-other", 2), Some(UnknownTopicOrPartition));
    assert_eq!(delete_offset(&mut client, "delete", "delete-other", 0), None);
    member.leave(-1);
    assert_eq!(delete_offset(&mut client, "delete", "delete", 0), None);
    assert_eq!(client.committed_offsets("delete"), [("delete-other".to_owned(), 1, 5)]);
}

#[test]
fn a_silent_member_is_removed() {
    // Kafka allows no session this short by default, so this is always about Anabranch.
    let short = Options::new().set("group.consumer.session.timeout.ms", 3000);
    let broker = short.set("group.consumer.heartbeat.interval.ms", 50).start();
    let mut member = member(&broker, "silent", "a");
    assert_eq!(member.beat().heartbeat_interval_ms, 50);
    wait_until("its removal", || describe(&mut member.client, 1, "silent").members.is_empty());
    assert_eq!(member.refusal(&member.request()), Some(UnknownMemberId));
}
