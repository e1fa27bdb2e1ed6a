//! KIP-848 on dynamic topics: the gate, and the sharing of ranges by their load.

use compat_tests::load::Writer;
use compat_tests::requests::error;
use compat_tests::{Cluster, wait_until};
use kafka_protocol::ResponseError::TopicAuthorizationFailed;

use super::member::Member;
use super::*;
use crate::support::{IDEMPOTENT, assert_stored, await_commit};

const LATEST_RESET: (&str, &str) = ("auto.offset.reset", "latest");
const NEVER_COMMITS: (&str, &str) = ("enable.auto.commit", "false");

fn start(broker: &Broker, name: &str, members: usize, settings: &[(&str, &str)]) -> Group {
    let group = Group::start(broker.address(), name, members, &[TOPIC], &[&[KIP_848], settings].concat());
    await_stable(broker, name, members);
    group
}

/// Writes a round of records into each of `generations` more maps.
fn deepen(broker: &Broker, generations: std::ops::Range<usize>) -> Vec<Seen> {
    for number in generations {
        split_or_merge(broker);
        write(broker, number);
    }
    broker.stored(TOPIC)
}

#[test]
fn a_child_is_assigned_once_its_parent_is_committed_and_heartbeats_are_quick() {
    let broker = crate::support::options().start();
    broker.client().create_dynamic_topic(TOPIC, &[("reserved.partitions", "4")]);
    write(&broker, 0);
    let mut member = Member::new(&broker, "g", "a", &[TOPIC]).holding(1);
    member.commit(TOPIC, 0, 5);
    let epoch = member.epoch;
    assert_eq!(member.beat().heartbeat_interval_ms, 300);
    broker.split(TOPIC, "m");
    wait_until("a rebalance", || member.beat().member_epoch > epoch);

    assert_eq!(member.partitions(), [0]);
    member.commit(TOPIC, 0, 6);
    member.await_count(2);
    member.commit(TOPIC, 0, 2);
    member.await_count(1);
}

#[test]
fn a_replay_is_in_order_whether_the_group_commits_or_not() {
    let broker = one_range();
    let stored = deepen(&broker, 0..6);
    let [committing, silent] = [("committing", 3, KIP_848), ("silent", 1, NEVER_COMMITS)]
        .map(|(name, members, setting)| start(&broker, name, members, &[setting]));
    assert_gets(committing, &stored);
    let epoch = describe(&broker, "silent")["generation"].clone();
    silent.await_count(stored.len());
    assert_eq!(describe(&broker, "silent")["generation"], epoch);
    assert_gets(silent, &deepen(&broker, 6..8));
}

#[test]
fn a_latest_group_replays_nothing_and_misses_nothing() {
    let broker = one_range();
    let old = deepen(&broker, 0..3);
    let group = start(&broker, "tail", 2, &[LATEST_RESET]);
    wait_until("the tail", || (0..4).all(|partition| group.has_reached_end(partition)));
    let mut new = deepen(&broker, 3..6);
    new.retain(|seen| !old.contains(seen));
    assert_gets(group, &new);
}

#[test]
fn a_live_group_follows_the_conversion_of_its_topic() {
    let broker = options().set("group.consumer.heartbeat.interval.ms", 1000).start();
    broker.client().create_topic(TOPIC, 3, &[]);
    let group = start(&broker, "converted", 2, &[]);
    let writer = Writer::start(broker.address(), TOPIC, "writer", &[IDEMPOTENT]);
    await_commit(&broker, "converted");
    broker.cli(&["topic", "convert", TOPIC]);
    writer.await_progress();
    assert_gets(group, &assert_stored(&broker, TOPIC, &Writer::finish([writer])));
}

#[test]
fn a_pinned_producer_id_is_refused_also_for_a_topic_that_comes_later() {
    let broker = options().start();
    let mut member = Member::new(&broker, "pinned", "a", &[TOPIC]);
    member.client = broker.client().with_client_id("orders-producer");
    member.beat();
    broker.client().create_dynamic_topic(TOPIC, &[]);
    for request in [member.request().with_subscribed_topic_names(None), member.request().with_member_epoch(0)] {
        let reply = member.send(&request);
        assert_eq!(error(reply.error_code), Some(TopicAuthorizationFailed));
        assert!(reply.error_message.unwrap().contains("producer_client_ids"));
    }
}

#[test]
fn the_member_with_the_hot_range_is_relieved_of_the_others() {
    let broker = one_range();
    ["g", "n", "t"].into_iter().for_each(|key| broker.split(TOPIC, key));
    let [first, mut second] = ["a", "b"].map(|id| Member::new(&broker, "g", id, &[TOPIC]));
    let mut first = first.holding(4);
    first.commit(TOPIC, 0, 0);
    first.share_with(&mut second);
    let _writer = Writer::with_keys(broker.address(), TOPIC, "hot", &[], || vec!["a".to_owned(); 50]);
    wait_until("the hot range to have a member to itself", || {
        let shares = [&mut first, &mut second].map(|member| (member.beat(), member.partitions()).1);
        shares.contains(&vec![0]) && shares.contains(&vec![1, 2, 3])
    });
}

#[test]
fn on_three_nodes_keys_stay_in_order_through_splits_merges_and_the_loss_of_the_coordinator() {
    let mut cluster = Cluster::start(3, &options());
    let (bootstrap, mut random) = (cluster.bootstrap(), fastrand::Rng::with_seed(848));
    cluster.nodes[0].client().create_dynamic_topic(TOPIC, &[]);
    let writer = Writer::start(&bootstrap, TOPIC, "writer", &[IDEMPOTENT]);
    let group = Group::start(&bootstrap, "live", 3, &[TOPIC], &[KIP_848]);
    group.await_count(100);
    let coordinator = describe(&cluster.nodes[0], "live")["coordinator"].as_i64().unwrap() as i32;
    let other = coordinator as usize % 3;
    for step in 0..6 {
        cluster.nodes[other].reshape(TOPIC, &mut random);
        writer.await_progress();
        if step == 3 {
            cluster.node(coordinator).kill();
            describe(&cluster.nodes[other], "live");
            cluster.node(coordinator).restart();
        }
    }
    let stored = assert_stored(&cluster.nodes[other], TOPIC, &Writer::finish([writer]));
    assert_gets_at_least_once(group, &stored);
}

#[test]
fn a_child_is_assigned_once_compaction_has_removed_the_rest_of_its_parent() {
    let broker = options().set("log.cleaner.backoff.ms", 50).set("log.retention.check.interval.ms", 100).start();
    let eager = [("cleanup.policy", "compact"), ("segment.ms", "100"), ("min.cleanable.dirty.ratio", "0")];
    broker.client().create_dynamic_topic(TOPIC, &[&eager[..], &[("handoff.timeout", "never")]].concat());
    write(&broker, 0);
    let mut member = Member::new(&broker, "g", "a", &[TOPIC]).holding(1);
    member.commit(TOPIC, 0, 3);
    broker.split(TOPIC, "m");
    assert_eq!(describe(&broker, "g")["withheld"][0]["parent_position"], 3);
    broker.client().produce(TOPIC, 0, &Batch::of_keys(&KEYS[3..]));
    member.await_count(2);
}
