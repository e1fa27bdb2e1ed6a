//! The command line: starting and stopping a broker, config files, and the topic commands.

mod demo;
mod scan;
mod terminal;

use std::fs;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::process::Command;
use std::thread;

use compat_tests::batch::Batch;
use compat_tests::requests::{creatable_topic, only, text};
use compat_tests::{Broker, Finished, Options, Port, Process, anabranch_binary, run, wait_until};
use kafka_protocol::messages::DescribeConfigsRequest;
use kafka_protocol::messages::describe_configs_request::DescribeConfigsResource;
use rustix::process::Signal;
use serde_json::json;

fn command(line: &str) -> Command {
    let mut command = Command::new(anabranch_binary());
    command.args(line.split(' '));
    command
}

fn anabranch(line: &str) -> Finished {
    run(command(line), "")
}

fn topic(broker: &Broker, line: &str) -> Finished {
    anabranch(&format!("topic {line} --bootstrap {}", broker.address()))
}

/// A failure is exit code 1 and one line on standard error.
#[track_caller]
fn assert_refused(finished: Finished, cause: &str) {
    let Finished { status, stdout, stderr } = finished;
    assert_eq!((status.code(), stdout.as_str(), stderr.lines().count()), (Some(1), "", 1), "{stderr}");
    assert!(stderr.starts_with("error: ") && stderr.contains(cause), "{stderr:?} should mention {cause:?}");
}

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

#[test]
fn a_topic_is_created_split_merged_and_deleted() {
    let broker = Broker::start();
    topic(&broker, "create plain --partitions 2 --replicas 1").success();
    topic(&broker, "create events --dynamic --config reserved_partitions=6").success();
    topic(&broker, r"split events --at g\xff").success();
    let expected = r#"Merged two ranges of dynamic topic events.

PARTITION  STATE        KEYS            PARENTS  LEADER  REPLICAS  IN-SYNC
0          sealed at 0  [min, "g\xff")  -        1       1         1
1          sealed at 0  ["g\xff", max)  0@0      1       1         1
2          active       [min, max)      0@0,1@0  1       1         1

Free partitions: 3-5
"#;
    assert_eq!(topic(&broker, "merge events 1 0").success(), expected);
    assert!(topic(&broker, "describe events").success().contains("reserved.partitions=6"));

    let described = broker.cli(&["topic", "describe", "plain"]);
    let expected =
        json!({"id": 1, "state": "active", "start": null, "end": null, "leader": 1, "replicas": [1], "parents": []});
    for (field, value) in expected.as_object().unwrap() {
        assert_eq!(described["partitions"][1].get(field), Some(value), "{field}");
    }

    assert_eq!(broker.cli(&["topic", "delete", "events"]), json!({"deleted": "events"}));
    let listed = json!([{"name": "plain", "mode": "static", "partitions": 2, "active": 2, "replicas": 1}]);
    assert_eq!(broker.cli(&["topic", "list"]), listed);
    assert_eq!(
        topic(&broker, "list").success(),
        "TOPIC  MODE    PARTITIONS  ACTIVE  REPLICAS\nplain  static  2           2       1\n"
    );
}

#[test]
fn boundaries_come_from_a_sample_file_or_from_the_broker() {
    let broker = Broker::start();
    let sample = tempfile::NamedTempFile::new().unwrap();
    fs::write(&sample, "f\ne\nd\nc\nb\na\n").unwrap();
    topic(&broker, &format!("create t --dynamic --partitions 3 --config guard.keys=@{}", sample.path().display()))
        .success();
    topic(&broker, "split t --partition 1").success();
    let starts: Vec<_> = broker.active_ranges("t").into_iter().filter_map(|range| range.start).collect();
    assert_eq!(starts, ["c", "d", "e"]);
}

#[test]
fn refused_commands_say_why_and_change_nothing() {
    let broker = Broker::start();
    topic(&broker, "create plain").success();
    topic(&broker, "create ranges --dynamic --config guard.keys=h,p").success();
    let before = broker.cli(&["topic", "list"]);
    for (line, cause) in [
        ("create plain", "already exists"),
        ("create a/b", "not a valid topic name"),
        ("create t --partitions 0", "at least 1 partition"),
        ("create t --replicas 2", "replication factor"),
        ("create t --config retension.ms=1", "did you mean retention.ms?"),
        ("create t --config max.partitions=4", "does not apply to a static topic"),
        ("create t --dynamic --config partitioning.mode=static", "contradicts"),
        ("create t --dynamic --partitions 4 --config guard.keys=keys.txt", "@FILE"),
        ("describe missing", "no topic named \"missing\""),
        ("delete missing --json", "no topic named \"missing\""),
        ("split plain --at g", "static"),
        ("split ranges --at h", "already"),
        (r"split ranges --at a\b", "backslash"),
        ("split ranges --partition 9", "9"),
        ("merge ranges 0 2", "adjacent"),
    ] {
        assert_refused(topic(&broker, line), cause);
    }
    for line in ["split ranges", "split ranges --at c --partition 0"] {
        assert_eq!(topic(&broker, line).status.code(), Some(2), "{line}");
    }
    assert_eq!(broker.cli(&["topic", "list"]), before);
}

#[test]
fn a_wrong_bootstrap_address_is_explained() {
    let nobody = Port::reserve();
    let list = |bootstrap: &str| anabranch(&format!("topic list --bootstrap {bootstrap}"));
    assert_refused(list(&nobody.address()), &format!("cannot connect to {}", nobody.address()));
    assert_refused(list("localhost"), "is not HOST:PORT");
    let broker = Broker::start();
    list(&format!("{},{}", nobody.address(), broker.address())).success();

    for (answer, cause) in [("HTTP/1.1 400 Bad Request\r\n\r\n", "does not answer like"), ("", "hung up")] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let server = thread::spawn(move || {
            let (mut socket, _) = listener.accept().unwrap();
            let mut size = [0; 4];
            socket.read_exact(&mut size).unwrap();
            socket.read_exact(&mut vec![0; u32::from_be_bytes(size) as usize]).unwrap();
            socket.write_all(answer.as_bytes()).unwrap();
        });
        assert_refused(list(&address), cause);
        server.join().unwrap();
    }
}
