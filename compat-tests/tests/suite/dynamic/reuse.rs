//! Sealed partitions that retention has emptied are used again.

use compat_tests::batch::{Batch, Record, now_ms};
use compat_tests::history::Place;
use compat_tests::load::Group;
use compat_tests::requests::*;
use compat_tests::{Broker, wait_until};

use super::{TOPIC, contents, states};
use crate::support::{await_commit, options};

const CHECK_INTERVAL: &str = "log.retention.check.interval.ms";

/// Records of a low and a high key with this number, which the topic keeps or, if `expired`, does not.
fn pair(number: u64, expired: bool) -> Batch {
    let timestamp = now_ms() - if expired { 7_200_000 } else { 0 };
    Batch::new(["a", "z"].map(|key| Record { timestamp, ..Record::new(Some(key), &number.to_string()) }))
}

/// A broker that does not get round to retention until [`free_both_parents`].
fn two_ranges() -> Broker {
    let broker = options().set(CHECK_INTERVAL, 3_600_000).start();
    broker.client().create_dynamic_topic(TOPIC, &[("retention.ms", "3600000")]);
    broker.split(TOPIC, "m");
    broker
}

fn free_both_parents(broker: &mut Broker) {
    broker.reconfigure(|options| options.set(CHECK_INTERVAL, 100));
    broker.restart();
    wait_until("the sealed partitions to be freed", || states(broker) == ["free", "free", "active"]);
}

#[test]
fn a_freed_partition_is_taken_before_a_new_number_and_its_offsets_and_epochs_carry_on() {
    let mut broker = two_ranges();
    (0..3).for_each(|number| _ = broker.client().produce(TOPIC, 0, &pair(number, true)));
    let old_epoch = broker.client().read_batches(TOPIC, 0)[0].leader_epoch;
    broker.merge(TOPIC, 0, 1);
    free_both_parents(&mut broker);
    let mut client = broker.client();
    assert_eq!([EARLIEST, LATEST].map(|end| client.offset_at(TOPIC, 0, end)), [3, 3]);

    broker.split(TOPIC, "m");
    let reused = broker.active_ranges(TOPIC)[1].clone();
    assert_eq!((client.partition_count(TOPIC), &reused.parents[..]), (3, &[2][..]));
    client.produce(TOPIC, 0, &pair(3, false));
    broker.kill();
    broker.restart();
    let stored = only(broker.client().read_batches(TOPIC, reused.id));
    assert_eq!((stored.records[0].offset, stored.records[0].key_text()), (3, "z".to_owned()));
    assert!(stored.leader_epoch >= old_epoch);
    assert_eq!(contents(&broker).concat(), "33");
}

#[test]
fn a_running_group_misses_nothing_on_a_reused_partition() {
    let mut broker = two_ranges();
    let group = Group::start(broker.address(), "tail", 1, &[TOPIC], &[("auto.offset.reset", "latest")]);
    wait_until("the group to reach the end", || group.has_reached_end(0) && group.has_reached_end(1));
    (0..3).for_each(|number| _ = broker.client().produce(TOPIC, 0, &pair(number, true)));
    await_commit(&broker, "tail");
    broker.merge(TOPIC, 0, 1);
    broker.client().produce(TOPIC, 0, &pair(3, false));
    group.await_count(8);
    free_both_parents(&mut broker);

    broker.split(TOPIC, "m");
    broker.client().produce(TOPIC, 0, &pair(4, false));
    let partition = broker.active_ranges(TOPIC)[1].id;
    let handled = group.finish(10);
    let last = handled.iter().rfind(|seen| seen.id.key == "z").unwrap();
    assert_eq!((last.id.number, last.place), (4, Place { partition, offset: 3 }));
}
