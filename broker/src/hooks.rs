//! Switches that tests set in `ANABRANCH_TEST_HOOKS` to crash the broker or break it on purpose.
//! Release builds have none.

use std::sync::LazyLock;

static HOOKS: LazyLock<String> = LazyLock::new(|| std::env::var("ANABRANCH_TEST_HOOKS").unwrap_or_default());

pub fn is_on(name: &str) -> bool {
    cfg!(debug_assertions) && HOOKS.split(',').any(|hook| hook == name)
}

/// Dies as `kill -9` would, if the hook is on.
pub fn crash_if(name: &str) {
    if is_on(name) {
        tracing::error!("test hook {name}: crashing");
        let _ = rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::KILL);
    }
}
