//! `anabranch topic`: creating, describing, splitting, merging and deleting.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::{fs, thread};

use compat_tests::{Broker, Port};
use serde_json::json;

use super::topic;
use crate::support::commands::{anabranch, assert_refused};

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
