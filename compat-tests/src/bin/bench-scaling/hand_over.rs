//! How long a group waits for the keys that a split has moved.

use std::time::{Duration, Instant};

use compat_tests::clients::Settings;
use compat_tests::history::{assert_clean, check_handled};
use compat_tests::load::{Group, Writer};
use compat_tests::{Cluster, PATIENCE};

use crate::{TOPIC, spread};

const GENERATIONS: u8 = 20;
const LIVE_SPLITS: u8 = 7;

pub const TIMINGS: [(&str, &Settings); 2] = [
    ("librdkafka's default intervals", &[("heartbeat.interval.ms", "3000"), ("auto.commit.interval.ms", "5000")]),
    ("heartbeats and commits every 100 ms", &[("heartbeat.interval.ms", "100"), ("auto.commit.interval.ms", "100")]),
];

/// The time from `since` until the group has handled a record of `partition`.
fn reaches(group: &Group, partition: i32, since: Instant) -> Duration {
    while !group.has_handled_from(partition) {
        assert!(since.elapsed() < 4 * PATIENCE, "the group never got to partition {partition}");
        std::thread::sleep(Duration::from_millis(5));
    }
    since.elapsed()
}

pub fn measure(cluster: &Cluster, timing: &str, settings: &Settings) {
    let (broker, bootstrap) = (&cluster.nodes[0], cluster.bootstrap());
    broker.client().create_dynamic_topic(TOPIC, &[]);
    let writer = Writer::start(&bootstrap, TOPIC, "writer", &[]);
    let live = Group::start(&bootstrap, "live", 2, &[TOPIC], settings);
    reaches(&live, 0, Instant::now());
    let mut delays = Vec::new();
    // Keys rise, so that each child is the parent of the next.
    for generation in 1..=GENERATIONS {
        writer.await_progress();
        if generation <= LIVE_SPLITS {
            std::thread::sleep(Duration::from_millis(fastrand::u64(..3000)));
        }
        broker.split(TOPIC, &char::from(b'a' + generation).to_string());
        delays.extend((generation <= LIVE_SPLITS).then(|| reaches(&live, generation.into(), Instant::now())));
    }
    writer.await_progress();
    drop(live);
    Writer::finish([writer]);

    let stored = broker.stored(TOPIC);
    let (started, replay) = (Instant::now(), Group::start(&bootstrap, "replay", 2, &[TOPIC], settings));
    let first = reaches(&replay, 0, started);
    let replayed = reaches(&replay, GENERATIONS.into(), started) - first;
    assert_clean("the replay", &check_handled(&stored, &replay.finish(stored.len())));
    println!("hand-over: a group of two with {timing}");
    println!("  live, from the split to the child's first record: {}", spread(delays));
    println!("  replay of {GENERATIONS} generations: {replayed:.1?}, or {:.1?} each", replayed / GENERATIONS.into());
}
