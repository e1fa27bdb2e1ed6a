//! The classic group protocol: joining, syncing, leaving and static members.

use std::thread;
use std::time::Duration;

use compat_tests::requests::*;
use compat_tests::{Broker, wait_until};
use kafka_protocol::ResponseError::*;

use super::group_member::{Member, assignment, describe, subscription};
use super::{broker, options, start, unique};

const A_WHILE: Duration = Duration::from_millis(300);

fn pair(broker: &Broker) -> (Member, Member) {
    let group = unique("group");
    Member::new(broker, &group).lead(Member::new(broker, &group))
}

fn static_member(broker: &Broker, group: &str, instance_id: &str) -> Member {
    Member { instance_id: Some(text(instance_id)), ..Member::new(broker, group) }
}

#[test]
fn a_member_id_that_is_never_used_expires_and_blocks_no_one() {
    let broker = broker();
    let group = unique("group");
    let mut ghost = Member { session_timeout_ms: 200, ..Member::new(&broker, &group) };
    let offer = |ghost: &mut Member| {
        let reply = ghost.client.call(4, &ghost.join_request().with_member_id(text("")));
        assert_eq!(error(reply.error_code), Some(MemberIdRequired));
        ghost.id = reply.member_id;
    };
    offer(&mut ghost);
    let mut member = Member::new(&broker, &group);
    assert_eq!(member.join().members.len(), 1);
    assert_eq!(member.leave(), None);
    // The only way to ask about an id is to use it, so each try needs a new one.
    wait_until("an unused id to expire", || {
        offer(&mut ghost);
        thread::sleep(Duration::from_millis(600));
        ghost.join_error() == Some(UnknownMemberId)
    });
}

#[test]
fn a_round_ends_when_the_last_awaited_member_joins() {
    let broker = broker();
    let (mut leader, mut follower) = pair(&broker);
    let generation = leader.generation;
    let mut third = Member { metadata: subscription("other"), ..Member::new(&broker, &leader.group) };
    let third_joining = third.start_join();
    leader.await_rebalance();
    let leader_joining = leader.start_join();
    assert!(leader.client.stays_silent_for(A_WHILE));
    assert_eq!(follower.join().members, []);
    assert_eq!(third.finish_join(third_joining).members, []);
    let members = leader.finish_join(leader_joining).members;
    assert_eq!(members.len(), 3);
    assert_eq!(members.iter().find(|member| member.member_id == third.id).unwrap().metadata, subscription("other"));
    assert_eq!([leader.generation, follower.generation, third.generation], [generation + 1; 3]);
}

#[test]
fn a_round_ends_when_the_last_awaited_member_leaves() {
    let broker = broker();
    let (mut leader, mut follower) = pair(&broker);
    let joining = leader.start_join();
    follower.await_rebalance();
    assert_eq!(follower.leave(), None);
    assert_eq!(leader.finish_join(joining).members.len(), 1);
    assert_eq!(follower.leave(), Some(UnknownMemberId));
}

#[test]
fn a_round_ends_when_the_last_awaited_member_expires() {
    let broker = broker();
    let group = unique("group");
    let mut silent = Member { session_timeout_ms: 1000, ..Member::new(&broker, &group) };
    silent.join();
    let mut member = Member::new(&broker, &group);
    let round = member.join();
    assert_eq!((round.leader, round.members.len()), (member.id, 1));
    assert_eq!(silent.heartbeat(), Some(UnknownMemberId));
}

#[test]
fn a_member_that_does_not_rejoin_within_the_rebalance_timeout_is_dropped() {
    let broker = broker();
    let group = unique("group");
    let hasty = || Member { rebalance_timeout_ms: 1000, ..Member::new(&broker, &group) };
    let mut stuck = hasty();
    stuck.join();
    assert_eq!(hasty().join().members.len(), 1);
    assert_eq!(stuck.heartbeat(), Some(UnknownMemberId));
}

#[test]
fn a_member_parked_in_join_or_sync_is_not_expired() {
    let broker = broker();
    let group = unique("group");
    let past_its_session = Duration::from_millis(3500);
    let mut leader = Member::new(&broker, &group).alone();
    let mut parked = Member { session_timeout_ms: 3000, ..Member::new(&broker, &group) };
    let joining = parked.start_join();
    leader.await_rebalance();
    assert!(parked.client.stays_silent_for(past_its_session));
    assert_eq!(leader.join().members.len(), 2);
    parked.finish_join(joining);

    // This also shows that a follower's SyncGroup waits for the leader's.
    let syncing = parked.start_sync(&[]);
    assert!(parked.client.stays_silent_for(past_its_session));
    leader.sync(&[leader.id.clone(), parked.id.clone()]);
    let synced = parked.client.receive(syncing);
    assert_eq!((synced.error_code, synced.assignment), (0, assignment(1)));
}

#[test]
fn a_follower_waiting_in_sync_is_told_when_the_leader_leaves() {
    let broker = broker();
    let (mut leader, mut follower) = pair(&broker);
    let joining = leader.start_join();
    follower.await_rebalance();
    follower.join();
    leader.finish_join(joining);
    let syncing = follower.start_sync(&[]);
    assert!(follower.client.stays_silent_for(A_WHILE));
    leader.leave();
    assert_eq!(error(follower.client.receive(syncing).error_code), Some(RebalanceInProgress));
    assert_eq!(follower.join().leader, follower.id);
}

#[test]
fn a_follower_that_rejoins_starts_a_generation_only_if_its_metadata_changed() {
    let broker = broker();
    let (mut leader, mut follower) = pair(&broker);
    let generation = leader.generation;
    assert_eq!(follower.join().generation_id, generation);
    assert_eq!(follower.sync(&[]), assignment(1));
    assert_eq!(leader.heartbeat(), None);

    follower.metadata = subscription("other");
    let joining = follower.start_join();
    leader.await_rebalance();
    leader.join();
    assert_eq!(follower.finish_join(joining).generation_id, generation + 1);
}

#[test]
fn a_leader_that_rejoins_starts_a_generation() {
    let broker = broker();
    let mut leader = Member::new(&broker, &unique("group")).alone();
    let generation = leader.generation;
    assert_eq!(leader.join().generation_id, generation + 1);
}

#[test]
fn a_member_left_out_by_the_leader_gets_an_empty_assignment() {
    let broker = broker();
    let mut member = Member::new(&broker, &unique("group"));
    member.join();
    assert_eq!(member.sync(&[]), "");
}

#[test]
fn a_static_member_that_restarts_gets_its_assignment_back_and_fences_its_old_id() {
    let broker = broker();
    let group = unique("group");
    let (mut leader, mut old) = static_member(&broker, &group, "one").lead(static_member(&broker, &group, "two"));
    let mut restarted = static_member(&broker, &group, "two");
    assert_eq!(restarted.join().generation_id, leader.generation);
    assert_ne!(restarted.id, old.id);
    assert_eq!(restarted.sync(&[]), assignment(1));
    assert_eq!(leader.heartbeat(), None);
    assert_eq!([old.heartbeat(), old.join_error()], [Some(FencedInstanceId); 2]);

    let mut restarted_leader = static_member(&broker, &group, "one");
    assert_eq!(restarted_leader.join().generation_id, leader.generation);
    assert_eq!(restarted_leader.sync(&[]), assignment(0));
    assert_eq!([restarted.heartbeat(), leader.heartbeat()], [None, Some(FencedInstanceId)]);
}

#[test]
fn the_protocol_is_one_that_all_members_know() {
    let broker = broker();
    let group = unique("group");
    let knowing = |protocols: &[&'static str]| Member { protocols: protocols.to_vec(), ..Member::new(&broker, &group) };
    let (mut leader, _follower) = knowing(&["sticky", "range"]).lead(knowing(&["roundrobin", "range"]));
    assert_eq!(describe(&mut leader.client, &group).protocol_data.as_str(), "range");
    assert_eq!(knowing(&["sticky"]).join_error(), Some(InconsistentGroupProtocol));
    assert_eq!(knowing(&[]).join_error(), Some(InconsistentGroupProtocol));
    let other_type = knowing(&["range"]).join_request().with_protocol_type(text("connect"));
    assert_eq!(error(leader.client.call(3, &other_type).error_code), Some(InconsistentGroupProtocol));
    assert_eq!(leader.heartbeat(), None);
}

#[test]
fn strangers_stale_generations_and_bad_settings_are_refused() {
    let broker = broker();
    let group = unique("group");
    let mut member = Member::new(&broker, &group).alone();
    let mut stranger = Member { id: text("stranger"), generation: member.generation, ..Member::new(&broker, &group) };
    member.generation += 1;
    for (who, expected) in [(&mut member, IllegalGeneration), (&mut stranger, UnknownMemberId)] {
        assert_eq!(who.heartbeat(), Some(expected));
        let syncing = who.start_sync(&[]);
        assert_eq!(error(who.client.receive(syncing).error_code), Some(expected));
    }
    assert_eq!(stranger.join_error(), Some(UnknownMemberId));
    for session_timeout_ms in [1, i32::MAX] {
        assert_eq!(
            Member { session_timeout_ms, ..Member::new(&broker, &group) }.join_error(),
            Some(InvalidSessionTimeout)
        );
    }
    assert_eq!(Member { group: text(""), ..Member::new(&broker, &group) }.join_error(), Some(InvalidGroupId));
}

#[test]
fn a_stable_group_outlasts_a_restart_of_the_broker() {
    let mut broker = start(options());
    let (leader, follower) = pair(&broker);
    broker.restart();
    for (mut member, share) in [(leader, 0), (follower, 1)] {
        member.client = Member::new(&broker, &member.group).client;
        assert_eq!(member.heartbeat(), None);
        assert_eq!(member.sync(&[]), assignment(share));
    }
}
