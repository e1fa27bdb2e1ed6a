//! Anabranch alone: what three nodes do when they fail, restart, idle and are joined, and what one does at size.

mod faults;
mod scale;
mod size;

use anyhow::Result;
use compat_tests::requests::{METADATA, metadata_request, only};
use compat_tests::{Broker, wait_for};
use kafka_protocol::messages::metadata_response::MetadataResponsePartition;

#[derive(Clone, Copy, PartialEq, PartialOrd, clap::ValueEnum)]
pub enum Scenario {
    /// The time until writes resume when a node is killed or frozen
    Failover,
    /// Failed deliveries while each node is restarted in turn
    Rolling,
    /// Acknowledgements from a node that is cut off from the others
    Minority,
    /// CPU and memory of 1,000 idle partitions
    Idle,
    /// What moves when a fourth node joins 1,000 partitions
    Join,
    /// All of the above
    Cluster,
    /// CPU per record with up to 1,600 partitions and 1,000 producers
    Counts,
    /// 10 GB stored: CPU and memory, a restart after kill -9, and a replay beside the paced load
    Stored,
}

pub fn run(args: &crate::Args) -> Result<()> {
    let (chosen, runs, partitions) = (&args.scenario, args.runs, args.partitions);
    let all: [(Scenario, &dyn Fn() -> Result<String>); 7] = [
        (Scenario::Failover, &|| faults::failover(runs, partitions)),
        (Scenario::Rolling, &|| faults::rolling(partitions)),
        (Scenario::Minority, &|| faults::minority(partitions)),
        (Scenario::Idle, &scale::idle),
        (Scenario::Join, &scale::join),
        (Scenario::Counts, &|| size::counts(&args.client, runs, args.scale)),
        (Scenario::Stored, &|| size::stored(&args.client, runs, args.scale)),
    ];
    for (scenario, measure) in all {
        if chosen.contains(&scenario) || (scenario < Scenario::Cluster && chosen.contains(&Scenario::Cluster)) {
            println!("\n{}", measure()?);
        }
    }
    Ok(())
}

fn partitions_of(node: &Broker, topic: &str) -> Vec<MetadataResponsePartition> {
    only(node.client().call(METADATA, &metadata_request(topic).with_allow_auto_topic_creation(false)).topics).partitions
}

/// Waits until each partition has three replicas in sync and is led by its preferred one.
fn await_calm(node: &Broker, topic: &str) -> Vec<MetadataResponsePartition> {
    wait_for("the leaders to settle", || {
        let partitions = partitions_of(node, topic);
        let is_calm = |each: &&MetadataResponsePartition| {
            (each.replica_nodes.len(), each.isr_nodes.len()) == (3, 3) && each.leader_id == each.replica_nodes[0]
        };
        match partitions.iter().find(|each| !is_calm(each)) {
            Some(unsettled) => Err(format!("{unsettled:?}")),
            None if partitions.is_empty() => Err(format!("there is no topic {topic}")),
            None => Ok(partitions),
        }
    })
}
