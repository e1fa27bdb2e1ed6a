//! A thousand partitions at replication 3: what they cost at rest, and how they move.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use compat_tests::batch::Batch;
use compat_tests::{Cluster, Options, Port, wait_for};
use kafka_protocol::messages::metadata_response::MetadataResponsePartition;

use super::await_calm;
use crate::report::markdown;
use crate::run::{cpu_seconds, memory_mb};

const TOPIC: &str = "wide";
const PARTITIONS: i32 = 1000;
/// Long enough for the checkpoints that follow the writes.
const REST: Duration = Duration::from_secs(36);
const IDLE_FOR: Duration = Duration::from_secs(20);

/// Three nodes with one record in each partition.
fn filled() -> (Cluster, Vec<MetadataResponsePartition>) {
    let mut cluster = Cluster::start(3, &Options::new());
    cluster.node(1).client().create_topic(TOPIC, PARTITIONS, &[]);
    let partitions = await_calm(cluster.node(1), TOPIC);
    let mut clients: Vec<_> = cluster.nodes.iter().map(|node| node.client()).collect();
    let batch = Batch::of_values(["x".repeat(1000)]);
    for partition in &partitions {
        clients[partition.leader_id.0 as usize - 1].produce(TOPIC, partition.partition_index, &batch);
    }
    (cluster, partitions)
}

pub fn idle() -> Result<String> {
    let (cluster, _) = filled();
    thread::sleep(REST);
    let cpu = || cluster.nodes.iter().map(|node| cpu_seconds(node.pid())).collect::<Result<Vec<f64>>>();
    let (before, started) = (cpu()?, Instant::now());
    thread::sleep(IDLE_FOR);
    let (after, seconds) = (cpu()?, started.elapsed().as_secs_f64());
    let rows = cluster.nodes.iter().enumerate().map(|(nth, node)| {
        let percent = 100.0 * (after[nth] - before[nth]) / seconds;
        let [resident, peak] = [memory_mb(node.pid(), "VmRSS")?, memory_mb(node.pid(), "VmHWM")?];
        Ok(vec![(nth + 1).to_string(), format!("{percent:.2}"), format!("{resident:.0}"), format!("{peak:.0}")])
    });
    Ok(format!(
        "idle: {PARTITIONS} partitions at replication 3, each with one record, over {IDLE_FOR:?}.\n\n{}",
        markdown(&["node", "% of a core", "resident MB", "peak resident MB"], &rows.collect::<Result<Vec<_>>>()?)
    ))
}

pub fn join() -> Result<String> {
    let (mut cluster, before) = filled();
    let (port, member) = (Port::reserve(), format!("1@{}", cluster.peer_ports[0].address()));
    let started = Instant::now();
    let fourth = Options::new().set("node.id", 4).set("peer.listen", port.address()).set("peers", member).start();
    wait_for("the transfers to end", || {
        let described = fourth.cli(&["cluster", "describe"]);
        let left = (described["transfers"].as_array().map(Vec::len), described["queued_transfers"].as_u64());
        if left == (Some(0), Some(0)) { Ok(()) } else { Err(format!("under way and queued: {left:?}")) }
    });
    let seconds = started.elapsed().as_secs_f64();
    let after = await_calm(cluster.node(1), TOPIC);
    let even = f64::from(PARTITIONS) * 3.0 / 4.0;
    let rows = (1..=4).map(|node| {
        let has = |partition: &MetadataResponsePartition| partition.replica_nodes.iter().any(|each| each.0 == node);
        let replicas = after.iter().filter(|each| has(each)).count();
        let gained = before.iter().zip(&after).filter(|(before, after)| has(after) && !has(before)).count();
        let leads = after.iter().filter(|each| each.leader_id.0 == node).count();
        let share = format!("{:+.1}", 100.0 * (replicas as f64 / even - 1.0));
        vec![node.to_string(), replicas.to_string(), share, gained.to_string(), leads.to_string()]
    });
    Ok(format!(
        "join: a fourth node joins {PARTITIONS} partitions at replication 3; the moves take {seconds:.1} s.\n\n{}",
        markdown(&["node", "replicas", "% off an even share", "replicas gained", "leads"], &rows.collect::<Vec<_>>())
    ))
}
