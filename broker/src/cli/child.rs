//! Runs this program again, as a broker that cannot outlive the command.

use std::process::Stdio;

use anyhow::Context;
use tokio::process::Command;

/// The child is tied to the thread that spawns it.
pub fn command() -> anyhow::Result<Command> {
    let mut command = Command::new(std::env::current_exe().context("cannot find this program's own file")?);
    // In a group of its own, it hears of Ctrl-C from this process alone.
    command.process_group(0).kill_on_drop(true).stdin(Stdio::null());
    #[cfg(target_os = "linux")]
    {
        use rustix::process::{Signal, getpid, getppid, set_parent_process_death_signal};
        let parent = getpid();
        // SAFETY: the closure makes two system calls, and neither allocates nor locks.
        unsafe {
            command.pre_exec(move || {
                set_parent_process_death_signal(Some(Signal::KILL))?;
                if getppid() == Some(parent) { Ok(()) } else { Err(std::io::ErrorKind::Interrupted.into()) }
            });
        }
    }
    Ok(command)
}
