//! Transactions that commit and abort, under a running `read_committed` group.

use compat_tests::clients::{Group, Producer, Protocol};
use compat_tests::history::{Written, assert_clean, check_stored};

use super::{EARLIEST, PINNED, READ_COMMITTED, Stage, merge_at};

struct Run<'a> {
    producer: Producer,
    group: Group<'a>,
    committed: Written,
}

impl<'a> Run<'a> {
    fn start(stage: Stage<'a>, topic: &str) -> Run<'a> {
        let producer = stage.producer(topic, 0, &[("transactional.id", topic), PINNED]);
        let group = stage.group(Protocol::Classic, topic, "reader", 1, &[EARLIEST, READ_COMMITTED]);
        Run { producer, group, committed: Written::default() }
    }

    /// One transaction, with records before and after `meanwhile`. All of them are stored before it ends.
    fn transaction(&mut self, end: &str, meanwhile: impl FnOnce() + Send) {
        let first = self.producer.next_number();
        self.producer.transaction("begin");
        self.producer.write(2);
        self.producer.write_during(meanwhile);
        self.producer.transaction(end);
        if end == "commit" {
            self.committed.acknowledged.extend(self.producer.ids_from(first).map(|id| (id.clone(), None)));
            self.group.await_records(self.producer.ids_from(first));
        }
    }

    /// A last commit shows that the group has been past all that was aborted.
    fn finish(mut self) {
        self.transaction("commit", || ());
        self.producer.finish();
        let handled = self.group.finish();
        assert_clean(&self.group.name, &check_stored(&self.committed, &handled));
    }
}

pub fn on_a_static_topic(stage: Stage) {
    let topic = "static-transactions";
    stage.node.client().create_topic(topic, 3, &[]);
    let mut run = Run::start(stage, topic);
    ["abort", "commit", "commit", "abort", "abort"].into_iter().for_each(|end| run.transaction(end, || ()));
    run.finish();
}

pub fn across_splits_and_merges(stage: Stage) {
    let (node, topic) = (stage.node, "dynamic-transactions");
    node.client().create_dynamic_topic(topic, &[("reserved.partitions", "2")]);
    let mut run = Run::start(stage, topic);
    run.transaction("commit", || ());
    run.group.await_commit();
    run.transaction("commit", || node.split(topic, "n"));
    // Both parents end in aborted records and a marker, which most libraries never commit past.
    run.transaction("abort", || merge_at(node, topic, "n"));
    run.transaction("commit", || ());
    // This parent's last offset before the cut is a marker.
    node.split(topic, "g");
    run.finish();
}
