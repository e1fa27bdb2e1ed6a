//! A crash at each of the five steps of a split and of a merge, under load. Once its intent is recorded, a
//! change completes by itself.

use compat_tests::load::Writer;
use compat_tests::{Broker, wait_until};

use crate::support::files::assert_no_orphans;
use crate::support::{IDEMPOTENT, assert_stored, options};

const TOPIC: &str = "events";

/// A command, and the inner boundaries that it leaves on a topic that was split at `h`.
struct Change(&'static [&'static str], &'static [&'static str]);

const SPLIT: Change = Change(&["topic", "split", TOPIC, "--at", "p"], &["h", "p"]);
const MERGE: Change = Change(&["topic", "merge", TOPIC, "0", "1"], &[]);

fn boundaries(broker: &Broker) -> Vec<String> {
    broker.active_ranges(TOPIC).into_iter().filter_map(|range| range.start).collect()
}

/// Runs on the disk that forgets unsynced bytes, so each crash is also a power cut.
fn crash(Change(command, changed): Change, hook: &str) {
    let mut broker = options().hook("lossy-disk").start();
    broker.client().create_dynamic_topic(TOPIC, &[]);
    broker.split(TOPIC, "h");
    broker.set_hooks(&["lossy-disk", hook]);
    broker.restart();
    let writer = Writer::start(broker.address(), TOPIC, "writer", &[IDEMPOTENT]);
    writer.await_progress();
    broker.client().coordinator("readers");
    broker.client().commit("readers", TOPIC, 1, 7);

    // The command fails, unless the last step has let it see its change.
    let _ = broker.try_cli(command);
    assert!(!broker.wait_for_exit().success());
    broker.set_hooks(&["lossy-disk"]);
    broker.restart();

    // Every key has an owner again.
    writer.await_progress();
    wait_until("the change to be complete", || boundaries(&broker) == changed);
    writer.await_progress();
    let stored = assert_stored(&broker, TOPIC, &Writer::finish([writer]));
    assert_eq!(stored.last().unwrap().place.partition, 2);
    assert_eq!(broker.client().partition_count(TOPIC), 3);
    assert_eq!(broker.client().committed_offsets("readers"), [(TOPIC.to_owned(), 1, 7)]);
    assert_no_orphans(&broker);
}

macro_rules! crashes {
    ($($name:ident: $change:expr, $hook:literal;)*) => {
        $(#[test] fn $name() { crash($change, $hook) })*
    };
}

crashes! {
    split_after_intent: SPLIT, "crash-after-intent";
    split_after_create: SPLIT, "crash-after-create";
    split_after_cut: SPLIT, "crash-after-cut";
    split_after_open: SPLIT, "crash-after-open";
    split_after_publish: SPLIT, "crash-after-publish";
    merge_after_intent: MERGE, "crash-after-intent";
    merge_after_create: MERGE, "crash-after-create";
    merge_after_cut: MERGE, "crash-after-cut";
    merge_after_open: MERGE, "crash-after-open";
    merge_after_publish: MERGE, "crash-after-publish";
}
