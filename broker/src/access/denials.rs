//! Keeps denied requests from flooding the log.

use std::time::{Duration, Instant};

pub const LINES_PER_PERIOD: u32 = 20;
pub const PERIOD: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct DenialLog {
    period_ends: Option<Instant>,
    lines: u32,
    unlogged: u64,
}

impl DenialLog {
    /// If this denial is to be logged, gives the count of those since the last line.
    pub fn take_turn(&mut self, now: Instant) -> Option<u64> {
        if self.period_ends.is_none_or(|end| now >= end) {
            (self.period_ends, self.lines) = (Some(now + PERIOD), 0);
        }
        if self.lines == LINES_PER_PERIOD {
            self.unlogged += 1;
            return None;
        }
        self.lines += 1;
        Some(std::mem::take(&mut self.unlogged))
    }
}
