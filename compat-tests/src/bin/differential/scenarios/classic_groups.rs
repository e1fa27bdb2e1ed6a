//! Groups of the classic protocol.

use bytes::{BufMut, Bytes};
use compat_tests::requests::*;
use compat_tests::wait_until;
use kafka_protocol::messages::join_group_request::JoinGroupRequestProtocol;
use kafka_protocol::messages::leave_group_request::MemberIdentity;
use kafka_protocol::messages::sync_group_request::SyncGroupRequestAssignment;
use kafka_protocol::messages::*;
use kafka_protocol::protocol::StrBytes;

use super::offsets::{commit, committed, delete, inspect};
use crate::session::Session;

pub fn join(s: &Session, member: &StrBytes) -> JoinGroupRequest {
    // Version 0 of a subscription: one topic, and no user data.
    let (mut subscription, topic) = (vec![0, 0, 0, 0, 0, 1], s.full_name("a"));
    subscription.put_u16(topic.len() as u16);
    subscription.extend(topic.bytes().chain([0xff; 4]));
    new!(JoinGroupRequest {
        group_id: s.name("g"),
        member_id: member.clone(),
        session_timeout_ms: 60_000,
        rebalance_timeout_ms: 60_000,
        protocol_type: text("consumer"),
        protocols: vec![new!(JoinGroupRequestProtocol { name: text("range"), metadata: subscription.into() })],
    })
}

fn sync(s: &Session, member: &StrBytes, generation: i32, assigned: &[&StrBytes]) -> SyncGroupRequest {
    // Version 0 of an assignment: no topics, and the member's position as user data.
    let share = |(at, member): (u8, &&StrBytes)| {
        let assignment = Bytes::from(vec![0, 0, 0, 0, 0, 0, 0, 0, 0, 1, at]);
        new!(SyncGroupRequestAssignment { member_id: (*member).clone(), assignment: assignment })
    };
    new!(SyncGroupRequest {
        group_id: s.name("g"),
        member_id: member.clone(),
        generation_id: generation,
        protocol_type: Some(text("consumer")),
        protocol_name: Some(text("range")),
        assignments: (0..).zip(assigned).map(share).collect(),
    })
}

pub fn heartbeat(s: &Session, member: &StrBytes, generation: i32) -> HeartbeatRequest {
    new!(HeartbeatRequest { group_id: s.name("g"), member_id: member.clone(), generation_id: generation })
}

fn leave(s: &Session, member: &StrBytes, instance: Option<&str>) -> LeaveGroupRequest {
    let mut request = new!(LeaveGroupRequest { group_id: s.name("g") });
    match s.version::<LeaveGroupRequest>() {
        ..3 => request.member_id = member.clone(),
        _ => {
            request.members =
                vec![new!(MemberIdentity { member_id: member.clone(), group_instance_id: instance.map(text) })]
        }
    }
    request
}

/// From version 4 on, a new member must first fetch its id.
fn new_member(s: &mut Session) -> StrBytes {
    let nobody = StrBytes::new();
    if s.version::<JoinGroupRequest>() < 4 { nobody } else { s.ask("no member id", join(s, &nobody)).member_id }
}

fn as_member(s: &mut Session, case: &str, member: &StrBytes, generation: i32) {
    s.ask(case, heartbeat(s, member, generation));
    s.ask(case, commit(s, member, generation));
    s.ask(case, sync(s, member, generation, &[]));
}

pub fn rebalances(s: &mut Session) {
    s.create("a", 2, &[]);
    let (nobody, stranger) = (StrBytes::new(), text("stranger"));
    as_member(s, "unknown group", &stranger, 1);
    s.ask("unknown group", leave(s, &stranger, None));
    s.ask("unknown group", join(s, &stranger));
    s.ask("empty group id", join(s, &nobody).with_group_id(text("")));
    s.ask("empty group id", heartbeat(s, &stranger, 1).with_group_id(text("")));
    s.ask("empty group id", sync(s, &stranger, 1, &[]).with_group_id(text("")));
    s.ask("empty group id", leave(s, &stranger, None).with_group_id(text("")));
    s.ask("short session", join(s, &nobody).with_session_timeout_ms(1));
    s.ask("no protocols", join(s, &nobody).with_protocols(Vec::new()));

    let first = new_member(s);
    let JoinGroupResponse { member_id: first, generation_id: generation, .. } = s.ask("first", join(s, &first));
    s.alias(&first, "first");
    inspect(s, "awaiting the assignment");
    s.ask("awaiting the assignment", heartbeat(s, &first, generation));
    s.ask("awaiting the assignment", commit(s, &first, generation));
    s.ask("wrong protocol", sync(s, &first, generation, &[&first]).with_protocol_name(Some(text("other"))));
    s.ask("leader", sync(s, &first, generation, &[&first]));
    as_member(s, "stable", &first, generation);
    as_member(s, "wrong generation", &first, generation + 1);
    as_member(s, "unknown member", &stranger, generation);
    s.ask("unknown member", join(s, &stranger));
    s.ask("unknown member", leave(s, &stranger, None));
    s.ask("from outside", commit(s, &nobody, -1));
    s.ask("other protocol type", join(s, &nobody).with_protocol_type(text("connect")));
    inspect(s, "stable");
    delete(s, "stable");

    let second = new_member(s);
    let joining = s.start(join(s, &second));
    wait_until("a rebalance", || s.client.call(4, &heartbeat(s, &first, generation)).error_code != 0);
    as_member(s, "rebalancing", &first, generation);
    inspect(s, "rebalancing");
    let generation = s.ask("leader again", join(s, &first)).generation_id;
    let second = s.finish("follower", joining).member_id;
    s.alias(&second, "second");
    let syncing = s.start(sync(s, &second, generation, &[]));
    s.ask("leader of two", sync(s, &first, generation, &[&first, &second]));
    s.finish("follower", syncing);
    s.ask("follower again", join(s, &second));
    s.ask("leader", leave(s, &first, None));
    s.ask("the leader has left", heartbeat(s, &second, generation));
    s.ask("new leader", join(s, &second));
    s.ask("last", leave(s, &second, None));
    inspect(s, "empty");
    s.ask("empty", committed(s, Some("a")));
    delete(s, "empty");
}

pub fn static_members(s: &mut Session) {
    s.limit::<JoinGroupRequest>(5, i16::MAX);
    s.limit::<LeaveGroupRequest>(3, i16::MAX);
    s.create("a", 1, &[]);
    let (nobody, instance) = (StrBytes::new(), || Some(text("one")));
    let JoinGroupResponse { member_id: old, generation_id: generation, .. } =
        s.ask("static", join(s, &nobody).with_group_instance_id(instance()));
    s.alias(&old, "old");
    s.ask("static", sync(s, &old, generation, &[&old]));
    let new = s.ask("restarted", join(s, &nobody).with_group_instance_id(instance())).member_id;
    s.alias(&new, "new");
    for (case, member) in [("fenced", &old), ("restarted", &new)] {
        s.ask(case, heartbeat(s, member, generation).with_group_instance_id(instance()));
        s.ask(case, sync(s, member, generation, &[]).with_group_instance_id(instance()));
        s.ask(case, commit(s, member, generation).with_group_instance_id(instance()));
    }
    s.ask("fenced", join(s, &old).with_group_instance_id(instance()));
    inspect(s, "static");
    s.ask("fenced", leave(s, &old, Some("one")));
    s.ask("unknown instance", leave(s, &nobody, Some("two")));
    s.ask("by instance", leave(s, &nobody, Some("one")));
}
