//! The requests that most tests need: builders to vary, and one-line calls on [`Client`].

use std::collections::BTreeSet;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::create_topics_request::{CreatableTopic, CreatableTopicConfig};
use kafka_protocol::messages::create_topics_response::CreatableTopicResult;
use kafka_protocol::messages::fetch_request::{FetchPartition, FetchTopic};
use kafka_protocol::messages::fetch_response::PartitionData;
use kafka_protocol::messages::incremental_alter_configs_request::{AlterConfigsResource, AlterableConfig};
use kafka_protocol::messages::list_offsets_request::{ListOffsetsPartition, ListOffsetsTopic};
use kafka_protocol::messages::list_offsets_response::ListOffsetsPartitionResponse;
use kafka_protocol::messages::metadata_request::MetadataRequestTopic;
use kafka_protocol::messages::metadata_response::MetadataResponseTopic;
use kafka_protocol::messages::offset_commit_request::{OffsetCommitRequestPartition, OffsetCommitRequestTopic};
use kafka_protocol::messages::produce_request::{PartitionProduceData, TopicProduceData};
use kafka_protocol::messages::produce_response::PartitionProduceResponse;
use kafka_protocol::messages::*;
use kafka_protocol::protocol::StrBytes;

use crate::batch::{Batch, Producer, Record};
use crate::{Client, PATIENCE, wait_for};

// The versions that the one-line calls use: the newest that name topics, and a group, plainly.
pub const METADATA: i16 = 12;
pub const PRODUCE: i16 = 9;
pub const FETCH: i16 = 12;
pub const LIST_OFFSETS: i16 = 7;
pub const CREATE_TOPICS: i16 = 7;
pub const OFFSET_COMMIT: i16 = 8;
pub const OFFSET_FETCH: i16 = 7;

// The special timestamps of ListOffsets.
pub const LATEST: i64 = -1;
pub const EARLIEST: i64 = -2;
pub const MAX_TIMESTAMP: i64 = -3;

// What a request about settings can name.
pub const TOPIC_RESOURCE: i8 = 2;
pub const BROKER_RESOURCE: i8 = 4;

// The operations of IncrementalAlterConfigs.
pub const SET: i8 = 0;
pub const DELETE: i8 = 1;
pub const APPEND: i8 = 2;
pub const SUBTRACT: i8 = 3;

pub const TIMEOUT_MS: i32 = PATIENCE.as_millis() as i32;

/// A string, topic name or group id.
pub fn text<T: From<StrBytes>>(text: &str) -> T {
    StrBytes::from_string(text.to_owned()).into()
}

/// An error code by name, `None` for success.
pub fn error(code: i16) -> Option<ResponseError> {
    ResponseError::try_from_code(code)
}

/// Repeats `call` while the error code that it gives is a retriable one, as every client does. Any other code
/// ends the wait too, so the caller must check the reply.
#[track_caller]
pub fn retrying<T>(what: &str, mut call: impl FnMut() -> (i16, T)) -> T {
    wait_for(what, || {
        let (code, reply) = call();
        error(code).filter(ResponseError::is_retriable).map_or(Ok(reply), |error| Err(format!("{error:?}")))
    })
}

/// The single item of a reply's list.
#[track_caller]
pub fn only<T>(mut items: Vec<T>) -> T {
    assert_eq!(items.len(), 1, "expected exactly one {}", std::any::type_name::<T>());
    items.remove(0)
}

pub fn creatable_topic(name: &str, partitions: i32, configs: &[(&str, &str)]) -> CreatableTopic {
    let config = |&(name, value)| CreatableTopicConfig::default().with_name(text(name)).with_value(Some(text(value)));
    CreatableTopic::default()
        .with_name(text(name))
        .with_num_partitions(partitions)
        .with_replication_factor(-1)
        .with_configs(configs.iter().map(config).collect())
}

pub fn create_request(topic: CreatableTopic) -> CreateTopicsRequest {
    CreateTopicsRequest::default().with_topics(vec![topic]).with_timeout_ms(TIMEOUT_MS)
}

pub fn metadata_request(topic: &str) -> MetadataRequest {
    MetadataRequest::default().with_topics(Some(vec![MetadataRequestTopic::default().with_name(Some(text(topic)))]))
}

/// An `acks=all` request with one encoded batch.
pub fn produce_request(topic: &str, partition: i32, batch: Vec<u8>) -> ProduceRequest {
    let data = PartitionProduceData::default().with_index(partition).with_records(Some(batch.into()));
    let topic = TopicProduceData::default().with_name(text(topic)).with_partition_data(vec![data]);
    ProduceRequest::default().with_acks(-1).with_timeout_ms(TIMEOUT_MS).with_topic_data(vec![topic])
}

/// A request that does not wait, for pairs of partition and offset.
pub fn fetch_request(topic: &str, positions: &[(i32, i64)]) -> FetchRequest {
    let partition = |&(partition, offset)| {
        FetchPartition::default().with_partition(partition).with_fetch_offset(offset).with_partition_max_bytes(1 << 20)
    };
    let topic =
        FetchTopic::default().with_topic(text(topic)).with_partitions(positions.iter().map(partition).collect());
    FetchRequest::default().with_topics(vec![topic])
}

pub fn list_offsets_request(topic: &str, partition: i32, timestamp: i64) -> ListOffsetsRequest {
    let partition = ListOffsetsPartition::default().with_partition_index(partition).with_timestamp(timestamp);
    let topic = ListOffsetsTopic::default().with_name(text(topic)).with_partitions(vec![partition]);
    ListOffsetsRequest::default().with_replica_id(BrokerId(-1)).with_topics(vec![topic])
}

/// A commit from outside any generation, as `assign()` consumers make.
pub fn commit_request(group: &str, topic: &str, partition: i32, offset: i64) -> OffsetCommitRequest {
    let partition =
        OffsetCommitRequestPartition::default().with_partition_index(partition).with_committed_offset(offset);
    let topic = OffsetCommitRequestTopic::default().with_name(text(topic)).with_partitions(vec![partition]);
    OffsetCommitRequest::default().with_group_id(text(group)).with_topics(vec![topic])
}

/// Edits of one resource's settings, each an operation, a name and a value.
pub fn alter_request<'a>(
    (resource_type, resource_name): (i8, &str),
    edits: impl IntoIterator<Item = (i8, &'a str, Option<&'a str>)>,
) -> IncrementalAlterConfigsRequest {
    let configs = edits.into_iter().map(|(operation, name, value)| {
        AlterableConfig::default().with_config_operation(operation).with_name(text(name)).with_value(value.map(text))
    });
    let resource =
        AlterConfigsResource::default().with_resource_type(resource_type).with_resource_name(text(resource_name));
    IncrementalAlterConfigsRequest::default().with_resources(vec![resource.with_configs(configs.collect())])
}

/// The batches in a fetch reply.
#[track_caller]
pub fn batches(data: &PartitionData) -> Vec<Batch> {
    Batch::decode_all(data.records.as_ref().expect("`records` is never null"))
}

/// The records in a fetch reply.
#[track_caller]
pub fn records(data: &PartitionData) -> Vec<Record> {
    batches(data).into_iter().flat_map(|batch| batch.records).collect()
}

/// The records that a `read_committed` consumer takes from the reply to such a fetch.
#[track_caller]
pub fn committed_records(data: &PartitionData) -> Vec<Record> {
    let mut aborted = data.aborted_transactions.iter().flatten().peekable();
    let (mut aborting, mut kept) = (BTreeSet::new(), Vec::new());
    for batch in batches(data) {
        let (producer, last) =
            (batch.producer.map_or(-1, |producer| producer.id), batch.records.last().map(|last| last.offset));
        while let Some(begun) = aborted.next_if(|next| Some(next.first_offset) <= last) {
            aborting.insert(begun.producer_id.0);
        }
        if batch.is_control {
            aborting.remove(&producer);
        } else if !(batch.is_transactional && aborting.contains(&producer)) {
            kept.extend(batch.records);
        }
    }
    kept
}

impl Client {
    pub fn try_create_topic(&mut self, topic: CreatableTopic) -> CreatableTopicResult {
        only(self.call(CREATE_TOPICS, &create_request(topic)).topics)
    }

    #[track_caller]
    pub fn create_topic(&mut self, name: &str, partitions: i32, configs: &[(&str, &str)]) {
        let result = self.try_create_topic(creatable_topic(name, partitions, configs));
        assert_eq!(error(result.error_code), None, "creating {name}: {:?}", result.error_message);
    }

    /// Creates a dynamic topic with one range, which only commands split or merge.
    #[track_caller]
    pub fn create_dynamic_topic(&mut self, name: &str, configs: &[(&str, &str)]) {
        let by_hand = [
            ("partitioning.mode", "dynamic"),
            ("scheduler.enable.auto.split", "false"),
            ("scheduler.enable.auto.merge", "false"),
        ];
        self.create_topic(name, 1, &[&by_hand, configs].concat());
    }

    /// Gives the error, if any, and its message.
    pub fn try_alter(&mut self, request: &IncrementalAlterConfigsRequest) -> (Option<ResponseError>, String) {
        let reply = only(self.call(1, request).responses);
        (error(reply.error_code), reply.error_message.unwrap_or_default().to_string())
    }

    #[track_caller]
    pub fn set_topic_config(&mut self, topic: &str, name: &str, value: &str) {
        let request = alter_request((TOPIC_RESOURCE, topic), [(SET, name, Some(value))]);
        assert_eq!(self.try_alter(&request), (None, String::new()), "setting {name} of {topic}");
    }

    /// One topic's metadata. Never creates it.
    pub fn topic_metadata(&mut self, topic: &str) -> MetadataResponseTopic {
        only(self.call(METADATA, &metadata_request(topic).with_allow_auto_topic_creation(false)).topics)
    }

    #[track_caller]
    pub fn partition_count(&mut self, topic: &str) -> i32 {
        let metadata = self.topic_metadata(topic);
        assert_eq!(error(metadata.error_code), None, "the metadata of {topic}");
        metadata.partitions.len() as i32
    }

    /// A new connection to the partition's leader. Having read no parent, it is served a child at once.
    #[track_caller]
    pub fn connect_to_leader(&mut self, topic: &str, partition: i32) -> Client {
        wait_for(&format!("a leader of {topic}-{partition}"), || {
            let metadata = self.call(METADATA, &metadata_request(topic).with_allow_auto_topic_creation(false));
            let listed = metadata.topics[0].partitions.iter().find(|listed| listed.partition_index == partition);
            let leader =
                listed.and_then(|listed| metadata.brokers.iter().find(|node| node.node_id == listed.leader_id));
            let leader = leader.ok_or_else(|| format!("Metadata has {listed:?}"))?;
            let mut client =
                Client::try_connect(&format!("{}:{}", leader.host, leader.port)).map_err(|e| e.to_string())?;
            match error(client.list_offset(topic, partition, LATEST).error_code) {
                None => Ok(client),
                Some(refusal) => Err(format!("{refusal:?}")),
            }
        })
    }

    pub fn try_produce(&mut self, topic: &str, partition: i32, batch: Vec<u8>) -> PartitionProduceResponse {
        only(only(self.call(PRODUCE, &produce_request(topic, partition, batch)).responses).partition_responses)
    }

    /// Writes with `acks=all`, and gives the base offset.
    #[track_caller]
    pub fn produce(&mut self, topic: &str, partition: i32, batch: &Batch) -> i64 {
        let reply = self.try_produce(topic, partition, batch.encode());
        assert_eq!(error(reply.error_code), None, "producing to {topic}-{partition}: {:?}", reply.error_message);
        reply.base_offset
    }

    #[track_caller]
    pub fn new_producer(&mut self) -> Producer {
        let reply = retrying("a producer id", || {
            let reply = self.call(4, &InitProducerIdRequest::default().with_transactional_id(None));
            (reply.error_code, reply)
        });
        assert_eq!(error(reply.error_code), None);
        Producer { id: reply.producer_id.0, epoch: reply.producer_epoch, sequence: 0 }
    }

    /// One fetch that does not wait.
    pub fn fetch(&mut self, topic: &str, partition: i32, offset: i64) -> PartitionData {
        only(only(self.call(FETCH, &fetch_request(topic, &[(partition, offset)])).responses).partitions)
    }

    pub fn fetch_committed(&mut self, topic: &str, partition: i32, offset: i64) -> PartitionData {
        let request = fetch_request(topic, &[(partition, offset)]).with_isolation_level(1);
        only(only(self.call(FETCH, &request).responses).partitions)
    }

    pub fn list_offset(&mut self, topic: &str, partition: i32, timestamp: i64) -> ListOffsetsPartitionResponse {
        only(only(self.call(LIST_OFFSETS, &list_offsets_request(topic, partition, timestamp)).topics).partitions)
    }

    /// The offset for a timestamp, or for [`EARLIEST`] or [`LATEST`]. Waits for the partition to have a leader.
    #[track_caller]
    pub fn offset_at(&mut self, topic: &str, partition: i32, timestamp: i64) -> i64 {
        let reply = retrying("an offset", || {
            let reply = self.list_offset(topic, partition, timestamp);
            (reply.error_code, reply)
        });
        assert_eq!(error(reply.error_code), None, "listing offsets of {topic}-{partition}");
        reply.offset
    }

    /// Every batch that a partition holds. Panics if offsets are skipped or repeated.
    #[track_caller]
    pub fn read_batches(&mut self, topic: &str, partition: i32) -> Vec<Batch> {
        let (mut next, end) = (self.offset_at(topic, partition, EARLIEST), self.offset_at(topic, partition, LATEST));
        let mut all = Vec::new();
        while next < end {
            // A child may be held back for a while after this connection has read its parent.
            let fetched = wait_for(&format!("offset {next} of {topic}-{partition}"), || {
                let data = self.fetch(topic, partition, next);
                assert_eq!(error(data.error_code), None, "fetching offset {next} of {topic}-{partition}");
                Some(batches(&data)).filter(|found| !found.is_empty()).ok_or_else(|| format!("the end is {end}"))
            });
            for record in fetched.iter().flat_map(|batch| &batch.records) {
                assert_eq!(record.offset, next, "the offsets of {topic}-{partition} are not consecutive");
                next += 1;
            }
            all.extend(fetched);
        }
        all
    }

    #[track_caller]
    pub fn read_records(&mut self, topic: &str, partition: i32) -> Vec<Record> {
        self.read_batches(topic, partition).into_iter().flat_map(|batch| batch.records).collect()
    }

    #[track_caller]
    pub fn read_values(&mut self, topic: &str, partition: i32) -> Vec<String> {
        self.read_records(topic, partition).iter().map(Record::value_text).collect()
    }

    /// Waits until the group's coordinator has loaded it, and gives the coordinator's address.
    #[track_caller]
    pub fn coordinator(&mut self, group: &str) -> String {
        let found = retrying("a coordinator", || {
            let reply = self.call(3, &FindCoordinatorRequest::default().with_key(text(group)));
            (reply.error_code, reply)
        });
        assert_eq!(error(found.error_code), None);
        let address = format!("{}:{}", found.host, found.port);
        Client::connect(&address).committed_offsets(group);
        address
    }

    #[track_caller]
    pub fn commit(&mut self, group: &str, topic: &str, partition: i32, offset: i64) {
        let reply = self.call(OFFSET_COMMIT, &commit_request(group, topic, partition, offset));
        assert_eq!(error(only(only(reply.topics).partitions).error_code), None, "committing {topic}-{partition}");
    }

    /// All of a group's commits as (topic, partition, offset), sorted.
    #[track_caller]
    pub fn committed_offsets(&mut self, group: &str) -> Vec<(String, i32, i64)> {
        let reply = retrying("a group's offsets", || {
            let reply =
                self.call(OFFSET_FETCH, &OffsetFetchRequest::default().with_group_id(text(group)).with_topics(None));
            (reply.error_code, reply)
        });
        assert_eq!(error(reply.error_code), None, "fetching the offsets of {group}");
        let mut offsets = Vec::new();
        for topic in &reply.topics {
            offsets.extend(
                topic.partitions.iter().map(|p| (topic.name.to_string(), p.partition_index, p.committed_offset)),
            );
        }
        offsets.sort();
        offsets
    }
}
