//! Running `anabranch` as a user types it. A line's arguments are what lies between its spaces.

use std::process::Command;

use compat_tests::{Finished, anabranch_binary, run};

pub fn command(line: &str) -> Command {
    let mut command = Command::new(anabranch_binary());
    command.args(line.split(' '));
    command
}

pub fn anabranch(line: &str) -> Finished {
    run(command(line), "")
}

/// A failure is exit code 1 and one line on standard error.
#[track_caller]
pub fn assert_refused(finished: Finished, cause: &str) {
    let Finished { status, stdout, stderr } = finished;
    assert_eq!((status.code(), stdout.as_str(), stderr.lines().count()), (Some(1), "", 1), "{stderr}");
    assert!(stderr.starts_with("error: ") && stderr.contains(cause), "{stderr:?} should mention {cause:?}");
}
