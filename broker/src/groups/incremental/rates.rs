//! The write rates of a group's ranges, and when they are cause to move some. Pure.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::cluster::catalog::LogId;
use crate::scaling::meter::Report;

pub const SAMPLE_INTERVAL: Duration = Duration::from_secs(2);
/// The weight of the newest sample in a rate.
const SMOOTHING: f64 = 0.25;
/// Ranges move for their load once this many samples in a row call for it, and then not again for [`REST`].
const UNEVEN_SAMPLES: u32 = 3;
pub const REST: Duration = Duration::from_mins(1);
/// In records a second. Quiet ranges weigh much the same, and so are shared by their number.
const BASE_RATE: f64 = 10.0;
/// A weight counts thousandths of a record a second.
const SCALE: f64 = 1000.0;

#[derive(Debug)]
struct Track {
    report: Report,
    at: Instant,
    per_second: Option<f64>,
}

#[derive(Debug, Default)]
pub struct Rates {
    ranges: BTreeMap<LogId, Track>,
    mean: f64,
    uneven: u32,
    rests_until: Option<Instant>,
}

impl Rates {
    /// A range that is not reported, or whose keys have changed, has an unknown rate again.
    pub fn note(&mut self, now: Instant, reports: impl IntoIterator<Item = (LogId, Report)>) {
        let track = |(log, report): (LogId, Report)| {
            let last = self.ranges.get(&log).filter(|last| last.report.changed == report.changed && last.at < now);
            let per_second = last.map(|last| {
                let latest = report.records.saturating_sub(last.report.records) as f64 / (now - last.at).as_secs_f64();
                last.per_second.map_or(latest, |rate| rate + (latest - rate) * SMOOTHING)
            });
            (log, Track { report, at: now, per_second })
        };
        self.ranges = reports.into_iter().map(track).collect();
        let known = || self.ranges.values().filter_map(|track| track.per_second);
        self.mean = known().sum::<f64>() / known().count().max(1) as f64;
    }

    /// For a partition with work. One with no known rate, such as a sealed one, is taken to be average.
    pub fn weight(&self, log: LogId) -> u64 {
        let rate = self.ranges.get(&log).and_then(|track| track.per_second).unwrap_or(self.mean);
        ((rate + BASE_RATE.max(self.mean / 10.0)) * SCALE) as u64
    }

    /// Takes the latest sample's verdict, and says whether to move ranges now.
    pub fn calls_for_moves(&mut self, now: Instant, is_uneven: bool) -> bool {
        self.uneven = if is_uneven { self.uneven.saturating_add(1) } else { 0 };
        let is_due = self.uneven >= UNEVEN_SAMPLES && self.rests_until.is_none_or(|until| now >= until);
        if is_due {
            (self.uneven, self.rests_until) = (0, Some(now + REST));
        }
        is_due
    }
}
