//! How long a KIP-848 group waits for moved keys after the commit that clears them, with default settings.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use compat_tests::clients::Settings;
use compat_tests::load::Writer;
use compat_tests::{Cluster, wait_for};
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer};
use rdkafka::{ClientConfig, Message};

use crate::{TOPIC, spread};

const SPLITS: u8 = 24;
const GROUP: &str = "live";

pub const TOPICS: [(&str, &Settings); 2] =
    [("a new partition", &[]), ("a reserved partition", &[("reserved.partitions", "25")])];

#[derive(Default)]
struct Shared {
    stop: bool,
    /// The next commit is for this partition, once its owner has come to this offset.
    due: Option<(i32, i64)>,
    /// When that was sent.
    committed: Option<Instant>,
    first_records: BTreeMap<i32, Instant>,
}

fn consume(bootstrap: &str, shared: &Mutex<Shared>) {
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", bootstrap).set("group.id", GROUP).set("group.protocol", "consumer");
    let consumer: BaseConsumer = config.set("enable.auto.commit", "false").create().expect("a consumer");
    consumer.subscribe(&[TOPIC]).expect("subscribe");
    while !shared.lock().unwrap().stop {
        let Some(Ok(message)) = consumer.poll(Duration::from_millis(50)) else { continue };
        let mut shared = shared.lock().unwrap();
        shared.first_records.entry(message.partition()).or_insert_with(Instant::now);
        if shared
            .due
            .take_if(|(partition, cut)| *partition == message.partition() && *cut <= message.offset())
            .is_some()
        {
            shared.committed = Some(Instant::now());
            consumer.commit_message(&message, CommitMode::Async).expect("commit");
        }
    }
}

/// Stops the members, also when the measurement fails.
struct Stop<'a>(&'a Mutex<Shared>);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.lock().unwrap_or_else(|poisoned| poisoned.into_inner()).stop = true;
    }
}

pub fn measure(cluster: &Cluster, child: &str, settings: &Settings) {
    let (broker, bootstrap, shared) = (&cluster.nodes[0], cluster.bootstrap(), Mutex::<Shared>::default());
    broker.client().create_dynamic_topic(TOPIC, settings);
    let writer = Writer::start(&bootstrap, TOPIC, "writer", &[]);
    let mut delays = [Vec::new(), Vec::new()];
    thread::scope(|scope| {
        let _stop = Stop(&shared);
        (0..2).for_each(|_| drop(scope.spawn(|| consume(&bootstrap, &shared))));
        shared.lock().unwrap().due = Some((0, 0));
        wait_for("the first commit", || broker.client().committed_offsets(GROUP).pop().ok_or("none".to_owned()));
        // Keys rise, so that each child is the parent of the next.
        for generation in 1..=SPLITS {
            let (partition, is_late) = (i32::from(generation), generation % 2 == 0);
            // Out of step with the client's timers, and with its heartbeats back at their resting interval.
            thread::sleep(Duration::from_millis(fastrand::u64(300..1300)));
            broker.split(TOPIC, &char::from(b'a' + generation).to_string());
            let cut = wait_for("the cut", || {
                let described = broker.try_cli(&["group", "describe", GROUP])?;
                described["withheld"][0]["parent_cut"].as_i64().ok_or_else(|| described.to_string())
            });
            thread::sleep(Duration::from_millis(if is_late { fastrand::u64(500..1500) } else { 0 }));
            shared.lock().unwrap().due = Some((partition - 1, cut));
            delays[usize::from(is_late)].push(wait_for("the child's first record", || {
                let shared = shared.lock().unwrap();
                let times = shared.first_records.get(&partition).zip(shared.committed);
                times.map(|(first, committed)| *first - committed).ok_or("none".to_owned())
            }));
        }
    });
    Writer::finish([writer]);
    println!("hand-over: a KIP-848 group of two, from its commit to the first record of {child}");
    for (when, delays) in ["right after the split", "about a second later"].into_iter().zip(delays) {
        println!("  committing {when}: {}", spread(delays));
    }
}
