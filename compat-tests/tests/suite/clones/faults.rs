//! Clones through crashes and lost nodes.

use std::fs;

use compat_tests::Cluster;

use super::*;

#[test]
fn a_crash_at_any_step_leaves_the_whole_clone_or_nothing() {
    let mut broker = options().hook("lossy-disk").start();
    broker.client().create_topic("all", 2, &[]);
    broker.client().produce("all", 1, &batch("a=1 z=1"));
    for (step, is_made) in [("intent", false), ("links", false), ("publish", true)] {
        broker.set_hooks(&["lossy-disk", &format!("crash-after-clone-{step}")]);
        broker.restart();
        assert!(try_clone(&broker, "part", &["all:..m"], &[]).is_err() && !broker.wait_for_exit().success());
        broker.restart();
        assert_eq!(broker.client().topic_metadata("part").error_code == 0, is_made, "after the {step}");
        assert_no_orphans(&broker);
    }
    assert_eq!([consumed(&broker, "part", 1), consumed(&broker, "all", 1)], ["0:a=1", "0:a=1 1:z=1"]);
}

#[test]
fn the_next_controller_clears_away_a_clone_that_the_last_left_half_made() {
    let mut cluster = Cluster::start(3, &options().hook("crash-after-clone-links"));
    cluster.node(1).cli(&["topic", "create", "all", "--dynamic"]);
    write(cluster.node(1), "all", 0, batch("a=1 z=1"));
    assert!(try_clone(cluster.node(1), "part", &["all:..m"], &[]).is_err());
    let crashed = wait_for("the controller to crash", || {
        (1..=3).find(|id| !cluster.node(*id).is_running()).ok_or("all nodes run".to_owned())
    });
    let survivor = crashed % 3 + 1;
    for id in (1..=3).filter(|id| *id != crashed) {
        assert_no_orphans(cluster.node(id));
    }
    assert_ne!(cluster.node(survivor).client().topic_metadata("part").error_code, 0);

    for id in [crashed, survivor, survivor % 3 + 1] {
        cluster.node(id).set_hooks(&["patient-peers"]);
        cluster.node(id).restart();
    }
    assert_no_orphans(cluster.node(crashed));
    wait_for("a clone of the same name", || try_clone(cluster.node(survivor), "part", &["all:..m"], &[]));
    assert_eq!(consumed(cluster.node(survivor), "part", 0), "0:a=1");
}

#[test]
fn a_replica_that_was_down_or_lost_gets_the_clone_without_its_hidden_records() {
    let mut cluster = Cluster::start(3, &options());
    create_on(cluster.node(1), "all", &[&[1, 2, 3]], &[]);
    for records in ["a=1 z=secret", "y=secret", "b=2", "x=secret"] {
        write(cluster.node(1), "all", 0, batch(records));
    }
    wait_until("every replica to have begun", || {
        cluster.nodes.iter().all(|node| has_on_disk(node, "all", 0, "secret"))
    });
    clone(cluster.node(2), "early", &["all:..m"]);
    let is_shared = |node| log_dir(node, "early", 0).join("shared-00000000000000000001.log").exists();
    assert!(cluster.nodes.iter().all(is_shared));

    cluster.node(1).stop();
    wait_for("a clone without node 1", || try_clone(cluster.node(2), "late", &["all:..m"], &[]));
    cluster.node(2).cli(&["topic", "delete", "all"]);
    for topic in ["early", "late"] {
        assert_eq!(write(cluster.node(2), topic, 0, batch("z=own")), 5);
    }
    cluster.node(1).restart();
    for is_wiped in [false, true] {
        if is_wiped {
            cluster.node(1).stop();
            fs::remove_dir_all(cluster.node(1).data_dir()).unwrap();
            cluster.node(1).restart();
        }
        for topic in ["early", "late"] {
            await_leading(cluster.node(1), topic);
            assert_eq!(consumed(cluster.node(1), topic, 0), "0:a=1 3:b=2 5:z=own");
            assert!(has_on_disk(cluster.node(1), topic, 0, "own"), "the files of {topic} were not found");
            assert_eq!(has_on_disk(cluster.node(1), topic, 0, "secret"), topic == "early" && !is_wiped);
        }
    }
}
