//! Managing ACLs, quotas and credentials, as a super user.

use compat_tests::requests::*;
use kafka_protocol::messages::alter_client_quotas_request::{EntityData, EntryData, OpData};
use kafka_protocol::messages::alter_user_scram_credentials_request::*;
use kafka_protocol::messages::create_acls_request::AclCreation;
use kafka_protocol::messages::delete_acls_request::DeleteAclsFilter;
use kafka_protocol::messages::describe_client_quotas_request::ComponentData;
use kafka_protocol::messages::describe_user_scram_credentials_request::UserName;
use kafka_protocol::messages::*;

use crate::session::Session;

const ANY: i8 = 1;
const TOPIC: i8 = 2;
const MATCH: i8 = 2;
const LITERAL: i8 = 3;
const PREFIXED: i8 = 4;
const READ: i8 = 3;
const ALLOW: i8 = 3;

pub fn acls(s: &mut Session) {
    let acl = |name: &str, pattern: i8, principal: &str| {
        new!(AclCreation {
            resource_type: TOPIC,
            resource_name: s.name(name),
            resource_pattern_type: pattern,
            principal: text(principal),
            host: text("*"),
            operation: READ,
            permission_type: ALLOW,
        })
    };
    let (good, prefixed) = (acl("orders", LITERAL, "User:alice"), acl("or", PREFIXED, "User:bob"));
    let cases = [
        ("two", vec![good.clone(), prefixed]),
        ("again", vec![good.clone()]),
        ("none", vec![]),
        ("no principal type", vec![good.clone().with_principal(text("alice"))]),
        ("no name", vec![good.clone().with_resource_name(text(""))]),
        ("any operation", vec![good.clone().with_operation(ANY)]),
        ("any permission", vec![good.clone().with_permission_type(ANY)]),
        ("matching pattern", vec![good.clone().with_resource_pattern_type(MATCH)]),
        ("cluster by another name", vec![good.clone().with_resource_type(4)]),
    ];
    for (case, creations) in cases {
        s.change(case, new!(CreateAclsRequest { creations: creations }));
    }
    let name = Some(good.resource_name);
    let describe = |pattern: i8| {
        new!(DescribeAclsRequest {
            resource_type_filter: TOPIC,
            resource_name_filter: name.clone(),
            pattern_type_filter: pattern,
            principal_filter: None,
            host_filter: None,
            operation: ANY,
            permission_type: ANY,
        })
    };
    for (case, pattern) in [("any", ANY), ("matching", MATCH), ("literal", LITERAL), ("prefixed", PREFIXED)] {
        s.ask(case, describe(pattern));
    }
    s.ask("one user", describe(MATCH).with_principal_filter(Some(text("User:bob"))));
    let filter = new!(DeleteAclsFilter {
        resource_type_filter: TOPIC,
        resource_name_filter: name.clone(),
        pattern_type_filter: MATCH,
        principal_filter: None,
        host_filter: None,
        operation: ANY,
        permission_type: ANY,
    });
    s.change("another operation", new!(DeleteAclsRequest { filters: vec![filter.clone().with_operation(READ + 1)] }));
    s.change("matching", new!(DeleteAclsRequest { filters: vec![filter] }));
    s.ask("deleted", describe(MATCH));
}

pub fn quotas(s: &mut Session) {
    let name = Some(s.name("alice"));
    let alter = |kind: &str, key: &str, value: Option<f64>| {
        let entity = vec![new!(EntityData { entity_type: text(kind), entity_name: name.clone() })];
        let ops = vec![new!(OpData { key: text(key), value: value.unwrap_or_default(), remove: value.is_none() })];
        new!(AlterClientQuotasRequest { entries: vec![new!(EntryData { entity: entity, ops: ops })] })
    };
    let describe = |kind: &str, match_type: i8| {
        let component = new!(ComponentData { entity_type: text(kind), match_type: match_type, _match: name.clone() });
        new!(DescribeClientQuotasRequest { components: vec![component] })
    };
    s.change("only validated", alter("user", "consumer_byte_rate", Some(5.0)).with_validate_only(true));
    s.change("user", alter("user", "producer_byte_rate", Some(1000.0)));
    s.change("client", alter("client-id", "consumer_byte_rate", Some(2000.0)));
    s.ask("unknown key", alter("user", "no_such_rate", Some(1.0)));
    s.ask("unknown type", alter("nation", "producer_byte_rate", Some(1.0)));
    s.ask("negative", alter("user", "producer_byte_rate", Some(-1.0)));
    s.ask("fraction", alter("user", "producer_byte_rate", Some(1.5)));
    s.ask("user", describe("user", 0));
    s.ask("client", describe("client-id", 0).with_strict(true));
    s.ask("unknown type", describe("nation", 0));
    s.ask("default with a name", describe("user", 1));
    s.change("removal", alter("user", "producer_byte_rate", None));
    s.ask("removed", describe("user", 0));
}

pub fn credentials(s: &mut Session) {
    let upsertion = new!(ScramCredentialUpsertion {
        name: s.name("alice"),
        mechanism: 1,
        iterations: 4096,
        salt: vec![1; 16].into(),
        salted_password: vec![2; 32].into(),
    });
    let upsert = |upsertions: &[ScramCredentialUpsertion]| {
        new!(AlterUserScramCredentialsRequest { upsertions: upsertions.to_vec() })
    };
    let user = new!(UserName { name: s.name("alice") });
    let describe = |count: usize| new!(DescribeUserScramCredentialsRequest { users: Some(vec![user.clone(); count]) });
    let deletion = new!(ScramCredentialDeletion { name: s.name("alice"), mechanism: 1 });
    let delete = new!(AlterUserScramCredentialsRequest { deletions: vec![deletion] });
    s.ask("unknown user", describe(1));
    s.ask("unknown user", delete.clone());
    s.ask("few iterations", upsert(&[upsertion.clone().with_iterations(100)]));
    s.ask("many iterations", upsert(&[upsertion.clone().with_iterations(1_000_000)]));
    s.ask("unknown mechanism", upsert(&[upsertion.clone().with_mechanism(9)]));
    s.ask("no name", upsert(&[upsertion.clone().with_name(text(""))]));
    s.ask("named twice", upsert(&[upsertion.clone(), upsertion.clone()]));
    s.change("new user", upsert(&[upsertion]));
    s.ask("known user", describe(1));
    s.ask("named twice", describe(2));
    s.change("deletion", delete);
    s.ask("deleted", describe(1));

    s.ask("no login needed", new!(SaslHandshakeRequest { mechanism: text("PLAIN") }));
    s.ask("no login needed", new!(SaslAuthenticateRequest { auth_bytes: b"\0alice\0secret"[..].into() }));
}
