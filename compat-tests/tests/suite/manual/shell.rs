//! A reader's terminals: runs the manual's command lines as they are written, but on free ports and in an empty directory.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use compat_tests::{Port, Process, run, wait_for, wait_until};
use rustix::process::Signal;
use tempfile::TempDir;

/// The programs that a command line may use. Any other might reach beyond the test.
const PROGRAMS: [&str; 5] = ["anabranch", "target/release/anabranch", "kcat", "printf", "head"];

pub struct Shell {
    /// Those that run until Ctrl-C, the broker first.
    running: Vec<Process>,
    last_output: String,
    address: String,
    _ports: ([Port; 6], Port),
    home: TempDir,
}

impl Shell {
    pub fn new(binary: &Path) -> Shell {
        // `cluster dev` takes six in a row.
        let ports: [Port; 6] = Port::reserve_in_a_row();
        let (address, http, home) = (ports[0].address(), Port::reserve(), tempfile::tempdir().unwrap());
        let script = format!(
            r#"#!/bin/sh
            case "$*" in
            demo* | completions* | config* | help* | --help | --version) ;;
            "cluster dev"*) set -- "$@" --listen {address} --set http.listen=off ;;
            "" | serve* | -*) set -- "$@" --listen {address} --http-listen {} ;;
            *) set -- "$@" --bootstrap {address} ;;
            esac
            exec '{}' "$@""#,
            http.address(),
            binary.display()
        );
        let stand_in = home.path().join("target/release/anabranch");
        fs::create_dir_all(stand_in.parent().unwrap()).unwrap();
        fs::write(home.path().join("script"), script).unwrap();
        // A file that this process has had open for writing may be busy in another thread's child, so a copy is run.
        let mut copy = Command::new("cp");
        copy.arg(home.path().join("script")).arg(&stand_in);
        run(copy, "").success();
        fs::set_permissions(&stand_in, fs::Permissions::from_mode(0o755)).unwrap();
        Shell { running: Vec::new(), last_output: String::new(), address, _ports: (ports, http), home }
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new("bash");
        let path = format!("{}/target/release:{}", self.home.path().display(), std::env::var("PATH").unwrap());
        command
            .args(["-o", "pipefail", "-c", line])
            .current_dir(&self.home)
            .env("PATH", path)
            .env("HOME", self.home.path());
        command.env("ANABRANCH_TEST_HOOKS", "patient-peers");
        command
    }

    /// Runs a line to its successful end, or leaves it running if it is of the kind that does not end.
    pub fn enter(&mut self, line: &str) {
        eprintln!("$ {line}");
        let line = line.replace("cargo run --release", "anabranch").replace("127.0.0.1:9092", &self.address);
        for stage in line.split(" | ") {
            let program = stage.split(' ').next().unwrap();
            assert!(PROGRAMS.contains(&program), "`{line}` can be neither run here nor found in RUN_ELSEWHERE");
            assert!(
                program != "kcat" || stage.contains(&format!("-b {}", self.address)),
                "`{line}` names another broker"
            );
        }
        let words: Vec<&str> = line.split(' ').skip(1).collect();
        let start = |shell: &Shell| Process::spawn(shell.command(&format!("exec {line}")), "");
        let is_broker =
            !line.starts_with("kcat") && matches!(words[..], [] | ["serve" | "--config", ..] | ["cluster", "dev", ..]);
        if is_broker {
            self.interrupt_all();
            let mut broker = start(self);
            wait_until("the broker to serve", || {
                assert_eq!(broker.exit_status(), None, "{}", broker.stderr());
                // The banner shows that the port is this broker's.
                broker.stdout().contains(&self.address)
                    && run(self.command("anabranch topic list"), "").status.success()
            });
            self.running.push(broker);
        } else if words[0] == "demo" {
            let mut demo = start(self);
            wait_until("the demo to begin", || demo.stdout().contains("hot spot") || demo.exit_status().is_some());
            demo.signal(Signal::INT);
            assert!(demo.wait().success(), "{}", demo.stderr());
            self.last_output = demo.stdout();
        } else if words.contains(&"-G") || words.contains(&"--follow") {
            self.running.push(start(self));
        } else {
            self.last_output = run(self.command(&line), "").success();
        }
    }

    /// Waits until the last command that ended, or one that still runs, has printed these lines in this order.
    pub fn await_output(&self, expected: &str) {
        let words = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
        wait_for(&format!("the output\n{expected}\n"), || {
            let outputs: Vec<String> =
                self.running.iter().map(Process::stdout).chain([self.last_output.clone()]).collect();
            let has_all = |output: &String| {
                let mut printed = output.lines().map(words);
                expected.lines().map(words).all(|line| printed.any(|each| each == line))
            };
            if outputs.iter().any(has_all) { Ok(()) } else { Err(outputs.join("---\n")) }
        });
    }

    /// Presses Ctrl-C in each terminal. Nothing may have ended before, and a broker must end well.
    pub fn interrupt_all(&mut self) {
        while let Some(mut process) = self.running.pop() {
            assert_eq!(process.exit_status(), None, "{}", process.stderr());
            process.signal(Signal::INT);
            assert!(process.wait().success() || !self.running.is_empty(), "{}", process.stderr());
        }
    }
}
