//! DeleteRecords.

use compat_tests::batch::Batch;
use compat_tests::requests::*;
use compat_tests::{Broker, Client, Cluster, wait_for, wait_until};
use kafka_protocol::ResponseError::{self, *};
use kafka_protocol::messages::DeleteRecordsRequest;
use kafka_protocol::messages::delete_records_request::{DeleteRecordsPartition, DeleteRecordsTopic};

use super::{TOPIC, versions};
use crate::support::options;

fn delete(client: &mut Client, version: i16, topic: &str, partition: i32, offset: i64) -> Result<i64, ResponseError> {
    let partition = DeleteRecordsPartition::default().with_partition_index(partition).with_offset(offset);
    let topic = DeleteRecordsTopic::default().with_name(text(topic)).with_partitions(vec![partition]);
    let request = DeleteRecordsRequest::default().with_timeout_ms(TIMEOUT_MS).with_topics(vec![topic]);
    let reply = only(only(client.call(version, &request).topics).partitions);
    error(reply.error_code).map_or(Ok(reply.low_watermark), Err)
}

#[test]
fn the_log_start_moves_forward_only_and_outlasts_a_kill() {
    let mut broker = Broker::start();
    let mut client = broker.client();
    client.create_topic(TOPIC, 1, &[]);
    client.create_topic("compacted", 1, &[("cleanup.policy", "compact")]);
    client.produce(TOPIC, 0, &Batch::of_values(["a", "b", "c", "d", "e"]));
    for version in versions::<DeleteRecordsRequest>() {
        let start = i64::from(version) + 1;
        assert_eq!(delete(&mut client, version, TOPIC, 0, start), Ok(start));
        assert_eq!(delete(&mut client, version, TOPIC, 0, 0), Ok(start));
        assert_eq!(error(client.fetch(TOPIC, 0, start - 1).error_code), Some(OffsetOutOfRange));
        assert_eq!(client.offset_at(TOPIC, 0, 0), start, "a lookup by time stays above the start");
        assert_eq!(delete(&mut client, version, TOPIC, 0, 6), Err(OffsetOutOfRange));
        assert_eq!(delete(&mut client, version, TOPIC, 0, -2), Err(OffsetOutOfRange));
        assert_eq!(delete(&mut client, version, TOPIC, 1, 0), Err(UnknownTopicOrPartition));
        assert_eq!(delete(&mut client, version, "compacted", 0, 0), Err(PolicyViolation));
    }
    broker.kill();
    broker.restart();
    let mut client = broker.client();
    assert_eq!(client.offset_at(TOPIC, 0, EARLIEST), 3);
    assert_eq!(delete(&mut client, 2, TOPIC, 0, -1), Ok(5));
    client.produce(TOPIC, 0, &Batch::of_values(["f"]));
    assert_eq!(client.read_values(TOPIC, 0), ["f"]);
}

#[test]
fn a_sealed_partition_that_is_emptied_becomes_free() {
    let broker = Broker::start();
    let mut client = broker.client();
    client.create_dynamic_topic(TOPIC, &[]);
    broker.split(TOPIC, "m");
    client.produce(TOPIC, 0, &Batch::of_keys(["a", "b", "z"]));
    broker.merge(TOPIC, 0, 1);
    assert_eq!(delete(&mut client, 2, TOPIC, 0, -1), Ok(2));
    wait_until("a free partition", || broker.partitions(TOPIC)[0].state == "free");
    assert_eq!(client.read_values(TOPIC, 1), ["z"]);
}

#[test]
fn the_next_leader_knows_the_log_start() {
    let mut cluster = Cluster::start(3, &options().hook("patient-peers"));
    let mut client = cluster.nodes[0].client();
    client.create_topic(TOPIC, 1, &[]);
    let batch = Batch::of_values(["a", "b", "c"]).by(client.new_producer());
    retrying("a write", || (client.connect_to_leader(TOPIC, 0).try_produce(TOPIC, 0, batch.encode()).error_code, ()));
    wait_for("the deletion", || {
        delete(&mut client.connect_to_leader(TOPIC, 0), 2, TOPIC, 0, 2).map_err(|error| error.to_string())
    });
    let leader = wait_for("a leader", || {
        Some(client.topic_metadata(TOPIC).partitions[0].leader_id.0).filter(|id| *id > 0).ok_or_else(String::new)
    });
    cluster.node(leader).kill();
    let mut client = cluster.node(leader % 3 + 1).client();
    let start = retrying("the start", || {
        let reply = client.connect_to_leader(TOPIC, 0).list_offset(TOPIC, 0, EARLIEST);
        (reply.error_code, reply.offset)
    });
    assert_eq!(start, 2);
}
