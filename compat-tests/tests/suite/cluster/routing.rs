//! Key ranges whose leaders are on different nodes.

use std::collections::BTreeSet;
use std::time::Duration;

use compat_tests::batch::Batch;
use compat_tests::history::{assert_clean, check_handled};
use compat_tests::load::{Group, Writer};
use compat_tests::requests::*;
use compat_tests::wait_until;

use super::*;
use crate::support::IDEMPOTENT;

#[test]
#[ignore = "slow: scripts/test-long runs it"]
fn keys_stay_in_order_through_splits_and_merges_across_nodes() {
    let mut cluster = three_nodes();
    cluster.node(1).client().create_dynamic_topic(TOPIC, &[("reserved.partitions", "4")]);
    let bootstrap = cluster.bootstrap();
    let writers = [("plain", ("retries", "0")), ("idempotent", IDEMPOTENT)]
        .map(|(name, setting)| Writer::start(&bootstrap, TOPIC, name, &[setting]));
    let group = Group::start(&bootstrap, "live", 2, &[TOPIC], &[]);
    wait_until("a commit", || !committed(cluster.node(1), "live").1.is_empty());
    let mut rng = fastrand::Rng::with_seed(1);
    for step in 0..12 {
        cluster.node(step % 3 + 1).reshape(TOPIC, &mut rng);
        writers.iter().for_each(Writer::await_progress);
    }
    let leaders: BTreeSet<i32> = views(cluster.node(1), TOPIC).iter().map(|view| view.leader).collect();
    assert!(leaders.len() > 1, "{leaders:?}");
    let stored = assert_stored(cluster.node(1), TOPIC, &Writer::finish(writers));
    assert_clean("the live group", &check_handled(&stored, &group.finish(stored.len())));
    let replay = Group::start(&bootstrap, "replay", 2, &[TOPIC], &[]);
    assert_clean("the replay", &check_handled(&stored, &replay.finish(stored.len())));
}

#[test]
fn children_and_pinned_producers_spread_over_the_nodes() {
    let mut cluster = three_nodes();
    let node = cluster.node(1);
    node.client().create_dynamic_topic(TOPIC, &[]);
    node.split(TOPIC, "h");
    node.split(TOPIC, "p");
    assert_eq!(await_calm(node, TOPIC).iter().map(|view| view.leader).collect::<BTreeSet<_>>(), [1, 2, 3].into());

    let ingress = |node: &Broker, nth: i32| {
        only(node.client().with_client_id(&format!("producer-{nth}")).topic_metadata(TOPIC).partitions).leader_id.0
    };
    let chosen: Vec<i32> = (0..60).map(|nth| ingress(cluster.node(1), nth)).collect();
    assert!((1..=3).all(|id| chosen.iter().filter(|each| **each == id).count() >= 10), "{chosen:?}");
    assert_eq!((0..60).map(|nth| ingress(cluster.node(2), nth)).collect::<Vec<_>>(), chosen);
}

#[test]
fn a_stalled_range_holds_up_its_own_producers_only() {
    let mut cluster = three_nodes();
    create_on(cluster.node(1), TOPIC, &[&[2], &[3]], &[BY_HAND[0], ("guard.keys", "m")]);
    let (mut free, mut held) = (cluster.node(1).client(), cluster.node(1).client());
    let (free_producer, held_producer) = (free.new_producer(), held.new_producer());
    let low = |nth: i32| Batch::of_keys([format!("a{nth}")]).by(free_producer.at(nth));
    let high = |nth: i32| Batch::of_keys([format!("z{nth}")]).by(held_producer.at(nth));
    free.produce(TOPIC, 0, &low(0));
    held.produce(TOPIC, 0, &high(0));

    cluster.node(3).pause();
    let waiting = [1, 2, 3].map(|nth| held.send(PRODUCE, &produce_request(TOPIC, 0, high(nth).encode())));
    free.produce(TOPIC, 0, &low(1));
    await_views(cluster.node(1), TOPIC, "node 3 to be given up", |view| view.leader != 3);
    free.produce(TOPIC, 0, &low(2));
    cluster.node(1).client().produce(TOPIC, 0, &Batch::of_keys(["b"]));
    assert!(held.stays_silent_for(Duration::from_millis(100)));

    cluster.node(3).resume();
    for pending in waiting {
        assert_eq!(error(held.receive(pending).responses[0].partition_responses[0].error_code), None);
    }
    let contents = [0, 1].map(|partition| values(cluster.node(1), TOPIC, partition).join(" "));
    assert_eq!(contents, ["a0 a1 a2 b", "z0 z1 z2 z3"]);
}
