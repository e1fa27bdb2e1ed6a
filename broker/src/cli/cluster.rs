//! `anabranch cluster`.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use super::client::{ClientArgs, unexpected_reply};
use super::dev;
use super::output::{self, table};
use crate::admin::cluster::{ClusterDescription, NewNode, NodeDescription, Transfer};
use crate::admin::{AdminReply, AdminRequest};
use crate::cluster::catalog::NodeId;

const POLL_INTERVAL: Duration = Duration::from_millis(200);
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);
/// How long `remove-node` goes on waiting while no node answers.
const SILENCE_LIMIT: Duration = Duration::from_secs(60);

#[derive(clap::Subcommand)]
pub enum ClusterCommand {
    /// Show the nodes, and the transfers under way
    Describe(ClientArgs),
    /// Show what would move from where to where; changes nothing
    Plan {
        /// Suppose that this node joins; may be repeated
        #[arg(long, value_name = "ID[@RACK]", value_parser = new_node)]
        add: Vec<NewNode>,
        /// Suppose that this node is removed; may be repeated
        #[arg(long, value_name = "ID")]
        remove: Vec<NodeId>,
        #[command(flatten)]
        client: ClientArgs,
    },
    /// Move a node's replicas to the others, and wait until it has left for good
    RemoveNode {
        #[arg(value_name = "ID")]
        node: NodeId,
        #[command(flatten)]
        client: ClientArgs,
    },
    /// Run a cluster on this machine, to try things out
    Dev(dev::DevArgs),
}

fn new_node(text: &str) -> Result<NewNode, &'static str> {
    let (id, rack) = text.split_once('@').map_or((text, None), |(id, rack)| (id, Some(rack.to_owned())));
    let id = id.parse().ok().filter(|id| *id >= 0 && rack.as_deref() != Some(""));
    Ok(NewNode { id: id.ok_or("it must be a node id, perhaps with a rack, such as 4 or 4@zone-a")?, rack })
}

pub fn run(command: ClusterCommand) -> anyhow::Result<()> {
    match command {
        ClusterCommand::Describe(client) => match describe(&client)? {
            cluster if client.json => output::print_json(&cluster),
            cluster => output::print(&description(&cluster)),
        },
        ClusterCommand::Plan { add, remove, client } => match client.call(&AdminRequest::Plan { add, remove })? {
            AdminReply::Plan(plan) if client.json => output::print_json(&plan),
            AdminReply::Plan(plan) if plan.moves.is_empty() => output::print("Nothing would move.\n"),
            AdminReply::Plan(plan) => output::print(&format!("{}\n{}", transfers(&plan.moves), totals(&plan.moves))),
            _ => Err(unexpected_reply()),
        },
        ClusterCommand::RemoveNode { node, client } => match remove(&client, node)? {
            cluster if client.json => output::print_json(&cluster),
            _ => output::print(&format!("Node {node} has left the cluster. Its data directory can be deleted.\n")),
        },
        ClusterCommand::Dev(args) => dev::run(args),
    }
}

fn describe(client: &ClientArgs) -> anyhow::Result<ClusterDescription> {
    match client.call(&AdminRequest::DescribeCluster)? {
        AdminReply::Cluster(cluster) => Ok(cluster),
        _ => Err(unexpected_reply()),
    }
}

/// Gives the cluster as it is without the node.
fn remove(client: &ClientArgs, node: NodeId) -> anyhow::Result<ClusterDescription> {
    // The node that is asked may be the one that leaves, so the others must be known beforehand.
    let others = describe(client)?.nodes.into_iter().filter(|each| each.id != node && each.live);
    let client = client.with_fallbacks(others.map(|each| each.address));
    client.call(&AdminRequest::RemoveNode { node })?;
    let status = output::progress(&format!("Draining node {node}"));
    let (mut answered_at, mut shown, mut show_at) = (Instant::now(), String::new(), Instant::now());
    loop {
        match describe(&client) {
            Ok(cluster) => {
                let Some(leaving) = cluster.nodes.iter().find(|each| each.id == node) else { return Ok(cluster) };
                answered_at = Instant::now();
                let line = progress(&cluster, leaving);
                if !status.is_hidden() {
                    status.set_message(line);
                } else if line != shown && answered_at >= show_at {
                    // This can take hours, so a script's log gets lines too.
                    let _ = writeln!(io::stderr(), "{line}");
                    (shown, show_at) = (line, answered_at + PROGRESS_INTERVAL);
                }
            }
            Err(error) if answered_at.elapsed() > SILENCE_LIMIT => {
                return Err(error.context(format!("node {node} goes on draining; run this again to wait for it")));
            }
            Err(_) => {}
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}

fn progress(cluster: &ClusterDescription, leaving: &NodeDescription) -> String {
    let (under_way, queued) = (cluster.transfers.len(), cluster.queued_transfers);
    let mut line = format!(
        "Draining node {}: {} replica(s) left, {under_way} transfer(s) under way, {queued} queued",
        leaving.id, leaving.replicas
    );
    let down: Vec<NodeId> = cluster.nodes.iter().filter(|each| !each.live).map(|each| each.id).collect();
    if !down.is_empty() {
        line += &format!("; down: node(s) {}", list(&down));
    }
    if cluster.leaderless_partitions > 0 {
        line += &format!("; {} partition(s) cannot move until they have a leader", cluster.leaderless_partitions);
    }
    line
}

fn description(cluster: &ClusterDescription) -> String {
    let id = cluster.id.map(|id| id.to_string()).unwrap_or_default();
    let controller = cluster.controller.map_or("no controller".to_owned(), |node| format!("controller: node {node}"));
    let row = |node: &NodeDescription| {
        let or_dash = |text: &Option<String>| text.clone().unwrap_or_else(|| "-".to_owned());
        let state = match (node.live, node.state.as_str()) {
            (true, state) => state.to_owned(),
            (false, "serving") => "down".to_owned(),
            (false, state) => format!("down, {state}"),
        };
        let (replicas, leaders) = (node.replicas.to_string(), node.leaders.to_string());
        let (peer_address, rack) = (or_dash(&node.peer_address), or_dash(&node.rack));
        [node.id.to_string(), state, node.address.clone(), peer_address, rack, replicas, leaders]
    };
    let headings = ["NODE", "STATE", "ADDRESS", "PEER ADDRESS", "RACK", "REPLICAS", "LEADS"];
    let mut sections = vec![format!("Cluster {id}, {controller}\n"), table(headings, cluster.nodes.iter().map(row))];
    sections.push(format!(
        "Partitions: {} without a leader, {} short of in-sync replicas\nTransfers: {} under way, {} queued\n",
        cluster.leaderless_partitions,
        cluster.under_replicated_partitions,
        cluster.transfers.len(),
        cluster.queued_transfers
    ));
    if !cluster.transfers.is_empty() {
        sections.push(transfers(&cluster.transfers));
    }
    sections.join("\n")
}

fn transfers(moves: &[Transfer]) -> String {
    let row = |each: &Transfer| [each.topic.clone(), each.partition.to_string(), list(&each.from), list(&each.to)];
    table(["TOPIC", "PARTITION", "FROM", "TO"], moves.iter().map(row))
}

fn totals(moves: &[Transfer]) -> String {
    let mut counts: BTreeMap<NodeId, (usize, usize)> = BTreeMap::new();
    for each in moves {
        each.to.iter().for_each(|node| counts.entry(*node).or_default().0 += 1);
        each.from.iter().for_each(|node| counts.entry(*node).or_default().1 += 1);
    }
    let rows = counts.iter().map(|(node, (gains, loses))| [node.to_string(), gains.to_string(), loses.to_string()]);
    table(["NODE", "GAINS", "LOSES"], rows)
}

fn list(nodes: &[NodeId]) -> String {
    if nodes.is_empty() { "-".to_owned() } else { nodes.iter().map(NodeId::to_string).collect::<Vec<_>>().join(",") }
}
