//! `anabranch cluster dev`: a cluster of child processes on this machine, which end with the command.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use anabranch_config::{BrokerConfig, HostPort};
use anyhow::{Context, bail, ensure};
use futures_util::future::{join_all, select_all, try_join_all};
use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::process::{Child, ChildStderr};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinHandle;

use super::output::{self, table};
use super::{child, name_and_value};
use crate::admin::{self, AdminRequest};

const USUAL_NODES: u16 = 3;
const MAX_NODES: u16 = 32;
/// Longer than a node takes to give up on handing its leaderships over.
const STOP_LIMIT: Duration = Duration::from_secs(40);

#[derive(clap::Args)]
pub struct DevArgs {
    /// How many nodes to run [default: as many as have data in DIR, or else 3]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=i64::from(MAX_NODES)))]
    nodes: Option<u16>,
    /// Each node keeps its data in DIR/node-ID
    #[arg(long, value_name = "DIR", default_value = "./data/cluster")]
    data_dir: PathBuf,
    /// Node 1's address for clients. The next ports go to the other nodes, and as many again to the nodes' own traffic
    #[arg(long, value_name = "[HOST:]PORT", default_value = "127.0.0.1:9092")]
    listen: String,
    /// A broker setting for every node, such as num.partitions=4; may be repeated
    #[arg(long, value_name = "NAME=VALUE")]
    set: Vec<String>,
}

/// How to start one node.
struct Recipe {
    id: u16,
    address: HostPort,
    settings: Vec<(String, String)>,
}

struct Node {
    recipe: Recipe,
    process: Child,
    log_relay: JoinHandle<()>,
}

pub fn run(args: DevArgs) -> anyhow::Result<()> {
    let recipes = recipes(&args)?;
    // Children are tied to the thread that starts them, so that must be the main one.
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let mut nodes = recipes.into_iter().map(start).collect::<anyhow::Result<Vec<_>>>()?;
        let outcome = tokio::select! {
            ended = watch(&mut nodes, &args.data_dir) => ended,
            _ = terminate.recv() => Ok(()),
            _ = interrupt.recv() => Ok(()),
        };
        let stops = join_all(nodes.into_iter().map(stop));
        // Whatever is dropped here is killed.
        tokio::select! {
            _ = tokio::time::timeout(STOP_LIMIT, stops) => {}
            _ = interrupt.recv() => {}
        }
        outcome
    })
}

fn recipes(args: &DevArgs) -> anyhow::Result<Vec<Recipe>> {
    let dir_of = |id: u16| args.data_dir.join(format!("node-{id}"));
    let present = (1..=MAX_NODES).rfind(|id| dir_of(*id).join("identity").exists());
    let count = args.nodes.or(present).unwrap_or(USUAL_NODES);
    if let Some(present) = present.filter(|present| *present > count) {
        let dir = args.data_dir.display();
        bail!("{dir} holds a cluster of {present} nodes; ask for at least as many, or choose another --data-dir");
    }
    let listen = if args.listen.contains(':') { args.listen.clone() } else { format!("127.0.0.1:{}", args.listen) };
    let first: HostPort = listen.parse().context("--listen")?;
    let ports = 2 * count;
    let fits = first.port > 0 && first.port.checked_add(ports - 1).is_some();
    ensure!(fits, "--listen must name the first of {ports} ports in a row, which {} cannot be", first.port);
    // The nodes' own traffic needs no secret, since it stays on loopback whatever the clients' does.
    let peers: Vec<String> =
        (0..count).map(|nth| format!("{}@127.0.0.1:{}", nth + 1, first.port + count + nth)).collect();
    let shared = args.set.iter().map(|text| name_and_value("--set", text)).collect::<anyhow::Result<Vec<_>>>()?;
    let recipe = |id: u16| {
        let address = HostPort { port: first.port + (id - 1), ..first.clone() };
        let dir = dir_of(id).to_str().context("--data-dir is not valid UTF-8")?.to_owned();
        let own = [("node.id", id.to_string()), ("data.dir", dir), ("listen", address.to_string())];
        let own = own.into_iter().chain([("peers", peers.join(","))]).map(|(name, value)| (name.to_owned(), value));
        let own: Vec<_> = own.collect();
        let mut settings = [own.as_slice(), &shared].concat();
        settings.push(("http.listen".to_owned(), http_address(&BrokerConfig::load(None, &settings)?, id)?));
        let place = |config: BrokerConfig| {
            let clients = (config.serves_listen, config.listen, config.advertise, config.listeners);
            (config.node_id, config.data_dir, clients, config.peer_listen, config.peers)
        };
        let is_unmoved = place(BrokerConfig::load(None, &settings)?) == place(BrokerConfig::load(None, &own)?);
        ensure!(
            is_unmoved,
            "--set cannot give every node the same id, directory or address; see --data-dir and --listen"
        );
        Ok(Recipe { id, address, settings })
    };
    (1..=count).map(recipe).collect()
}

/// Only node 1 takes the default address, whose neighbours may be in use. One that was asked for starts a row of ports.
fn http_address(config: &BrokerConfig, id: u16) -> anyhow::Result<String> {
    let is_default = config.http_listen == BrokerConfig::default().http_listen;
    let Some(first) = config.http_listen.clone().filter(|_| id == 1 || !is_default) else {
        return Ok("off".to_owned());
    };
    let port = if first.port == 0 { Some(0) } else { first.port.checked_add(id - 1) };
    Ok(HostPort { port: port.context("http.listen must name the first of a port for each node")?, ..first }.to_string())
}

impl Recipe {
    fn args(&self) -> impl Iterator<Item = String> {
        let settings = self.settings.iter().map(|(name, value)| format!("--set={name}={value}"));
        std::iter::once("serve".to_owned()).chain(settings)
    }
}

fn start(recipe: Recipe) -> anyhow::Result<Node> {
    let mut command = child::command()?;
    command.args(recipe.args()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut process = command.spawn().with_context(|| format!("cannot start node {}", recipe.id))?;
    let log_relay = tokio::spawn(relay_log(recipe.id, process.stderr.take().expect("it was piped")));
    Ok(Node { recipe, process, log_relay })
}

async fn relay_log(id: u16, log: ChildStderr) {
    let mut lines = BufReader::new(log).split(b'\n');
    while let Ok(Some(line)) = lines.next_segment().await {
        let _ = writeln!(io::stderr(), "node {id} | {}", String::from_utf8_lossy(&line));
    }
}

/// Returns only if a node does not start, or when none is left.
async fn watch(nodes: &mut [Node], data_dir: &Path) -> anyhow::Result<()> {
    let serving = try_join_all(nodes.iter_mut().map(comes_to_serve)).await?;
    let serving: Vec<&Node> = nodes.iter().zip(serving).filter_map(|(node, serves)| serves.then_some(node)).collect();
    if !serving.is_empty() {
        output::print(&greeting(&serving, data_dir))?;
    }
    while let Some((recipe, status)) = next_exit(nodes).await {
        let command = recipe.args().collect::<Vec<_>>().join(" ");
        output::print(&format!(
            "Node {} has ended ({}). To start it again:\n  anabranch {command}\n",
            recipe.id, status?
        ))?;
    }
    bail!("every node has ended")
}

/// `None` if no node is running.
async fn next_exit(nodes: &mut [Node]) -> Option<(&Recipe, io::Result<ExitStatus>)> {
    let running = nodes.iter_mut().filter(|node| node.process.id().is_some());
    let exits = running.map(|node| Box::pin(async { (&node.recipe, node.process.wait().await) }));
    let exits: Vec<_> = exits.collect();
    if exits.is_empty() { None } else { Some(select_all(exits).await.0) }
}

/// An error if the node cannot have its ports or its directory. False if it ends later, as one that was removed does.
async fn comes_to_serve(node: &mut Node) -> anyhow::Result<bool> {
    // The banner shows that the port is this node's, and no other program's.
    if node.process.stdout.take().expect("it was piped").read_u8().await.is_err() {
        node.process.wait().await?;
        bail!("node {} did not start; its log above says why", node.recipe.id);
    }
    let answered = async {
        let mut socket = TcpStream::connect((node.recipe.address.host.as_str(), node.recipe.address.port)).await?;
        socket.write_all(&admin::request_frame(&AdminRequest::DescribeCluster)).await?;
        socket.read_u8().await
    };
    Ok(answered.await.is_ok())
}

fn greeting(nodes: &[&Node], data_dir: &Path) -> String {
    let row = |node: &&Node| {
        [node.recipe.id.to_string(), node.recipe.address.to_string(), node.process.id().unwrap_or(0).to_string()]
    };
    let all = nodes.iter().map(|node| node.recipe.address.to_string()).collect::<Vec<_>>().join(",");
    format!(
        "\nThe cluster is ready. Its data is in {}, and Ctrl-C stops it.\n\n{}\nTry next:\n  \
         anabranch cluster describe --bootstrap {all}\n  kcat -b {all} -L\n",
        data_dir.display(),
        table(["NODE", "LISTENS ON", "PID"], nodes.iter().map(row)),
    )
}

async fn stop(mut node: Node) {
    // A child that has been waited for has no id any more, so this never hits another process.
    if let Some(pid) = node.process.id().and_then(|id| Pid::from_raw(id as i32)) {
        let _ = kill_process(pid, Signal::TERM).and_then(|()| kill_process(pid, Signal::CONT));
    }
    let _ = node.process.wait().await;
    let _ = node.log_relay.await;
}
