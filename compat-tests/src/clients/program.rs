//! A running client program, and the lines that it prints.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::process::{Child, Command, Stdio};

use rustix::fs::{OFlags, fcntl_setfl};

use super::Settings;
use crate::history::{Place, Seen};
use crate::process::{contents, tail};
use crate::wait_for;

/// A program that runs until its input ends, so it ends with the tests too. Dropping it kills it.
pub struct Program {
    name: String,
    child: Child,
    log: File,
}

impl Program {
    pub(super) fn start(mut command: Command, settings: &Settings, output: &File) -> Program {
        command.args(settings.iter().map(|(name, value)| format!("{name}={value}")));
        let log = output_file();
        let share = |file: &File| file.try_clone().expect("share a file with a program");
        let spawned = command.stdin(Stdio::piped()).stdout(share(output)).stderr(share(&log)).spawn();
        let child = spawned.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        Program { name: format!("{command:?}").replace('"', ""), child, log }
    }

    pub(super) fn tell(&mut self, lines: &str) {
        let written = self.child.stdin.as_mut().expect("the input is open").write_all(lines.as_bytes());
        written.unwrap_or_else(|error| panic!("cannot write to `{}`: {error}", self.name));
    }

    #[track_caller]
    pub fn assert_running(&mut self) {
        if let Some(status) = self.child.try_wait().expect("ask for a program's status") {
            panic!("`{}` ended early with {status}", self.name);
        }
    }

    pub(super) fn end_input(&mut self) {
        self.child.stdin = None;
    }

    /// Ends the input, and waits for a clean exit.
    #[track_caller]
    pub fn finish(&mut self) {
        self.end_input();
        let status = wait_for(&format!("`{}` to end", self.name), || {
            self.child.try_wait().expect("ask for a program's status").ok_or_else(|| "it still runs".to_owned())
        });
        assert!(status.success(), "`{}` ended with {status}", self.name);
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        // A test shows this if it fails, which may be well after the program has ended.
        let log = tail(&contents(&self.log), 25);
        if !log.is_empty() {
            eprintln!("--- the end of the log of `{}` ---\n{log}", self.name);
        }
    }
}

/// Programs that share one of these append whole lines to it, and so in the order of time.
pub(super) fn output_file() -> File {
    let file = tempfile::tempfile().expect("create a temporary file");
    fcntl_setfl(&file, OFlags::APPEND).expect("make a file append");
    file
}

pub(super) struct Output {
    pub file: File,
    position: u64,
}

impl Output {
    pub fn new() -> Output {
        Output { file: output_file(), position: 0 }
    }

    /// The whole lines that have come since the last call.
    pub fn new_lines(&mut self) -> String {
        let length = self.file.metadata().expect("size a program's output").len();
        let mut bytes = vec![0; (length - self.position) as usize];
        self.file.read_exact_at(&mut bytes, self.position).expect("read a program's output");
        bytes.truncate(bytes.iter().rposition(|&byte| byte == b'\n').map_or(0, |last| last + 1));
        self.position += bytes.len() as u64;
        String::from_utf8(bytes).expect("a program prints text")
    }
}

/// Reads the fields of an `acked` or `handled` line.
#[track_caller]
pub(super) fn seen(key: &str, value: &str, partition: &str, offset: &str) -> Seen {
    let place =
        Place { partition: partition.parse().expect("a partition"), offset: offset.parse().expect("an offset") };
    Seen::parse(key, value, place)
}
