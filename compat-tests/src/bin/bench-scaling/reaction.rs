//! How soon the scheduler spreads a skewed load, while stock clients check every record.

use std::time::{Duration, Instant};

use compat_tests::Cluster;
use compat_tests::history::{assert_clean, check_handled, check_stored};
use compat_tests::load::{Group, Keys, Traffic, Writer};

use crate::TOPIC;

const LIMIT: f64 = 1000.0;
const OFFERED: f64 = 16.0 * LIMIT;
const RUN: Duration = Duration::from_secs(30);

pub fn measure(cluster: &Cluster) {
    let (broker, keys) = (&cluster.nodes[0], Keys::zipf("user:", 10_000, 1.0));
    broker.client().create_topic(
        TOPIC,
        1,
        &[("partitioning.mode", "dynamic"), ("split.policy.max.write.rate", &LIMIT.to_string())],
    );
    let group = Group::start(&cluster.bootstrap(), "readers", 3, &[TOPIC], &[]);
    let (started, traffic) = (Instant::now(), Traffic::start(&cluster.bootstrap(), TOPIC, keys.clone(), OFFERED));
    let (mut first_split, mut balanced_since, mut ranges, mut busiest) = (None, None, Vec::new(), 0.0);
    while started.elapsed() < RUN {
        std::thread::sleep(Duration::from_millis(100));
        let now = broker.active_ranges(TOPIC);
        if now != ranges {
            ranges = now;
            let loads = ranges.iter().map(|range| keys.owned_by(range)).filter(|(keys, _)| *keys > 1);
            busiest = loads.map(|(_, share)| share * OFFERED).fold(0.0, f64::max);
            first_split = first_split.or((ranges.len() > 1).then(|| started.elapsed()));
            balanced_since = (busiest <= LIMIT).then(|| balanced_since.unwrap_or(started.elapsed()));
        }
    }
    let written = Writer::finish(traffic.writers);
    let stored = broker.stored(TOPIC);
    assert_eq!(written.failed, []);
    assert_clean("the topic", &check_stored(&written, &stored));
    assert_clean("the group", &check_handled(&stored, &group.finish(stored.len())));

    let when = |time: Option<Duration>| time.map_or("never".to_owned(), |time| format!("{time:.1?}"));
    println!(
        "reaction: {:.0} records a second on Zipf keys, max_write_rate {LIMIT}",
        stored.len() as f64 / RUN.as_secs_f64()
    );
    println!("  first split after {}", when(first_split));
    println!("  no range of several keys over the limit after {}", when(balanced_since));
    println!("  after {RUN:?}: {} ranges, the busiest of several keys at {busiest:.0} records a second", ranges.len());
    println!("  all {} records stored and handled once, each key in order", stored.len());
}
