//! Keeps what clients can cause over and over from flooding the log.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

pub const PERIOD: Duration = Duration::from_secs(10);
const MAX_CAUSES: usize = 50;

/// Allows so many lines in a period for each cause, so that a flood of one kind hides no other, and counts the rest.
pub struct LogQuota {
    lines_per_cause: usize,
    period_ends: Option<Instant>,
    lines: BTreeMap<String, usize>,
    unlogged: u64,
}

impl LogQuota {
    pub const fn new(lines_per_cause: usize) -> Self {
        Self { lines_per_cause, period_ends: None, lines: BTreeMap::new(), unlogged: 0 }
    }

    pub fn allows(&mut self, cause: &str, now: Instant) -> bool {
        if self.period_ends.is_none_or(|end| now >= end) {
            self.period_ends = Some(now + PERIOD);
            self.lines.clear();
        }
        let is_allowed =
            self.lines.get(cause).map_or(self.lines.len() < MAX_CAUSES, |count| *count < self.lines_per_cause);
        match is_allowed {
            true => *self.lines.entry(cause.to_owned()).or_default() += 1,
            false => self.unlogged += 1,
        }
        is_allowed
    }

    /// The end of the period, if lines have been left out.
    pub fn summary_due(&self) -> Option<Instant> {
        self.period_ends.filter(|_| self.unlogged > 0)
    }

    /// How many lines have been left out since the last call.
    pub fn take_unlogged(&mut self) -> u64 {
        std::mem::take(&mut self.unlogged)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_counted_hides_no_other_cause_and_is_heard_again_in_the_next_period() {
        let (mut quota, now) = (LogQuota::new(10), Instant::now());
        assert_eq!((0..1000).filter(|_| quota.allows("flood", now)).count(), 10);
        assert_eq!((0..1000).filter(|cause| quota.allows(&cause.to_string(), now)).count(), MAX_CAUSES - 1);
        assert_eq!(quota.summary_due(), Some(now + PERIOD));
        assert!(quota.allows("flood", now + PERIOD));
        assert_eq!(quota.take_unlogged() as usize, 2000 - 10 - (MAX_CAUSES - 1));
        assert_eq!(quota.summary_due(), None);
    }
}
