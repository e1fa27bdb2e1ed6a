//! Replicas that are rebuilt from their peers. Node 1 is always the one harmed, and the preferred leader, so that it
//! ends up serving the reads that judge it.

use std::fs;
use std::path::Path;

use compat_tests::batch::Batch;
use compat_tests::requests::*;
use compat_tests::{Cluster, wait_until};

use super::*;
use crate::support::numbered;

/// Flips a bit of this text in the log's first segment.
fn damage(dir: &Path, text: &str) {
    let path = &files(dir, "log")[0];
    let mut bytes = fs::read(path).unwrap();
    let at = bytes.windows(text.len()).position(|window| window == text.as_bytes()).unwrap();
    bytes[at] ^= 1;
    fs::write(path, bytes).unwrap();
}

/// Waits until node 1 leads again, and reads from it.
#[track_caller]
fn values_on_node_1(cluster: &mut Cluster, topic: &str) -> Vec<String> {
    assert_eq!(only(await_calm(cluster.node(1), topic)).leader, 1);
    cluster.node(1).client().read_values(topic, 0)
}

fn filled() -> (Cluster, Vec<String>) {
    let (mut cluster, written) = (three_nodes(), numbered("value-", 10));
    create_on(cluster.node(1), TOPIC, &[&[1, 2, 3]], &[]);
    fill(cluster.node(1), TOPIC, 0, &written);
    (cluster, written)
}

#[test]
fn a_wiped_log_metadata_log_or_directory_is_rebuilt() {
    let (mut cluster, mut written) = filled();
    (0..16).for_each(|nth| _ = commit(cluster.node(1), &format!("group-{nth}"), nth));
    let (log, root) = (log_dir(cluster.node(1), TOPIC, 0), cluster.node(1).data_dir());
    for wiped in [log, root.join("logs/metadata"), root] {
        await_settled(cluster.node(1), 3);
        cluster.node(1).kill();
        fs::remove_dir_all(&wiped).unwrap();
        cluster.node(1).restart();
        assert_eq!(values_on_node_1(&mut cluster, TOPIC), written, "after wiping {wiped:?}");
        written.push("more".to_owned());
        cluster.node(1).client().produce(TOPIC, 0, &Batch::of_values(["more"]));
    }
    let mut own_groups = 0;
    wait_until("node 1 to coordinate groups again", || {
        for nth in 0..16 {
            let (coordinator, offsets) = committed(cluster.node(1), &format!("group-{nth}"));
            assert_eq!(offsets, [nth]);
            own_groups += usize::from(coordinator == 1);
        }
        own_groups > 0
    });
    // Its copy of the metadata counts towards a majority again.
    cluster.node(2).kill();
    wait_until("a change without node 2", || cluster.node(1).try_cli(&["topic", "create", "later"]).is_ok());
}

#[test]
fn damage_is_found_wherever_it_lies_and_mended() {
    let (mut cluster, written) = filled();
    create_on(cluster.node(1), "pair", &[&[1, 2]], &[]);
    fill(cluster.node(1), "pair", 0, &written);
    await_calm(cluster.node(1), TOPIC);
    let dirs = [TOPIC, "pair"].map(|topic| log_dir(cluster.node(1), topic, 0));
    let root = cluster.node(1).data_dir();
    let await_set_aside = |count: usize| {
        let set_aside = || fs::read_dir(root.join("damaged")).map_or(0, Iterator::count);
        wait_until("the damaged files to be set aside", || set_aside() == count);
    };

    // After a kill the start reads the whole log, and finds the damage itself.
    cluster.node(1).kill();
    damage(&dirs[0], "value-3");
    cluster.node(1).restart();
    await_set_aside(1);
    assert_eq!(values_on_node_1(&mut cluster, TOPIC), written);

    // After a clean stop it reads nothing, and no client has to stumble on the damage either.
    cluster.node(1).stop();
    dirs.iter().for_each(|dir| damage(dir, "value-3"));
    damage(&root.join("logs/metadata"), "pair");
    cluster.node(1).restart();
    await_set_aside(4);
    for topic in [TOPIC, "pair"] {
        assert_eq!(values_on_node_1(&mut cluster, topic), written);
    }
    await_settled(cluster.node(1), 3);
}

#[test]
fn a_replica_behind_the_retention_boundary_gets_all_that_is_kept_and_the_producers() {
    let mut cluster = Cluster::start(3, &options().set("log.retention.check.interval.ms", 100));
    create_on(cluster.node(1), TOPIC, &[&[1, 2, 3]], &[("segment.bytes", "4000"), ("retention.bytes", "8000")]);
    fill(cluster.node(1), TOPIC, 0, &["old".to_owned()]);
    cluster.node(1).stop();
    let expired = Batch::of_values(["expired"]).by(cluster.node(2).client().new_producer());
    assert_eq!(produce(cluster.node(2), TOPIC, 0, &expired), 1);
    let written = numbered(&"x".repeat(1000), 30);
    fill(cluster.node(2), TOPIC, 0, &written);
    for id in [2, 3] {
        let dir = log_dir(cluster.node(id), TOPIC, 0);
        // On the leader too, though it has yet to send them to node 1.
        wait_until("retention to delete segments", || files(&dir, "log").len() <= 4);
    }

    cluster.node(1).restart();
    let kept = values_on_node_1(&mut cluster, TOPIC);
    assert!((7..=16).contains(&kept.len()) && written.ends_with(&kept), "{} records", kept.len());
    assert_eq!(produce(cluster.node(1), TOPIC, 0, &expired), 1);
    assert_eq!(offset_at(cluster.node(1), TOPIC, 0, LATEST), 32);
}

#[test]
fn a_wiped_founder_does_not_take_its_first_entry_for_the_cluster() {
    let mut cluster = Cluster::start(3, &crate::support::options());
    cluster.nodes[1].client().create_topic("kept", 1, &[]);
    let founder = cluster.node(1);
    founder.kill();
    fs::remove_dir_all(founder.data_dir()).unwrap();
    founder.set_hooks(&["founding-entry-only"]);
    founder.launch();
    founder.await_log("stops at its founding entry");
    // By that entry it is the only voter, and now it hears of no leader.
    cluster.nodes[1..].iter_mut().for_each(Broker::kill);
    std::thread::sleep(std::time::Duration::from_secs(2));
    cluster.node(1).kill();
    cluster.node(1).set_hooks(&[]);
    cluster.nodes.iter_mut().for_each(Broker::launch);
    cluster.nodes.iter_mut().for_each(Broker::wait_until_ready);
    assert_eq!(cluster.nodes.iter().map(|node| node.client().partition_count("kept")).collect::<Vec<_>>(), [1; 3]);
}
