//! `kill -9` while producers write, a group reads, offsets are committed and ranges change.

use std::sync::atomic::{AtomicI64, Ordering};
use std::thread;

use compat_tests::history::{Violation, assert_clean, check_handled};
use compat_tests::load::{Group, Writer};
use compat_tests::requests::{OFFSET_COMMIT, commit_request};
use compat_tests::{Broker, Options, wait_until};

use crate::support::files::assert_no_orphans;
use crate::support::{IDEMPOTENT, assert_stored, await_commit, options};

const TOPICS: [&str; 2] = ["events", "audit"];

/// Kills the broker in the midst of a stream of commits, restarts it, and checks that the last one acknowledged holds.
fn kill_while_committing(broker: &mut Broker, first_offset: i64) {
    let acknowledged = AtomicI64::new(-1);
    let mut client = broker.client();
    client.coordinator("counter");
    thread::scope(|scope| {
        scope.spawn(|| {
            for offset in first_offset..first_offset + 100_000 {
                let Ok(reply) = client.try_call(OFFSET_COMMIT, &commit_request("counter", "audit", 0, offset)) else {
                    break;
                };
                assert_eq!(reply.topics[0].partitions[0].error_code, 0);
                acknowledged.store(offset, Ordering::SeqCst);
            }
        });
        wait_until("some commits", || acknowledged.load(Ordering::SeqCst) > first_offset + 10);
        broker.kill();
    });
    broker.restart();
    let (found, acknowledged) = (broker.client().committed_offsets("counter")[0].2, acknowledged.into_inner());
    assert!(
        (acknowledged..=acknowledged + 1).contains(&found),
        "{acknowledged} was acknowledged, but {found} is there"
    );
}

fn kill_under_load(options: Options, seed: u64) {
    println!("seed {seed}");
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut broker = options.start();
    // Small segments, so that kills also meet rolls and checkpoints.
    broker.client().create_dynamic_topic("events", &[("segment.bytes", "8192"), ("reserved.partitions", "3")]);
    broker.client().create_topic("audit", 3, &[("segment.bytes", "8192")]);
    let writers = TOPICS.map(|topic| Writer::start(broker.address(), topic, topic, &[IDEMPOTENT]));
    let group = Group::start(broker.address(), "readers", 2, &TOPICS, &[("session.timeout.ms", "6000")]);
    await_commit(&broker, "readers");
    for round in 0..5 {
        broker.reshape("events", &mut rng);
        writers.iter().for_each(Writer::await_progress);
        kill_while_committing(&mut broker, round * 1_000_000);
        writers.iter().for_each(Writer::await_progress);
    }
    let written = writers.map(|writer| Writer::finish([writer]));
    let stored: Vec<_> =
        TOPICS.iter().zip(&written).flat_map(|(topic, written)| assert_stored(&broker, topic, written)).collect();
    let mut violations = check_handled(&stored, &group.finish(stored.len()));
    // A commit that a kill cut off is made good by reading again, as on Kafka.
    violations.retain(|violation| !matches!(violation, Violation::Twice(_)));
    assert_clean("the group", &violations);
    assert_no_orphans(&broker);
}

#[test]
fn nothing_acknowledged_is_lost() {
    kill_under_load(options(), 1);
}

#[test]
fn nothing_acknowledged_is_lost_when_the_disk_forgets_what_was_not_synced() {
    kill_under_load(options().hook("lossy-disk"), 2);
}

#[test]
fn relaxed_durability_loses_nothing_while_the_machine_stays_up() {
    kill_under_load(options().set("durability", "relaxed"), 3);
}
