//! The cluster that the faults happen to: it begins them, ends them, and keeps the logs of a run that fails.

use std::collections::BTreeSet;
use std::time::{SystemTime, UNIX_EPOCH};
use std::{fs, thread};

use rustix::process::Signal;

use super::plan::{FOUNDERS, Fault, JOINER};
use super::{DYNAMIC, GROUP};
use crate::cli::try_cli_at;
use crate::links::{Link, Links};
use crate::{Broker, Cluster, Options, wait_for};

pub struct Stage {
    pub cluster: Cluster,
    links: Links,
    /// What each node advertises to clients.
    client_links: Vec<Link>,
    member_count: usize,
    /// The nodes that a fault has stopped, or is stopping, and those of them that must exit cleanly.
    down: BTreeSet<i32>,
    stopping: BTreeSet<i32>,
    pub(super) keeps_logs: bool,
}

impl Stage {
    pub fn start(hooks: &[&str]) -> Stage {
        let options = Options::new().set("group.initial.rebalance.delay.ms", 0).hook("lossy-disk");
        let options = hooks.iter().fold(options, |options, hook| options.hook(hook));
        let member_count = FOUNDERS as usize;
        let (mut cluster, links) = Cluster::start_linked(member_count, 1, &options);
        let client_links: Vec<Link> = cluster.nodes.iter().map(|node| Link::to(node.address())).collect();
        for (node, link) in cluster.nodes.iter_mut().zip(&client_links) {
            node.reconfigure(|options| options.args(["--advertise", &link.address()]));
        }
        let mut stage = Stage {
            cluster,
            links,
            client_links,
            member_count,
            down: BTreeSet::new(),
            stopping: BTreeSet::new(),
            keeps_logs: false,
        };
        stage.begin(Fault::KillAll);
        stage.end_faults();
        stage.await_whole();
        stage
    }

    pub fn members(&self) -> &[Broker] {
        &self.cluster.nodes[..self.member_count]
    }

    /// The nodes' own addresses, which no cut link affects.
    pub fn addresses(&self) -> Vec<String> {
        self.cluster.nodes.iter().map(|node| node.address().to_owned()).collect()
    }

    pub fn bootstrap(&self) -> String {
        self.client_links[..FOUNDERS as usize].iter().map(Link::address).collect::<Vec<_>>().join(",")
    }

    pub fn begin(&mut self, fault: Fault) {
        if matches!(fault, Fault::Wipe(_)) {
            self.await_whole();
        }
        note(&format!("{fault:?}"));
        match fault {
            Fault::Kill(node) => self.kill(&[node]),
            Fault::KillAll => self.kill(&(1..=self.member_count as i32).collect::<Vec<_>>()),
            Fault::KillTwice(node, after) => {
                self.kill(&[node]);
                self.launch(node);
                thread::sleep(after);
                self.kill(&[node]);
            }
            Fault::Stop(node) => {
                self.cluster.node(node).signal(Signal::TERM);
                self.down.insert(node);
                self.stopping.insert(node);
            }
            Fault::Pause(node) => self.cluster.node(node).pause(),
            Fault::Wipe(node) => {
                self.kill(&[node]);
                fs::remove_dir_all(self.cluster.node(node).data_dir()).expect("wipe a data directory");
            }
            Fault::CutOneWay(from, to, how) => self.links.link(from, to).cut(how),
            Fault::CutBothWays(left, right, how) => self.links.separate(left, right, how),
            Fault::Isolate(node, how) => self.links.isolate(node, how),
            Fault::CutClients(node, how) => self.client_links[node as usize - 1].cut(how),
            Fault::Join => {
                self.member_count += 1;
                self.launch(JOINER);
            }
        }
    }

    fn kill(&mut self, nodes: &[i32]) {
        for &node in nodes {
            let is_expected = self.cluster.node(node).is_running() || self.down.contains(&node);
            assert!(is_expected, "node {node} has ended by itself");
            self.cluster.node(node).signal(Signal::KILL);
        }
        for &node in nodes {
            self.cluster.node(node).wait_for_exit();
            self.down.insert(node);
            self.stopping.remove(&node);
        }
    }

    fn launch(&mut self, node: i32) {
        self.down.remove(&node);
        self.cluster.node(node).launch();
    }

    pub fn heal_links(&self) {
        self.links.heal();
        self.client_links.iter().for_each(Link::heal);
    }

    /// Returns when every node serves again.
    pub fn end_faults(&mut self) {
        note("the faults end");
        self.heal_links();
        self.cluster.nodes[..self.member_count].iter_mut().for_each(Broker::resume);
        for node in std::mem::take(&mut self.stopping) {
            let status = self.cluster.node(node).wait_for_exit();
            assert!(status.success(), "SIGTERM ended node {node} with {status}");
        }
        self.down.clone().into_iter().for_each(|node| self.launch(node));
        self.cluster.nodes[..self.member_count].iter_mut().for_each(Broker::wait_until_ready);
    }

    /// Waits until every node sees all the others, a leader and a full set of copies for each log, and no move.
    pub fn await_whole(&self) {
        let is_whole = |node: &Broker| {
            let view = try_cli_at(node.address(), &["cluster", "describe"])?;
            let live = view["nodes"].as_array().into_iter().flatten().filter(|node| node["live"] == true);
            let shortfalls = ["queued_transfers", "leaderless_partitions", "under_replicated_partitions"];
            let is_whole = live.count() == self.member_count
                && !view["controller"].is_null()
                && view["transfers"].as_array().is_some_and(Vec::is_empty)
                && shortfalls.iter().all(|name| view[name] == 0);
            is_whole.then_some(()).ok_or_else(|| format!("{} says {view}", node.address()))
        };
        wait_for("the cluster to be whole", || self.members().iter().try_for_each(is_whole));
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        if (thread::panicking() || self.keeps_logs)
            && let Ok(kept) = tempfile::Builder::new().prefix("anabranch-faults-").tempdir().map(|dir| dir.keep())
        {
            for (id, node) in (1..).zip(self.members()) {
                let _ = fs::write(kept.join(format!("node{id}.log")), node.log());
                let address = node.address().to_owned();
                // In a thread, because a node that hangs makes this panic.
                let commands = [
                    ["cluster", "describe"].as_slice(),
                    &["topic", "describe", DYNAMIC],
                    &["group", "describe", GROUP],
                ];
                let views = thread::spawn(move || {
                    commands
                        .map(|args| try_cli_at(&address, args).map_or_else(|error| error, |view| format!("{view:#}")))
                });
                let _ = fs::write(kept.join(format!("node{id}.views")), views.join().unwrap_or_default().join("\n"));
            }
            eprintln!("the nodes' whole logs, and their last views of the cluster, are in {}", kept.display());
        }
    }
}

/// Prints an event with the time of day, as the nodes' logs give it.
pub fn note(event: &str) {
    let millis = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
    let seconds = millis / 1000;
    eprintln!("{:02}:{:02}:{:02}.{:03} {event}", seconds / 3600 % 24, seconds / 60 % 60, seconds % 60, millis % 1000);
}
