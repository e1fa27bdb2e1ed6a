//! How much room the disk has, and what may still be written to it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anabranch_config::BrokerConfig;
use anabranch_storage::{LossyDisk, StorageError};
use parking_lot::{Mutex, MutexGuard};
use rustix::fs::{FallocateFlags, fallocate, statvfs};
use rustix::io::Errno;
use tokio::sync::Notify;

use crate::cluster::catalog::NodeId;
use crate::log_quota::LogQuota;

/// Holds blocks and no bytes. It is deleted when something else has taken the reserve, to leave room for what frees more.
const BALLAST_FILE: &str = "ballast";
const BALLAST_BYTES: u64 = 4 << 20;
/// With less than this left, the next write may fail.
const LAST_BYTES: u64 = 256 << 10;
/// A full disk must gain this much over its reserve to take records again, or it would waver.
const MARGIN_BYTES: u64 = 1 << 20;
/// Short enough that writers cannot use up half of the default reserve meanwhile.
const MEASURE_INTERVAL: Duration = Duration::from_millis(10);
/// For how long a peer's word that its disk is full holds.
pub const NOTICE_LIFE: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Level {
    #[default]
    Roomy,
    /// Under the reserve: producers are refused.
    Full,
    /// Under half of it: so are the records of a leader, and compaction.
    Spent,
}

impl Level {
    fn next(self, free: u64, reserve: u64) -> Self {
        let margin = if self == Self::Roomy { 0 } else { MARGIN_BYTES };
        match free {
            _ if free < reserve / 2 => Self::Spent,
            _ if free < reserve.saturating_add(margin) => Self::Full,
            _ => Self::Roomy,
        }
    }
}

#[derive(Default)]
struct Gauge {
    level: Level,
    reserve: u64,
    free: Option<u64>,
    measured_at: Option<Instant>,
    has_ballast: bool,
}

pub struct Room {
    root: PathBuf,
    gauge: Mutex<Gauge>,
    /// From a write that found no room until the ballast is back.
    has_run_out: AtomicBool,
    /// Woken when the disk becomes full.
    pub filled: Notify,
    /// When each peer last said that its disk is full.
    notices: Mutex<BTreeMap<NodeId, Instant>>,
    warnings: Mutex<LogQuota>,
    /// Only in tests.
    faulty: Option<LossyDisk>,
}

impl Room {
    pub fn new(root: &Path, faulty: Option<LossyDisk>) -> Self {
        let (gauge, has_run_out, filled, notices) = Default::default();
        let warnings = Mutex::new(LogQuota::new(1));
        let room = Self { root: root.to_owned(), gauge, has_run_out, filled, notices, warnings, faulty };
        // A start on a full disk needs the ballast's room at once.
        drop(room.gauge());
        room
    }

    /// The default is cut to an eighth of a small file system, which would otherwise never take a record.
    pub fn set_reserve(&self, bytes: u64) {
        let is_default = bytes == BrokerConfig::default().disk_reserve_bytes;
        let most = self.measure().filter(|_| is_default).map_or(u64::MAX, |(_, size)| size / 8);
        self.gauge.lock().reserve = bytes.min(most);
    }

    pub fn is_full(&self) -> bool {
        self.gauge().level >= Level::Full
    }

    pub fn is_spent(&self) -> bool {
        self.gauge().level == Level::Spent
    }

    pub fn has_run_out(&self) -> bool {
        self.has_run_out.load(Ordering::Relaxed)
    }

    pub fn free_bytes(&self) -> Option<u64> {
        self.gauge().free
    }

    /// Why records are refused.
    pub fn complaint(&self, me: NodeId) -> String {
        format!("the disk of node {me} is full: {}", self.cause(&self.gauge.lock()))
    }

    pub fn note_full(&self, peer: NodeId) {
        self.notices.lock().insert(peer, Instant::now());
    }

    pub fn is_full_at(&self, peer: NodeId) -> bool {
        self.notices.lock().get(&peer).is_some_and(|at| at.elapsed() < NOTICE_LIFE)
    }

    /// Whether `error` comes from a lack of room or of file descriptors, which passes. If so it has been dealt with: the
    /// log tells of it now and then, and a disk without room has given up its ballast.
    pub fn is_shortage(&self, error: &io::Error) -> bool {
        let cause = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(StorageError::Io { cause, .. }) => cause,
            _ => error,
        };
        let lacks_room =
            matches!(cause.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge);
        if !lacks_room && !matches!(Errno::from_io_error(cause), Some(Errno::MFILE | Errno::NFILE)) {
            return false;
        }
        let remedy = if lacks_room { "the disk has room" } else { "file descriptors are free (see `ulimit -n`)" };
        if self.warnings.lock().allows(remedy, Instant::now()) {
            tracing::warn!("{error}; this and the like will be tried again until {remedy}");
        }
        if lacks_room {
            self.run_out(&mut self.gauge.lock());
        }
        true
    }

    fn gauge(&self) -> MutexGuard<'_, Gauge> {
        let mut gauge = self.gauge.lock();
        if self.faulty.is_none() && gauge.measured_at.is_some_and(|at| at.elapsed() < MEASURE_INTERVAL) {
            return gauge;
        }
        (gauge.free, gauge.measured_at) = (self.measure().map(|(free, _)| free), Some(Instant::now()));
        let free = gauge.free.unwrap_or(u64::MAX);
        if free < LAST_BYTES {
            self.run_out(&mut gauge);
        } else if !gauge.has_ballast && free >= gauge.reserve.saturating_add(BALLAST_BYTES + MARGIN_BYTES) {
            // It is also the one way to learn that a quota has room again.
            gauge.has_ballast = self.take_ballast();
            self.has_run_out.fetch_and(!gauge.has_ballast, Ordering::Relaxed);
        }
        let level = if self.has_run_out() { Level::Spent } else { gauge.level.next(free, gauge.reserve) };
        self.set_level(&mut gauge, level);
        gauge
    }

    /// The free bytes and all bytes.
    fn measure(&self) -> Option<(u64, u64)> {
        let pretended = self.faulty.as_ref().and_then(|disk| crate::hooks::apply_disk_faults(disk, &self.root));
        let found = statvfs(&self.root).ok().filter(|found| found.f_blocks > 0)?;
        let [free, size] = [found.f_bavail, found.f_blocks].map(|blocks| blocks.saturating_mul(found.f_frsize));
        Some((pretended.unwrap_or(free), size))
    }

    /// A file system that cannot set blocks aside does without.
    fn take_ballast(&self) -> bool {
        let Ok(file) = File::options().append(true).create(true).open(self.root.join(BALLAST_FILE)) else {
            return false;
        };
        let taken = fallocate(&file, FallocateFlags::KEEP_SIZE, 0, BALLAST_BYTES);
        let lacks_room = matches!(taken, Err(Errno::NOSPC | Errno::DQUOT));
        if lacks_room {
            let _ = fs::remove_file(self.root.join(BALLAST_FILE));
        }
        !lacks_room
    }

    fn run_out(&self, gauge: &mut Gauge) {
        let _ = fs::remove_file(self.root.join(BALLAST_FILE));
        (gauge.has_ballast, gauge.measured_at) = (false, Some(Instant::now()));
        self.has_run_out.store(true, Ordering::Relaxed);
        self.set_level(gauge, Level::Spent);
    }

    fn set_level(&self, gauge: &mut Gauge, level: Level) {
        match (std::mem::replace(&mut gauge.level, level), level) {
            (Level::Roomy, Level::Full | Level::Spent) => {
                let (root, cause) = (self.root.display(), self.cause(gauge));
                tracing::error!("the disk of {root} is full, so records are refused until it has room: {cause}");
                self.filled.notify_one();
            }
            (Level::Full | Level::Spent, Level::Roomy) => {
                tracing::info!("the disk of {} has room again", self.root.display());
            }
            _ => {}
        }
    }

    fn cause(&self, gauge: &Gauge) -> String {
        match gauge.free.filter(|_| !self.has_run_out()) {
            Some(free) => format!("{free} bytes are free, and disk.reserve.bytes is {}", gauge.reserve),
            None => "no space was left on it".to_owned(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_disk_needs_a_margin_to_count_as_roomy_again() {
        let (reserve, mut level) = (100 * MARGIN_BYTES, Level::Roomy);
        let seen = [100, 99, 100, 101, 50, 49, 50, 101].map(|free| {
            level = level.next(free * MARGIN_BYTES, reserve);
            level
        });
        use Level::{Full, Roomy, Spent};
        assert_eq!(seen, [Roomy, Full, Full, Roomy, Full, Spent, Full, Roomy]);
    }
}
