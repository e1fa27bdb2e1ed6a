//! `anabranch topic scan`.

use std::io::{self, BufRead, BufReader};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::Stdio;
use std::sync::{Arc, mpsc};
use std::thread;

use bytes::Bytes;
use compat_tests::batch::{Batch, Codec, Record, now_ms};
use compat_tests::history::{Place, Seen, Written, assert_clean, check_stored};
use compat_tests::load::Writer;
use compat_tests::requests::*;
use compat_tests::transactor::{BUMPING_END, ENLISTING_PRODUCE, Transactor};
use compat_tests::{Broker, Cluster, PATIENCE, Port, Process, wait_for, wait_until};
use serde_json::{Value, json};

use super::topic;
use crate::support::commands::{anabranch, assert_refused, command};
use crate::support::options;

/// The lines that a scan prints, with spaces between them and `=` for a tab.
fn scan(broker: &Broker, args: &str) -> String {
    topic(broker, &format!("scan {args}")).success().replace('\t', "=").lines().collect::<Vec<_>>().join(" ")
}

fn follow(bootstrap: &str, args: &str) -> Process {
    Process::spawn(command(&format!("topic scan {args} --follow --bootstrap {bootstrap}")), "")
}

fn await_lines(scan: &mut Process, count: usize) {
    wait_for("the scan to print", || {
        assert_eq!(scan.exit_status(), None, "{}", scan.stderr());
        let printed = scan.stdout().matches('\n').count();
        if printed >= count { Ok(()) } else { Err(format!("it has {printed} of {count}: {}", scan.stderr())) }
    });
}

fn round(keys: &[&str], value: usize) -> Batch {
    Batch::new(keys.iter().map(|key| Record::new(Some(key), &value.to_string())))
}

/// Relays connections for as long as the tests run. For each it gives a channel with the bytes that `target` sent.
fn count_replies(port: &Port, target: &str) -> mpsc::Receiver<mpsc::Receiver<u64>> {
    let (listener, target) = (TcpListener::bind(port.address()).unwrap(), target.to_owned());
    let (connections, counts) = mpsc::channel();
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let (total, count) = mpsc::channel();
            let _ = connections.send(count);
            let sockets = Arc::new([client, TcpStream::connect(&target).unwrap()]);
            let others = sockets.clone();
            thread::spawn(move || (io::copy(&mut &others[0], &mut &others[1]), others[1].shutdown(Shutdown::Both)));
            thread::spawn(move || total.send(io::copy(&mut &sockets[1], &mut &sockets[0]).unwrap()));
        }
    });
    counts
}

#[test]
fn one_range_in_sixteen_reads_under_an_eighth_of_the_bytes() {
    let relay = Port::reserve();
    let broker = options().set("advertise", relay.address()).start();
    let connections = count_replies(&relay, broker.address());
    let keys: Vec<String> = ('a'..='p').flat_map(|letter| (0..40).map(move |n| format!("{letter}{n}"))).collect();
    let guards: Vec<String> = ('b'..='p').map(String::from).collect();
    let mut client = broker.client();
    client.create_topic("t", 16, &[("partitioning.mode", "guarded"), ("guard.keys", &guards.join(","))]);
    let batch = Batch::new(keys.iter().map(|key| Record::new(Some(key), &"x".repeat(500))));
    (0..10).for_each(|_| _ = client.produce("t", 0, &batch));
    let stored: usize = (0..16).map(|partition| client.fetch("t", partition, 0).records.unwrap().len()).sum();

    let printed = anabranch(&format!("topic scan t --from f --to g --bootstrap {}", relay.address())).success();
    let received: u64 = connections.try_iter().map(|count| count.recv_timeout(PATIENCE).unwrap()).sum();
    assert!(printed.lines().count() == 400 && printed.lines().all(|line| line.starts_with('f')));
    println!("the scan received {received} bytes of a topic of {stored}");
    assert!((stored / 17..stored / 8).contains(&(received as usize)), "{received} of {stored}");
}

#[test]
fn a_key_comes_in_order_through_a_conversion_splits_and_merges_in_either_key_space() {
    for space in ["raw", "hash"] {
        let broker = options().start();
        let mut client = broker.client();
        client.create_topic("t", 2, &[]);
        client.produce("t", 0, &round(&["a", "m"], 0));
        client.produce("t", 1, &round(&["n", "z"], 0));
        client.produce("t", 1, &Batch::of_values(["keyless"]));
        assert_eq!(scan(&broker, "t --from b --to n"), "m=0");
        topic(&broker, &format!("convert t --config key.space={space} --config scheduler.enable.auto.split=false"))
            .success();
        for (value, codec) in (1..).zip([Codec::Gzip, Codec::XerialSnappy, Codec::Lz4, Codec::Zstd]) {
            client.produce("t", 0, &round(&["a", "m", "n", "z"], value).compressed(codec));
            match value {
                1 | 3 => broker.split("t", ["c", "y"][value / 2]),
                _ => broker.merge("t", broker.active_ranges("t")[0].id, broker.active_ranges("t")[1].id),
            }
        }
        assert_eq!(scan(&broker, "t --from m --to n"), "m=0 m=1 m=2 m=3 m=4");
        assert_eq!(scan(&broker, "t --to b"), "a=0 a=1 a=2 a=3 a=4");
        assert_eq!(scan(&broker, "t --from o"), "z=0 z=1 z=2 z=3 z=4");
        let all = scan(&broker, "t");
        assert!(all.split(' ').count() == 21 && all.contains(r"\N=keyless"), "{all}");
    }
}

#[test]
fn every_byte_of_keys_values_and_headers_is_kept() {
    let broker = Broker::start();
    let bytes = |bytes: &'static [u8]| Some(Bytes::from_static(bytes));
    let headers = vec![("a=b".to_owned(), bytes(b"\x00")), ("a=b".to_owned(), None)];
    let binary =
        Record { timestamp: 5, key: bytes(b"\xff\t\\N"), value: bytes("東京\n".as_bytes()), headers, offset: 0 };
    let empty = Record { timestamp: 6, key: bytes(b""), ..Record::default() };
    broker.client().create_topic("t", 1, &[("retention.ms", "-1")]);
    broker.client().produce("t", 0, &Batch::new([binary, empty]));

    let text = "\\xff\\x09\\x5cN\t東京\\x0a\ta\\x3db=\\x00\ta\\x3db=\\N\n\t\\N\n";
    assert_eq!(topic(&broker, "scan t").success(), text);
    assert_eq!(topic(&broker, r"scan t --from \xff\x09\x5cN").success(), text.split_inclusive('\n').next().unwrap());
    let lines = topic(&broker, "scan t --json").success();
    let lines: Vec<Value> = lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let headers = json!([{"name": "a=b", "value": "\0"}, {"name": "a=b", "value": null}]);
    let expected = json!([
        {"partition": 0, "offset": 0, "timestamp": 5, "key": {"base64": "/wlcTg=="}, "value": "東京\n", "headers": headers},
        {"partition": 0, "offset": 1, "timestamp": 6, "key": "", "value": null, "headers": []},
    ]);
    assert_eq!(json!(lines), expected);
}

#[test]
fn only_committed_records_are_printed_and_an_open_transaction_is_named() {
    let broker = Broker::start();
    let mut client = broker.client();
    client.create_dynamic_topic("t", &[]);
    let mut till = Transactor::start(&mut client, "till", TIMEOUT_MS);
    for (key, commits) in [("x-aborted", Some(false)), ("x-committed", Some(true)), ("x-open", None)] {
        assert_eq!(till.write(ENLISTING_PRODUCE, "t", 0, 0, &[key]), None);
        assert_eq!(commits.and_then(|commits| till.end(BUMPING_END, commits)), None);
    }
    broker.split("t", "m");
    client.produce("t", 0, &round(&["x-open"], 2));

    let stopped = topic(&broker, "scan t --from x");
    assert!(stopped.stderr.contains("partition 0 has an open transaction at offset 4"), "{stopped:?}");
    assert_eq!(stopped.success(), "x-committed\tx-committed\n");
    let mut following = follow(broker.address(), "t --from x");
    await_lines(&mut following, 1);
    assert_eq!(till.end(BUMPING_END, true), None);
    await_lines(&mut following, 3);
    assert_eq!(following.stdout(), "x-committed\tx-committed\nx-open\tx-open\nx-open\t2\n");
}

#[test]
fn following_goes_on_through_a_conversion_reshaping_and_the_loss_of_its_bootstrap_node() {
    let mut cluster = Cluster::start(3, &options().hook("patient-peers"));
    cluster.node(1).client().create_topic("t", 3, &[]);
    let mut following = follow(cluster.node(1).address(), "t --from f --to t --json");
    let writer = Writer::start(&cluster.bootstrap(), "t", "w", &[crate::support::IDEMPOTENT]);
    await_lines(&mut following, 1);
    topic(cluster.node(2), "convert t --config partitioning.mode=guarded").success();
    let mut random = fastrand::Rng::with_seed(7);
    for step in 0..6 {
        writer.await_progress();
        if step == 3 {
            cluster.node(1).stop();
        }
        cluster.node(2).reshape("t", &mut random);
    }
    writer.await_progress();

    let mut written: Written = Writer::finish([writer]);
    written.acknowledged.retain(|(id, _)| ("f".."t").contains(&id.key.as_str()));
    assert_eq!(written.failed, []);
    await_lines(&mut following, written.acknowledged.len());
    let seen = |line: &str| {
        let line: Value = serde_json::from_str(line).unwrap();
        let place =
            Place { partition: line["partition"].as_i64().unwrap() as i32, offset: line["offset"].as_i64().unwrap() };
        Seen::parse(line["key"].as_str().unwrap(), line["value"].as_str().unwrap(), place)
    };
    assert_clean("the scan", &check_stored(&written, &following.stdout().lines().map(seen).collect::<Vec<_>>()));
}

#[test]
fn following_takes_up_a_reused_partition_and_ends_with_its_topic() {
    let mut broker = options().set("log.retention.check.interval.ms", 3_600_000).start();
    broker.client().create_dynamic_topic("t", &[("retention.ms", "3600000")]);
    broker.split("t", "m");
    let expired = ["a", "z"].map(|key| Record { timestamp: now_ms() - 7_200_000, ..Record::new(Some(key), "0") });
    broker.client().produce("t", 0, &Batch::new(expired));
    let mut following = follow(broker.address(), "t --from x");
    await_lines(&mut following, 1);
    // When it wakes, partition 1 has other keys, and a parent that the scan has never heard of.
    following.signal(rustix::process::Signal::STOP);
    broker.merge("t", 0, 1);
    broker.client().produce("t", 0, &round(&["z"], 1));
    broker.reconfigure(|options| options.set("log.retention.check.interval.ms", 100));
    broker.restart();
    wait_until("two free partitions", || {
        broker.partitions("t").iter().filter(|each| each.state == "free").count() == 2
    });
    broker.split("t", "k");
    broker.split("t", "w");
    assert_eq!(broker.active_ranges("t")[2].id, 1);
    broker.client().produce("t", 0, &round(&["z"], 2));
    following.signal(rustix::process::Signal::CONT);
    await_lines(&mut following, 3);
    assert_eq!(following.stdout(), "z\t0\nz\t1\nz\t2\n");
    assert_eq!(scan(&broker, "t"), "z=1 z=2");

    broker.cli(&["topic", "delete", "t"]);
    assert_eq!(following.wait().code(), Some(1));
    assert!(following.stderr().contains("no topic named"), "{}", following.stderr());
}

#[test]
fn a_closed_pipe_ends_it_quietly_whether_or_not_it_has_more_to_print() {
    let broker = Broker::start();
    for (name, count) in [("idle", 1), ("long", 50_000)] {
        broker.client().create_topic(name, 1, &[]);
        broker.client().produce(name, 0, &Batch::of_values(vec!["first"; count]));
        let mut scan = command(&format!("topic scan {name} --follow --bootstrap {}", broker.address()));
        let mut scan = scan.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let first = BufReader::new(scan.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        wait_until("the scan to end", || scan.try_wait().unwrap().is_some());
        let ended = scan.wait_with_output().unwrap();
        assert_eq!((first.as_str(), ended.status.code(), ended.stderr), ("\\N\tfirst", Some(0), Vec::new()));
    }
}

#[test]
fn bad_arguments_are_refused_and_create_nothing() {
    let broker = Broker::start();
    for (line, cause) in
        [("t", "no topic named \"t\""), ("t --from b --to a", "after --from"), (r"t --to a\b", "--to: the key")]
    {
        assert_refused(topic(&broker, &format!("scan {line}")), cause);
    }
    assert_eq!(broker.cli(&["topic", "list"]), json!([]));
}

#[test]
fn a_clone_is_scanned_by_its_own_ranges_and_the_lineage_that_it_inherited() {
    let broker = Broker::start();
    let mut client = broker.client();
    client.create_dynamic_topic("t", &[]);
    for (value, at) in ["k", "c"].into_iter().enumerate() {
        client.produce("t", 0, &round(&["a", "n", "z"], value));
        broker.split("t", at);
    }
    broker.cli(&["topic", "clone", "part", "--source", "t:m..p"]);
    broker.split("part", "b");
    client.produce("part", 0, &round(&["n"], 2));
    for bounds in ["part", "part --from c", "part --from n --to o"] {
        assert_eq!(scan(&broker, bounds), "n=0 n=1 n=2", "{bounds}");
    }
}
