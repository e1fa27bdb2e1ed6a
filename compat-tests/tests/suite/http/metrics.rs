//! The metrics, held against what clients did, and against the docs, the dashboard and the alert rules.

use std::collections::{BTreeMap, BTreeSet};

use compat_tests::batch::{Batch, Record};
use compat_tests::load::{Group, Keys, Traffic};
use compat_tests::{Client, Cluster, wait_until};

use super::*;
use crate::support::await_commit;

/// By name and labels, as they are written.
fn scrape(site: &Site) -> BTreeMap<String, f64> {
    let text = site.text("/metrics");
    let samples = text.strip_suffix("# EOF\n").unwrap().lines().filter(|line| !line.starts_with('#'));
    let parsed = samples.map(|line| line.rsplit_once(' ').unwrap());
    parsed.map(|(series, value)| (series.to_owned(), value.parse().unwrap())).collect()
}

/// Waits until the series, without their prefix, add up to these over the sites.
#[track_caller]
fn await_sums(sites: &[Site], expected: &[(&str, f64)]) {
    wait_for("the metrics", || {
        let scrapes: Vec<_> = sites.iter().map(scrape).collect();
        let wrong = expected.iter().filter_map(|(series, value)| {
            let values = scrapes.iter().filter_map(|each| each.get(&format!("anabranch_{series}")).copied());
            let sum = values.reduce(|sum, value| sum + value);
            (sum != Some(*value)).then(|| format!("{series} is {sum:?}, not {value}; "))
        });
        Some(wrong.collect::<String>()).filter(|wrong| !wrong.is_empty()).map_or(Ok(()), Err)
    });
}

fn names_in(text: &str) -> BTreeSet<&str> {
    let words = text.split(|character: char| !character.is_ascii_alphanumeric() && character != '_');
    words.filter(|word| word.starts_with("anabranch_") || word.starts_with("process_")).collect()
}

#[test]
fn they_count_what_clients_did_and_are_those_that_the_docs_and_examples_name() {
    let broker = options().start();
    let (sites, mut client) = ([Site::of(&broker)], broker.client());
    client.create_topic("plain", 2, &[]);
    client.create_dynamic_topic(TOPIC, &[]);
    let batch = Batch::of_keys(["a", "b", "x", "y", "z"]);
    let bytes = batch.encode().len() as f64;
    client.produce("plain", 1, &batch);
    client.fetch("plain", 1, 0);
    client.produce(TOPIC, 0, &batch);
    let group = "a\"\\\n} 1";
    client.coordinator(group);
    client.commit(group, "plain", 1, 1);
    client.commit(group, TOPIC, 0, 2);
    broker.split(TOPIC, "m");
    client.produce(TOPIC, 0, &batch);
    broker.merge(TOPIC, 0, 1);
    await_sums(
        &sites,
        &[
            (r#"request_duration_seconds_count{api="Produce"}"#, 3.0),
            (r#"request_duration_seconds_count{api="Admin"}"#, 2.0),
            (r#"topic_produced_records_total{topic="plain"}"#, 5.0),
            (r#"topic_produced_bytes_total{topic="plain"}"#, bytes),
            (r#"topic_fetched_bytes_total{topic="plain"}"#, bytes),
            (r#"topic_produced_records_total{topic="events"}"#, 10.0),
            (r#"topic_produced_bytes_total{topic="events"}"#, 2.0 * bytes),
            (r#"topic_splits_total{topic="events"}"#, 1.0),
            (r#"topic_merges_total{topic="events"}"#, 1.0),
            (r#"topic_ranges{topic="events"}"#, 1.0),
            (r#"topic_partitions{topic="events"}"#, 3.0),
            (r#"topic_unpinned_producers_total{topic="events"}"#, 1.0),
            (r#"group_lag_records{group="a\"\\\n} 1",topic="plain"}"#, 4.0),
            // Three of them are in a child on which the group has no commit.
            (r#"group_lag_records{group="a\"\\\n} 1",topic="events"}"#, 8.0),
            (r#"group_withheld_partitions{group="a\"\\\n} 1",topic="events"}"#, 2.0),
            ("cut_duration_seconds_count", 2.0),
            ("connections", 1.0),
            ("controller", 1.0),
            ("disk_full", 0.0),
        ],
    );
    let scraped = scrape(&sites[0]);
    assert!(scraped[r#"anabranch_topic_stored_bytes{topic="plain"}"#] > bytes);
    assert!(scraped[r#"anabranch_request_bytes_total{api="Produce"}"#] > 3.0 * bytes);
    assert!(scraped["process_resident_memory_bytes"] > 1e6 && scraped["anabranch_disk_free_bytes"] > 0.0);

    let served: BTreeSet<&str> = scraped.keys().filter_map(|series| series.split('{').next()).collect();
    let examples = [
        include_str!("../../../../config/examples/monitoring/dashboard.json"),
        include_str!("../../../../config/examples/monitoring/alerts.yml"),
    ];
    serde_json::from_str::<Value>(examples[0]).unwrap();
    for named in examples.map(names_in) {
        assert!(named.len() > 10 && named.is_subset(&served), "not served: {:?}", named.difference(&served));
    }
    let families = served.iter().filter(|name| !name.ends_with("_sum") && !name.ends_with("_count"));
    let families: BTreeSet<&str> = families.map(|name| name.trim_end_matches("_bucket")).collect();
    assert_eq!(names_in(include_str!("../../../../docs/monitoring.md")), families);

    broker.cli(&["topic", "delete", "plain"]);
    assert!(!sites[0].text("/metrics").contains("\"plain\""));
}

#[test]
fn pauses_and_stalled_gates_are_counted() {
    let broker = options().start();
    let sites = [Site::of(&broker)];
    broker.client().create_dynamic_topic(TOPIC, &[("handoff.timeout", "500ms")]);
    let write = |number| broker.client().produce(TOPIC, 0, &Batch::new([Record::new(Some("z"), number)]));
    let group = Group::start(broker.address(), "stuck", 1, &[TOPIC], &[]);
    write("0");
    await_commit(&broker, "stuck");
    group.stall(Some(0));
    write("1");
    broker.split(TOPIC, "m");
    await_sums(
        &sites,
        &[(r#"topic_stalled_gates_total{topic="events"}"#, 1.0), (r#"group_members{group="stuck"}"#, 1.0)],
    );

    broker.client().create_dynamic_topic("busy", &[]);
    let _traffic = Traffic::start(broker.address(), "busy", Keys::even("k"), 2000.0);
    let mut keys = 1..;
    wait_until("a write that meets a cut", || {
        broker.split("busy", &format!("k{:03}", keys.next().unwrap()));
        scrape(&sites[0])["anabranch_producer_pause_seconds_count"] > 0.0
    });
}

#[test]
fn the_nodes_of_a_cluster_add_up_and_each_console_shows_it_all() {
    let mut cluster = Cluster::start(3, &options());
    let sites: Vec<Site> = cluster.nodes.iter().map(Site::of).collect();
    let mut client = cluster.nodes[0].client();
    client.create_topic(TOPIC, 6, &[]);
    let mut coordinator = Client::connect(&client.coordinator("readers"));
    for partition in 0..6 {
        client.connect_to_leader(TOPIC, partition).produce(TOPIC, partition, &Batch::of_values(["1", "2", "3"]));
        coordinator.commit("readers", TOPIC, partition, 1);
    }
    let lag = (r#"group_lag_records{group="readers",topic="events"}"#, 12.0);
    // Eight partitions hold the groups.
    let whole =
        [("controller", 1.0), ("led_partitions", 14.0), ("replicas", 42.0), ("under_replicated_partitions", 0.0)];
    await_sums(&sites, &[&whole[..], &[lag]].concat());
    for site in &sites {
        wait_until("the lag in the console", || site.json("/api/groups")["groups"][0]["progress"][0]["lag"] == 12);
    }

    cluster.nodes[2].kill();
    let short = [("live_nodes", 4.0), ("leaderless_partitions", 0.0), ("under_replicated_partitions", 14.0), lag];
    await_sums(&sites[..2], &short);
    cluster.nodes[1].kill();
    await_sums(&sites[..1], &[("leaderless_partitions", 14.0), ("ready", 0.0)]);
}
