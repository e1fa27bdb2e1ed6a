//! Shares partitions out among members, who are known here by their index. Pure.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// With different subscriptions, a move in one pool can make room for one in another.
const MAX_PASSES: usize = 10;
/// How many of a member's items are considered for each move.
const MAX_CANDIDATES: usize = 256;

/// How static topics are shared. Dynamic ones always go by load.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Assignor {
    Uniform,
    Range,
}

impl Assignor {
    /// The default comes first.
    pub const ALL: [Self; 2] = [Self::Uniform, Self::Range];

    pub fn name(self) -> &'static str {
        match self {
            Self::Uniform => "uniform",
            Self::Range => "range",
        }
    }
}

/// The run of a topic's partitions that `range` gives to the taker at `position`.
pub fn range_of(position: usize, takers: usize, partitions: i32) -> Range<i32> {
    let (quota, extras) = (partitions / takers as i32, partitions % takers as i32);
    let start = |position: i32| position * quota + position.min(extras);
    start(position as i32)..start(position as i32 + 1)
}

/// Partitions that go to one member together.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Item {
    pub topic: Uuid,
    pub partitions: Vec<i32>,
    pub weight: u64,
    /// Who has it now.
    pub home: Option<usize>,
}

/// Items by the members, in ascending order and at least one, that may take them.
pub type Pools<'a> = BTreeMap<&'a [usize], Vec<Item>>;

/// When an item leaves its home for the sake of balance.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Moves {
    Never,
    WhileUneven,
    /// Only for a member whose load is this many percent below the giver's.
    WhileApart(u64),
}

impl Moves {
    /// Measured loads are left alone until they are far apart, and then brought well within that.
    pub const WORTH_A_PLAN: Self = Self::WhileApart(20);
    pub const BY_LOAD: Self = Self::WhileApart(10);
}

/// Gives each item a member. `loads` has an entry for each, with what it carries already.
pub fn balance(pools: Pools, loads: &mut [u64], moves: Moves) -> Vec<(usize, Item)> {
    let mut tables = Vec::new();
    for (takers, mut items) in pools {
        // So that the items which move together are of different topics.
        items.sort_by_key(|item| (item.partitions.first().copied(), item.topic));
        let mut hands: BTreeMap<usize, Vec<Item>> = takers.iter().map(|taker| (*taker, Vec::new())).collect();
        let mut homeless = Vec::new();
        for item in items {
            match item.home.and_then(|home| Some((home, hands.get_mut(&home)?))) {
                Some((home, hand)) => {
                    loads[home] += item.weight;
                    hand.push(item);
                }
                None => homeless.push(item),
            }
        }
        tables.push((hands, homeless));
    }
    // Those with the least choice go first.
    tables.sort_by_key(|(hands, _)| hands.len());
    for (hands, homeless) in &mut tables {
        homeless.sort_by_key(|item| (Reverse(item.weight), item.topic));
        let mut by_load = by_load(hands, loads);
        for item in homeless.drain(..) {
            let Some((_, lightest)) = by_load.pop_first() else { break };
            loads[lightest] += item.weight;
            by_load.insert((loads[lightest], lightest));
            hands.entry(lightest).or_default().push(item);
        }
    }
    for _ in (0..MAX_PASSES).filter(|_| moves != Moves::Never) {
        if tables.iter_mut().map(|(hands, _)| even_out(hands, loads, moves)).sum::<usize>() == 0 {
            break;
        }
    }
    let hands = tables.into_iter().flat_map(|(hands, _)| hands);
    hands.flat_map(|(member, hand)| hand.into_iter().map(move |item| (member, item))).collect()
}

fn by_load(hands: &BTreeMap<usize, Vec<Item>>, loads: &[u64]) -> BTreeSet<(u64, usize)> {
    hands.keys().map(|member| (loads[*member], *member)).collect()
}

/// Moves items from the heaviest members to the lightest, and counts the moves.
fn even_out(hands: &mut BTreeMap<usize, Vec<Item>>, loads: &mut [u64], moves: Moves) -> usize {
    let mut takers = by_load(hands, loads);
    let (mut givers, mut count) = (takers.clone(), 0);
    while let Some(((heavy, from), &(light, to))) = givers.pop_last().zip(takers.first()) {
        let gap = heavy - light;
        let margin = if let Moves::WhileApart(percent) = moves { heavy / 100 * percent } else { 0 };
        if gap <= margin {
            break;
        }
        // A move that leaves the taker nearly as heavy as the giver was could be undone by noise.
        let helps = |(_, item): &(usize, &Item)| {
            item.weight > 0 && item.weight * 5 <= gap * 4 && item.weight + margin / 2 < gap
        };
        let hand = hands.entry(from).or_default();
        let candidates = hand.iter().enumerate().rev().take(MAX_CANDIDATES).filter(helps);
        let Some((best, _)) = candidates.min_by_key(|(_, item)| gap.abs_diff(2 * item.weight)) else { continue };
        let item = hand.remove(best);
        for (member, load) in [(from, heavy - item.weight), (to, light + item.weight)] {
            for order in [&mut takers, &mut givers] {
                order.remove(&(loads[member], member));
                order.insert((load, member));
            }
            loads[member] = load;
        }
        hands.entry(to).or_default().push(item);
        count += 1;
    }
    count
}
