//! A group's coordinator assigns a member no topic that the member may not describe.

use std::collections::BTreeSet;

use compat_tests::wait_for;
use uuid::Uuid;

use super::On::*;
use super::Op::*;
use super::*;

/// A KIP-848 member that subscribes to every topic.
struct Member {
    client: Client,
    beat: ConsumerGroupHeartbeatRequest,
}

impl Member {
    fn new(broker: &Broker, name: &str) -> Member {
        let beat = first_heartbeat("g", name, &[]).with_subscribed_topic_regex(Some(text(".*")));
        Member { client: user(broker, name), beat }
    }

    /// Sends a heartbeat, and gives the topics of which it then has partitions.
    fn topics(&mut self) -> BTreeSet<Uuid> {
        let reply = retrying("a heartbeat", || {
            let reply = self.client.call(1, &self.beat);
            (reply.error_code, reply)
        });
        assert_eq!(error(reply.error_code), None);
        let owned =
            reply.assignment.expect("a full heartbeat gets the assignment").topic_partitions.into_iter().map(|topic| {
                let owned = consumer_group_heartbeat_request::TopicPartitions::default().with_topic_id(topic.topic_id);
                owned.with_partitions(topic.partitions)
            });
        (self.beat.member_epoch, self.beat.topic_partitions) = (reply.member_epoch, Some(owned.collect()));
        self.beat.topic_partitions.iter().flatten().map(|topic| topic.topic_id).collect()
    }
}

#[test]
fn a_regular_expression_matches_for_each_member_only_what_it_may_describe() {
    let mut broker = options().start();
    let mut client = broker.client();
    client.create_topic("a", 2, &[]);
    client.create_topic("b", 2, &[]);
    client.create_dynamic_topic("c", &[]);
    let [a, b, c] = ["a", "b", "c"].map(|name| client.topic_metadata(name).topic_id);
    let allow = |broker: &Broker, user: &str, topic| grant(broker, user, &[(Read, Group("g")), (Read, Topic(topic))]);
    let mut members = ["alice", "bob"].map(|name| Member::new(&broker, name));
    let settle = |members: &mut [Member; 2], wanted: [Uuid; 2], never: Uuid| {
        wait_for("each member to have its topic", || {
            let found = members.each_mut().map(Member::topics);
            assert!(found.iter().all(|topics| !topics.contains(&never)));
            if found == wanted.map(|topic| BTreeSet::from([topic])) { Ok(()) } else { Err(format!("{found:?}")) }
        })
    };
    allow(&broker, "alice", "a");
    allow(&broker, "bob", "b");
    settle(&mut members, [a, b], c);
    allow(&broker, "alice", "b");
    allow(&broker, "bob", "a");
    settle(&mut members, [b, a], c);

    broker.restart();
    members.iter_mut().for_each(|member| member.client = broker.client_as(&member.beat.member_id, PASSWORD));
    settle(&mut members, [b, a], c);
    allow(&broker, "bob", "c");
    settle(&mut members, [b, c], Uuid::nil());
}

#[test]
fn a_classic_member_learns_nothing_by_subscribing_to_a_dynamic_topic() {
    let broker = options().start();
    let mut alice = user(&broker, "alice");
    ["ours", "theirs"].iter().for_each(|topic| broker.client().create_dynamic_topic(topic, &[]));
    broker.client().coordinator("g");
    grant(&broker, "alice", &[(Read, Group("g")), (Read, Topic("ours"))]);
    let joined = alice.call(3, &join_request("g", &["ours", "theirs"]));
    let sync = SyncGroupRequest::default().with_group_id(text("g")).with_member_id(joined.member_id);
    let assigned = format!("{:?}", alice.call(0, &sync.with_generation_id(joined.generation_id)));
    assert!(assigned.contains("ours") && !assigned.contains("theirs"), "{assigned}");
}
