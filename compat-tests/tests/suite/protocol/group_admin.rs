//! Listing, describing and deleting groups.

use compat_tests::Client;
use compat_tests::requests::*;
use kafka_protocol::ResponseError::{self, *};
use kafka_protocol::messages::{DeleteGroupsRequest, ListGroupsRequest};

use super::group_member::{Member, describe};
use super::{broker, new_topic, options, start, unique};

fn is_listed(client: &mut Client, group: &str, states: &[&str]) -> bool {
    let request = ListGroupsRequest::default().with_states_filter(states.iter().copied().map(text).collect());
    client.call(4, &request).groups.iter().any(|listed| listed.group_id.as_str() == group)
}

fn delete(client: &mut Client, group: &str) -> Option<ResponseError> {
    error(only(client.call(2, &DeleteGroupsRequest::default().with_groups_names(vec![text(group)])).results).error_code)
}

#[test]
fn descriptions_and_lists_follow_a_group_through_its_states() {
    let broker = broker();
    let (mut client, group) = (broker.client(), unique("group"));
    let mut first = Member::new(&broker, &group);
    let mut expect = |state: &str, member_count: usize| {
        let described = describe(&mut client, &group);
        assert_eq!((described.error_code, described.group_state.as_str()), (0, state));
        assert_eq!(described.members.len(), member_count, "{state}");
        assert_eq!(is_listed(&mut client, &group, &[]), state != "Dead");
        assert_eq!(is_listed(&mut client, &group, &["Stable", "Empty"]), matches!(state, "Stable" | "Empty"));
    };
    expect("Dead", 0);
    first.join();
    expect("CompletingRebalance", 1);
    first.sync(&[first.id.clone()]);
    expect("Stable", 1);
    let mut second = Member::new(&broker, &group);
    let joining = second.start_join();
    first.await_rebalance();
    expect("PreparingRebalance", 2);
    first.leave();
    second.finish_join(joining);
    second.leave();
    expect("Empty", 0);
}

#[test]
fn only_an_empty_group_is_deleted_and_its_offsets_stay_gone() {
    let mut broker = start(options());
    let mut client = broker.client();
    let (topic, group) = (new_topic(&mut client, 1, &[]), unique("group"));
    let mut member = Member::new(&broker, &group).alone();
    assert_eq!(member.commit(&topic, 5), None);
    assert_eq!(delete(&mut client, &group), Some(NonEmptyGroup));
    member.leave();
    assert_eq!(client.committed_offsets(&group), [(topic, 0, 5)]);
    assert_eq!(delete(&mut client, &group), None);
    assert_eq!(delete(&mut client, &group), Some(GroupIdNotFound));
    assert_eq!(client.committed_offsets(&group), []);
    broker.restart();
    let mut client = broker.client();
    assert_eq!(client.committed_offsets(&group), []);
    assert!(!is_listed(&mut client, &group, &[]));
}
