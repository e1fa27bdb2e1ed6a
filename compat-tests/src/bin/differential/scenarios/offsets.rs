//! Committed offsets, and the requests that manage groups of either protocol.

use compat_tests::requests::*;
use kafka_protocol::messages::offset_delete_request::{OffsetDeleteRequestPartition, OffsetDeleteRequestTopic};
use kafka_protocol::messages::offset_fetch_request::{
    OffsetFetchRequestGroup, OffsetFetchRequestTopic, OffsetFetchRequestTopics,
};
use kafka_protocol::messages::*;
use kafka_protocol::protocol::StrBytes;

use crate::session::Session;

/// For the group `g`, as all here.
pub fn commit(s: &Session, member: &StrBytes, generation: i32) -> OffsetCommitRequest {
    let request = commit_request(&s.full_name("g"), &s.full_name("a"), 0, 5);
    request.with_member_id(member.clone()).with_generation_id_or_member_epoch(generation)
}

/// Without a topic, asks for all.
pub fn committed(s: &Session, topic: Option<&str>) -> OffsetFetchRequest {
    let indexes = vec![0, 1, 5];
    if s.version::<OffsetFetchRequest>() < 8 {
        let topics =
            topic.map(|name| vec![new!(OffsetFetchRequestTopic { name: s.name(name), partition_indexes: indexes })]);
        return new!(OffsetFetchRequest { group_id: s.name("g"), topics: topics });
    }
    let topics =
        topic.map(|name| vec![new!(OffsetFetchRequestTopics { name: s.name(name), partition_indexes: indexes })]);
    new!(OffsetFetchRequest { groups: vec![new!(OffsetFetchRequestGroup { group_id: s.name("g"), topics: topics })] })
}

fn delete_offset(s: &Session, topic: &str, partition: i32) -> OffsetDeleteRequest {
    let partitions = vec![new!(OffsetDeleteRequestPartition { partition_index: partition })];
    let topic = new!(OffsetDeleteRequestTopic { name: s.name(topic), partitions: partitions });
    new!(OffsetDeleteRequest { group_id: s.name("g"), topics: vec![topic] })
}

/// Looks at the group in every way.
pub fn inspect(s: &mut Session, case: &str) {
    let operations = s.random.bool();
    let describes_operations = operations && s.version::<DescribeGroupsRequest>() >= 3;
    s.ask(
        case,
        new!(DescribeGroupsRequest { groups: vec![s.name("g")], include_authorized_operations: describes_operations }),
    );
    s.ask(
        case,
        new!(ConsumerGroupDescribeRequest { group_ids: vec![s.name("g")], include_authorized_operations: operations }),
    );
    s.ask(case, ListGroupsRequest::default());
    s.ask(case, new!(ListGroupsRequest { states_filter: vec![text("stable"), text("Empty")] }));
    s.ask(case, new!(ListGroupsRequest { types_filter: vec![text("consumer"), text("nonsense")] }));
}

/// Tries to delete the group's offsets, and then the group.
pub fn delete(s: &mut Session, case: &str) {
    s.ask(case, delete_offset(s, "a", 0));
    s.ask(case, new!(DeleteGroupsRequest { groups_names: vec![s.name("g")] }));
}

pub fn without_members(s: &mut Session) {
    s.create("a", 2, &[]);
    let nobody = StrBytes::new();
    inspect(s, "unknown group");
    delete(s, "unknown group");
    s.ask("unknown group", committed(s, Some("a")));
    s.ask("generation of an unknown group", commit(s, &text("stranger"), 3));
    s.ask("first", commit(s, &nobody, -1));
    s.ask("unknown member", commit(s, &text("stranger"), 3));
    s.ask("empty group id", commit(s, &nobody, -1).with_group_id(text("")));
    s.ask("empty group id", new!(DescribeGroupsRequest { groups: vec![text("")] }));
    s.ask("empty group id", new!(ConsumerGroupDescribeRequest { group_ids: vec![text("")] }));
    s.ask("empty group id", delete_offset(s, "a", 0).with_group_id(text("")));
    s.ask("empty group id", new!(DeleteGroupsRequest { groups_names: vec![text("")] }));
    for _ in 0..20 {
        let (topic, partition) =
            s.random.choice([("a", 0), ("a", 0), ("a", 1), ("a", 1), ("a", 5), ("unknown", 0)]).unwrap_or_default();
        match s.random.u8(..6) {
            0..3 => {
                let mut request =
                    commit_request(&s.full_name("g"), &s.full_name(topic), partition, s.random.i64(-1..100));
                let entry = &mut request.topics[0].partitions[0];
                entry.committed_leader_epoch = s.random.i32(-1..3);
                entry.committed_metadata =
                    s.random.choice([None, Some(0), Some(3), Some(4097)]).flatten().map(|size| text(&"m".repeat(size)));
                s.ask("anywhere", request);
            }
            3 => _ = s.ask("anywhere", delete_offset(s, topic, partition)),
            4 => _ = s.ask("one topic", committed(s, Some(topic))),
            _ if s.version::<OffsetFetchRequest>() >= 2 => _ = s.ask("all topics", committed(s, None)),
            _ => {}
        }
    }
    s.ask("last", commit(s, &nobody, -1));
    inspect(s, "only offsets");
    delete(s, "only offsets");
    s.ask("deleted group", committed(s, Some("a")));
}
