//! The pure parts of the coordinator, in scenarios and under seeded random input.

mod assign;
mod assignors;
mod consumer;
mod gate;
mod membership;
mod readers;
mod roster;
mod simulation;

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use anabranch_storage::Offset;

use super::gate::Facts;
use super::member::Client;
use crate::ranges::change::Change;
use crate::ranges::key::Space;
use crate::ranges::lineage::RangeMap;

const HANDOFF_TIMEOUT: Duration = Duration::from_mins(5);

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn client(id: &str) -> Client {
    Client::new(id, Ipv4Addr::LOCALHOST.into())
}

fn one_range() -> RangeMap {
    RangeMap::initial(Space::Raw, &[], 0)
}

/// `ends` has the partitions' end offsets at the time, by number.
fn publish(map: &RangeMap, change: &Change, ends: &[Offset]) -> RangeMap {
    let end = |partition: usize| (partition as i32, ends.get(partition).copied().unwrap_or(0));
    map.after(change, &(0..ends.len().max(change.partitions_needed())).map(end).collect())
}

fn split(map: &RangeMap, at: &'static str, ends: &[Offset]) -> RangeMap {
    publish(map, &Change::split(map, vec![at.into()], 1024).unwrap(), ends)
}

fn merge(map: &RangeMap, first: i32, second: i32, ends: &[Offset]) -> RangeMap {
    publish(map, &Change::merge(map, &[[first, second]], 1024).unwrap(), ends)
}

/// Partition 1 split from 0 at offset 10, and then both merged into 2 at offsets 20 and 5.
fn diamond() -> RangeMap {
    merge(&split(&one_range(), "m", &[10]), 0, 1, &[20, 5])
}

fn facts<'a>(map: &'a RangeMap, commits: &[(i32, Offset)]) -> Facts<'a> {
    let commits = BTreeMap::from_iter(commits.iter().copied());
    Facts { map, commits, log_starts: Vec::new(), handoff_timeout: Some(HANDOFF_TIMEOUT), gated: true }
}
