//! Requests that claim far more than they hold cost their own connection and nothing else.

use std::cell::Cell;

use compat_tests::batch::{Batch, Codec, position, seal};
use compat_tests::requests::*;
use compat_tests::{Broker, Client, Options};
use kafka_protocol::messages::*;
use kafka_protocol::protocol::Request;

const ADDRESS_SPACE_BYTES: u64 = 2 << 30;

/// Fills the arrays of a sample request with one item each, except for one array that gets two.
struct Arrays {
    doubled: Option<usize>,
    count: Cell<usize>,
}

impl Arrays {
    fn of<T: Clone>(&self, item: T) -> Vec<T> {
        let index = self.count.replace(self.count.get() + 1);
        vec![item; if self.doubled == Some(index) { 2 } else { 1 }]
    }

    fn plain<T: Clone + Default>(&self) -> Vec<T> {
        self.of(T::default())
    }

    /// An array that only some versions have.
    fn when<T: Clone + Default>(&self, present: bool) -> Vec<T> {
        if present { self.plain() } else { Vec::new() }
    }
}

struct Target<'a> {
    broker: &'a Broker,
    bystander: Client,
    advertised: Vec<api_versions_response::ApiVersion>,
    bomb_count: usize,
}

impl Target<'_> {
    /// Inflates each array of `sample` in turn, at every version.
    fn inflate<R: Request>(&mut self, sample: impl Fn(&Arrays, i16) -> R) {
        let at = self.advertised.iter().position(|api| api.api_key == R::KEY).expect("the request is advertised");
        let api = self.advertised.remove(at);
        for version in api.min_version.max(R::VERSIONS.min)..=api.max_version {
            let encode = |doubled| {
                let (arrays, mut body) = (Arrays { doubled, count: Cell::new(0) }, Vec::new());
                sample(&arrays, version).encode(&mut body, version).unwrap();
                (body, arrays.count.get())
            };
            let (body, array_count) = encode(None);
            for array in 0..array_count {
                // The first byte to change when an array grows is the last byte of its count.
                let last = body.iter().zip(encode(Some(array)).0).position(|(one, two)| *one != two).unwrap();
                let (first, counts): (usize, &[&[u8]]) = match R::header_version(version) {
                    2 => (last, &[b"\xff\xff\xff\xff\x07", b"\xff\xff\xff\xff\x0f"]),
                    _ => (last - 3, &[b"\x7f\xff\xff\xff", b"\x80\0\0\0"]),
                };
                for (count, rest) in counts.iter().flat_map(|count| [(count, &[][..]), (count, &body[last + 1..])]) {
                    let mut client = self.broker.client();
                    client.send_body::<R>(version, &[&body[..first], count, rest].concat());
                    assert!(client.gets_closed(), "array {array} of {} v{version}", std::any::type_name::<R>());
                    self.bomb_count += 1;
                }
            }
            // The tagged fields that end a body have a count too.
            if R::header_version(version) == 2 {
                let mut client = self.broker.client();
                client.send_body::<R>(version, &[&body[..body.len() - 1], b"\xff\xff\xff\xff\x07"].concat());
                assert!(client.gets_closed(), "the tagged fields of {} v{version}", std::any::type_name::<R>());
            }
            assert_eq!(self.bystander.call(0, &ApiVersionsRequest::default()).error_code, 0);
        }
    }
}

fn inflate_data_requests(target: &mut Target<'_>) {
    target.inflate(|_, _| ApiVersionsRequest::default());
    target.inflate(|_, _| DescribeClusterRequest::default());
    target.inflate(|_, _| InitProducerIdRequest::default());
    target.inflate(|a, _| MetadataRequest::default().with_topics(Some(a.plain())));
    target.inflate(|a, _| {
        let topic = produce_request::TopicProduceData::default().with_partition_data(a.plain());
        ProduceRequest::default().with_acks(1).with_topic_data(a.of(topic))
    });
    target.inflate(|a, version| {
        let topic = fetch_request::FetchTopic::default().with_partitions(a.plain());
        let mut request = FetchRequest::default().with_topics(a.of(topic));
        if version >= 7 {
            request.forgotten_topics_data = a.of(fetch_request::ForgottenTopic::default().with_partitions(a.plain()));
        }
        request
    });
    target.inflate(|a, _| {
        let topic = list_offsets_request::ListOffsetsTopic::default().with_partitions(a.plain());
        ListOffsetsRequest::default().with_topics(a.of(topic))
    });
    target.inflate(|a, _| {
        let topic = offset_for_leader_epoch_request::OffsetForLeaderTopic::default().with_partitions(a.plain());
        OffsetForLeaderEpochRequest::default().with_topics(a.of(topic))
    });
}

fn inflate_admin_requests(target: &mut Target<'_>) {
    target.inflate(|a, _| {
        let assignment = create_topics_request::CreatableReplicaAssignment::default().with_broker_ids(a.plain());
        let topic = create_topics_request::CreatableTopic::default().with_assignments(a.of(assignment));
        CreateTopicsRequest::default().with_topics(a.of(topic.with_configs(a.plain())))
    });
    target.inflate(|a, v| DeleteTopicsRequest::default().with_topic_names(a.when(v < 6)).with_topics(a.when(v >= 6)));
    target.inflate(|a, _| {
        let assignment = create_partitions_request::CreatePartitionsAssignment::default().with_broker_ids(a.plain());
        let topic =
            create_partitions_request::CreatePartitionsTopic::default().with_assignments(Some(a.of(assignment)));
        CreatePartitionsRequest::default().with_topics(a.of(topic))
    });
    target.inflate(|a, _| {
        let resource = describe_configs_request::DescribeConfigsResource::default();
        DescribeConfigsRequest::default().with_resources(a.of(resource.with_configuration_keys(Some(a.plain()))))
    });
    target.inflate(|a, _| {
        let resource = alter_configs_request::AlterConfigsResource::default().with_configs(a.plain());
        AlterConfigsRequest::default().with_resources(a.of(resource))
    });
    target.inflate(|a, _| {
        let resource = incremental_alter_configs_request::AlterConfigsResource::default().with_configs(a.plain());
        IncrementalAlterConfigsRequest::default().with_resources(a.of(resource))
    });
}

fn inflate_group_requests(target: &mut Target<'_>) {
    use offset_fetch_request::*;
    target.inflate(|a, v| FindCoordinatorRequest::default().with_coordinator_keys(a.when(v >= 4)));
    target.inflate(|a, _| JoinGroupRequest::default().with_protocols(a.plain()));
    target.inflate(|a, _| SyncGroupRequest::default().with_assignments(a.plain()));
    target.inflate(|_, _| HeartbeatRequest::default());
    target.inflate(|a, v| LeaveGroupRequest::default().with_members(a.when(v >= 3)));
    target.inflate(|a, _| {
        let topic = offset_commit_request::OffsetCommitRequestTopic::default().with_partitions(a.plain());
        OffsetCommitRequest::default().with_topics(a.of(topic))
    });
    target.inflate(|a, version| {
        if version < 8 {
            let topic = OffsetFetchRequestTopic::default().with_partition_indexes(a.plain());
            return OffsetFetchRequest::default().with_topics(Some(a.of(topic)));
        }
        let topic = OffsetFetchRequestTopics::default().with_partition_indexes(a.plain());
        OffsetFetchRequest::default()
            .with_groups(a.of(OffsetFetchRequestGroup::default().with_topics(Some(a.of(topic)))))
    });
    target.inflate(|a, v| {
        ListGroupsRequest::default().with_states_filter(a.when(v >= 4)).with_types_filter(a.when(v >= 5))
    });
    target.inflate(|a, _| DescribeGroupsRequest::default().with_groups(a.plain()));
    target.inflate(|a, _| DeleteGroupsRequest::default().with_groups_names(a.plain()));
    target.inflate(|a, _| {
        let owned = consumer_group_heartbeat_request::TopicPartitions::default().with_partitions(a.plain());
        let request = ConsumerGroupHeartbeatRequest::default().with_subscribed_topic_names(Some(a.plain()));
        request.with_topic_partitions(Some(a.of(owned)))
    });
    target.inflate(|a, _| ConsumerGroupDescribeRequest::default().with_group_ids(a.plain()));
    target.inflate(|a, _| {
        let topic = offset_delete_request::OffsetDeleteRequestTopic::default().with_partitions(a.plain());
        OffsetDeleteRequest::default().with_topics(a.of(topic))
    });
}

fn inflate_partition_admin_requests(target: &mut Target<'_>) {
    target.inflate(|a, _| {
        let topic = delete_records_request::DeleteRecordsTopic::default().with_partitions(a.plain());
        DeleteRecordsRequest::default().with_topics(a.of(topic))
    });
    target.inflate(|a, _| DescribeTopicPartitionsRequest::default().with_topics(a.plain()));
    target.inflate(|a, _| {
        let topic = describe_log_dirs_request::DescribableLogDirTopic::default().with_partitions(a.plain());
        DescribeLogDirsRequest::default().with_topics(Some(a.of(topic)))
    });
    target.inflate(|a, _| {
        let topic = elect_leaders_request::TopicPartitions::default().with_partitions(a.plain());
        ElectLeadersRequest::default().with_topic_partitions(Some(a.of(topic)))
    });
    target.inflate(|a, _| {
        use alter_partition_reassignments_request::*;
        let partition = ReassignablePartition::default().with_replicas(Some(a.plain()));
        AlterPartitionReassignmentsRequest::default()
            .with_topics(a.of(ReassignableTopic::default().with_partitions(a.of(partition))))
    });
    target.inflate(|a, _| {
        let topic = list_partition_reassignments_request::ListPartitionReassignmentsTopics::default();
        ListPartitionReassignmentsRequest::default().with_topics(Some(a.of(topic.with_partition_indexes(a.plain()))))
    });
}

fn inflate_transaction_requests(target: &mut Target<'_>) {
    target.inflate(|a, version| {
        use add_partitions_to_txn_request::*;
        let topics = a.of(AddPartitionsToTxnTopic::default().with_partitions(a.plain()));
        if version < 4 {
            return AddPartitionsToTxnRequest::default().with_v3_and_below_topics(topics);
        }
        AddPartitionsToTxnRequest::default()
            .with_transactions(a.of(AddPartitionsToTxnTransaction::default().with_topics(topics)))
    });
    target.inflate(|_, _| AddOffsetsToTxnRequest::default());
    target.inflate(|_, _| EndTxnRequest::default());
    target.inflate(|a, _| {
        let topic = txn_offset_commit_request::TxnOffsetCommitRequestTopic::default().with_partitions(a.plain());
        TxnOffsetCommitRequest::default().with_topics(a.of(topic))
    });
    target.inflate(|a, _| {
        let topic = describe_producers_request::TopicRequest::default().with_partition_indexes(a.plain());
        DescribeProducersRequest::default().with_topics(a.of(topic))
    });
    target.inflate(|a, _| DescribeTransactionsRequest::default().with_transactional_ids(a.plain()));
    target.inflate(|a, _| {
        ListTransactionsRequest::default().with_state_filters(a.plain()).with_producer_id_filters(a.plain())
    });
}

fn inflate_security_requests(target: &mut Target<'_>) {
    target.inflate(|_, _| SaslHandshakeRequest::default());
    target.inflate(|_, _| SaslAuthenticateRequest::default());
    target.inflate(|a, _| DescribeUserScramCredentialsRequest::default().with_users(Some(a.plain())));
    target.inflate(|a, _| {
        AlterUserScramCredentialsRequest::default().with_deletions(a.plain()).with_upsertions(a.plain())
    });
    target.inflate(|_, _| DescribeAclsRequest::default());
    target.inflate(|a, _| CreateAclsRequest::default().with_creations(a.plain()));
    target.inflate(|a, _| DeleteAclsRequest::default().with_filters(a.plain()));
    target.inflate(|a, _| DescribeClientQuotasRequest::default().with_components(a.plain()));
    target.inflate(|a, _| {
        let entry = alter_client_quotas_request::EntryData::default().with_entity(a.plain()).with_ops(a.plain());
        AlterClientQuotasRequest::default().with_entries(a.of(entry))
    });
}

fn inflate_every_array(broker: &Broker) {
    let mut bystander = broker.client();
    bystander.create_topic("audit", 1, &[]);
    let advertised = bystander.call(0, &ApiVersionsRequest::default()).api_keys;
    let mut target = Target { broker, bystander, advertised, bomb_count: 0 };
    inflate_data_requests(&mut target);
    inflate_admin_requests(&mut target);
    inflate_group_requests(&mut target);
    inflate_partition_admin_requests(&mut target);
    inflate_transaction_requests(&mut target);
    inflate_security_requests(&mut target);
    target.advertised.retain(|api| ApiKey::try_from(api.api_key).is_ok());
    assert_eq!(target.advertised, [], "these requests need a sample");
    assert!(target.bomb_count > 500);
    assert_eq!(target.bystander.produce("audit", 0, &Batch::of_values(["still here"])), 0);
}

fn limited_broker() -> Broker {
    Options::new().address_space_bytes(ADDRESS_SPACE_BYTES).start()
}

#[test]
fn a_huge_count_in_any_array_closes_that_connection_only() {
    inflate_every_array(&Broker::start());
}

#[test]
fn a_huge_count_in_any_array_closes_that_connection_only_under_ulimit_v() {
    inflate_every_array(&limited_broker());
}

#[test]
fn tiny_items_that_would_swell_beyond_the_address_space_close_that_connection_only() {
    let broker = limited_broker();
    // Each empty topic name takes two bytes on the wire, and dozens once decoded.
    let count = 40_000_000;
    let mut body = vec![0; 4 + 2 * count];
    body[..4].copy_from_slice(&(count as i32).to_be_bytes());
    let mut client = broker.client();
    client.send_body::<MetadataRequest>(1, &body);
    assert!(client.gets_closed());
    broker.client().create_topic("audit", 1, &[]);
}

#[test]
fn frames_that_are_announced_but_never_sent_take_no_memory() {
    let broker = limited_broker();
    let mut idlers: Vec<Client> = (0..50).map(|_| broker.client()).collect();
    for idler in &mut idlers {
        idler.send_bytes(&[&100_000_000i32.to_be_bytes()[..], b"\0\0\0\x09"].concat()).unwrap();
    }
    let mut client = broker.client();
    client.create_topic("audit", 1, &[]);
    assert_eq!(client.produce("audit", 0, &Batch::of_values(["x".repeat(500_000)])), 0);
}

#[test]
fn a_batch_that_decompresses_beyond_the_address_space_is_refused() {
    let broker = limited_broker();
    let mut client = broker.client();
    client.create_topic("audit", 1, &[]);
    client.create_dynamic_topic("events", &[]);
    // A record that claims 2 GiB, and then 4 GiB of zeros; snappy states its size up front.
    let zstd = [Codec::Zstd.compress(b"\xfe\xff\xff\xff\x0f"), Codec::Zstd.compress(&vec![0; 16 << 20]).repeat(256)];
    for (codec, payload) in [(Codec::Zstd, zstd.concat()), (Codec::Snappy, b"\xff\xff\xff\xff\x0f\0\0".to_vec())] {
        let mut bytes = Batch::of_values(["v"]).compressed(codec).encode();
        bytes.splice(position::RECORDS.., payload);
        seal(&mut bytes);
        for topic in ["audit", "events"] {
            assert_ne!(client.try_produce(topic, 0, bytes.clone()).error_code, 0, "{codec:?}");
            assert_eq!(client.offset_at(topic, 0, LATEST), 0);
        }
    }
}
