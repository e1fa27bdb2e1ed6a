//! Describing a group, and judging what it has handled.

use compat_tests::history::{Seen, Violation, assert_clean, check_handled};
use compat_tests::load::Group;
use compat_tests::{Broker, wait_for};
use serde_json::Value;

/// What `anabranch group describe` says, once the group exists.
pub fn describe(broker: &Broker, group: &str) -> Value {
    wait_for("the group's description", || broker.try_cli(&["group", "describe", group]))
}

/// Finishes the group, and checks that it handled just these records, once each and in the order of each key.
#[track_caller]
pub fn assert_gets(group: Group, due: &[Seen]) {
    let name = group.name().to_owned();
    assert_clean(&name, &check_handled(due, &group.finish(due.len())));
}

/// As [`assert_gets`], but records may be repeated.
#[track_caller]
pub fn assert_gets_at_least_once(group: Group, due: &[Seen]) {
    let name = group.name().to_owned();
    let mut violations = check_handled(due, &group.finish(due.len()));
    violations.retain(|violation| !matches!(violation, Violation::Twice(_)));
    assert_clean(&name, &violations);
}
