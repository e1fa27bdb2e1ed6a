//! Clones that are made while transactions begin and end.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use compat_tests::transactor::{BUMPING_END, ENLISTING_PRODUCE, Transactor};

use super::*;

const PARTITIONS: i32 = 3;
const CLONES: usize = 12;
const MAX_TRANSACTIONS: usize = 20_000;

fn commits(number: usize) -> bool {
    number % 4 != 3
}

#[test]
fn a_clone_under_a_busy_producer_has_each_transaction_in_all_partitions_or_in_none() {
    let broker = options().hook("late-markers").start();
    broker.client().create_topic("all", PARTITIONS, &[]);
    let (ended, is_done) = (AtomicUsize::new(0), AtomicBool::new(false));
    let mut writer = Transactor::start(&mut broker.client(), "writer", 600_000);
    let ended_before_clones: Vec<usize> = thread::scope(|scope| {
        scope.spawn(|| {
            for number in (0..MAX_TRANSACTIONS).take_while(|_| !is_done.load(SeqCst)) {
                let keys = [format!("a{number}"), format!("z{number}")];
                for partition in 0..PARTITIONS {
                    assert_eq!(writer.write(ENLISTING_PRODUCE, "all", partition, 0, &[&keys[0], &keys[1]]), None);
                }
                assert_eq!(writer.end(BUMPING_END, commits(number)), None);
                ended.store(number + 1, SeqCst);
            }
        });
        let made = (0..CLONES).map(|nth| {
            wait_until("more transactions", || ended.load(SeqCst) > 2 * nth);
            let before = ended.load(SeqCst);
            try_clone(&broker, &format!("clone-{nth}"), &["all:..m"], &[]).map(|()| before)
        });
        let made: Result<_, _> = made.collect();
        is_done.store(true, SeqCst);
        made.unwrap()
    });

    for (nth, ended_before) in ended_before_clones.into_iter().enumerate() {
        let keys_in = |partition| -> Vec<String> {
            let rows = consumed(&broker, &format!("clone-{nth}"), partition);
            rows.split_whitespace().map(|row| row.split_once('=').unwrap().1.to_owned()).collect()
        };
        let keys = keys_in(0);
        let committed = (0..).filter(|number| commits(*number));
        assert!(keys.iter().cloned().eq(committed.take(keys.len()).map(|number| format!("a{number}"))), "{keys:?}");
        // The answer to the last EndTxn may have come before its markers.
        assert!(keys.len() >= (0..ended_before - 1).filter(|number| commits(*number)).count(), "clone {nth}: {keys:?}");
        (1..PARTITIONS).for_each(|partition| assert_eq!(keys_in(partition), keys, "clone {nth}"));
    }
}
