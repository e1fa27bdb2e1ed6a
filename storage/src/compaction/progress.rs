//! How far one replica's compaction has come. It is saved with the list of the segments that it describes.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::Offset;

const MAX_SETTLINGS: usize = 32;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    /// Before this there is no aborted record, and no key has two records.
    pub cleaned_to: Offset,
    /// The first tombstone or marker that will go once the horizon passes it.
    pub first_waiting: Option<Offset>,
    /// Offsets before which no tombstone hides anything any longer, and since when. Both ascend.
    settlings: Vec<(Offset, i64)>,
    /// For other partitions of the topic: the offset before which their records have superseded this log's.
    pub heard: BTreeMap<i32, Offset>,
}

impl Progress {
    /// For a log that begins with the same segments, in another lineage.
    pub(crate) fn inherited(&self) -> Self {
        Self { cleaned_to: self.cleaned_to, first_waiting: self.first_waiting, ..Self::default() }
    }

    pub fn settled(&self) -> Offset {
        self.settlings.last().map_or(0, |(offset, _)| *offset)
    }

    /// Starts the clock of the tombstones before `offset`, as far as the log is cleaned. False if that changes nothing.
    pub fn settle(&mut self, offset: Offset, now_ms: i64) -> bool {
        let offset = offset.min(self.cleaned_to);
        if offset <= self.settled() {
            return false;
        }
        self.settlings.push((offset, self.settlings.last().map_or(now_ms, |(_, last_ms)| now_ms.max(*last_ms))));
        if self.settlings.len() > MAX_SETTLINGS {
            // Its tombstones wait for the next one's time instead. Measuring the span that this leaves, against its age,
            // keeps the times dense where they are recent.
            let cost = |nth: &usize| {
                let (before_ms, after_ms) = (self.settlings[nth - 1].1, self.settlings[nth + 1].1);
                i128::from(after_ms - before_ms) * 1024 / i128::from((now_ms - after_ms).max(0) + 1)
            };
            self.settlings.remove((1..MAX_SETTLINGS).min_by_key(cost).unwrap_or(1));
        }
        true
    }

    /// The tombstones before this have been settled for `retention_ms`.
    pub fn horizon(&self, now_ms: i64, retention_ms: i64) -> Offset {
        let is_over = |(_, at_ms): &&(Offset, i64)| now_ms.saturating_sub(*at_ms) >= retention_ms;
        self.settlings.iter().rfind(is_over).map_or(0, |(offset, _)| *offset)
    }
}
