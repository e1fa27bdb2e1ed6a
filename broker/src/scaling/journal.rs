//! The scheduler's record of what it did and refused, and the limits on how often it may act.

use std::collections::VecDeque;

use anabranch_config::Frequency;
use serde::{Deserialize, Serialize};

use super::history::Backoff;
use super::{Millis, millis};

const DECISIONS_KEPT: usize = 64;
/// A frequency that allows more than this within its period is no limit.
const TIMES_KEPT: usize = 4096;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    Split,
    Merge,
    Refused,
    Failed,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Decision {
    pub at_ms: Millis,
    pub action: Action,
    pub partitions: Vec<i32>,
    /// A word for programs, such as `write_rate` or `hot_key`.
    pub cause: String,
    /// The figure that prompted it, and the setting that it was held against.
    pub measured: f64,
    pub limit: f64,
    pub reason: String,
    /// How often this refusal has been repeated, itself included.
    pub times: u32,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Journal {
    /// Oldest first.
    pub decisions: VecDeque<Decision>,
    pub splits: Times,
    pub merges: Times,
    pub cooldown: Backoff,
}

impl Journal {
    /// False if it only repeats the last word on the same partitions, which it then replaces.
    pub fn record(&mut self, mut decision: Decision) -> bool {
        let last_word = self.decisions.iter().rposition(|earlier| earlier.partitions == decision.partitions);
        let repeated = last_word.filter(|at| {
            let earlier = &self.decisions[*at];
            (earlier.action, decision.action) == (Action::Refused, Action::Refused) && earlier.cause == decision.cause
        });
        decision.times += repeated.and_then(|at| self.decisions.remove(at)).map_or(0, |earlier| earlier.times);
        self.decisions.push_back(decision);
        self.decisions.drain(..self.decisions.len().saturating_sub(DECISIONS_KEPT));
        repeated.is_none()
    }
}

/// When something was done lately.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Times(VecDeque<Millis>);

impl Times {
    /// How many more the frequency allows now.
    pub fn allowance(&self, now: Millis, frequency: Frequency) -> usize {
        (frequency.count as usize).saturating_sub(self.0.iter().filter(|at| now - **at < millis(frequency.per)).count())
    }

    pub fn add(&mut self, now: Millis, frequency: Frequency) {
        self.0.push_back(now);
        self.0.drain(..self.0.len().saturating_sub(TIMES_KEPT.min(frequency.count as usize)));
    }
}
