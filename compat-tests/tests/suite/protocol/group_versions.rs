//! Every advertised version of every request about groups does its job.

use compat_tests::requests::*;
use kafka_protocol::ResponseError::*;
use kafka_protocol::messages::leave_group_request::MemberIdentity;
use kafka_protocol::messages::offset_fetch_request::{OffsetFetchRequestGroup, OffsetFetchRequestTopics};
use kafka_protocol::messages::*;

use super::group_member::{Member, assignment, subscription};
use super::group_offsets::offset_fetch_request;
use super::versions::served;
use super::{broker, one_partition, unique};

#[test]
fn find_coordinator() {
    let broker = broker();
    let mut client = broker.client();
    client.coordinator("g");
    for version in served::<FindCoordinatorRequest>(&broker) {
        if version < 4 {
            let found = client.call(version, &FindCoordinatorRequest::default().with_key(text("g")));
            assert_eq!((found.error_code, &*format!("{}:{}", found.host, found.port)), (0, broker.address()));
        } else {
            let request = FindCoordinatorRequest::default().with_coordinator_keys(vec![text("g"), text("h")]);
            let all = client.call(version, &request).coordinators;
            assert_eq!(all.iter().map(|found| found.key.as_str()).collect::<Vec<_>>(), ["g", "h"], "v{version}");
            for found in all {
                assert_eq!((found.error_code, &*format!("{}:{}", found.host, found.port)), (0, broker.address()));
            }
        }
    }
}

#[test]
fn join_group_which_from_v4_first_hands_out_a_member_id() {
    let broker = broker();
    for version in served::<JoinGroupRequest>(&broker) {
        let mut member = Member::new(&broker, &unique("group"));
        let mut reply = member.client.call(version, &member.join_request());
        if version >= 4 {
            assert_eq!((error(reply.error_code), reply.generation_id), (Some(MemberIdRequired), -1), "v{version}");
            member.id = reply.member_id;
            reply = member.client.call(version, &member.join_request());
            assert_eq!(reply.member_id, member.id, "v{version}");
        }
        assert_eq!((reply.error_code, reply.generation_id, &reply.leader), (0, 1, &reply.member_id), "v{version}");
        assert_eq!(reply.protocol_name, Some(text("range")), "v{version}");
        assert_eq!(reply.protocol_type, (version >= 7).then(|| text("consumer")), "v{version}");
        let listed = only(reply.members);
        assert_eq!((listed.member_id, listed.metadata), (reply.member_id, subscription("t")), "v{version}");

        let refused = member.client.call(version, &member.join_request().with_member_id(text("stranger")));
        assert_eq!(error(refused.error_code), Some(UnknownMemberId), "v{version}");
        assert!(version >= 7 || refused.protocol_name.is_some(), "v{version} has no null protocol name");
    }
}

#[test]
fn sync_group() {
    let broker = broker();
    for version in served::<SyncGroupRequest>(&broker) {
        let mut member = Member::new(&broker, &unique("group"));
        member.join();
        let reply = member.client.call(version, &member.sync_request(&[member.id.clone()]));
        assert_eq!((reply.error_code, reply.assignment), (0, assignment(0)), "v{version}");
        assert_eq!(reply.protocol_type, (version >= 5).then(|| text("consumer")), "v{version}");
        assert_eq!(reply.protocol_name, (version >= 5).then(|| text("range")), "v{version}");
    }
}

#[test]
fn heartbeat() {
    let broker = broker();
    let mut member = Member::new(&broker, &unique("group")).alone();
    for version in served::<HeartbeatRequest>(&broker) {
        assert_eq!(member.client.call(version, &member.heartbeat_request()).error_code, 0, "v{version}");
    }
}

#[test]
fn leave_group() {
    let broker = broker();
    for version in served::<LeaveGroupRequest>(&broker) {
        let mut member = Member::new(&broker, &unique("group")).alone();
        let mut request = LeaveGroupRequest::default().with_group_id(member.group.clone());
        if version < 3 {
            request.member_id = member.id.clone();
        } else {
            request.members =
                [member.id.clone(), text("stranger")].map(|id| MemberIdentity::default().with_member_id(id)).to_vec();
        }
        let reply = member.client.call(version, &request);
        assert_eq!(reply.error_code, 0, "v{version}");
        let errors: Vec<_> = reply.members.iter().map(|left| error(left.error_code)).collect();
        assert!(version < 3 || errors == [None, Some(UnknownMemberId)], "v{version}: {errors:?}");
        assert_eq!(member.heartbeat(), Some(UnknownMemberId), "v{version}");
    }
}

#[test]
fn a_whole_group_runs_on_the_oldest_versions() {
    let (broker, mut client, topic) = one_partition();
    let group = unique("group");
    let [mut leader, mut follower] = [(); 2].map(|()| Member::new(&broker, &group));
    let joining = leader.client.send(0, &leader.join_request());
    leader.finish_join(joining);
    let follower_joining = follower.client.send(0, &follower.join_request());
    leader.await_rebalance();
    let joining = leader.client.send(0, &leader.join_request());
    assert_eq!(leader.finish_join(joining).members.len(), 2);
    follower.finish_join(follower_joining);
    let ids = [leader.id.clone(), follower.id.clone()];
    assert_eq!(leader.client.call(0, &leader.sync_request(&ids)).assignment, assignment(0));
    assert_eq!(follower.client.call(0, &follower.sync_request(&[])).assignment, assignment(1));
    assert_eq!(follower.client.call(0, &follower.heartbeat_request()).error_code, 0);
    let commit = commit_request(&group, &topic, 0, 7).with_member_id(follower.id.clone());
    follower.client.call(2, &commit.with_generation_id_or_member_epoch(follower.generation));
    assert_eq!(client.call(1, &offset_fetch_request(&group, &topic, &[0])).topics[0].partitions[0].committed_offset, 7);
    let leave = LeaveGroupRequest::default().with_group_id(text(&group)).with_member_id(follower.id);
    assert_eq!(follower.client.call(0, &leave).error_code, 0);
    leader.await_rebalance();
}

#[test]
fn offset_commit() {
    let (broker, mut client, topic) = one_partition();
    let group = unique("group");
    client.coordinator(&group);
    for version in served::<OffsetCommitRequest>(&broker) {
        let reply = only(client.call(version, &commit_request(&group, &topic, 0, version.into())).topics);
        assert_eq!((reply.name, only(reply.partitions).error_code), (text(&topic), 0), "v{version}");
        assert_eq!(client.committed_offsets(&group), [(topic.clone(), 0, version.into())]);
    }
}

#[test]
fn offset_fetch() {
    let (broker, mut client, topic) = one_partition();
    let group = unique("group");
    client.coordinator(&group);
    let mut commit = commit_request(&group, &topic, 0, 7);
    commit.topics[0].partitions[0].committed_leader_epoch = 3;
    commit.topics[0].partitions[0].committed_metadata = Some(text("note"));
    client.call(OFFSET_COMMIT, &commit);
    for version in served::<OffsetFetchRequest>(&broker) {
        let found = if version < 8 {
            let reply = client.call(version, &offset_fetch_request(&group, &topic, &[0]));
            let found = only(only(reply.topics).partitions);
            (reply.error_code, found.error_code, found.committed_offset, found.committed_leader_epoch, found.metadata)
        } else {
            let topic = OffsetFetchRequestTopics::default().with_name(text(&topic)).with_partition_indexes(vec![0]);
            let asked = OffsetFetchRequestGroup::default().with_group_id(text(&group)).with_topics(Some(vec![topic]));
            let reply = only(client.call(version, &OffsetFetchRequest::default().with_groups(vec![asked])).groups);
            assert_eq!(reply.group_id.as_str(), group);
            let found = only(only(reply.topics).partitions);
            (reply.error_code, found.error_code, found.committed_offset, found.committed_leader_epoch, found.metadata)
        };
        assert_eq!(found, (0, 0, 7, if version < 5 { -1 } else { 3 }, Some(text("note"))), "v{version}");
    }
}

#[test]
fn list_groups() {
    let broker = broker();
    let mut member = Member::new(&broker, &unique("group")).alone();
    for version in served::<ListGroupsRequest>(&broker) {
        let reply = member.client.call(version, &ListGroupsRequest::default());
        let listed = reply.groups.iter().find(|listed| listed.group_id == member.group).unwrap();
        assert_eq!((reply.error_code, listed.protocol_type.as_str()), (0, "consumer"), "v{version}");
        assert_eq!(listed.group_state.as_str(), if version < 4 { "" } else { "Stable" }, "v{version}");
        assert_eq!(listed.group_type.as_str(), if version < 5 { "" } else { "classic" }, "v{version}");
    }
}

#[test]
fn describe_groups() {
    let broker = broker();
    let mut member = Member { instance_id: Some(text("one")), ..Member::new(&broker, &unique("group")) }.alone();
    for version in served::<DescribeGroupsRequest>(&broker) {
        let request = DescribeGroupsRequest::default().with_groups(vec![member.group.clone(), text("unknown")]);
        let [group, unknown] = member.client.call(version, &request).groups.try_into().unwrap();
        let summary = [&group.group_state, &group.protocol_type, &group.protocol_data].map(|field| field.as_str());
        assert_eq!((group.error_code, summary), (0, ["Stable", "consumer", "range"]), "v{version}");
        let listed = only(group.members);
        assert_eq!((&listed.member_id, listed.client_id.as_str()), (&member.id, "raw"), "v{version}");
        assert_eq!(listed.client_host.as_str(), "/127.0.0.1", "v{version}");
        assert_eq!(listed.group_instance_id, (version >= 4).then(|| text("one")), "v{version}");
        assert_eq!(
            (listed.member_metadata, listed.member_assignment),
            (subscription("t"), assignment(0)),
            "v{version}"
        );
        assert_eq!(error(unknown.error_code), (version >= 6).then_some(GroupIdNotFound), "v{version}");
    }
}

#[test]
fn delete_groups() {
    let (broker, mut client, topic) = one_partition();
    for version in served::<DeleteGroupsRequest>(&broker) {
        let group = unique("group");
        client.coordinator(&group);
        client.commit(&group, &topic, 0, 1);
        let request = DeleteGroupsRequest::default().with_groups_names(vec![text(&group)]);
        let result = only(client.call(version, &request).results);
        assert_eq!((result.error_code, result.group_id), (0, text(&group)), "v{version}");
        assert_eq!(client.committed_offsets(&group), [], "v{version}");
    }
}
