//! The requests and commands that manage ACLs.

use compat_tests::Cluster;
use compat_tests::clients::kafka_tool;
use kafka_protocol::ResponseError::*;
use serde_json::json;

use super::On::{Group, Topic};
use super::Op::*;
use super::*;

const MATCH: i8 = 2;

pub fn describe_request(filter: DeleteAclsFilter) -> DescribeAclsRequest {
    DescribeAclsRequest::default()
        .with_resource_type_filter(filter.resource_type_filter)
        .with_resource_name_filter(filter.resource_name_filter)
        .with_pattern_type_filter(filter.pattern_type_filter)
        .with_principal_filter(filter.principal_filter)
        .with_host_filter(filter.host_filter)
        .with_operation(filter.operation)
        .with_permission_type(filter.permission_type)
}

#[test]
fn without_an_authorizer_the_requests_say_so() {
    let broker = Broker::start();
    let mut client = broker.client();
    let created = client.call(3, &CreateAclsRequest::default().with_creations(vec![acl("a", (Read, Topic("t")))]));
    let deleted = client.call(3, &DeleteAclsRequest::default().with_filters(vec![any_acl()]));
    let described = client.call(3, &describe_request(any_acl()));
    let codes = [only(created.results).error_code, only(deleted.filter_results).error_code, described.error_code];
    assert_eq!(codes.map(error), [Some(SecurityDisabled); 3]);
    assert!(broker.try_cli(&["acl", "list"]).unwrap_err().contains("authorizer.enable"));
}

#[test]
fn acls_are_created_selected_and_deleted_at_every_version() {
    let broker = options().start();
    let mut client = broker.client();
    let sound = acl("a", (Read, Topic("orders")));
    let acls = [
        sound.clone(),
        acl("b", (Write, Topic("orders"))).with_host(text("10.0.0.1")),
        acl("c", (Read, Topic("ord"))).with_resource_pattern_type(PREFIXED),
        acl("d", (Read, Topic("*"))).with_permission_type(DENY),
        acl("e", (Read, Group("orders"))),
        sound.clone(),
    ];
    let unsound = [
        sound.clone().with_resource_type(ANY),
        sound.clone().with_resource_type(4),
        sound.clone().with_resource_pattern_type(MATCH),
        sound.clone().with_resource_name(text("")),
        sound.clone().with_resource_name(text(&"x".repeat(1025))),
        sound.clone().with_principal(text("alice")),
        sound.clone().with_host(text("example.org")),
        sound.clone().with_operation(99),
        sound.clone().with_permission_type(ANY),
    ];
    let named = |name| any_acl().with_resource_type_filter(2).with_resource_name_filter(Some(text(name)));
    for version in 1..=3 {
        let results =
            client.call(version, &CreateAclsRequest::default().with_creations([&unsound[..], &acls].concat())).results;
        let codes: Vec<_> = results.iter().map(|result| error(result.error_code)).collect();
        assert_eq!(codes, [&[Some(InvalidRequest); 9][..], &[None; 6]].concat());
        for (filter, expected) in [
            (any_acl(), "abcde"),
            (named("orders"), "ab"),
            (named("orders").with_pattern_type_filter(MATCH), "abcd"),
            (named("other").with_pattern_type_filter(MATCH), "d"),
            (any_acl().with_pattern_type_filter(PREFIXED), "c"),
            (any_acl().with_principal_filter(Some(text("User:e"))), "e"),
            (any_acl().with_host_filter(Some(text("10.0.0.1"))), "b"),
            (any_acl().with_operation(Read as i8).with_permission_type(ALLOW), "ace"),
        ] {
            let resources = client.call(version, &describe_request(filter)).resources;
            let mut users: Vec<_> =
                resources.iter().flat_map(|each| &each.acls).map(|acl| &acl.principal.as_str()[5..]).collect();
            users.sort();
            assert_eq!(users.concat(), expected, "v{version}");
        }
        assert_eq!(
            error(client.call(version, &describe_request(any_acl().with_operation(0))).error_code),
            Some(InvalidRequest)
        );
        let filters = vec![named("orders"), any_acl().with_resource_type_filter(0), any_acl()];
        let results = client.call(version, &DeleteAclsRequest::default().with_filters(filters)).filter_results;
        let outcomes: Vec<_> =
            results.iter().map(|result| (error(result.error_code), result.matching_acls.len())).collect();
        assert_eq!(outcomes, [(None, 2), (Some(InvalidRequest), 0), (None, 5)]);
        assert_eq!(client.call(version, &describe_request(any_acl())).resources, []);
    }
}

#[test]
fn the_command_and_kafkas_tool_manage_the_same_acls() {
    let broker = options().start();
    let cli = |line: &str| broker.try_cli(&line.split(' ').collect::<Vec<_>>());
    let rule = "--principal alice --operation write,describe-configs --topic ord --prefixed --host 10.0.0.0/8 --deny";
    let denial = |operation| {
        json!({"resource_type": "topic", "pattern_type": "prefixed", "resource_name": "ord", "principal": "User:alice",
               "host": "10.0.0.0/8", "operation": operation, "permission": "deny"})
    };
    let both = Ok(json!([denial("write"), denial("describe-configs")]));
    assert_eq!(cli(&format!("acl add {rule}")), both);

    let mut tool = kafka_tool("org.apache.kafka.tools.AclCommand");
    tool.args(["--bootstrap-server", broker.address()]);
    tool.args("--add --allow-principal User:bob --consumer --topic orders --group billing".split(' '));
    compat_tests::run(tool, "").success();
    let count = |line| cli(line).unwrap().as_array().unwrap().len();
    assert_eq!(
        ["acl list", "acl list --topic orders", "acl list --principal User:bob --group billing"].map(count),
        [5, 4, 1]
    );

    assert_eq!(cli(&format!("acl remove {rule}")), both);
    assert!(cli(&format!("acl remove {rule}")).unwrap_err().contains("no such ACL"));
    assert!(cli("acl add --principal alice --operation read").unwrap_err().contains("--topic"));
    broker.add_user("bob", PASSWORD);
    let refusal = broker.try_cli_as("bob", PASSWORD, &["acl", "list"]).unwrap_err();
    assert!(refusal.contains("User:bob is not allowed Describe on the cluster"), "{refusal}");
}

#[test]
fn every_node_enforces_a_change_at_once_and_after_a_restart() {
    let mut cluster = Cluster::start(3, &options());
    cluster.nodes[0].client().create_topic("orders", 1, &[]);
    cluster.nodes[0].add_user("alice", PASSWORD);
    let verdicts = |cluster: &Cluster| -> Vec<_> {
        cluster
            .nodes
            .iter()
            .map(|node| error(node.client_as("alice", PASSWORD).topic_metadata("orders").error_code))
            .collect()
    };
    for node in &cluster.nodes {
        grant(node, "alice", &[]);
        assert_eq!(verdicts(&cluster), [Some(TopicAuthorizationFailed); 3]);
        grant(node, "alice", &[(Read, Topic("orders")), (Read, Topic("revoked"))]);
        assert_eq!(verdicts(&cluster), [None; 3]);
    }
    delete(&mut cluster.nodes[1].client(), any_acl().with_resource_name_filter(Some(text("revoked"))));
    quotas::set(&cluster.nodes[2], &[("user", Some("alice"))], "consumer_byte_rate", Some(5000.0));

    cluster.nodes.iter_mut().for_each(Broker::kill);
    cluster.nodes.iter_mut().for_each(Broker::launch);
    cluster.nodes.iter_mut().for_each(Broker::wait_until_ready);
    assert_eq!(verdicts(&cluster), [None; 3]);
    for mut client in cluster.nodes.iter().map(Broker::client) {
        assert_eq!(only(client.call(3, &describe_request(any_acl())).resources).resource_name.as_str(), "orders");
        assert_eq!(
            only(only(client.call(1, &DescribeClientQuotasRequest::default()).entries.unwrap()).values).value,
            5000.0
        );
    }
}
