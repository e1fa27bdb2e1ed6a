//! `anabranch cluster dev`.

use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;

use compat_tests::batch::Batch;
use compat_tests::requests::*;
use compat_tests::{Client, Port, Process, anabranch_binary, run, wait_for, wait_until};
use rustix::process::{Pid, Signal, kill_process};

fn command(dir: &Path, port: u16, args: &[&str]) -> Command {
    let mut command = Command::new(anabranch_binary());
    command.args(["cluster", "dev", "--listen", &port.to_string(), "--data-dir"]).arg(dir).args(args);
    command.env("ANABRANCH_TEST_HOOKS", "patient-peers");
    command
}

fn start(dir: &Path, port: u16, args: &[&str]) -> Process {
    let mut dev = Process::spawn(command(dir, port, args), "");
    wait_until("the cluster to be ready", || {
        assert_eq!(dev.exit_status(), None, "{}", dev.stderr());
        dev.stdout().contains("is ready")
    });
    dev
}

fn open_ports(first: u16) -> usize {
    (first..first + 6).filter(|port| TcpStream::connect(("127.0.0.1", *port)).is_ok()).count()
}

#[test]
fn it_runs_a_cluster_takes_it_along_when_it_ends_and_runs_it_again() {
    let (home, ports) = (tempfile::tempdir().unwrap(), Port::reserve_in_a_row::<6>());
    let port = ports[0].number();
    let client = || Client::connect(&format!("127.0.0.1:{}", port + 2));
    let mut dev = start(home.path(), port, &["--nodes", "3", "--set", "num.partitions=2"]);
    assert!((port..port + 3).all(|port| dev.stdout().contains(&format!("127.0.0.1:{port}"))), "{}", dev.stdout());
    client().create_topic("events", -1, &[]);
    assert_eq!(client().topic_metadata("events").partitions[1].replica_nodes.len(), 3);
    client().create_dynamic_topic("ranges", &[]);
    client().produce("ranges", 0, &Batch::of_keys(["kept"]));
    dev.signal(Signal::INT);
    assert!(dev.wait().success());
    assert_eq!((open_ports(port), dev.stderr().matches(" stopped").count()), (0, 3), "{}", dev.stderr());

    let refused = run(command(home.path(), port, &["--nodes", "2"]), "");
    assert!(!refused.status.success() && refused.stderr.contains("a cluster of 3 nodes"), "{refused:?}");

    // The others carry on when one node is killed.
    let mut dev = start(home.path(), port, &[]);
    let printed = dev.stdout();
    let first_row = printed.lines().find(|line| line.starts_with("1 ")).unwrap();
    let pid = first_row.split_whitespace().last().unwrap().parse().unwrap();
    kill_process(Pid::from_raw(pid).unwrap(), Signal::KILL).unwrap();
    wait_until("the notice", || dev.stdout().contains("Node 1 has ended"));
    let leader = wait_for("a leader", || match only(client().topic_metadata("ranges").partitions).leader_id.0 {
        leader @ 2.. => Ok(leader as u16),
        other => Err(other.to_string()),
    });
    assert_eq!(Client::connect(&format!("127.0.0.1:{}", port + leader - 1)).read_values("ranges", 0), ["kept"]);
    dev.signal(Signal::KILL);
    wait_until("the nodes to die with the command", || open_ports(port) == 0);
}

#[test]
fn it_leaves_nothing_running_if_a_node_cannot_start() {
    let (home, ports) = (tempfile::tempdir().unwrap(), Port::reserve_in_a_row::<6>());
    let port = ports[0].number();
    let squatter = TcpListener::bind(ports[1].address()).unwrap();
    let cases: [(&[&str], &str); 3] = [
        (&[], "already in use"),
        (&["--set", "num.partitons=2"], "num.partitions"),
        (&["--set", "node.id=1"], "same id"),
    ];
    for (args, cause) in cases {
        let refused = run(command(home.path(), port, args), "");
        assert!(refused.status.code() == Some(1) && refused.stderr.contains(cause), "{refused:?}");
    }
    drop(squatter);
    assert_eq!(open_ports(port), 0);
}
