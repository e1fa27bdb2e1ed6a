//! `anabranch serve` and `config check`: flags, config files, starting and stopping.

use std::fs;

use compat_tests::batch::Batch;
use compat_tests::requests::{creatable_topic, only, text};
use compat_tests::{Broker, Options, Port, Process, wait_until};
use kafka_protocol::messages::DescribeConfigsRequest;
use kafka_protocol::messages::describe_configs_request::DescribeConfigsResource;
use rustix::process::Signal;

use crate::support::commands::{anabranch, assert_refused, command};

#[test]
fn config_check_prints_the_settings_in_force() {
    let printed =
        anabranch(&format!("config check {}/../config/examples/single.toml", env!("CARGO_MANIFEST_DIR"))).success();
    let lines: Vec<String> =
        printed.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    for expected in ["num_partitions = 1 # default", "[log.events.split_policy]", "max_write_rate = 50000.0"] {
        assert!(lines.iter().any(|line| line == expected), "no {expected:?} in:\n{printed}");
    }
}

#[test]
fn bad_settings_are_refused_before_anything_is_created() {
    let (home, port) = (tempfile::tempdir().unwrap(), Port::reserve());
    let (file, data) = (home.path().join("a.toml"), home.path().join("data"));
    let serve = format!("--listen {} --data-dir {}", port.address(), data.display());
    assert_refused(anabranch(&format!("{serve} --config {}", file.display())), "cannot read");

    fs::write(&file, "[log.events]\npartitioning_mode = \"dynamic\"\n[log.events.split_policy]\nmax_writ_rate = 1\n")
        .unwrap();
    let cause = "a.toml, line 4: unknown topic setting \"split_policy.max_writ_rate\"; did you mean split_policy.max_write_rate?";
    assert_refused(anabranch(&format!("config check {}", file.display())), cause);
    assert_refused(anabranch(&format!("serve {serve} --config {}", file.display())), cause);
    assert_refused(anabranch(&format!("{serve} --set num.partitons=2")), "did you mean num.partitions?");
    assert_refused(anabranch(&format!("{serve} --set durability")), "--set takes NAME=VALUE");
    assert_refused(anabranch(&format!("{serve} --advertise 9092")), "advertise cannot be \"9092\"");
    assert!(!data.exists());
}

#[test]
fn a_broker_needs_no_command_and_says_where_it_is() {
    let (home, port, http_port) = (tempfile::tempdir().unwrap(), Port::reserve(), Port::reserve());
    let mut serve = command(&format!("--listen {} --http-listen {}", port.address(), http_port.address()));
    serve.current_dir(&home);
    let broker = Process::spawn(serve, "");
    wait_until("the broker to answer", || {
        anabranch(&format!("topic list --bootstrap {}", port.address())).status.success()
    });
    let data = home.path().canonicalize().unwrap().join("data");
    let (banner, log) = (broker.stdout(), broker.stderr());
    assert!(data.is_dir());
    assert!(banner.contains(&port.address()) && banner.contains(data.to_str().unwrap()), "{banner}");
    assert!(
        log.contains(&format!("the console are served on {}", http_port.address())) && !log.contains('\u{1b}'),
        "{log}"
    );
}

#[test]
fn flags_override_the_file_and_set_overrides_both() {
    let file = "node_id = 5\nnum_partitions = 2\nlisten = \"127.0.0.1:0\"";
    let broker = Options::new().config_file(file).args(["--node-id", "6"]).set("node.id", 7).start();
    let created = broker.cli(&["topic", "create", "t"]);
    assert_eq!(created["partitions"].as_array().unwrap().len(), 2);
    assert_eq!(created["partitions"][0]["leader"], 7);
}

#[test]
fn clients_see_where_each_setting_comes_from() {
    let (topic_level, broker_level, built_in) = (1, 4, 5);
    let broker = Options::new().set("log.retention.hours", 2).start();
    let mut client = broker.client();
    let created =
        client.try_create_topic(creatable_topic("t", 1, &[("partitioning.mode", "dynamic")])).configs.unwrap();
    let entry = |name: &str| {
        let entry = created.iter().find(|entry| entry.name.as_str() == name).unwrap();
        (entry.value.as_deref().unwrap(), entry.config_source)
    };
    assert_eq!(entry("partitioning.mode"), ("dynamic", topic_level));
    assert_eq!(entry("retention.ms"), ("7200000", broker_level));
    assert_eq!(entry("max.partitions"), ("1024", built_in));

    let resource = DescribeConfigsResource::default()
        .with_resource_type(2)
        .with_resource_name(text("t"))
        .with_configuration_keys(Some(vec![text("retention.ms")]));
    let request = DescribeConfigsRequest::default().with_resources(vec![resource; 1000]).with_include_synonyms(true);
    for version in 1..=4 {
        let mut results = client.call(version, &request).results;
        // Repeats are answered up to a limit, which bounds the reply.
        assert_eq!((results.len(), results.iter().filter(|result| result.error_code == 0).count()), (1000, 101));
        let synonyms = only(results.remove(0).configs).synonyms;
        let synonyms: Vec<_> =
            synonyms.iter().map(|each| (each.name.as_str(), each.value.as_deref().unwrap(), each.source)).collect();
        assert_eq!(
            synonyms,
            [("log.retention.ms", "7200000", broker_level), ("log.retention.ms", "604800000", built_in)]
        );
    }
}

#[test]
fn a_taken_port_and_a_locked_directory_get_a_plain_message() {
    let broker = Broker::start();
    let (home, port) = (tempfile::tempdir().unwrap(), Port::reserve());
    let same_port = format!("--listen {} --data-dir {}", broker.address(), home.path().display());
    assert_refused(anabranch(&same_port), &format!("{}: the port is already in use", broker.address()));
    let same_directory = format!("--listen {} --data-dir {}", port.address(), broker.data_dir().display());
    assert_refused(anabranch(&same_directory), "is locked by another broker");
    broker.cli(&["topic", "create", "unharmed"]);
}

#[test]
fn sigterm_and_sigint_stop_the_broker_cleanly() {
    let mut broker = Options::new().set("durability", "relaxed").start();
    broker.cli(&["topic", "create", "t"]);
    for (signal, value) in [(Signal::TERM, "a"), (Signal::INT, "b")] {
        let mut open_connection = broker.client();
        open_connection.produce("t", 0, &Batch::of_values(&[value]));
        broker.signal(signal);
        assert_eq!(broker.wait_for_exit().code(), Some(0));
        broker.restart();
    }
    assert_eq!(broker.client().read_values("t", 0), ["a", "b"]);
    assert!(!broker.log().contains("ERROR"), "{}", broker.log());
}

#[test]
fn declared_topics_are_created_if_missing_and_never_changed() {
    let file = |count: i32| {
        format!(
            "[log.audit]\npartition_count = {count}\n[log.users]\npartitioning_mode = 'guarded'\nguard_keys = ['h', 'p']"
        )
    };
    let mut broker = Options::new().config_file(&file(3)).start();
    assert_eq!(broker.partitions("audit").len(), 3);
    let starts =
        |broker: &Broker| broker.active_ranges("users").into_iter().filter_map(|range| range.start).collect::<Vec<_>>();
    assert_eq!(starts(&broker), ["h", "p"]);

    broker.split("users", "t");
    broker.reconfigure(|options| options.config_file(&format!("{}\n[log.later]", file(5))));
    broker.restart();
    assert_eq!(broker.partitions("audit").len(), 3);
    assert_eq!(starts(&broker), ["h", "p", "t"]);
    assert_eq!(broker.partitions("later").len(), 1);
    assert!(broker.log().contains("topic audit differs from the config file"), "{}", broker.log());
}
