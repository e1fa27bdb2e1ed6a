//! Describing and altering settings.

use compat_tests::requests::*;
use kafka_protocol::messages::describe_configs_request::DescribeConfigsResource;
use kafka_protocol::messages::{
    AlterConfigsRequest, DescribeConfigsRequest, IncrementalAlterConfigsRequest, alter_configs_request as whole,
    incremental_alter_configs_request as incremental,
};

use crate::session::Session;

const SET: i8 = 0;
const DELETE: i8 = 1;
const APPEND: i8 = 2;
const SUBTRACT: i8 = 3;
const THROTTLE: &str = "leader.replication.throttled.rate";

/// Its type and name.
type Resource<'a> = (i8, &'a str);
type Edit<'a> = (i8, &'a str, Option<&'a str>);

fn describe((kind, name): Resource, keys: Option<&[&str]>) -> DescribeConfigsRequest {
    let keys = keys.map(|keys| keys.iter().copied().map(text).collect());
    let resource =
        new!(DescribeConfigsResource { resource_type: kind, resource_name: text(name), configuration_keys: keys });
    new!(DescribeConfigsRequest { resources: vec![resource] })
}

fn edit((kind, name): Resource, edits: &[Edit]) -> IncrementalAlterConfigsRequest {
    let config = |&(operation, name, value): &Edit| {
        new!(incremental::AlterableConfig { config_operation: operation, name: text(name), value: value.map(text) })
    };
    let configs = edits.iter().map(config).collect();
    let resource =
        new!(incremental::AlterConfigsResource { resource_type: kind, resource_name: text(name), configs: configs });
    new!(IncrementalAlterConfigsRequest { resources: vec![resource] })
}

fn replace((kind, name): Resource, edits: &[Edit]) -> AlterConfigsRequest {
    let config = |&(_, name, value): &Edit| new!(whole::AlterableConfig { name: text(name), value: value.map(text) });
    let configs = edits.iter().map(config).collect();
    let resource =
        new!(whole::AlterConfigsResource { resource_type: kind, resource_name: text(name), configs: configs });
    new!(AlterConfigsRequest { resources: vec![resource] })
}

pub fn describe_and_alter(s: &mut Session) {
    s.create("a", 1, &[("retention.ms", "1000000")]);
    let [name, unknown] = ["a", "unknown"].map(|name| s.full_name(name));
    let (topic, broker, group) = ((2, name.as_str()), (4, "1"), (32, name.as_str()));
    let watched: &[&str] = &["retention.ms", "cleanup.policy", "max.message.bytes", "no.such"];
    s.ask("topic", describe(topic, None));
    s.ask("synonyms", describe(topic, Some(watched)).with_include_synonyms(true));
    s.ask("documentation", describe(topic, Some(watched)).with_include_documentation(true));
    s.ask("broker", describe(broker, Some(&["num.partitions", "auto.create.topics.enable", "message.max.bytes"])));
    s.ask("group", describe(group, Some(&["consumer.session.timeout.ms"])));
    let wrong = [
        ("unknown topic", (2, unknown.as_str())),
        ("illegal name", (2, "no/slash")),
        ("other broker", (4, "9")),
        ("no id", (4, "x")),
        ("unknown type", (3, "x")),
    ];
    for (case, resource) in wrong {
        let edits = [(SET, "retention.ms", Some("1"))];
        s.ask(case, describe(resource, None));
        s.ask(case, edit(resource, &edits));
        s.ask(case, replace(resource, &edits));
    }
    let refused: [(&str, Resource, &[Edit]); 8] = [
        ("unknown setting", topic, &[(SET, "no.such", Some("1"))]),
        ("bad value", topic, &[(SET, "retention.ms", Some("soon"))]),
        ("null value", topic, &[(SET, "retention.ms", None)]),
        ("twice", topic, &[(SET, "retention.ms", Some("1")); 2]),
        ("fixed broker setting", broker, &[(SET, "auto.create.topics.enable", Some("false"))]),
        ("live broker setting", broker, &[(SET, "message.max.bytes", Some("2000000"))]),
        ("bad throttle", broker, &[(SET, THROTTLE, Some("fast"))]),
        ("group setting", group, &[(SET, "consumer.session.timeout.ms", Some("50000"))]),
    ];
    for (case, resource, edits) in refused {
        s.ask(case, edit(resource, edits).with_validate_only(true));
        s.ask(case, replace(resource, edits).with_validate_only(true));
    }
    s.ask("not a list", edit(topic, &[(APPEND, "retention.ms", Some("1"))]));
    s.ask("unknown operation", edit(topic, &[(9, "retention.ms", Some("1"))]));
    s.ask("delete an unknown setting", edit(topic, &[(DELETE, "no.such", None)]));
    s.ask("validate only", edit(topic, &[(SET, "max.message.bytes", Some("5"))]).with_validate_only(true));

    let edits = [
        (SET, "retention.ms", Some("5000000")),
        (SET, "max.message.bytes", Some(" 2000 ")),
        (DELETE, "retention.ms", None),
        (APPEND, "cleanup.policy", Some("compact")),
        (SUBTRACT, "cleanup.policy", Some("compact")),
    ];
    for _ in 0..2 {
        let chosen = s.random.choice(edits).expect("there are edits");
        s.change("edit", edit(topic, &[chosen]));
        s.ask("edited", describe(topic, Some(watched)));
    }
    s.change("replace", replace(topic, &edits[1..2]));
    s.ask("replaced", describe(topic, Some(watched)));
    s.change("throttle", edit(broker, &[(SET, THROTTLE, Some("5000000"))]));
    s.ask("throttled", describe(broker, Some(&[THROTTLE])));
    s.ask("no throttle", edit(broker, &[(DELETE, THROTTLE, None)]));
}
