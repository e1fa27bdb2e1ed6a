//! What the test modules share.

use std::process::Command;

use compat_tests::{Broker, Options};

/// The default settings, except that a new group does not wait for more members.
pub fn options() -> Options {
    Options::new().set("group.initial.rebalance.delay.ms", 0)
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
