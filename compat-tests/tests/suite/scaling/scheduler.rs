//! The scheduler under real load. How fast it reacts is measured by scripts/bench-scaling.

use compat_tests::batch::Batch;
use compat_tests::history::{assert_clean, check_handled};
use compat_tests::load::{Group, Keys, Traffic, Writer};
use compat_tests::{Cluster, run, wait_until};
use kafka_protocol::messages::MetadataRequest;

use super::*;
use crate::support::{assert_stored, numbered, options};

const LIMIT: f64 = 250.0;

/// Waits until every range with more than one of the keys has less than the limit of the offered load.
#[track_caller]
fn await_balance(broker: &Broker, keys: &Keys, rate: f64) {
    wait_for("every range that can be split to be under the limit", || {
        let loads = broker.active_ranges(TOPIC).into_iter().map(|range| (keys.owned_by(&range), range));
        let over: Vec<_> = loads.filter(|((count, share), _)| *count > 1 && share * rate > LIMIT).collect();
        if over.is_empty() { Ok(()) } else { Err(format!("{over:?}")) }
    });
}

#[test]
fn skewed_load_is_spread_over_three_nodes_with_nothing_lost_or_out_of_order() {
    let cluster = Cluster::start(3, &options());
    let broker = &cluster.nodes[0];
    create(broker, &[("scheduler.enable.auto.split", "false"), ("scheduler.check.interval", "500ms")]);
    let keys = Keys::zipf("user:", 2000, 1.0);
    let traffic = Traffic::start(&cluster.bootstrap(), TOPIC, keys.clone(), 2500.0);
    let group = Group::start(&cluster.bootstrap(), "readers", 2, &[TOPIC], &[]);
    group.await_count(1);
    set(broker, "scheduler.enable.auto.split", "true");
    await_balance(broker, &keys, 2500.0);

    let split = await_decision(broker, "split", "write_rate");
    assert!(split["measured"].as_f64() > split["limit"].as_f64() && split["limit"] == LIMIT);
    let leaders = broker.client().topic_metadata(TOPIC).partitions.into_iter().map(|partition| partition.leader_id.0);
    assert!(leaders.collect::<std::collections::BTreeSet<_>>().is_superset(&[1, 2, 3].into()));
    let stored = assert_stored(broker, TOPIC, &Writer::finish(traffic.writers));
    assert_clean("the group", &check_handled(&stored, &group.finish(stored.len())));
}

#[test]
fn ranges_follow_a_hot_spot_and_the_partition_count_stops_growing() {
    let broker = options().set("log.retention.check.interval.ms", 100).start();
    // With room for one cycle only, twenty can pass just if each frees what it used.
    let settings = [("merge.policy.idle.duration", "500ms"), ("retention.ms", "300"), ("max.partitions", "32")];
    create(&broker, &settings);
    let traffic = Traffic::start(broker.address(), TOPIC, Keys::even("a"), 0.0);
    for cycle in 0..20 {
        for spot in [cycle, cycle + 7] {
            let keys = Keys::even(&format!("{}:", char::from(b'a' + spot % 26)));
            traffic.change(keys.clone(), 600.0);
            await_balance(&broker, &keys, 600.0);
        }
        traffic.pause();
        wait_until("the minimum of three ranges, and the other partitions free", || {
            let partitions = broker.partitions(TOPIC);
            partitions.iter().filter(|partition| partition.state != "free").count() == 3
        });
    }
    assert!(describe(&broker)["generation"].as_u64() > Some(60));
    assert_eq!(Writer::finish(traffic.writers).failed, []);
}

#[test]
fn one_hot_key_is_refused_by_name_in_either_key_space() {
    for space in ["raw", "hash"] {
        let broker = options().start();
        create(&broker, &[("key.space", space)]);
        let _traffic = Traffic::start(broker.address(), TOPIC, Keys::zipf("user:", 5, 6.0), 1000.0);
        let refusal = await_decision(&broker, "refused", "hot_key");
        assert!(refusal["reason"].as_str().unwrap().contains("the key \"user:1\""), "{refusal}");
        assert_eq!(broker.client().partition_count(TOPIC), 1);

        let mut command = std::process::Command::new(compat_tests::anabranch_binary());
        command.args(["topic", "describe", TOPIC, "--bootstrap", broker.address()]);
        assert!(run(command, "").stdout.contains("one key cannot be halved"));
    }
}

#[test]
fn growing_keys_are_refused_unless_they_are_hashed() {
    for (space, action, cause) in [("raw", "refused", "growing_keys"), ("hash", "split", "write_rate")] {
        let broker = options().start();
        create(&broker, &[("key.space", space)]);
        let mut numbers = 0..;
        let next_round = move || numbers.by_ref().take(50).map(|number| format!("order:{number:09}")).collect();
        let _writer = Writer::with_keys(broker.address(), TOPIC, "orders", &[], next_round);
        let decision = await_decision(&broker, action, cause);
        assert_eq!(decision["reason"].as_str().unwrap().contains("key_space = \"hash\""), space == "raw");
        assert_eq!(broker.client().partition_count(TOPIC) == 1, space == "raw");
    }
}

/// Writes the same hundred keys over and over, in one batch each time.
fn fill(broker: &Broker, batches: usize) {
    let mut client = broker.client();
    (0..batches).for_each(|_| _ = client.produce(TOPIC, 0, &Batch::of_keys(numbered("key", 100))));
}

#[test]
fn size_and_segment_count_split() {
    for (setting, value, cause) in [
        ("split.policy.max.partition.size", "20000", "size"),
        ("split.policy.max.segment.count", "10", "segment_count"),
    ] {
        let broker = options().start();
        create(&broker, &[(setting, value), ("segment.bytes", "1024"), ("split.policy.max.write.rate", "1e9")]);
        fill(&broker, 20);
        await_decision(&broker, "split", cause);
        assert!(starts(&broker)[1].starts_with("key"));
    }
}

#[test]
fn live_readers_are_read_load_and_a_replay_is_not() {
    let broker = options().start();
    create(&broker, &[("split.policy.max.write.rate", "1e9"), ("split.policy.max.read.rate", "300")]);
    fill(&broker, 100);
    let mut reader = broker.client();
    (0..5).for_each(|_| assert_eq!(reader.read_records(TOPIC, 0).len(), 10_000));
    // The scheduler has seen the replays once it has seen the write behind them.
    let bytes = |described: &Value| described["partitions"][0]["load"]["bytes"].as_u64();
    let before = bytes(&describe(&broker));
    fill(&broker, 1);
    wait_until("another report", || bytes(&describe(&broker)) > before);
    let described = describe(&broker);
    assert_eq!((&described["partitions"][0]["load"]["read_rate"], &described["generation"]), (&0.0.into(), &0.into()));

    let _traffic = Traffic::start(broker.address(), TOPIC, Keys::even("user:"), 250.0);
    let _groups = ["one", "two", "three"]
        .map(|name| Group::start(broker.address(), name, 1, &[TOPIC], &[("auto.offset.reset", "latest")]));
    await_decision(&broker, "split", "read_rate");
}

#[test]
fn a_changed_setting_is_acted_on_without_waiting_for_the_next_check() {
    let broker = options().start();
    create(&broker, &[("scheduler.check.interval", "1d"), ("split.policy.max.write.rate", "1e9")]);
    let traffic = Traffic::start(broker.address(), TOPIC, Keys::even("user:"), 1000.0);
    wait_until("some load", || traffic.acknowledged() > 2000);
    set(&broker, "split.policy.max.write.rate", "100");
    await_decision(&broker, "split", "write_rate");
}

#[test]
fn a_new_controller_keeps_the_decisions_and_the_frequency_limit() {
    let mut cluster = Cluster::start(3, &options());
    create(&cluster.nodes[0], &[("split.policy.max.split.frequency", "1/day")]);
    let traffic = Traffic::start(&cluster.bootstrap(), TOPIC, Keys::even("a"), 600.0);
    let first = await_decision(&cluster.nodes[0], "split", "write_rate");
    // A later entry of the metadata log shows that the decision has been saved.
    set(&cluster.nodes[0], "retention.ms", "-1");

    let controller = cluster.nodes[0].client().call(1, &MetadataRequest::default()).controller_id.0;
    cluster.node(controller).kill();
    let survivor = &cluster.nodes[controller as usize % 3];
    traffic.change(Keys::even("z"), 600.0);
    wait_until("the new controller to see the new hot spot", || {
        let described = describe(survivor);
        described["partitions"]
            .as_array()
            .unwrap()
            .iter()
            .any(|each| each["end"].is_null() && each["load"]["write_rate"].as_f64() > Some(1.5 * LIMIT))
    });
    assert_eq!(
        (describe(survivor)["generation"].as_u64(), await_decision(survivor, "split", "write_rate")),
        (Some(1), first)
    );

    set(survivor, "split.policy.max.split.frequency", "10/second");
    await_balance(survivor, &Keys::even("z"), 600.0);
}

#[test]
fn guard_keys_are_never_merged_across_and_a_guarded_topic_stays_as_it_is() {
    let broker = options().start();
    create(
        &broker,
        &[("guard.keys", "h,p"), ("merge.policy.idle.duration", "200ms"), ("merge.policy.min.partition.count", "1")],
    );
    broker.client().create_topic("fixed", 4, &[("partitioning.mode", "guarded"), ("guard.keys", "uniform")]);
    broker.split("fixed", "k");
    ["c", "k", "x"].iter().for_each(|key| broker.split(TOPIC, key));
    wait_until("the cuts by hand to be merged away", || starts(&broker) == ["", "h", "p"]);

    set(&broker, "guard.keys", "e,p");
    wait_until("the new guard to be cut at, and the old one merged away", || starts(&broker) == ["", "e", "p"]);
    let fixed: Vec<_> = broker.partitions("fixed").into_iter().map(|each| each.start.unwrap_or_default()).collect();
    assert_eq!(fixed, ["", "@", "\\x80", "\\xc0", "k"]);
}

#[test]
fn a_policy_in_the_config_file_works() {
    let file = "[log.events]\npartitioning_mode = \"dynamic\"\n\n[log.events.split_policy]\nmax_write_rate = 100.0\nstrategy = \"median\"\n";
    let broker = options().config_file(file).start();
    let _traffic = Traffic::start(broker.address(), TOPIC, Keys::even("user:"), 1000.0);
    assert_eq!(await_decision(&broker, "split", "write_rate")["limit"], 100.0);
}
