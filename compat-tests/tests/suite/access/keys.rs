//! Keys are a topic's data: whatever quotes one needs READ.

use compat_tests::batch::Batch;
use compat_tests::wait_until;
use kafka_protocol::ResponseError::{self, *};
use serde_json::json;

use super::On::*;
use super::Op::*;
use super::*;

const EVENTS: On = Topic("events");

fn alter(client: &mut Client, topic: &str, name: &str, operation: i8, value: &str) -> (Option<ResponseError>, String) {
    client.try_alter(&alter_request((TOPIC_RESOURCE, topic), [(operation, name, Some(value))]))
}

#[test]
fn boundaries_and_guard_keys_are_withheld_without_read() {
    let broker = options().start();
    let mut alice = user(&broker, "alice");
    let guarded = [("partitioning.mode", "guarded"), ("guard.keys", "secret-1")];
    grant(&broker, "alice", &[(Create, EVENTS), (Alter, EVENTS), (AlterConfigs, EVENTS)]);
    let settings = describe_configs_request::DescribeConfigsResource::default().with_resource_type(2);
    let settings = DescribeConfigsRequest::default().with_include_synonyms(true).with_resources(vec![
        settings.with_resource_name(text("events")).with_configuration_keys(Some(vec![text("guard.keys")])),
    ]);
    let split = |key: &str| json!({"split_at": {"name": "events", "key": key}});
    let describe = json!({"describe_topic": {"name": "events"}});
    let created = format!("{:?}", alice.try_create_topic(creatable_topic("events", -1, &guarded)));
    let replies = |alice: &mut Client, key: &str| {
        [
            format!("{:?}", alice.call(4, &settings)),
            admin(alice, describe.clone()).to_string(),
            admin(alice, split(key)).to_string(),
            admin(alice, split(key)).to_string(),
            alter(alice, "events", "guard.keys", APPEND, "\\x").1,
        ]
    };
    for reply in replies(&mut alice, "secret-2").into_iter().chain([created]) {
        assert!(reply.contains("(withheld)") && !reply.contains("secret"), "{reply}");
    }
    let described = admin(&mut alice, describe.clone())["Ok"]["topic"].take();
    let bounds = |partition: usize| ["start", "end"].map(|bound| described["partitions"][partition][bound].as_str());
    assert_eq!([bounds(0), bounds(1)], [[None, Some("(withheld)")], [Some("(withheld)"); 2]]);
    assert_eq!(described["keys_withheld"], true);

    // Writing back what was shown changes nothing, and copying it makes no topic.
    assert_eq!(alter(&mut alice, "events", "guard.keys", SET, "(withheld)").0, None);
    assert_eq!(broker.active_ranges("events").len(), 3);
    let copy = creatable_topic("copy", -1, &[guarded[0], ("guard.keys", "(withheld)")]);
    assert_eq!(error(broker.client().try_create_topic(copy).error_code), Some(InvalidConfig));

    create(&mut broker.client(), vec![acl("alice", (Read, EVENTS))]);
    for reply in replies(&mut alice, "secret-3") {
        assert!(reply.contains("secret") && !reply.contains("withheld"), "{reply}");
    }
    grant(&broker, "alice", &[(Read, EVENTS)]);
    let described = admin(&mut alice, describe)["Ok"]["topic"].take();
    assert_eq!((&described["settings"], &described["settings_withheld"]), (&json!({}), &json!(true)));
}

#[test]
fn a_hot_key_is_withheld_without_read() {
    let broker = options().start();
    let (mut client, mut alice) = (broker.client(), user(&broker, "alice"));
    let eager = [
        ("partitioning.mode", "dynamic"),
        ("scheduler.check.interval", "100ms"),
        ("split.policy.min.partition.lifetime", "100ms"),
        ("split.policy.max.write.rate", "10"),
    ];
    client.create_topic("events", 1, &eager);
    let reasons = |client: &mut Client| {
        admin(client, json!({"describe_topic": {"name": "events"}}))["Ok"]["topic"]["decisions"].to_string()
    };
    wait_until("the scheduler to name the hot key", || {
        client.produce("events", 0, &Batch::of_keys(["secret"; 500]));
        reasons(&mut client).contains("secret")
    });
    grant(&broker, "alice", &[(Describe, EVENTS)]);
    let shown = reasons(&mut alice);
    assert!(shown.contains("hot_key (withheld)") && !shown.contains("secret"), "{shown}");
}

#[test]
fn reshaping_and_changing_settings_each_need_their_own_right_by_either_request() {
    let broker = options().start();
    let mut alice = user(&broker, "alice");
    broker.client().create_topic("events", 1, &[]);
    grant(&broker, "alice", &[(AlterConfigs, EVENTS)]);
    assert_eq!(alter(&mut alice, "events", "partitioning.mode", SET, "static").0, None);
    for (name, value) in [("partitioning.mode", "dynamic"), ("guard.keys", "m")] {
        assert_eq!(alter(&mut alice, "events", name, SET, value).0, Some(TopicAuthorizationFailed));
    }
    grant(&broker, "alice", &[(Alter, EVENTS)]);
    let refused = admin(&mut alice, json!({"convert": {"name": "events", "settings": {"retention.ms": "1"}}}));
    assert_eq!(refused["Err"]["message"], "User:alice is not allowed AlterConfigs on Topic \"events\"");
    grant(&broker, "alice", &[(Alter, EVENTS), (AlterConfigs, EVENTS)]);
    assert_eq!(alter(&mut alice, "events", "partitioning.mode", SET, "dynamic").0, None);
    assert_eq!(broker.cli(&["topic", "describe", "events"])["mode"], "dynamic");
}
