//! KIP-848 on static topics, with librdkafka and through the loss of a coordinator.

use compat_tests::load::{Group, Writer};
use compat_tests::{Client, Cluster};

use super::member::Member;
use super::*;
use crate::support::{IDEMPOTENT, assert_stored};

#[test]
fn members_that_subscribe_by_a_pattern_share_a_topic_that_is_created_later() {
    let broker = options().set("group.consumer.heartbeat.interval.ms", 1000).start();
    let group = Group::start(broker.address(), "late", 3, &["^ev.*"], &[KIP_848]);
    await_stable(&broker, "late", 3);
    broker.client().create_topic(TOPIC, 6, &[]);
    let writer = Writer::start(broker.address(), TOPIC, "writer", &[IDEMPOTENT]);
    group.await_count(100);
    let described = await_stable(&broker, "late", 3);
    assert_eq!((&described["type"], &described["protocol"]), (&"consumer".into(), &"uniform".into()));
    for member in described["members"].as_array().unwrap() {
        assert_eq!(member["assignment"][TOPIC].as_array().unwrap().len(), 2, "{described}");
    }
    assert_gets(group, &assert_stored(&broker, TOPIC, &Writer::finish([writer])));
    assert_eq!(broker.cli(&["group", "list"])[0]["type"], "consumer");
}

#[test]
fn a_revocation_under_way_outlasts_its_coordinator() {
    let mut cluster = Cluster::start(3, &options());
    cluster.nodes[0].client().create_topic(TOPIC, 4, &[]);
    let [first, mut second] = ["a", "b"].map(|id| Member::new(&cluster.nodes[0], "moving", id, &[TOPIC]));
    let mut first = first.holding(4);
    second.beat();
    first.await_count(2);
    let (kept, epoch) = (first.owned.clone(), second.epoch);

    let coordinator = describe(&cluster.nodes[0], "moving")["coordinator"].as_i64().unwrap() as i32;
    cluster.node(coordinator).kill();
    let successor = describe(&cluster.nodes[coordinator as usize % 3], "moving")["coordinator"].as_i64().unwrap();
    [first.client, second.client] = [(); 2].map(|()| Client::connect(cluster.node(successor as i32).address()));
    second.beat();
    assert_eq!(second.partitions(), [0; 0]);
    first.beat();
    second.await_count(2);
    assert_eq!(first.owned, kept);
    assert!(second.owned.is_disjoint(&kept) && second.epoch >= epoch);
}
