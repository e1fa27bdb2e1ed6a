//! Switches that tests set in `ANABRANCH_TEST_HOOKS` to crash the broker or break it on purpose.
//! Release builds have none.

use std::path::Path;
use std::sync::LazyLock;

use anabranch_storage::LossyDisk;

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

/// Widens a race that a test is after, if the hook is on.
pub async fn pause_if(name: &str) {
    if is_on(name) {
        tokio::time::sleep(std::time::Duration::from_millis(80)).await;
    }
}

/// Makes the disk fail as the file `faults` in `root` says: `writes`, `syncs`, and `free=BYTES`, which is returned.
pub fn apply_disk_faults(disk: &LossyDisk, root: &Path) -> Option<u64> {
    // Without a descriptor to read it by, the faults stay as they are.
    let faults = std::fs::read_to_string(root.join("faults")).ok()?;
    disk.fail_writes(faults.contains("writes"));
    disk.fail_syncs(faults.contains("syncs"));
    faults.split_whitespace().find_map(|word| word.strip_prefix("free=")?.parse().ok())
}
