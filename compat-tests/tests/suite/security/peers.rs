//! A cluster with several listeners, whose nodes share a secret.

use std::fs;

use compat_tests::batch::Batch;
use compat_tests::clients::security::{ADMIN, ADMIN_PASSWORD};
use compat_tests::requests::*;
use compat_tests::{Broker, Client, Cluster, wait_until};
use kafka_protocol::messages::FindCoordinatorRequest;
use rustix::process::Signal;

use super::{Authority, TOPIC, every_listener};
use crate::support::commands::anabranch;

const SECRET: &str = "0123456789abcdef0123456789abcdef";
const NEXT_SECRET: &str = "fedcba9876543210fedcba9876543210";

fn addresses(client: &mut Client) -> Vec<String> {
    let mut nodes = client.call(METADATA, &metadata_request(TOPIC)).brokers;
    nodes.sort_by_key(|node| node.node_id);
    nodes.iter().map(|node| format!("{}:{}", node.host, node.port)).collect()
}

fn sasl_addresses(nodes: &[Broker]) -> Vec<String> {
    nodes.iter().map(|node| node.listener("SASL_PLAINTEXT")).collect()
}

#[test]
fn three_nodes_serve_each_listener_and_let_in_only_their_own() {
    let (authority, home) = (Authority::generate(), tempfile::tempdir().unwrap());
    let (file, other_file) = (home.path().join("secret"), home.path().join("other"));
    fs::write(&file, SECRET).and_then(|()| fs::write(&other_file, NEXT_SECRET)).unwrap();
    let options = every_listener(&authority, &authority.issue("node")).set("peer.secret.file", file.display());
    let mut cluster = Cluster::start(3, &options.hook("patient-peers").env("ANABRANCH_LOG", "trace"));
    let nodes = &cluster.nodes;

    // A user is known everywhere at once, and each listener's clients are sent to the same listener.
    nodes[0].client().create_topic(TOPIC, 1, &[]);
    nodes[0].add_user("alice", "secret");
    for node in nodes {
        let mut client = node.client_as("alice", "secret");
        assert_eq!(addresses(&mut client), sasl_addresses(nodes));
        assert_eq!(addresses(&mut node.client()).join(","), cluster.bootstrap());
        let found = retrying("a coordinator", || {
            let found = client.call(3, &FindCoordinatorRequest::default().with_key(text("group")));
            (found.error_code, found)
        });
        assert_eq!(format!("{}:{}", found.host, found.port), sasl_addresses(nodes)[found.node_id.0 as usize - 1]);
    }
    let described =
        anabranch(&format!("cluster describe --bootstrap {} --tls-ca {}", nodes[2].listener("SSL"), authority.ca()));
    described.success();
    let large = "x".repeat(900_000);
    nodes[0].client().connect_to_leader(TOPIC, 0).produce(TOPIC, 0, &Batch::of_values([large.as_str()]));

    // With another secret a node waits, and without one it gives up.
    cluster.node(3).stop();
    cluster.node(3).reconfigure(|options| options.set("peer.secret.file", other_file.display()));
    cluster.node(3).launch();
    cluster.nodes.iter().for_each(|node| node.await_log("it has another secret in peer.secret.file"));
    cluster.node(3).stop();
    cluster.node(3).reconfigure(|options| options.set("peer.secret.file", ""));
    cluster.node(3).launch();
    assert!(!cluster.node(3).wait_for_exit().success());
    cluster.nodes[2].await_log("refuses this one: it has a peer.secret.file, and this node has none");
    cluster.nodes[0].await_log("this node has a peer.secret.file, and it has none");

    // The others take up a new secret while they run, and the node comes back at new addresses.
    fs::write(&file, format!("{NEXT_SECRET}\n{SECRET}\n")).unwrap();
    cluster.nodes[..2].iter_mut().for_each(|node| node.signal(Signal::HUP));
    cluster.node(3).reconfigure(|options| options.set("peer.secret.file", other_file.display()));
    cluster.node(3).restart();
    let nodes = &cluster.nodes;
    wait_until("the new addresses", || {
        addresses(&mut nodes[0].client_as(ADMIN, ADMIN_PASSWORD)) == sasl_addresses(nodes)
    });
    nodes[2].client_as("alice", "secret");
    assert!(nodes[2].client().connect_to_leader(TOPIC, 0).read_values(TOPIC, 0) == [large]);
    assert!(nodes.iter().map(Broker::log).all(|log| !log.contains(SECRET) && !log.contains(NEXT_SECRET)));
}
