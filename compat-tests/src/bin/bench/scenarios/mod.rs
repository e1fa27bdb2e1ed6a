//! What a cluster does when nodes fail, restart, idle and join. Each scenario starts three fresh nodes on loopback.

mod faults;
mod scale;

use anyhow::Result;
use compat_tests::requests::{METADATA, metadata_request, only};
use compat_tests::{Broker, wait_for};
use kafka_protocol::messages::metadata_response::MetadataResponsePartition;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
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
}

/// `runs` applies to failovers, and `partitions` to all but the scenarios with 1,000.
pub fn run(chosen: &[Scenario], runs: u32, partitions: i32) -> Result<()> {
    let all: [(Scenario, &dyn Fn() -> Result<String>); 5] = [
        (Scenario::Failover, &|| faults::failover(runs, partitions)),
        (Scenario::Rolling, &|| faults::rolling(partitions)),
        (Scenario::Minority, &|| faults::minority(partitions)),
        (Scenario::Idle, &scale::idle),
        (Scenario::Join, &scale::join),
    ];
    for (scenario, measure) in all {
        if chosen.contains(&scenario) || chosen.contains(&Scenario::Cluster) {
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
