//! A thread that repeats a step until it is told to stop.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

/// Dropping it stops the thread too, but does not wait.
pub struct Background<T> {
    stop: mpsc::Sender<()>,
    thread: JoinHandle<T>,
}

impl<T: Send + 'static> Background<T> {
    /// Each `step` gives the time to rest before the next.
    pub fn start(mut state: T, mut step: impl FnMut(&mut T) -> Duration + Send + 'static) -> Background<T> {
        let (stop, stopped) = mpsc::channel();
        let thread = thread::spawn(move || {
            while stopped.recv_timeout(step(&mut state)) == Err(RecvTimeoutError::Timeout) {}
            state
        });
        Background { stop, thread }
    }

    pub fn finish(self) -> T {
        drop(self.stop);
        self.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}
