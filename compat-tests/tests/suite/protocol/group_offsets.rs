//! Committing and fetching offsets.

use compat_tests::requests::*;
use compat_tests::{Client, wait_for, wait_until};
use kafka_protocol::ResponseError::*;
use kafka_protocol::messages::offset_fetch_request::OffsetFetchRequestTopic;
use kafka_protocol::messages::{DeleteTopicsRequest, OffsetFetchRequest};

use super::group_member::Member;
use super::{broker, new_topic, one_partition, options, start, unique};

pub fn offset_fetch_request(group: &str, topic: &str, partitions: &[i32]) -> OffsetFetchRequest {
    let topic = OffsetFetchRequestTopic::default().with_name(text(topic)).with_partition_indexes(partitions.to_vec());
    OffsetFetchRequest::default().with_group_id(text(group)).with_topics(Some(vec![topic]))
}

fn new_group(client: &mut Client) -> String {
    let group = unique("group");
    client.coordinator(&group);
    group
}

#[test]
fn null_topics_lists_the_latest_of_every_commit_of_that_group() {
    let broker = broker();
    let mut client = broker.client();
    let (first, second) = (new_topic(&mut client, 3, &[]), new_topic(&mut client, 1, &[]));
    let (group, other) = (new_group(&mut client), new_group(&mut client));
    for (topic, partition, offset) in [(&first, 0, 9), (&first, 2, 7), (&second, 0, 0), (&first, 0, 5)] {
        client.commit(&group, topic, partition, offset);
    }
    client.commit(&other, &first, 1, 1);
    let mut expected = vec![(first.clone(), 0, 5), (first, 2, 7), (second, 0, 0)];
    expected.sort();
    assert_eq!(client.committed_offsets(&group), expected);
}

#[test]
fn no_commit_is_offset_minus_one_with_empty_metadata_and_no_error() {
    let (_broker, mut client, topic) = one_partition();
    let group = new_group(&mut client);
    for (topic, stable) in [(topic.as_str(), false), (topic.as_str(), true), ("unknown", false)] {
        let reply = client.call(OFFSET_FETCH, &offset_fetch_request(&group, topic, &[0]).with_require_stable(stable));
        let none = only(only(reply.topics).partitions);
        assert_eq!((reply.error_code, none.error_code), (0, 0));
        assert_eq!((none.committed_offset, none.committed_leader_epoch, none.metadata), (-1, -1, Some(text(""))));
    }
}

#[test]
fn a_bad_partition_fails_its_own_commit_only() {
    let broker = broker();
    let mut client = broker.client();
    let (topic, group) = (new_topic(&mut client, 2, &[]), new_group(&mut client));
    let mut request = commit_request(&group, &topic, 0, 5);
    let good = request.topics[0].partitions[0].clone();
    let wordy = good.clone().with_partition_index(1).with_committed_metadata(Some(text(&"m".repeat(5000))));
    request.topics[0].partitions.extend([wordy, good.with_partition_index(2)]);
    let mut partitions = only(client.call(OFFSET_COMMIT, &request).topics).partitions;
    partitions.sort_by_key(|partition| partition.partition_index);
    let errors: Vec<_> = partitions.iter().map(|partition| error(partition.error_code)).collect();
    assert_eq!(errors, [None, Some(OffsetMetadataTooLarge), Some(UnknownTopicOrPartition)]);
    assert_eq!(client.committed_offsets(&group), [(topic, 0, 5)]);
}

#[test]
fn only_members_of_the_current_generation_commit_to_a_live_group() {
    let (broker, mut client, topic) = one_partition();
    let group = unique("group");
    let mut member = Member::new(&broker, &group).alone();
    assert_eq!(member.commit(&topic, 1), None);
    assert_eq!(Member::new(&broker, &group).commit(&topic, 99), Some(UnknownMemberId));

    // Members commit as they give up their partitions, before they rejoin.
    let mut newcomer = Member::new(&broker, &group);
    newcomer.start_join();
    member.await_rebalance();
    assert_eq!(member.commit(&topic, 2), None);
    member.join();
    assert_eq!(member.commit(&topic, 99), Some(RebalanceInProgress));
    member.generation -= 1;
    assert_eq!(member.commit(&topic, 99), Some(IllegalGeneration));
    assert_eq!(client.committed_offsets(&group), [(topic, 0, 2)]);
}

#[test]
fn deleting_a_topic_deletes_its_offsets() {
    let (_broker, mut client, topic) = one_partition();
    let group = new_group(&mut client);
    client.commit(&group, &topic, 0, 5);
    client.call(5, &DeleteTopicsRequest::default().with_topic_names(vec![text(&topic)]).with_timeout_ms(TIMEOUT_MS));
    client.create_topic(&topic, 1, &[]);
    wait_until("the offsets to go", || client.committed_offsets(&group).is_empty());
}

#[test]
fn while_a_group_loads_the_answer_is_a_retriable_error_and_never_no_offset() {
    let mut broker = start(options());
    let mut client = broker.client();
    let (topic, group) = (new_topic(&mut client, 1, &[]), new_group(&mut client));
    (1..=200).for_each(|offset| client.commit(&group, &topic, 0, offset));
    // Version 1 has no error field but the partition's.
    for version in [1, OFFSET_FETCH] {
        broker.kill();
        broker.launch();
        let mut client =
            wait_for("the port", || Client::try_connect(broker.address()).map_err(|error| error.to_string()));
        let found = retrying("the group to load", || {
            let reply = client.call(version, &offset_fetch_request(&group, &topic, &[0]));
            match reply.error_code {
                0 => (reply.topics[0].partitions[0].error_code, reply.topics[0].partitions[0].committed_offset),
                code => (code, -1),
            }
        });
        assert_eq!(found, 200, "v{version}");
    }
}

#[test]
fn a_commit_on_a_dynamic_topic_may_be_one_round_late_unless_another_member_has_the_partition() {
    // Always about Anabranch.
    let broker = options().start();
    broker.client().create_dynamic_topic("t", &[]);
    broker.client().create_topic("static", 1, &[]);
    let (mut owner, mut other) = (Member::new(&broker, "late"), Member::new(&broker, "late"));
    let commit_from = |member: &mut Member, rounds_ago: i32, topic: &str| {
        member.generation -= rounds_ago;
        let outcome = member.commit(topic, 0);
        member.generation += rounds_ago;
        outcome
    };
    for _ in 0..2 {
        owner.join();
        owner.sync(&[owner.id.clone()]);
    }
    let joining = other.start_join();
    owner.await_rebalance();
    owner.join();
    other.finish_join(joining);
    assert_eq!([0, 1].map(|rounds| commit_from(&mut owner, rounds, "t")), [None; 2]);
    assert_eq!(commit_from(&mut owner, 0, "static"), Some(RebalanceInProgress));
    assert_eq!(commit_from(&mut other, 0, "t"), Some(RebalanceInProgress));
    owner.sync(&[owner.id.clone(), other.id.clone()]);
    assert_eq!([1, 2].map(|rounds| commit_from(&mut owner, rounds, "t")), [None, Some(IllegalGeneration)]);
    assert_eq!(commit_from(&mut owner, 1, "static"), Some(IllegalGeneration));
    assert_eq!(commit_from(&mut other, 1, "t"), Some(IllegalGeneration));
}
