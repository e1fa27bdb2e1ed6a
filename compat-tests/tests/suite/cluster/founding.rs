//! How nodes become a cluster, and what clients are then told.

use std::collections::BTreeSet;
use std::fs;

use compat_tests::batch::Batch;
use compat_tests::requests::*;
use compat_tests::{Broker, Cluster, Port};
use kafka_protocol::ResponseError::NotLeaderOrFollower;

use super::*;
use crate::support::numbered;

#[test]
fn metadata_shows_true_leaders_replicas_in_sync_sets_and_epochs() {
    let mut cluster = three_nodes();
    cluster.node(2).client().create_topic(TOPIC, 6, &[]);
    let before = await_calm(cluster.node(1), TOPIC);
    for (id, node) in (1..).zip(&cluster.nodes) {
        assert_eq!(await_calm(node, TOPIC), before);
        assert_eq!(before.iter().filter(|view| view.leader == id).count(), 2);
        for (partition, view) in (0..).zip(&before) {
            assert_eq!((&view.replicas, view.offline.len()), (&[1, 2, 3].into(), 0));
            let reply = node.client().try_produce(TOPIC, partition, Batch::of_values(["v"]).encode());
            assert_eq!(error(reply.error_code), (view.leader != id).then_some(NotLeaderOrFollower));
            if view.leader == id {
                assert_eq!(only(node.client().read_batches(TOPIC, partition)).leader_epoch, view.epoch);
            }
        }
    }

    cluster.node(3).kill();
    let is_without_3 = |view: &View| view.in_sync == [1, 2].into() && view.offline == [3].into();
    let after = await_views(cluster.node(1), TOPIC, "node 3 to drop out", is_without_3);
    assert_eq!(metadata(cluster.node(1), TOPIC).brokers.len(), 2);
    for (before, after) in before.iter().zip(&after) {
        assert_eq!(after.replicas, before.replicas);
        assert!(after.leader != 3 && (after.leader == before.leader || after.epoch > before.epoch), "{after:?}");
    }
    let printed = cluster.node(1).cli(&["cluster", "describe"]);
    assert_eq!([0, 1, 2].map(|nth| printed["nodes"][nth]["live"].as_bool()), [Some(true), Some(true), Some(false)]);

    // The leaders go back by themselves.
    cluster.node(3).restart();
    for ((before, after), back) in before.iter().zip(&after).zip(await_calm(cluster.node(1), TOPIC)) {
        assert!(back.leader == before.leader && (back.leader != 3 || back.epoch > after.epoch), "{back:?}");
    }
}

#[test]
fn a_node_from_another_cluster_is_refused_and_keeps_its_data() {
    let mut cluster = Cluster::start(2, &options());
    let (mut stranger, port) = (options().set("node.id", 3).start(), Port::reserve());
    stranger.client().create_topic("own", 1, &[]);
    stranger.client().produce("own", 0, &Batch::of_values(["kept"]));
    stranger.stop();
    let peers =
        format!("1@{},2@{},3@{}", cluster.peer_ports[0].address(), cluster.peer_ports[1].address(), port.address());
    stranger.reconfigure(|options| options.set("peers", peers));
    stranger.launch();
    assert_eq!(stranger.wait_for_exit().code(), Some(1));
    assert!(stranger.log().contains("another cluster"), "{}", stranger.log());
    await_settled(cluster.node(1), 2);
    assert_eq!(cluster.node(1).cli(&["topic", "list"]), serde_json::json!([]));

    stranger.reconfigure(|_| options().set("node.id", 3));
    stranger.restart();
    assert_eq!(values(&stranger, "own", 0), ["kept"]);
}

#[test]
fn the_example_files_form_a_cluster_with_a_replica_in_each_rack() {
    let peer_ports: Vec<Port> = (0..3).map(|_| Port::reserve()).collect();
    let prepare = |id: usize| {
        let path = format!("{}/../config/examples/node{id}.toml", env!("CARGO_MANIFEST_DIR"));
        // The harness's own flags replace the file's `listen` and `data_dir`.
        let mut node = options().prepare();
        let mut file = fs::read_to_string(path).unwrap().replace("0.0.0.0:9093", &peer_ports[id - 1].address());
        file = file.replace(&format!("node{id}.example.com:9092"), node.address());
        for (peer, port) in (1..).zip(&peer_ports) {
            file = file.replace(&format!("node{peer}.example.com:9093"), &port.address());
        }
        assert!(!file.contains("example.com"), "{file}");
        node.reconfigure(|options| options.config_file(&file));
        node.launch();
        node
    };
    let mut nodes: Vec<Broker> = (1..=3).map(prepare).collect();
    nodes.iter_mut().for_each(Broker::wait_until_ready);
    let mut cluster = Cluster { nodes, peer_ports };
    let declared = await_calm(cluster.node(3), "events");
    assert_eq!(declared.iter().map(|view| view.replicas.len()).collect::<Vec<_>>(), [3, 3, 3]);

    // A second node in the first rack shares that rack's replicas, and takes none from the others.
    join(&mut cluster, 2, options().set("rack", "zone-a"));
    cluster.node(4).client().create_topic("audit", 24, &[]);
    let racks: Vec<_> = metadata(cluster.node(4), "audit").brokers.into_iter().map(|node| node.rack.unwrap()).collect();
    assert_eq!(racks.iter().map(|rack| rack.as_str()).collect::<Vec<_>>(), ["zone-a", "zone-b", "zone-c", "zone-a"]);
    await_settled(cluster.node(4), 4);
    let placements: BTreeSet<_> = views(cluster.node(4), "audit").into_iter().map(|view| view.replicas).collect();
    assert_eq!(placements, [[1, 2, 3].into(), [2, 3, 4].into()].into());
    let plan = cluster.node(1).cli(&["cluster", "plan", "--add", "5@zone-b"]);
    let moves = plan["moves"].as_array().unwrap();
    assert!(!moves.is_empty() && moves.iter().all(|each| each["from"][0] == 2 && each["to"][0] == 5), "{plan}");
}

#[test]
fn one_nodes_data_grows_into_three_nodes_and_outlives_that_node() {
    let first = options().start();
    let written = numbered("value-", 20);
    first.client().create_topic(TOPIC, 1, &[]);
    fill(&first, TOPIC, 0, &written);
    first.client().create_dynamic_topic("ranges", &[]);
    let producer = first.client().new_producer();
    let batches = [0, 1].map(|nth| Batch::of_keys([format!("a{nth}"), format!("z{nth}")]).by(producer.at(2 * nth)));
    produce(&first, "ranges", 0, &batches[0]);
    first.split("ranges", "m");
    produce(&first, "ranges", 0, &batches[1]);
    commit(&first, "readers", 7);
    let lineage = first.partitions("ranges");

    let mut cluster = Cluster { nodes: vec![first], peer_ports: vec![Port::reserve()] };
    let address = cluster.peer_ports[0].address();
    cluster.node(1).reconfigure(|options| options.set("peer.listen", address));
    cluster.node(1).restart();
    (0..2).for_each(|_| join(&mut cluster, 1, options()));
    await_settled(cluster.node(1), 3);
    assert_eq!(await_calm(cluster.node(1), TOPIC)[0].replicas, [1, 2, 3].into());

    cluster.node(1).kill();
    let node = cluster.node(3);
    await_views(node, "ranges", "new leaders", |view| view.leader > 1);
    await_views(node, TOPIC, "a new leader", |view| view.leader > 1);
    assert_eq!(values(node, TOPIC, 0), written);
    batches.iter().for_each(|batch| _ = produce(node, "ranges", 0, batch));
    assert_eq!([0, 1].map(|partition| values(node, "ranges", partition).join(" ")), ["a0 z0 a1", "z1"]);
    assert_eq!((node.partitions("ranges"), committed(node, "readers").1), (lineage, vec![7]));
    node.merge("ranges", 0, 1);
}
