//! ACLs and quotas. On the plain listener a test is ANONYMOUS, a super user; as anyone else it logs in.

mod addresses;
mod clients;
mod every_request;
mod keys;
mod managing;
mod quotas;
mod rules;
mod subscriptions;
mod walk;

use std::io;

use bytes::BufMut;
use compat_tests::requests::*;
use compat_tests::{Broker, Client, Options};
use kafka_protocol::messages::create_acls_request::AclCreation;
use kafka_protocol::messages::delete_acls_request::DeleteAclsFilter;
use kafka_protocol::messages::*;
use kafka_protocol::protocol::Encodable;
use serde_json::Value;

const PASSWORD: &str = "correct horse";
const ANY: i8 = 1;
const DENY: i8 = 2;
const ALLOW: i8 = 3;
const PREFIXED: i8 = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Op {
    Read = 3,
    Write,
    Create,
    Delete,
    Alter,
    Describe,
    ClusterAction,
    DescribeConfigs,
    AlterConfigs,
    IdempotentWrite,
}

#[derive(Clone, Copy, Debug)]
enum On {
    Topic(&'static str),
    Group(&'static str),
    Cluster,
    Transaction(&'static str),
}

type Right = (Op, On);

fn options() -> Options {
    crate::support::options().with_sasl().set("authorizer.enable", true).set("super.users", "User:ANONYMOUS")
}

/// Adds the user, and logs in as it.
fn user(broker: &Broker, name: &str) -> Client {
    broker.add_user(name, PASSWORD);
    broker.client_as(name, PASSWORD)
}

fn acl(user: &str, (operation, resource): Right) -> AclCreation {
    let (resource_type, name) = match resource {
        On::Topic(name) => (2, name),
        On::Group(name) => (3, name),
        On::Cluster => (4, "kafka-cluster"),
        On::Transaction(name) => (5, name),
    };
    let acl = AclCreation::default().with_resource_type(resource_type).with_resource_name(text(name));
    let acl = acl.with_principal(text(&format!("User:{user}"))).with_host(text("*"));
    acl.with_operation(operation as i8).with_permission_type(ALLOW)
}

#[track_caller]
fn create(admin: &mut Client, acls: Vec<AclCreation>) {
    let results = admin.call(3, &CreateAclsRequest::default().with_creations(acls)).results;
    assert!(results.iter().all(|result| result.error_code == 0), "{results:?}");
}

fn any_acl() -> DeleteAclsFilter {
    let filter = DeleteAclsFilter::default().with_resource_type_filter(ANY).with_pattern_type_filter(ANY);
    let filter = filter.with_resource_name_filter(None).with_principal_filter(None).with_host_filter(None);
    filter.with_operation(ANY).with_permission_type(ANY)
}

#[track_caller]
fn delete(admin: &mut Client, filter: DeleteAclsFilter) {
    assert_eq!(
        only(admin.call(3, &DeleteAclsRequest::default().with_filters(vec![filter])).filter_results).error_code,
        0
    );
}

/// Leaves the user with these rights and no others.
#[track_caller]
fn grant(broker: &Broker, user: &str, rights: &[Right]) {
    let mut admin = broker.client();
    delete(&mut admin, any_acl().with_principal_filter(Some(text(&format!("User:{user}")))));
    create(&mut admin, rights.iter().map(|right| acl(user, *right)).collect());
}

/// Sends the private admin request. The reply is `{"Ok": ..}` or `{"Err": ..}`.
fn try_admin(client: &mut Client, request: &Value) -> io::Result<Value> {
    let (body, mut frame) = (request.to_string(), Vec::new());
    frame.put_u32(10 + body.len() as u32);
    frame.put_i16(30_000);
    frame.put_slice(b"\0\0\0\0\0\0\xff\xff");
    frame.put_slice(body.as_bytes());
    client.send_bytes(&frame)?;
    Ok(serde_json::from_slice(&client.read_frame()?[4..])?)
}

fn admin(client: &mut Client, request: Value) -> Value {
    try_admin(client, &request).expect("an admin request is answered")
}

/// A classic member's request to join, for one topic or more.
fn join_request(group: &str, topics: &[&str]) -> JoinGroupRequest {
    let mut metadata = vec![0, 0];
    let subscription = ConsumerProtocolSubscription::default().with_topics(topics.iter().copied().map(text).collect());
    subscription.encode(&mut metadata, 0).unwrap();
    let protocol = join_group_request::JoinGroupRequestProtocol::default().with_name(text("range"));
    let request = JoinGroupRequest::default().with_group_id(text(group)).with_protocol_type(text("consumer"));
    request.with_session_timeout_ms(10 * TIMEOUT_MS).with_protocols(vec![protocol.with_metadata(metadata.into())])
}

/// The first heartbeat of a KIP-848 member.
fn first_heartbeat(group: &str, member: &str, topics: &[&str]) -> ConsumerGroupHeartbeatRequest {
    ConsumerGroupHeartbeatRequest::default()
        .with_group_id(text(group))
        .with_member_id(text(member))
        .with_rebalance_timeout_ms(10 * TIMEOUT_MS)
        .with_subscribed_topic_names(Some(topics.iter().copied().map(text).collect()))
        .with_topic_partitions(Some(Vec::new()))
}
