//! Holds a topic's whole history against the promises, allowing only what faults excuse: a group may repeat records.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt;

use crate::history::{Place, RecordId, Seen, Violation, Written, check_handled, check_stored};

#[derive(Debug, Default)]
pub struct History {
    pub written: Written,
    /// At the end, with parents before their children.
    pub stored: Vec<Seen>,
    /// By the group, in the order of time.
    pub handled: Vec<Seen>,
    /// By the reader at the tail.
    pub glimpsed: Vec<Seen>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Finding {
    Storage(Violation),
    Group(Violation),
    /// A reader was given a record at a place that holds another in the end, or none.
    Replaced {
        seen: Seen,
        by: Option<RecordId>,
    },
    /// The producers retry without limit, so only a fatal error fails a write.
    WriteFailed(RecordId, String),
    /// A reader of committed records found some of a transaction that was never committed.
    AbortedRead {
        producer: &'static str,
        number: usize,
    },
    PartialCommit {
        producer: &'static str,
        number: usize,
        records: usize,
    },
    /// The offset that transactions committed is not that of the last one to show.
    OffsetAstray {
        producer: &'static str,
        offset: Option<i64>,
        last: Option<i64>,
    },
}

impl Finding {
    fn kind(&self) -> String {
        let name = |violation: &Violation| match violation {
            Violation::Lost(_) => "lost",
            Violation::Twice(_) => "twice",
            Violation::Moved { .. } => "moved",
            Violation::OutOfOrder { .. } => "out of order",
            Violation::Unexpected(_) => "unexpected",
        };
        match self {
            Finding::Storage(violation) => format!("{} in storage", name(violation)),
            Finding::Group(violation) => format!("{} in the group", name(violation)),
            Finding::Replaced { .. } => "replaced after being read".to_owned(),
            Finding::WriteFailed(..) => "failed to be written".to_owned(),
            Finding::AbortedRead { .. } => "aborted and read".to_owned(),
            Finding::PartialCommit { .. } => "committed in part".to_owned(),
            Finding::OffsetAstray { .. } => "with a wrong offset".to_owned(),
        }
    }
}

impl History {
    pub fn judge(&self) -> Vec<Finding> {
        let mut findings: Vec<_> =
            check_stored(&self.written, &self.stored).into_iter().map(Finding::Storage).collect();

        let holders: HashMap<(i32, i64), &RecordId> =
            self.stored.iter().map(|seen| (key(seen.place), &seen.id)).collect();
        for seen in self.handled.iter().chain(&self.glimpsed) {
            let holder = holders.get(&key(seen.place)).copied();
            if holder != Some(&seen.id) {
                findings.push(Finding::Replaced { seen: seen.clone(), by: holder.cloned() });
            }
        }
        findings.extend(check_handled(&firsts(&self.stored), &firsts(&self.handled)).into_iter().map(Finding::Group));
        findings.extend(self.written.failed.iter().map(|(id, error)| Finding::WriteFailed(id.clone(), error.clone())));
        findings
    }
}

fn key(place: Place) -> (i32, i64) {
    (place.partition, place.offset)
}

fn firsts(all: &[Seen]) -> Vec<Seen> {
    let mut met = HashSet::new();
    all.iter().filter(|seen| met.insert(&seen.id)).cloned().collect()
}

/// What a run did and what was found.
#[derive(Debug, Default)]
pub struct Verdict {
    pub findings: Vec<Finding>,
    pub acknowledged: usize,
    pub splits_and_merges: u64,
    pub transactions: usize,
}

impl fmt::Display for Verdict {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Verdict { findings, acknowledged, splits_and_merges, transactions } = self;
        let count = findings.len();
        write!(
            out,
            "{acknowledged} records acknowledged, {transactions} transactions, {splits_and_merges} splits and merges, {count} violations"
        )?;
        let mut by_kind: BTreeMap<String, Vec<&Finding>> = BTreeMap::new();
        findings.iter().for_each(|finding| by_kind.entry(finding.kind()).or_default().push(finding));
        by_kind.iter().try_for_each(|(kind, all)| write!(out, "\n  {} {kind}, first {:?}", all.len(), all[0]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seen(number: u64, offset: i64) -> Seen {
        Seen { id: RecordId { key: "k".to_owned(), number }, place: Place { partition: 0, offset } }
    }

    fn kinds(handled: &[Seen], glimpsed: &[Seen]) -> Vec<String> {
        let stored = vec![seen(0, 0), seen(1, 1)];
        let acknowledged = stored.iter().map(|seen| (seen.id.clone(), None)).collect();
        let written = Written { acknowledged, failed: Vec::new() };
        let history = History { written, stored, handled: handled.to_vec(), glimpsed: glimpsed.to_vec() };
        history.judge().iter().map(Finding::kind).collect()
    }

    #[test]
    fn a_group_may_repeat_records_but_not_skip_or_swap_them() {
        assert_eq!(kinds(&[seen(0, 0), seen(1, 1), seen(0, 0)], &[]), [""; 0]);
        assert_eq!(kinds(&[seen(1, 1)], &[]), ["lost in the group"]);
        assert_eq!(kinds(&[seen(1, 1), seen(0, 0), seen(1, 1)], &[]), ["out of order in the group"]);
    }

    #[test]
    fn a_place_that_was_read_must_keep_its_record() {
        let all = [seen(0, 0), seen(1, 1)];
        assert_eq!(kinds(&all, &[seen(1, 0), seen(1, 1), seen(1, 2)]), ["replaced after being read"; 2]);
        assert_eq!(kinds(&[&all[..], &[seen(0, 1)]].concat(), &[]), ["replaced after being read"]);
    }
}
