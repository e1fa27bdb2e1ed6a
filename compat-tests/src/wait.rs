//! Waiting for a condition, within a bound.

use std::thread;
use std::time::{Duration, Instant};

/// How long anything may take before a test fails. Generous, because the machine may be heavily loaded.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Calls `probe` until it gives a value. Panics with `what` and the probe's last complaint after [`PATIENCE`].
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Result<T, String>) -> T {
    let started = Instant::now();
    loop {
        match probe() {
            Ok(value) => return value,
            Err(complaint) => assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}: {complaint}"),
        }
        thread::sleep((started.elapsed() / 8).clamp(Duration::from_millis(2), Duration::from_millis(200)));
    }
}

/// Calls `condition` until it holds. Panics with `what` after [`PATIENCE`].
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || if condition() { Ok(()) } else { Err("it did not happen".to_owned()) });
}
