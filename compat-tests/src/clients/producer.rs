//! A producer program, and what it was told about each record.

use std::thread;
use std::time::Duration;

use super::program::{Output, Program, seen};
use super::{Library, Settings};
use crate::history::{RecordId, Written};
use crate::wait_for;

/// A round is one record for each of these.
pub const KEYS: [&str; 13] = ["a", "c", "e", "g", "i", "k", "m", "o", "q", "s", "u", "w", "y"];
const ROUND_INTERVAL: Duration = Duration::from_millis(20);
/// No more is sent at this many unanswered records, so that a slow machine builds no backlog.
const MAX_UNANSWERED: usize = 200;

/// Any failed write panics.
pub struct Producer {
    program: Program,
    output: Output,
    written: Written,
    sent: usize,
    next_number: u64,
    commands_pending: usize,
    /// What follows the number in each value.
    pub text: String,
}

impl Producer {
    /// Numbers its records from `first_number`.
    pub fn start(library: Library, bootstrap: &str, topic: &str, first_number: u64, settings: &Settings) -> Producer {
        let (mut command, output) = (library.command(), Output::new());
        command.args(["produce", topic]);
        // Frequent refreshes, so that an unsteady partition count would be noticed.
        let defaults = [("bootstrap.servers", bootstrap), ("metadata.max.age.ms", "500")];
        let program = Program::start(command, &[&defaults, settings].concat(), &output.file);
        let (written, text) = (Written::default(), "text".to_owned());
        Producer { program, output, written, sent: 0, next_number: first_number, commands_pending: 0, text }
    }

    /// All later records have this number or a higher one.
    pub fn next_number(&self) -> u64 {
        self.next_number
    }

    /// Writes this many rounds at once, and waits until all is acknowledged.
    #[track_caller]
    pub fn write(&mut self, rounds: usize) {
        (0..rounds).for_each(|_| self.send_round());
        self.await_answers();
    }

    /// Writes without a break for as long as `action` takes, and a round more.
    #[track_caller]
    pub fn write_during(&mut self, action: impl FnOnce() + Send) {
        thread::scope(|scope| {
            let action = scope.spawn(action);
            while !action.is_finished() {
                if self.unanswered() < MAX_UNANSWERED {
                    self.send_round();
                }
                thread::sleep(ROUND_INTERVAL);
            }
        });
        self.write(1);
    }

    /// Carries out `begin`, `commit` or `abort`.
    #[track_caller]
    pub fn transaction(&mut self, command: &str) {
        self.program.tell(&format!("{command}\n"));
        self.commands_pending += 1;
        self.await_answers();
    }

    /// What has been acknowledged so far.
    pub fn written(&self) -> &Written {
        &self.written
    }

    #[track_caller]
    pub fn finish(mut self) -> Written {
        self.program.finish();
        assert_eq!(self.unanswered(), 0);
        self.written
    }

    fn send_round(&mut self) {
        let line = |(number, key)| format!("send\t{key}\t{number} {}\n", self.text);
        let lines: String = (self.next_number..).zip(KEYS).map(line).collect();
        self.program.tell(&lines);
        self.next_number += KEYS.len() as u64;
        self.sent += KEYS.len();
    }

    #[track_caller]
    fn await_answers(&mut self) {
        let mut left = usize::MAX;
        while left > 0 {
            left = wait_for("the producer's answers", || {
                self.program.assert_running();
                Some(self.unanswered()).filter(|now| *now < left).ok_or_else(|| format!("{left} are missing"))
            });
        }
    }

    fn unanswered(&mut self) -> usize {
        for line in self.output.new_lines().lines() {
            match line.split('\t').collect::<Vec<_>>()[..] {
                ["acked", key, value, partition, offset] => {
                    let seen = seen(key, value, partition, offset);
                    let place = Some(seen.place).filter(|place| place.offset >= 0);
                    self.written.acknowledged.push((seen.id, place));
                }
                ["done", _] => self.commands_pending -= 1,
                _ => panic!("the producer printed {line:?}"),
            }
        }
        self.sent - self.written.acknowledged.len() + self.commands_pending
    }

    /// The acknowledged records from this number on.
    pub fn ids_from(&self, first: u64) -> impl Iterator<Item = &RecordId> {
        self.written.acknowledged.iter().map(|(id, _)| id).filter(move |id| id.number >= first)
    }
}
