//! Groups of the consumer protocol (KIP-848).
//!
//! Members subscribe so that only one assignment is possible, since each broker has assignors of its own.

use compat_tests::requests::*;
use compat_tests::wait_for;
use kafka_protocol::messages::consumer_group_heartbeat_request::TopicPartitions;
use kafka_protocol::messages::*;
use kafka_protocol::protocol::StrBytes;

use super::classic_groups;
use super::offsets::{commit, committed, delete, inspect};
use crate::session::Session;

const LEAVE: i32 = -1;
const LEAVE_FOR_A_WHILE: i32 = -2;

fn beat(s: &Session, member: &str, epoch: i32) -> ConsumerGroupHeartbeatRequest {
    new!(ConsumerGroupHeartbeatRequest { group_id: s.name("g"), member_id: text(member), member_epoch: epoch })
}

fn subscribed(s: &Session, member: &str, epoch: i32, topic: &str) -> ConsumerGroupHeartbeatRequest {
    beat(s, member, epoch).with_subscribed_topic_names(Some(vec![s.name(topic)]))
}

fn join(s: &Session, member: &str, topic: &str) -> ConsumerGroupHeartbeatRequest {
    subscribed(s, member, 0, topic).with_rebalance_timeout_ms(60_000).with_topic_partitions(Some(Vec::new()))
}

fn owning(s: &mut Session, member: &str, epoch: i32, topic: Option<&str>) -> ConsumerGroupHeartbeatRequest {
    let owned = topic.map(|topic| new!(TopicPartitions { topic_id: s.topic_id(topic), partitions: vec![0, 1] }));
    beat(s, member, epoch).with_topic_partitions(Some(owned.into_iter().collect()))
}

pub fn rebalances(s: &mut Session) {
    s.create("a", 2, &[]);
    s.create("b", 2, &[]);
    ["one", "two", "three"].into_iter().for_each(|member| s.alias(member, member));
    let refused = [
        ("unknown group", beat(s, "one", 1)),
        ("empty group id", join(s, "one", "a").with_group_id(text(""))),
        ("no timeout", join(s, "one", "a").with_rebalance_timeout_ms(-1)),
        ("no subscription", join(s, "one", "a").with_subscribed_topic_names(None)),
        ("no owned partitions", join(s, "one", "a").with_topic_partitions(None)),
        ("empty instance id", join(s, "one", "a").with_instance_id(Some(text("")))),
        ("unknown assignor", join(s, "one", "a").with_server_assignor(Some(text("nonsense")))),
        ("negative epoch", beat(s, "one", -3)),
        ("not static", beat(s, "one", LEAVE_FOR_A_WHILE)),
        ("bad pattern", join(s, "one", "a").with_subscribed_topic_regex(Some(text("(")))),
    ];
    for (case, request) in refused {
        s.ask(case, request);
    }
    s.ask("no member id", join(s, "", "a").with_group_id(s.name("other")));
    s.ask("no member id", new!(DescribeGroupsRequest { groups: vec![s.name("other")] }));

    let one: StrBytes = text("one");
    let epoch = s.ask("first", join(s, "one", "a")).member_epoch;
    let request = owning(s, "one", epoch, Some("a"));
    s.ask("acknowledge", request);
    s.ask("steady", beat(s, "one", epoch));
    s.ask("later epoch", beat(s, "one", epoch + 5));
    s.ask("unknown member", beat(s, "stranger", epoch));
    s.ask("unknown member leaves", beat(s, "stranger", LEAVE));
    for (case, member, epoch) in [
        ("member", "one", epoch),
        ("later epoch", "one", epoch + 1),
        ("unknown member", "stranger", epoch),
        ("from outside", "", -1),
    ] {
        let case = format!("consumer protocol, {case}");
        s.ask(&case, commit(s, &text(member), epoch));
        let mut request = committed(s, Some("a"));
        for group in request.groups.iter_mut().filter(|_| !member.is_empty()) {
            (group.member_id, group.member_epoch) = (Some(text(member)), epoch);
        }
        s.ask(&case, request);
    }
    s.ask("in a group of the consumer protocol", classic_groups::heartbeat(s, &one, epoch));
    inspect(s, "one consumer");
    delete(s, "one consumer");

    s.ask("moves to another topic", subscribed(s, "one", epoch, "b"));
    let other_epoch =
        s.ask("waits for its partitions", join(s, "two", "a").with_instance_id(Some(text("i")))).member_epoch;
    inspect(s, "reconciling");
    let request = owning(s, "one", epoch, None);
    let epoch = s.ask("has revoked", request).member_epoch;
    s.ask("gets its partitions", beat(s, "two", other_epoch));
    s.ask("instance in use", join(s, "three", "a").with_instance_id(Some(text("i"))));
    s.ask("static leave", beat(s, "two", LEAVE_FOR_A_WHILE).with_instance_id(Some(text("i"))));
    s.ask("static return", join(s, "three", "a").with_instance_id(Some(text("i"))));
    s.ask("steady again", beat(s, "one", epoch));
    inspect(s, "two consumers");
    s.ask("leave", beat(s, "one", LEAVE));
    s.ask("leave", beat(s, "three", LEAVE).with_instance_id(Some(text("i"))));
    inspect(s, "no consumers");
    delete(s, "no consumers");
    if s.version::<ConsumerGroupHeartbeatRequest>() >= 1 {
        by_pattern(s);
    }
}

/// Kafka resolves a pattern in the background, so only the outcome is compared.
fn by_pattern(s: &mut Session) {
    let request =
        join(s, "one", "a").with_subscribed_topic_names(None).with_subscribed_topic_regex(Some(s.name("[bc]")));
    let mut reply = s.client.call(1, &request);
    wait_for("an assignment by pattern", || {
        if reply.assignment.as_ref().is_some_and(|assigned| !assigned.topic_partitions.is_empty()) {
            return Ok(());
        }
        reply = s.client.call(1, &beat(s, "one", reply.member_epoch));
        Err(format!("{reply:?}"))
    });
    s.ask("by pattern", new!(ConsumerGroupDescribeRequest { group_ids: vec![s.name("g")] }));
}
