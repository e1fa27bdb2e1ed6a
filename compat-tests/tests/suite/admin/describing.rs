//! DescribeTopicPartitions and DescribeLogDirs.

use compat_tests::batch::Batch;
use compat_tests::requests::*;
use compat_tests::{Broker, Client};
use kafka_protocol::ResponseError::*;
use kafka_protocol::messages::describe_log_dirs_request::DescribableLogDirTopic;
use kafka_protocol::messages::describe_topic_partitions_request::{Cursor, TopicRequest};
use kafka_protocol::messages::{DescribeLogDirsRequest, DescribeTopicPartitionsRequest};

use super::{TOPIC, versions};

/// Every partition of every topic, by following the cursor.
fn all_pages(client: &mut Client, limit: i32) -> Vec<String> {
    let mut request = DescribeTopicPartitionsRequest::default().with_response_partition_limit(limit);
    let mut all = Vec::new();
    for _ in 0..20 {
        let reply = client.call(0, &request);
        let before = all.len();
        for topic in reply.topics {
            let name = topic.name.unwrap().to_string();
            all.extend(topic.partitions.iter().map(|partition| format!("{name}{}", partition.partition_index)));
        }
        assert!(all.len() - before <= limit.max(1) as usize);
        let Some(next) = reply.next_cursor else { return all };
        request.cursor =
            Some(Cursor::default().with_topic_name(next.topic_name).with_partition_index(next.partition_index));
    }
    panic!("the pages do not end: {all:?}")
}

#[test]
fn pages_of_any_size_add_up_to_what_metadata_shows_that_client() {
    let broker = Broker::start();
    let mut client = broker.client();
    client.create_topic("c", 2, &[]);
    client.create_topic("a", 3, &[]);
    client.create_dynamic_topic("b", &[]);
    broker.split("b", "m");
    let mut pinned = broker.client().with_client_id("orders-producer");
    for limit in [-1, 0, 1, 2, 3, 4, 7, i32::MAX] {
        assert_eq!(all_pages(&mut client, limit), ["a0", "a1", "a2", "b0", "b1", "c0", "c1"], "{limit}");
        assert_eq!(all_pages(&mut pinned, limit), ["a0", "a1", "a2", "b0", "c0", "c1"], "{limit}");
    }

    let topics = ["a", "no/such", "unknown"].map(|name| TopicRequest::default().with_name(text(name)));
    let mut errors = |topic, partition| {
        let cursor = Cursor::default().with_topic_name(text(topic)).with_partition_index(partition);
        let request = DescribeTopicPartitionsRequest::default().with_topics(topics.to_vec()).with_cursor(Some(cursor));
        client.call(0, &request).topics.iter().map(|topic| error(topic.error_code)).collect::<Vec<_>>()
    };
    assert_eq!(errors("a", i32::MAX), [None, Some(InvalidTopicException), Some(UnknownTopicOrPartition)]);
    assert_eq!(errors("a", -1), [Some(InvalidRequest); 3]);
    assert_eq!(errors("b", 0), [Some(InvalidRequest); 3]);
}

#[test]
fn the_log_directory_lists_the_partitions_asked_for_with_their_sizes() {
    let broker = Broker::start();
    let mut client = broker.client();
    client.create_topic(TOPIC, 3, &[]);
    client.produce(TOPIC, 1, &Batch::of_values(["x".repeat(50_000)]));
    for version in versions::<DescribeLogDirsRequest>() {
        let mut sizes = |topics| {
            let dir = only(client.call(version, &DescribeLogDirsRequest::default().with_topics(topics)).results);
            assert_eq!((dir.error_code, dir.log_dir.as_str()), (0, broker.data_dir().to_str().unwrap()));
            assert!(version < 4 || (1..=dir.total_bytes).contains(&dir.usable_bytes));
            only(dir.topics)
                .partitions
                .iter()
                .map(|each| (each.partition_index, each.partition_size / 10_000))
                .collect::<Vec<_>>()
        };
        assert_eq!(sizes(None), [(0, 0), (1, 5), (2, 0)]);
        let asked = [TOPIC, "unknown"]
            .map(|name| DescribableLogDirTopic::default().with_topic(text(name)).with_partitions(vec![1, 1, 7]));
        assert_eq!(sizes(Some(asked.to_vec())), [(1, 5)]);
    }
}
