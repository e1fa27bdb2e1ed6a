//! A pinned producer and four kinds of group, through splits and merges.

use std::collections::HashMap;

use compat_tests::clients::{Group, KEYS, Library, Producer, Protocol};
use compat_tests::history::{Seen, Violation, Written, check_handled};
use compat_tests::wait_until;
use serde_json::json;

use super::{EARLIEST, PINNED, Stage, merge_at};
use crate::support::assert_stored;

/// Enough that a member is still busy with a parent when its child could be assigned.
const BACKLOG_ROUNDS: usize = 60;

/// A group that began at the end of the topic.
struct Tail<'a> {
    group: Group<'a>,
    /// By key, the number of the first record that it is due.
    starts: HashMap<String, u64>,
}

impl<'a> Tail<'a> {
    /// No client tells when it has found the end, so this writes until the group has handled every key.
    fn start(stage: Stage<'a>, protocol: Protocol, topic: &str, members: usize, producer: &mut Producer) -> Tail<'a> {
        let (first_new, name) = (producer.next_number(), format!("latest-{members}"));
        let mut group = stage.group(protocol, topic, &name, members, &[("auto.offset.reset", "latest")]);
        group.await_members();
        let mut starts = HashMap::new();
        wait_until(&format!("{} to handle every key", group.name), || {
            producer.write(1);
            for seen in group.handled() {
                starts.entry(seen.id.key.clone()).or_insert(seen.id.number.max(first_new));
            }
            starts.len() == KEYS.len()
        });
        Tail { group, starts }
    }

    fn catch_up(&mut self, producer: &Producer) {
        self.group.await_records(producer.ids_from(0).filter(|id| id.number >= self.starts[&id.key]));
    }

    fn due(&self, stored: &[Seen]) -> Vec<Seen> {
        stored.iter().filter(|seen| seen.id.number >= self.starts[&seen.id.key]).cloned().collect()
    }
}

/// Gives each group's violations. Anything else that goes wrong panics.
pub fn run(stage: Stage, protocol: Protocol) -> [(String, Vec<Violation>); 4] {
    let (node, topic) = (stage.node, &format!("{protocol:?}").to_lowercase());
    // The reserve gives a pinned producer three addresses, and the changes outgrow it.
    node.client().create_dynamic_topic(topic, &[("reserved.partitions", "3")]);
    let has_pinned_default_id =
        matches!(stage.library, Library::Java3 | Library::Java4 | Library::KafkaPython | Library::Aiokafka);
    let mut producer = stage.producer(topic, 0, if has_pinned_default_id { &[] } else { &[PINNED] });
    producer.write(5);
    producer.write_during(|| node.split(topic, "d"));

    let mut live = Tail::start(stage, protocol, topic, 2, &mut producer);
    live.group.await_commit();
    producer.write(BACKLOG_ROUNDS);
    producer.write_during(|| node.split(topic, "n"));
    live.catch_up(&producer);
    producer.write(BACKLOG_ROUNDS);
    // The second change meets the group in the midst of a hand-over.
    producer.write_during(|| node.split(topic, "t"));
    producer.write_during(|| merge_at(node, topic, "n"));
    live.catch_up(&producer);
    producer.write_during(|| merge_at(node, topic, "d"));
    live.catch_up(&producer);

    let mut uncommitting =
        stage.group(protocol, topic, "uncommitting", 1, &[EARLIEST, ("enable.auto.commit", "false")]);
    let mut replay = stage.group(protocol, topic, "replay", 2, &[EARLIEST]);
    let mut late = Tail::start(stage, protocol, topic, 1, &mut producer);
    producer.write(5);
    [&mut live, &mut late].into_iter().for_each(|tail| tail.catch_up(&producer));
    let [live_handled, late_handled] = [&mut live, &mut late].map(|tail| tail.group.finish());
    let [replayed, uncommitted] = [&mut replay, &mut uncommitting].map(|group| {
        group.await_records(producer.ids_from(0));
        group.finish()
    });
    assert_eq!(uncommitting.description().unwrap()["offsets"], json!([]));
    assert_eq!(node.cli(&["topic", "describe", topic])["unpinned_producers"], json!([]));

    // Several libraries count up from a base offset of -1, "unknown", so the places that they report mean nothing.
    let acknowledged = producer.finish().acknowledged.into_iter().map(|(id, _)| (id, None)).collect();
    let stored = assert_stored(node, topic, &Written { acknowledged, failed: Vec::new() });
    let mut uncommitted = check_handled(&stored, &uncommitted);
    // Order is promised to groups that commit. These two read ahead, on each partition by itself.
    if matches!(stage.library, Library::Sarama | Library::KafkaGo) {
        uncommitted.retain(|violation| !matches!(violation, Violation::OutOfOrder { .. }));
    }
    [
        (live.group.name.clone(), stage.judge(&live.due(&stored), &live_handled)),
        (late.group.name.clone(), stage.judge(&late.due(&stored), &late_handled)),
        (replay.name.clone(), stage.judge(&stored, &replayed)),
        (uncommitting.name.clone(), uncommitted),
    ]
}
