//! Judges a run: what producers were told, against what is stored and what groups handled.

#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};

/// Names a record. Each key has one producer, which numbers its records upward in the order that it sends them.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RecordId {
    pub key: String,
    pub number: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub partition: i32,
    pub offset: i64,
}

/// A record as a reader found it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Seen {
    pub id: RecordId,
    pub place: Place,
}

/// What producers were told.
#[derive(Clone, Debug, Default)]
pub struct Written {
    /// With the record's place, where the broker gave one.
    pub acknowledged: Vec<(RecordId, Option<Place>)>,
    /// With the error. Such a record may be stored or not.
    pub failed: Vec<(RecordId, String)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Violation {
    Lost(RecordId),
    /// Stored twice, or handled twice.
    Twice(Seen),
    /// Found in another place than it was acknowledged or stored at.
    Moved {
        seen: Seen,
        expected: Place,
    },
    /// First found behind a newer record of its key.
    OutOfOrder {
        seen: Seen,
        behind: Seen,
    },
    /// Never sent, or not to be given to this reader.
    Unexpected(Seen),
}

impl Seen {
    /// Reads a record whose value is its number, perhaps with padding behind a space.
    #[track_caller]
    pub fn parse(key: &str, value: &str, place: Place) -> Seen {
        let number = value.split(' ').next().and_then(|number| number.parse().ok());
        let number = number.unwrap_or_else(|| panic!("the record at {place:?} has the odd value {value:?}"));
        Seen { id: RecordId { key: key.to_owned(), number }, place }
    }
}

/// Checks a topic's whole contents, read partition by partition with parents before their children.
pub fn check_stored(written: &Written, stored: &[Seen]) -> Vec<Violation> {
    let due: Vec<_> = written.acknowledged.iter().map(|(id, place)| (id, *place)).collect();
    check(&due, written.failed.iter().map(|(id, _)| id), stored)
}

/// Checks all that a group's members handled, in the order of time, against the stored records that it was due.
pub fn check_handled(due: &[Seen], handled: &[Seen]) -> Vec<Violation> {
    let due: Vec<_> = due.iter().map(|seen| (&seen.id, Some(seen.place))).collect();
    check(&due, [], handled)
}

fn check<'a>(
    due: &[(&'a RecordId, Option<Place>)],
    optional: impl IntoIterator<Item = &'a RecordId>,
    found: &[Seen],
) -> Vec<Violation> {
    let allowed: HashMap<_, _> = due.iter().copied().chain(optional.into_iter().map(|id| (id, None))).collect();
    let mut violations = Vec::new();
    let mut met = HashSet::new();
    let mut newest: HashMap<&str, &Seen> = HashMap::new();
    for seen in found {
        match allowed.get(&seen.id) {
            None => violations.push(Violation::Unexpected(seen.clone())),
            Some(_) if !met.insert(&seen.id) => violations.push(Violation::Twice(seen.clone())),
            Some(&place) => {
                if let Some(expected) = place.filter(|&place| place != seen.place) {
                    violations.push(Violation::Moved { seen: seen.clone(), expected });
                }
                let newest = newest.entry(&seen.id.key).or_insert(seen);
                if newest.id.number > seen.id.number {
                    violations.push(Violation::OutOfOrder { seen: seen.clone(), behind: (*newest).clone() });
                } else {
                    *newest = seen;
                }
            }
        }
    }
    violations.extend(due.iter().filter(|(id, _)| !met.contains(id)).map(|&(id, _)| Violation::Lost(id.clone())));
    violations
}

/// Panics with the first few violations, if there are any.
#[track_caller]
pub fn assert_clean(what: &str, violations: &[Violation]) {
    let first: Vec<String> = violations.iter().take(8).map(|violation| format!("{violation:?}")).collect();
    assert!(violations.is_empty(), "{what}: {} violations, starting with\n{}", violations.len(), first.join("\n"));
}
