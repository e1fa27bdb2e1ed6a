//! What the tests of several subjects share. A helper of one subject is in that subject's `mod.rs`.

pub mod commands;
pub mod files;
pub mod groups;
pub mod partitions;

use std::path::{Path, PathBuf};
use std::process::Command;

use compat_tests::history::{Seen, Written, assert_clean, check_stored};
use compat_tests::requests::{only, text};
use compat_tests::{Broker, Options, wait_until};
use kafka_protocol::messages::DescribeGroupsRequest;

/// The default settings, except that a new group does not wait for more members.
pub fn options() -> Options {
    Options::new().set("group.initial.rebalance.delay.ms", 0)
}

pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

pub fn kcat(broker: &Broker, args: &[&str]) -> Command {
    let mut command = Command::new("kcat");
    command.args(["-b", broker.address()]).args(args);
    command
}

/// `prefix0`, `prefix1` and so on.
pub fn numbered(prefix: &str, count: usize) -> Vec<String> {
    (0..count).map(|number| format!("{prefix}{number}")).collect()
}

pub const IDEMPOTENT: (&str, &str) = ("enable.idempotence", "true");

/// The group's state and its number of members.
pub fn group_state(broker: &Broker, group: &str) -> (String, usize) {
    let described =
        only(broker.client().call(5, &DescribeGroupsRequest::default().with_groups(vec![text(group)])).groups);
    (described.group_state.to_string(), described.members.len())
}

/// Waits until the group has made a commit, from which on it is under the exact gate.
pub fn await_commit(broker: &Broker, group: &str) {
    let mut client = broker.client();
    wait_until("the group's first commit", || !client.committed_offsets(group).is_empty());
}

/// Checks that no write failed and that the topic holds just what was acknowledged. Gives its contents.
#[track_caller]
pub fn assert_stored(broker: &Broker, topic: &str, written: &Written) -> Vec<Seen> {
    assert_as_written(topic, written, broker.stored(topic))
}

/// As [`assert_stored`], for contents that the caller has read.
#[track_caller]
pub fn assert_as_written(topic: &str, written: &Written, stored: Vec<Seen>) -> Vec<Seen> {
    assert_eq!(written.failed.first(), None, "{} writes failed", written.failed.len());
    assert_clean(&format!("the contents of {topic}"), &check_stored(written, &stored));
    stored
}
