//! Child processes that never outlive the tests, and whose output goes to files.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus};
use std::sync::{LazyLock, mpsc};
use std::thread;

use rustix::process::{Pid, Signal, kill_process};

use crate::wait_for;

type SpawnOrder = (Command, mpsc::Sender<io::Result<Child>>);

/// The kernel sends the death signal when the parent *thread* ends, so children come from one that never does.
static SPAWNER: LazyLock<mpsc::Sender<SpawnOrder>> = LazyLock::new(|| {
    let (orders, inbox) = mpsc::channel::<SpawnOrder>();
    thread::spawn(move || {
        for (mut command, reply) in inbox {
            let _ = reply.send(command.spawn());
        }
    });
    orders
});

/// A running child. It is killed when this is dropped, and on Linux also when the test process dies.
#[derive(Debug)]
pub struct Process {
    name: String,
    child: Child,
    stdout: File,
    stderr: File,
}

/// What a child left behind.
#[derive(Debug)]
pub struct Finished {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    /// The standard output of a child that must have succeeded.
    #[track_caller]
    pub fn success(self) -> String {
        assert!(self.status.success(), "the command failed with {}:\n{}{}", self.status, self.stdout, self.stderr);
        self.stdout
    }
}

/// Runs `command` to its end, with `input` as its standard input.
pub fn run(command: Command, input: &str) -> Finished {
    let mut process = Process::spawn(command, input);
    let status = process.wait();
    Finished { status, stdout: process.stdout(), stderr: process.stderr() }
}

impl Process {
    /// Starts `command` with `input` as its standard input.
    pub fn spawn(command: Command, input: &str) -> Process {
        Process::spawn_with_output(command, input, scratch_file(), scratch_file())
    }

    pub(crate) fn spawn_with_output(mut command: Command, input: &str, stdout: File, stderr: File) -> Process {
        let name = command.get_program().to_string_lossy().into_owned();
        let mut stdin = scratch_file();
        stdin.write_all(input.as_bytes()).and_then(|()| stdin.rewind()).expect("write a child's input");
        let share = |file: &File| file.try_clone().expect("share a file with a child");
        command.stdin(stdin).stdout(share(&stdout)).stderr(share(&stderr));
        #[cfg(target_os = "linux")]
        // SAFETY: the closure makes one system call and neither allocates nor locks.
        unsafe {
            command.pre_exec(|| Ok(rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?));
        }
        let (reply, spawned) = mpsc::channel();
        SPAWNER.send((command, reply)).expect("the spawner never ends");
        let spawned = spawned.recv().expect("the spawner never ends");
        let child = spawned.unwrap_or_else(|error| panic!("cannot run `{name}` (is it installed?): {error}"));
        Process { name, child, stdout, stderr }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Sends `signal`, unless the child has ended: its id may be another's by now.
    pub fn signal(&mut self, signal: Signal) {
        if self.exit_status().is_none() {
            kill_process(Pid::from_child(&self.child), signal).expect("signal a child");
        }
    }

    /// `None` while the child runs.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("ask for a child's status")
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_for(&format!("`{}` to end", self.name), || self.exit_status().ok_or_else(|| tail(&self.stderr(), 20)))
    }

    /// The standard output so far.
    pub fn stdout(&self) -> String {
        contents(&self.stdout)
    }

    /// The standard error so far.
    pub fn stderr(&self) -> String {
        contents(&self.stderr)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn scratch_file() -> File {
    tempfile::tempfile().expect("create a temporary file")
}

/// Reads by position, because the file's cursor is shared with the child.
pub(crate) fn contents(file: &File) -> String {
    let mut bytes = vec![0; file.metadata().expect("size a child's output").len() as usize];
    file.read_exact_at(&mut bytes, 0).expect("read a child's output");
    String::from_utf8_lossy(&bytes).into_owned()
}

pub(crate) fn tail(text: &str, line_count: usize) -> String {
    let lines: Vec<&str> = text.lines().collect();
    lines[lines.len().saturating_sub(line_count)..].join("\n")
}
