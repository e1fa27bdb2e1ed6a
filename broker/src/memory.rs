//! Keeps freed memory at hand while there is load, and gives it back to the system when there is none.

use std::time::Duration;

use crate::net::arenas::ARENAS;

const INTERVAL: Duration = Duration::from_secs(1);

/// Left to itself, glibc unmaps a large buffer as soon as it is freed, and the next batch faults every page in again.
pub fn keep_freed_buffers() {
    #[cfg(target_env = "gnu")]
    for (parameter, bytes) in [(libc::M_MMAP_THRESHOLD, 4 << 20), (libc::M_TRIM_THRESHOLD, 64 << 20)] {
        // SAFETY: this only sets a parameter of the allocator, and no other thread runs yet.
        unsafe { libc::mallopt(parameter, bytes) };
    }
}

pub async fn give_back() {
    loop {
        tokio::time::sleep(INTERVAL).await;
        let _ = tokio::task::spawn_blocking(trim).await;
    }
}

fn trim() {
    ARENAS.drop_unused();
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes the allocator's own locks, and releases only pages that hold no allocation.
    unsafe {
        libc::malloc_trim(0);
    }
}
