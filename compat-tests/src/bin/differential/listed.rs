//! The differences that docs/compatibility.md lists.

use std::fs;

use anyhow::{Context, bail};

use crate::Place;

const PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/compatibility.md");
const HEADER: &str = "| Request | Case | Field | Difference, and why |";

pub struct Row {
    pub text: String,
    pub was_seen: bool,
    /// For the request, the case and the field: the patterns between backticks.
    patterns: [Vec<String>; 3],
}

pub fn read() -> anyhow::Result<Vec<Row>> {
    let manual = fs::read_to_string(PATH).with_context(|| format!("cannot read {PATH}"))?;
    let table = manual.lines().skip_while(|line| *line != HEADER).skip(2).take_while(|line| line.starts_with('|'));
    let rows = table.map(|line| {
        let cells: Vec<_> = line.split('|').map(str::trim).collect();
        let [_, request, case, field, why, _] = cells[..] else { bail!("this row does not have four cells: {line}") };
        if why.is_empty() {
            bail!("this row gives no reason: {line}");
        }
        let patterns =
            [request, case, field].map(|cell| cell.split('`').skip(1).step_by(2).map(str::to_owned).collect());
        Ok(Row { text: line.to_owned(), was_seen: false, patterns })
    });
    rows.collect()
}

/// Marks the rows that list this place, and tells whether there are any.
pub fn note(rows: &mut [Row], (request, case, field): &Place) -> bool {
    let lists = |row: &&mut Row| {
        row.patterns
            .iter()
            .zip([request, case, field])
            .all(|(any, text)| any.iter().any(|pattern| matches(pattern, text)))
    };
    rows.iter_mut().filter(lists).map(|row| row.was_seen = true).count() > 0
}

/// `*` stands for any text.
fn matches(pattern: &str, text: &str) -> bool {
    let Some((head, tail)) = pattern.split_once('*') else { return pattern == text };
    let Some(rest) = text.strip_prefix(head) else { return false };
    (0..=rest.len()).any(|at| rest.get(at..).is_some_and(|rest| matches(tail, rest)))
}
