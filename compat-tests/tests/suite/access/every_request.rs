//! The rights that each request needs, at every version. A request that the broker gains fails here until it has a rule.

use compat_tests::batch::Batch;
use compat_tests::transactor::Transactor;
use compat_tests::wait_until;
use kafka_protocol::ResponseError::*;
use kafka_protocol::protocol::StrBytes;
use serde_json::json;

use super::On::*;
use super::Op::*;
use super::walk::{Walk, needs};
use super::*;

const ORDERS: On = Topic("orders");
const EVENTS: On = Topic("events");
const LEDGER: On = Transaction("ledger");

#[test]
fn no_request_is_served_before_login_or_without_its_acls() {
    let mut walk = Walk::start();
    walk.admin.create_topic("orders", 1, &[("retention.ms", "123456789")]);
    walk.admin.produce("orders", 0, &Batch::of_values(["a-secret-value"]));
    walk.admin.create_dynamic_topic("events", &[]);
    for group in ["idle", "classic", "modern", "doomed"] {
        walk.admin.coordinator(group);
    }
    walk.admin.commit("idle", "orders", 0, 424242);
    records(&mut walk);
    topics(&mut walk);
    settings(&mut walk);
    cluster(&mut walk);
    groups(&mut walk);
    offsets(&mut walk);
    transactions(&mut walk);
    security(&mut walk);
    private(&mut walk);
    walk.finish();
}

fn records(walk: &mut Walk) {
    let id = walk.admin.topic_metadata("orders").topic_id;
    let produce = |batch: Batch| {
        let mut request = produce_request("orders", 0, batch.encode());
        request.topic_data[0].topic_id = id;
        request
    };
    walk.kafka(needs(&[(Write, ORDERS)]), |_, _| produce(Batch::of_values(["v"])));
    walk.kafka(needs(&[(Write, LEDGER), (Write, ORDERS)]).at(11..=13), |walk, _| {
        let batch = Batch::of_values(["v"]).in_transaction_of(begin(walk).producer);
        produce(batch).with_transactional_id(Some(text("ledger")))
    });
    walk.kafka(needs(&[(Read, ORDERS)]).shows("a-secret-value"), |_, _| {
        let mut request = fetch_request("orders", &[(0, 0)]);
        request.topics[0].topic_id = id;
        request
    });
    walk.kafka(needs(&[(Describe, ORDERS)]).shows("offset: 0"), |_, _| list_offsets_request("orders", 0, EARLIEST));
    walk.kafka(needs(&[(Describe, ORDERS)]), |_, _| {
        use offset_for_leader_epoch_request::*;
        let topic =
            OffsetForLeaderTopic::default().with_topic(text("orders")).with_partitions(vec![Default::default()]);
        OffsetForLeaderEpochRequest::default().with_topics(vec![topic])
    });
    walk.kafka(needs(&[(Delete, ORDERS)]), |_, _| {
        let topic = delete_records_request::DeleteRecordsTopic::default().with_name(text("orders"));
        DeleteRecordsRequest::default().with_topics(vec![topic.with_partitions(vec![Default::default()])])
    });
    walk.kafka(needs(&[(Read, ORDERS)]).shows("producer_epoch"), |_, _| {
        let topic = describe_producers_request::TopicRequest::default().with_name(text("orders"));
        DescribeProducersRequest::default().with_topics(vec![topic.with_partition_indexes(vec![0])])
    });
}

fn topics(walk: &mut Walk) {
    let describe = || needs(&[(Describe, ORDERS)]);
    walk.kafka(describe().shows("partition_index"), |_, _| metadata_request("orders"));
    walk.kafka(describe().lists("orders"), |_, v| MetadataRequest::default().with_topics((v == 0).then(Vec::new)));
    walk.kafka(describe().shows("orders").at(12..=i16::MAX), |walk, _| {
        let topic = metadata_request::MetadataRequestTopic::default().with_name(None);
        let topic = topic.with_topic_id(walk.admin.topic_metadata("orders").topic_id);
        MetadataRequest::default().with_topics(Some(vec![topic]))
    });
    walk.kafka(describe().lists("orders"), |_, _| DescribeTopicPartitionsRequest::default());
    walk.kafka(describe().shows("leader_id"), |_, _| {
        let topic = describe_topic_partitions_request::TopicRequest::default().with_name(text("orders"));
        DescribeTopicPartitionsRequest::default().with_topics(vec![topic])
    });
    walk.kafka(needs(&[(Create, Topic("new"))]), |walk, _| {
        admin(&mut walk.admin, json!({"delete_topic": {"name": "new"}}));
        create_request(creatable_topic("new", 1, &[]))
    });
    walk.kafka(needs(&[(Alter, Topic("new"))]), |_, version| {
        let topic = create_partitions_request::CreatePartitionsTopic::default().with_name(text("new"));
        CreatePartitionsRequest::default()
            .with_topics(vec![topic.with_count(2 + i32::from(version)).with_assignments(None)])
    });
    walk.kafka(needs(&[(Delete, Topic("new"))]), |walk, version| {
        walk.admin.try_create_topic(creatable_topic("new", 1, &[]));
        let by_id =
            delete_topics_request::DeleteTopicState::default().with_topic_id(walk.admin.topic_metadata("new").topic_id);
        let request = DeleteTopicsRequest::default();
        if version < 6 { request.with_topic_names(vec![text("new")]) } else { request.with_topics(vec![by_id]) }
    });
}

fn settings(walk: &mut Walk) {
    for (resource, kind, name, shown) in
        [(ORDERS, 2, "orders", "123456789"), (Cluster, 4, "1", "super.users"), (Group("idle"), 32, "idle", "timeout")]
    {
        walk.kafka(needs(&[(DescribeConfigs, resource)]).shows(shown), |_, _| {
            let asked = describe_configs_request::DescribeConfigsResource::default().with_resource_type(kind);
            DescribeConfigsRequest::default().with_resources(vec![asked.with_resource_name(text(name))])
        });
        walk.kafka(needs(&[(AlterConfigs, resource)]), |_, _| {
            let asked = alter_configs_request::AlterConfigsResource::default().with_resource_type(kind);
            AlterConfigsRequest::default().with_resources(vec![asked.with_resource_name(text(name))])
        });
        walk.kafka(needs(&[(AlterConfigs, resource)]), |_, _| {
            let asked = incremental_alter_configs_request::AlterConfigsResource::default().with_resource_type(kind);
            IncrementalAlterConfigsRequest::default().with_resources(vec![asked.with_resource_name(text(name))])
        });
    }
}

fn cluster(walk: &mut Walk) {
    walk.kafka(needs(&[]), |_, _| ApiVersionsRequest::default());
    walk.kafka(needs(&[]), |_, _| DescribeClusterRequest::default());
    walk.kafka(needs(&[(Describe, Cluster)]).shows("orders").has_error_from(3), |_, _| {
        DescribeLogDirsRequest::default().with_topics(None)
    });
    walk.kafka(needs(&[(Alter, Cluster)]).ends_in(ElectionNotNeeded), |_, _| {
        let topic =
            elect_leaders_request::TopicPartitions::default().with_topic(text("orders")).with_partitions(vec![0]);
        ElectLeadersRequest::default().with_topic_partitions(Some(vec![topic]))
    });
    walk.kafka(needs(&[(Alter, Cluster)]).shows("orders").has_error_from(1), |_, _| {
        ElectLeadersRequest::default().with_topic_partitions(None)
    });
    walk.kafka(needs(&[(Alter, Cluster)]), |_, _| {
        use alter_partition_reassignments_request::*;
        let partition = ReassignablePartition::default().with_replicas(Some(vec![BrokerId(1)]));
        let topic = ReassignableTopic::default().with_name(text("orders")).with_partitions(vec![partition]);
        AlterPartitionReassignmentsRequest::default().with_topics(vec![topic])
    });
    walk.kafka(needs(&[(Describe, Cluster)]), |_, _| ListPartitionReassignmentsRequest::default());
}

/// Makes a stable group of one new member, and gives its id and generation.
fn seat(walk: &mut Walk) -> (StrBytes, i32) {
    let (client, group): (_, GroupId) = (&mut walk.admin, text("classic"));
    for member in
        only(client.call(5, &DescribeGroupsRequest::default().with_groups(vec![group.clone()])).groups).members
    {
        client.call(0, &LeaveGroupRequest::default().with_group_id(group.clone()).with_member_id(member.member_id));
    }
    let joined = client.call(3, &join_request("classic", &[]));
    let sync = SyncGroupRequest::default().with_group_id(group).with_member_id(joined.member_id.clone());
    assert_eq!(client.call(0, &sync.with_generation_id(joined.generation_id)).error_code, 0);
    (joined.member_id, joined.generation_id)
}

fn groups(walk: &mut Walk) {
    let (read, group) = (|| needs(&[(Read, Group("classic"))]), || text::<GroupId>("classic"));
    for (resource, kind, name) in [(Group("classic"), 0, "classic"), (LEDGER, 1, "ledger")] {
        walk.kafka(needs(&[(Describe, resource)]).shows("127.0.0.1").at(kind.into()..=i16::MAX), |_, version| {
            let request = FindCoordinatorRequest::default().with_key_type(kind);
            if version < 4 { request.with_key(text(name)) } else { request.with_coordinator_keys(vec![text(name)]) }
        });
    }
    walk.kafka(read(), |walk, version| {
        let (member, request) = (seat(walk).0, LeaveGroupRequest::default().with_group_id(group()));
        let leaver = leave_group_request::MemberIdentity::default().with_member_id(member.clone());
        if version < 3 { request.with_member_id(member) } else { request.with_members(vec![leaver]) }
    });
    let member = seat(walk).0;
    walk.kafka(read().shows("range"), |_, _| join_request("classic", &[]).with_member_id(member.clone()));
    let (member, generation) = seat(walk);
    walk.kafka(read(), |_, _| {
        SyncGroupRequest::default().with_group_id(group()).with_member_id(member.clone()).with_generation_id(generation)
    });
    walk.kafka(read(), |_, _| {
        HeartbeatRequest::default().with_group_id(group()).with_member_id(member.clone()).with_generation_id(generation)
    });
    walk.kafka(needs(&[(Describe, Group("classic"))]).shows("Stable"), |_, _| {
        DescribeGroupsRequest::default().with_groups(vec![group()])
    });
    for resource in [Group("idle"), Cluster] {
        walk.kafka(needs(&[(Describe, resource)]).lists("idle"), |_, _| ListGroupsRequest::default());
    }
    walk.kafka(needs(&[(Delete, Group("doomed"))]), |walk, _| {
        walk.admin.commit("doomed", "orders", 0, 1);
        DeleteGroupsRequest::default().with_groups_names(vec![text("doomed")])
    });
    walk.kafka(needs(&[(Read, Group("modern")), (Describe, ORDERS)]), |_, _| {
        first_heartbeat("modern", "m", &["orders"])
    });
    let describe = ConsumerGroupDescribeRequest::default().with_group_ids(vec![text("modern")]);
    wait_until("a target", || {
        !only(only(walk.admin.call(1, &describe).groups).members).target_assignment.topic_partitions.is_empty()
    });
    walk.kafka(needs(&[(Describe, Group("modern")), (Describe, ORDERS)]).shows("orders"), |_, _| describe.clone());
}

fn offsets(walk: &mut Walk) {
    use offset_fetch_request::*;
    let idle = Group("idle");
    walk.kafka(needs(&[(Delete, idle), (Read, ORDERS)]), |_, _| {
        let topic = offset_delete_request::OffsetDeleteRequestTopic::default().with_name(text("orders"));
        let request = OffsetDeleteRequest::default().with_group_id(text("idle"));
        request.with_topics(vec![topic.with_partitions(vec![Default::default()])])
    });
    walk.kafka(needs(&[(Read, idle), (Read, ORDERS)]), |_, _| commit_request("idle", "orders", 0, 424242));
    walk.kafka(needs(&[(Describe, idle), (Describe, ORDERS)]).shows("424242"), |_, version| {
        if version < 8 {
            let topic = OffsetFetchRequestTopic::default().with_name(text("orders")).with_partition_indexes(vec![0]);
            return OffsetFetchRequest::default().with_group_id(text("idle")).with_topics(Some(vec![topic]));
        }
        let topic = OffsetFetchRequestTopics::default().with_name(text("orders")).with_partition_indexes(vec![0]);
        let group = OffsetFetchRequestGroup::default().with_group_id(text("idle")).with_topics(Some(vec![topic]));
        OffsetFetchRequest::default().with_groups(vec![group])
    });
}

/// Opens a transaction on `orders`.
fn begin(walk: &mut Walk) -> Transactor {
    let mut transactor = Transactor::start(&mut walk.admin, "ledger", TIMEOUT_MS);
    assert_eq!(transactor.add_partition(3, "orders", 0), None);
    transactor
}

fn transactions(walk: &mut Walk) {
    for right in [(IdempotentWrite, Cluster), (Write, LEDGER)] {
        walk.kafka(needs(&[right]), |_, _| {
            let request = InitProducerIdRequest::default().with_transaction_timeout_ms(TIMEOUT_MS);
            request.with_transactional_id((right.0 == Write).then(|| text("ledger")))
        });
    }
    walk.kafka(needs(&[(Write, LEDGER)]), |walk, _| begin(walk).end_request(false));

    let open = begin(walk);
    let (id, producer, epoch) =
        (|| text::<TransactionalId>("ledger"), ProducerId(open.producer.id), open.producer.epoch);
    let topics = || {
        let topic = add_partitions_to_txn_request::AddPartitionsToTxnTopic::default().with_name(text("orders"));
        vec![topic.with_partitions(vec![0])]
    };
    walk.kafka(needs(&[(Write, LEDGER), (Write, ORDERS)]).at(0..=3), |_, _| {
        let request = AddPartitionsToTxnRequest::default().with_v3_and_below_transactional_id(id());
        let request = request.with_v3_and_below_producer_id(producer).with_v3_and_below_producer_epoch(epoch);
        request.with_v3_and_below_topics(topics())
    });
    walk.kafka(needs(&[(ClusterAction, Cluster)]).at(4..=5), |_, _| {
        let one = add_partitions_to_txn_request::AddPartitionsToTxnTransaction::default().with_transactional_id(id());
        let one = one.with_producer_id(producer).with_producer_epoch(epoch).with_topics(topics());
        AddPartitionsToTxnRequest::default().with_transactions(vec![one])
    });
    walk.kafka(needs(&[(Write, LEDGER), (Read, Group("piped"))]), |_, _| {
        let request = AddOffsetsToTxnRequest::default().with_transactional_id(id()).with_group_id(text("piped"));
        request.with_producer_id(producer).with_producer_epoch(epoch)
    });
    walk.kafka(needs(&[(Write, LEDGER), (Read, Group("piped")), (Read, ORDERS)]), |_, _| {
        open.offset_request("piped", "orders", 1)
    });
    walk.kafka(needs(&[(Describe, LEDGER)]).shows("Ongoing"), |_, _| {
        DescribeTransactionsRequest::default().with_transactional_ids(vec![id()])
    });
    walk.kafka(needs(&[(Describe, LEDGER)]).lists("ledger"), |_, _| ListTransactionsRequest::default());
}

fn security(walk: &mut Walk) {
    walk.kafka(needs(&[]).ends_in(IllegalSaslState), |_, _| {
        SaslHandshakeRequest::default().with_mechanism(text("PLAIN"))
    });
    walk.kafka(needs(&[]).ends_in(IllegalSaslState), |_, _| SaslAuthenticateRequest::default());
    walk.kafka(needs(&[(Alter, Cluster)]), |_, _| {
        let user = alter_user_scram_credentials_request::ScramCredentialUpsertion::default().with_name(text("carol"));
        let user = user.with_mechanism(1).with_iterations(4096).with_salt(vec![1; 16].into());
        AlterUserScramCredentialsRequest::default().with_upsertions(vec![user.with_salted_password(vec![2; 32].into())])
    });
    walk.kafka(needs(&[(Describe, Cluster)]).shows("carol"), |_, _| {
        DescribeUserScramCredentialsRequest::default().with_users(None)
    });
    let carols = || vec![acl("carol", (Read, ORDERS))];
    walk.kafka(needs(&[(Alter, Cluster)]), |_, _| CreateAclsRequest::default().with_creations(carols()));
    walk.kafka(needs(&[(Describe, Cluster)]).shows("User:exact"), |_, _| managing::describe_request(any_acl()));
    walk.kafka(needs(&[(Alter, Cluster)]).shows("carol"), |walk, _| {
        create(&mut walk.admin, carols());
        DeleteAclsRequest::default().with_filters(vec![any_acl().with_principal_filter(Some(text("User:carol")))])
    });
    walk.kafka(needs(&[(AlterConfigs, Cluster)]), |_, _| {
        quotas::alter_request(&[("user", Some("carol"))], "producer_byte_rate", Some(1e6))
    });
    walk.kafka(needs(&[(DescribeConfigs, Cluster)]).shows("carol"), |_, _| DescribeClientQuotasRequest::default());
}

fn private(walk: &mut Walk) {
    let (new, described) = (Topic("new"), "generation");
    walk.private(needs(&[(Describe, EVENTS)]).lists("events"), json!("list_topics"));
    walk.private(needs(&[(Describe, EVENTS)]).shows(described), json!({"describe_topic": {"name": "events"}}));
    walk.private(needs(&[(Create, new)]).shows(described), json!({"create_topic": {"name": "new", "settings": {}}}));
    walk.private(needs(&[(Alter, new)]).shows(described), json!({"convert": {"name": "new", "settings": {}}}));
    walk.private(needs(&[(Delete, new)]), json!({"delete_topic": {"name": "new"}}));
    for change in [
        json!({"split_at": {"name": "events", "key": "a-secret-key"}}),
        json!({"merge": {"name": "events", "partitions": [0, 1]}}),
        json!({"split_partition": {"name": "events", "partition": 2}}),
    ] {
        walk.private(needs(&[(Alter, EVENTS)]).shows(described), change);
    }
    walk.private(needs(&[(Read, EVENTS)]).shows(described), json!({"lineage": {"name": "events"}}));
    let clone = json!({"clone_topic": {"name": "new", "sources": [{"topic": "events"}], "settings": {}}});
    walk.private(needs(&[(Create, new), (Read, EVENTS)]).shows(described), clone);

    walk.private(needs(&[(Describe, Cluster)]).shows("leaders"), json!("describe_cluster"));
    walk.private(needs(&[(Describe, Cluster)]).shows("moves"), json!({"plan": {"add": [{"id": 2}], "remove": []}}));
    let last_node = needs(&[(Alter, Cluster)]).ends_in(InvalidRequest).shows("last node");
    walk.private(last_node, json!({"remove_node": {"node": 1}}));

    walk.private(needs(&[(Describe, Group("idle"))]).lists("idle"), json!("list_groups"));
    walk.private(needs(&[(Describe, Group("idle"))]).shows(described), json!({"describe_group": {"name": "idle"}}));
    for topics in [json!([["orders", null]]), json!([])] {
        let reset = json!({"reset_group": {"group": "idle", "topics": topics, "to": "earliest", "dry_run": false}});
        walk.private(needs(&[(Read, Group("idle")), (Read, ORDERS)]).shows("partition"), reset);
    }
}
