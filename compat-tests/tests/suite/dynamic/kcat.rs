//! The README's tour: a split, watched with kcat at its default settings.

use std::ops::Range;

use compat_tests::history::{Place, Seen, assert_clean, check_handled};
use compat_tests::{Broker, Process, run, wait_for};
use rustix::process::Signal;

use super::TOPIC;
use crate::support::kcat;

const KEYS: [&str; 4] = ["apple", "kiwi", "pear", "quince"];

fn produce(broker: &Broker, numbers: Range<usize>) {
    let lines: String = numbers.map(|number| format!("{}:{number}\n", KEYS[number % KEYS.len()])).collect();
    run(kcat(broker, &["-P", "-t", TOPIC, "-K", ":"]), &lines).success();
}

fn assert_listed_with(broker: &Broker, count: usize) {
    let listing = run(kcat(broker, &["-L", "-t", TOPIC]), "").success();
    assert!(listing.contains(&format!("topic \"{TOPIC}\" with {count} partitions")), "{listing}");
}

fn group_reader(broker: &Broker) -> Process {
    let args = ["-G", "readers", "-X", "auto.offset.reset=earliest", "-u", "-f", "%p %o %k %s\n", TOPIC];
    Process::spawn(kcat(broker, &args), "")
}

fn await_lines(reader: &Process, count: usize) {
    wait_for("kcat to print every record", || {
        let printed = reader.stdout().lines().count();
        if printed >= count { Ok(()) } else { Err(format!("it has {printed} of {count}:\n{}", reader.stderr())) }
    });
}

fn assert_printed_everything_once_in_order(broker: &Broker, mut reader: Process, count: usize) {
    await_lines(&reader, count);
    reader.signal(Signal::TERM);
    reader.wait();
    let parse = |line: &str| {
        let [partition, offset, key, value] = line.split(' ').collect::<Vec<_>>()[..] else { panic!("{line}") };
        Seen::parse(key, value, Place { partition: partition.parse().unwrap(), offset: offset.parse().unwrap() })
    };
    let printed: Vec<Seen> = reader.stdout().lines().map(parse).collect();
    assert_clean("what kcat printed", &check_handled(&broker.stored(TOPIC), &printed));
    assert_eq!(printed.iter().filter(|seen| seen.place.partition == 1).count(), count / 4);
}

#[test]
fn a_running_kcat_group_rebalances_at_a_split_and_prints_every_record_once_in_order() {
    let broker = Broker::start();
    broker.cli(&["topic", "create", TOPIC, "--dynamic"]);
    let reader = group_reader(&broker);
    produce(&broker, 0..100);
    assert_listed_with(&broker, 1);
    await_lines(&reader, 100);
    broker.split(TOPIC, "m");
    assert_listed_with(&broker, 2);
    produce(&broker, 100..200);
    await_lines(&reader, 200);
    assert!(reader.stderr().matches("assigned:").count() >= 2, "{}", reader.stderr());
    assert_printed_everything_once_in_order(&broker, reader, 200);
}

#[test]
fn a_kcat_group_that_starts_after_a_split_prints_every_record_once_in_order() {
    let broker = Broker::start();
    broker.cli(&["topic", "create", TOPIC, "--dynamic"]);
    produce(&broker, 0..100);
    broker.split(TOPIC, "m");
    produce(&broker, 100..200);
    assert_printed_everything_once_in_order(&broker, group_reader(&broker), 200);
}
