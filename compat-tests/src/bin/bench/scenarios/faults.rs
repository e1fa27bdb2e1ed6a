//! Writes while nodes are killed, frozen, restarted and cut off.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use compat_tests::batch::Batch;
use compat_tests::clients::Settings;
use compat_tests::history::Written;
use compat_tests::links::Cut;
use compat_tests::load::Writer;
use compat_tests::requests::{LATEST, PRODUCE, produce_request};
use compat_tests::{Broker, Cluster, Options, wait_for, wait_until};

use super::{await_calm, partitions_of};
use crate::report::{Spread, markdown};

/// Each topic is named after its kind. Hashing spreads the writers' few keys over the ranges.
const TOPICS: [(&str, &Settings); 2] = [
    ("static", &[]),
    (
        "dynamic",
        &[
            ("partitioning.mode", "dynamic"),
            ("key.space", "hash"),
            ("scheduler.enable.auto.split", "false"),
            ("scheduler.enable.auto.merge", "false"),
        ],
    ),
];
/// librdkafka's own defaults, in place of the brisker ones that tests use.
const STOCK: &Settings = &[
    ("enable.idempotence", "true"),
    ("topic.metadata.refresh.interval.ms", "300000"),
    ("reconnect.backoff.ms", "100"),
    ("reconnect.backoff.max.ms", "10000"),
];
/// A frozen node closes no connection, so a client notices only by its own timeout, which is a minute by default.
const IMPATIENT: &Settings = &[("socket.timeout.ms", "2000"), ("request.timeout.ms", "1000")];
const CUT_OFF_FOR: Duration = Duration::from_secs(6);

fn create_topics(node: &Broker, partitions: i32) {
    for (topic, settings) in TOPICS {
        node.client().create_topic(topic, partitions, settings);
        await_calm(node, topic);
    }
}

fn start_writers(cluster: &Cluster, settings: &Settings) -> [Writer; 2] {
    let writers = TOPICS.map(|(topic, _)| Writer::start(&cluster.bootstrap(), topic, "w", &[STOCK, settings].concat()));
    writers.iter().for_each(Writer::await_progress);
    writers
}

/// The number of records in a topic.
fn stored(cluster: &Cluster, via: &Broker, topic: &str) -> i64 {
    wait_for("the end offsets", || {
        let ends = partitions_of(via, topic).into_iter().map(|partition| {
            let leader = cluster.nodes.get((partition.leader_id.0 - 1) as usize).ok_or("a partition has no leader")?;
            let reply = leader.client().list_offset(topic, partition.partition_index, LATEST);
            if reply.error_code == 0 { Ok(reply.offset) } else { Err(format!("error {}", reply.error_code)) }
        });
        ends.sum()
    })
}

/// Acknowledged, failed and stored records.
fn tally(cluster: &Cluster, via: &Broker, topic: &str, written: &Written) -> [i64; 3] {
    [written.acknowledged.len() as i64, written.failed.len() as i64, stored(cluster, via, topic)]
}

pub fn failover(runs: u32, partitions: i32) -> Result<String> {
    let mut rows = Vec::new();
    for (fault, is_frozen) in [("kill -9", false), ("SIGSTOP", true)] {
        let samples = (0..runs).map(|_| fail_once(is_frozen, partitions)).collect::<Result<Vec<_>>>()?;
        for (nth, (topic, _)) in TOPICS.into_iter().enumerate() {
            let samples = || samples.iter().map(|topics| &topics[nth]);
            let spread = |value: fn(&Failover) -> Duration| {
                Spread::of(samples().map(|each| value(each).as_secs_f64()).collect()).map(|spread| spread.text(2))
            };
            let times = [spread(|each| each.led_after), spread(|each| each.written_after)].into_iter().flatten();
            let counts = (0..3).map(|which| samples().map(|each| each.tally[which]).sum::<i64>().to_string());
            rows.push([fault, topic].map(str::to_owned).into_iter().chain(times).chain(counts).collect());
        }
    }
    let titles = ["fault", "topic", "all led again, s", "writes resume, s", "acknowledged", "failed", "stored"];
    Ok(format!(
        "failover: the controller, which also leads a third of {partitions} partitions, fails under an idempotent librdkafka \
         producer.\nThe producer has its default settings; against a frozen node, {IMPATIENT:?}.\n\n{}",
        markdown(&titles, &rows)
    ))
}

struct Failover {
    /// Until a survivor's Metadata shows a survivor as the leader of every partition.
    led_after: Duration,
    /// Until every key has had a record acknowledged that was sent after the fault.
    written_after: Duration,
    tally: [i64; 3],
}

fn fail_once(is_frozen: bool, partitions: i32) -> Result<Vec<Failover>> {
    let mut cluster = Cluster::start(3, &Options::new());
    create_topics(cluster.node(1), partitions);
    let writers = start_writers(&cluster, if is_frozen { IMPATIENT } else { &[] });
    thread::sleep(Duration::from_millis(fastrand::u64(1000..1500)));
    let victim = cluster.node(1).cli(&["cluster", "describe"])["controller"].as_i64().context("no controller")? as i32;
    let failed_at = Instant::now();
    match is_frozen {
        true => cluster.node(victim).pause(),
        false => cluster.node(victim).kill(),
    }
    let survivor = &cluster.nodes[victim as usize % 3];
    let time = |wait: &dyn Fn()| {
        wait();
        failed_at.elapsed()
    };
    let is_led = |topic| partitions_of(survivor, topic).iter().all(|each| ![-1, victim].contains(&each.leader_id.0));
    let times: Vec<_> = thread::scope(|scope| {
        let watches = TOPICS.iter().zip(&writers).map(|((topic, _), writer)| {
            let led = scope.spawn(move || time(&|| wait_until("new leaders", || is_led(topic))));
            [led, scope.spawn(move || time(&|| writer.await_progress()))]
        });
        let watches: Vec<_> = watches.collect();
        watches.into_iter().map(|pair| pair.map(|watch| watch.join().expect("the wait ends"))).collect()
    });
    let outcomes = TOPICS.iter().zip(writers).zip(times).map(|(((topic, _), writer), [led_after, written_after])| {
        Failover { led_after, written_after, tally: tally(&cluster, survivor, topic, &Writer::finish([writer])) }
    });
    Ok(outcomes.collect())
}

pub fn rolling(partitions: i32) -> Result<String> {
    let mut cluster = Cluster::start(3, &Options::new());
    create_topics(cluster.node(1), partitions);
    let writers = start_writers(&cluster, &[]);
    let started = Instant::now();
    for node in &mut cluster.nodes {
        node.restart();
        TOPICS.iter().for_each(|(topic, _)| _ = await_calm(node, topic));
        writers.iter().for_each(Writer::await_progress);
    }
    let seconds = started.elapsed().as_secs_f64();
    let rows = TOPICS.iter().zip(writers).map(|((topic, _), writer)| {
        let counts = tally(&cluster, &cluster.nodes[0], topic, &Writer::finish([writer]));
        std::iter::once(topic.to_string()).chain(counts.map(|count| count.to_string())).collect()
    });
    Ok(format!(
        "rolling: under the same producer, each node in turn is stopped, started, and given its leaderships back \
         ({seconds:.1} s in all).\n\n{}",
        markdown(&["topic", "acknowledged", "failed", "stored"], &rows.collect::<Vec<_>>())
    ))
}

pub fn minority(partitions: i32) -> Result<String> {
    let (mut cluster, links) = Cluster::start_linked(3, 0, &Options::new());
    create_topics(cluster.node(1), partitions);
    links.isolate(1, Cut::Silent);
    let until = Instant::now() + CUT_OFF_FOR;
    let rows: Vec<Vec<String>> = thread::scope(|scope| {
        let sides = [("minority", &cluster.nodes[0]), ("majority", &cluster.nodes[1])];
        let probes = sides.into_iter().flat_map(|(side, node)| {
            TOPICS.map(|(topic, _)| {
                scope.spawn(move || {
                    let counts = probe(node, topic, partitions, until).map(|count| count.to_string());
                    [side, topic].map(str::to_owned).into_iter().chain(counts).collect()
                })
            })
        });
        probes.collect::<Vec<_>>().into_iter().map(|probe| probe.join().expect("the probe ends")).collect()
    });
    Ok(format!(
        "minority: the controller is cut off from both other nodes for {CUT_OFF_FOR:?}. From the first moment it, and one \
         of the others,\nis sent writes for every partition, whether or not it leads it.\n\n{}",
        markdown(&["side", "topic", "sent", "acknowledged"], &rows)
    ))
}

/// Gives the number of writes sent and acknowledged.
fn probe(node: &Broker, topic: &str, partitions: i32, until: Instant) -> [usize; 2] {
    let (mut client, mut sent, mut acknowledged) = (node.client(), 0, 0);
    while Instant::now() < until {
        let request = |partition: i32| {
            produce_request(topic, partition, Batch::of_keys([partition.to_string()]).encode()).with_timeout_ms(1000)
        };
        for pending in (0..partitions).map(|each| client.send(PRODUCE, &request(each))).collect::<Vec<_>>() {
            sent += 1;
            acknowledged += usize::from(client.receive(pending).responses[0].partition_responses[0].error_code == 0);
        }
        thread::sleep(Duration::from_millis(20));
    }
    [sent, acknowledged]
}
