//! Logins, and what the ACLs hide.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use compat_tests::batch::Batch;
use compat_tests::clients::security::{ADMIN, ADMIN_PASSWORD};
use compat_tests::requests::{only, text};
use compat_tests::wait_until;
use kafka_protocol::messages::CreateAclsRequest;
use kafka_protocol::messages::create_acls_request::AclCreation;
use serde_json::json;

use super::*;

const PASSWORD: &str = "correct: horse";
const GUARDED: [&str; 7] =
    ["/", "/metrics", "/api/nodes", "/api/topics", "/api/topic?name=events", "/api/groups", "/api/group?name=readers"];
// Resources and operations, as the protocol has them.
const EVENTS: (i8, &str) = (2, TOPIC);
const READERS: (i8, &str) = (3, "readers");
const CLUSTER: (i8, &str) = (4, "kafka-cluster");
const READ: i8 = 3;
const DESCRIBE: i8 = 8;

fn logged_in(site: &Site, user: &str, password: &str) -> Site {
    site.with(&format!("Authorization: Basic {}", STANDARD.encode(format!("{user}:{password}"))))
}

fn allow_ada(broker: &Broker, operation: i8, (kind, name): (i8, &str)) {
    let acl = AclCreation::default().with_resource_type(kind).with_resource_name(text(name)).with_host(text("*"));
    let acl = acl.with_principal(text("User:ada")).with_operation(operation).with_permission_type(3);
    assert_eq!(
        only(broker.client().call(3, &CreateAclsRequest::default().with_creations(vec![acl])).results).error_code,
        0
    );
}

#[test]
fn offered_credentials_are_checked_where_none_are_needed() {
    let broker = options().with_sasl().start();
    let site = Site::of(&broker);
    site.text("/metrics");
    logged_in(&site, ADMIN, ADMIN_PASSWORD).text("/metrics");
    for refused in
        [logged_in(&site, ADMIN, "guess"), logged_in(&site, "guess", ""), site.with("Authorization: Basic !")]
    {
        assert_eq!(refused.get("/metrics").status, 401);
    }
    let log = broker.log();
    assert!(log.contains("an HTTP login from 127.0.0.1 failed") && !log.contains("guess"), "{log}");
}

#[test]
fn with_acls_even_loopback_needs_a_login_and_sees_only_what_they_allow() {
    let broker = options().with_sasl().set("authorizer.enable", true).set("super.users", "User:ANONYMOUS").start();
    broker.add_user("ada", PASSWORD);
    let mut client = broker.client();
    client.create_topic("payroll", 1, &[]);
    let hasty = [("scheduler.check.interval", "100ms"), ("split.policy.max.write.rate", "10")];
    client.create_topic(
        TOPIC,
        1,
        &[&hasty[..], &[("partitioning.mode", "dynamic"), ("guard.keys", "secret-guard")]].concat(),
    );
    client.coordinator("readers");
    [TOPIC, "payroll"].into_iter().for_each(|topic| client.commit("readers", topic, 0, 0));

    let site = Site::of(&broker);
    for path in GUARDED {
        let reply = site.get(path);
        assert!(reply.status == 401 && reply.head.contains("www-authenticate: Basic"), "{path}: {reply:?}");
    }
    assert_eq!(site.text("/ready"), "ready\n");
    let admin = logged_in(&site, ADMIN, ADMIN_PASSWORD);
    wait_until("a reason that quotes the hot key", || {
        client.produce(TOPIC, 0, &Batch::of_keys(["secret-hot"; 200]));
        admin.json("/api/topic?name=events")["topic"]["decisions"].to_string().contains("secret-hot")
    });

    let ada = logged_in(&site, "ada", PASSWORD);
    assert_eq!((ada.json("/api/topics"), ada.json("/api/groups")["total"].take()), (json!([]), json!(0)));
    assert_eq!(GUARDED.map(|path| ada.get(path).status), [200, 403, 403, 200, 403, 200, 403]);
    assert_eq!(ada.get("/api/topic?name=missing").status, 403);

    allow_ada(&broker, DESCRIBE, EVENTS);
    allow_ada(&broker, DESCRIBE, READERS);
    let seen = GUARDED[3..].iter().map(|path| ada.text(path)).collect::<String>();
    assert!(seen.contains("hot_key") && seen.contains("\"lag\""), "{seen}");
    assert!(!seen.contains("secret") && !seen.contains("payroll") && seen.contains("\"limits\":null"), "{seen}");

    allow_ada(&broker, DESCRIBE, CLUSTER);
    assert!(!(ada.text("/metrics") + &ada.text("/api/nodes")).contains("secret"));
    allow_ada(&broker, READ, EVENTS);
    let seen = ada.text("/api/topic?name=events");
    assert!(seen.contains("secret-guard") && seen.contains("secret-hot"), "{seen}");
}
