//! Deals out the partitions of dynamic topics in place of the group's leader, which knows nothing of the gate and
//! may not have heard of the newest partitions.

use std::collections::{BTreeMap, BTreeSet};

use super::consumer::{Assignment, Partitions};
use crate::groups::gate::Bundle;

/// How far the coordinator may go in changing what an assignor decided.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Assignor {
    Eager,
    /// Members keep reading through a rebalance, so a partition is revoked one round before it moves.
    Cooperative,
    /// Its choices may mean something to the application, so they are only filtered.
    Unknown,
}

impl Assignor {
    pub fn named(name: &str) -> Self {
        match name {
            "range" | "roundrobin" | "sticky" | "RoundRobinAssigner" => Self::Eager,
            "cooperative-sticky" => Self::Cooperative,
            _ => Self::Unknown,
        }
    }
}

/// One member's part in a deal.
#[derive(Debug, Clone, Default)]
pub struct Hand {
    pub topics: Vec<String>,
    pub owned: Partitions,
    pub previous: Partitions,
    /// Starts as the leader's proposal.
    pub next: Assignment,
    /// The bundles with work that it has been dealt, over all topics.
    pub load: usize,
}

/// Replaces what `hands` were proposed of `topic` with shares of `bundles`.
pub fn deal(assignor: Assignor, topic: &str, bundles: &[Bundle], hands: &mut [Hand]) {
    if assignor == Assignor::Unknown {
        let allowed: BTreeSet<i32> = bundles.iter().flat_map(|bundle| bundle.partitions.iter().copied()).collect();
        for partitions in hands.iter_mut().filter_map(|hand| hand.next.partitions.get_mut(topic)) {
            partitions.retain(|partition| allowed.contains(partition));
        }
        return;
    }
    let previous = holders(hands, |hand| hand.previous.get(topic));
    let mut owners = BTreeMap::new();
    if assignor == Assignor::Cooperative {
        owners = holders(hands, |hand| hand.owned.get(topic));
        // Of two that claim a partition, believe the one that it was last given to.
        let claims = |at: usize, partition| hands[at].owned.get(topic).is_some_and(|owned| owned.contains(partition));
        owners.extend(previous.iter().filter(|(partition, at)| claims(**at, partition)));
    }
    let takers: Vec<usize> = (0..hands.len()).filter(|at| hands[*at].topics.iter().any(|own| own == topic)).collect();
    for hand in hands.iter_mut() {
        hand.next.partitions.remove(topic);
    }
    let home = |bundle: &Bundle| {
        let holder = |holders: &BTreeMap<i32, usize>| {
            bundle.partitions.iter().filter_map(|each| holders.get(each)).find(|at| takers.contains(at)).copied()
        };
        holder(&owners).or_else(|| holder(&previous))
    };
    for (bundle, at) in share(bundles, &takers, hands, home) {
        let free_to_take = |partition: &&i32| owners.get(partition).is_none_or(|owner| *owner == at);
        for partition in bundle.partitions.iter().filter(free_to_take) {
            hands[at].next.partitions.entry(topic.to_owned()).or_default().push(*partition);
        }
    }
    hands.iter_mut().filter_map(|hand| hand.next.partitions.get_mut(topic)).for_each(|dealt| dealt.sort_unstable());
}

fn holders<'a>(hands: &'a [Hand], held: impl Fn(&'a Hand) -> Option<&'a Vec<i32>>) -> BTreeMap<i32, usize> {
    let each = |(at, hand)| held(hand).into_iter().flatten().map(move |partition| (*partition, at));
    hands.iter().enumerate().flat_map(each).collect()
}

/// Spreads the bundles with work evenly, and moves as few as that allows away from their `home`.
fn share<'a>(
    bundles: &'a [Bundle],
    takers: &[usize],
    hands: &mut [Hand],
    home: impl Fn(&Bundle) -> Option<usize>,
) -> Vec<(&'a Bundle, usize)> {
    if takers.is_empty() {
        return Vec::new();
    }
    let working = bundles.iter().filter(|bundle| bundle.has_work).count();
    let (quota, mut extras) = (working / takers.len(), working % takers.len());
    let mut counts = vec![0; hands.len()];
    let (mut shares, mut homeless) = (Vec::new(), Vec::new());
    for bundle in bundles {
        match home(bundle) {
            Some(at) if !bundle.has_work => shares.push((bundle, at)),
            Some(at) if counts[at] < quota || counts[at] == quota && extras > 0 => {
                extras -= usize::from(counts[at] == quota);
                counts[at] += 1;
                shares.push((bundle, at));
            }
            _ => homeless.push(bundle),
        }
    }
    for (turn, bundle) in homeless.into_iter().enumerate() {
        let lightest = takers.iter().min_by_key(|at| (counts[**at], hands[**at].load)).filter(|_| bundle.has_work);
        let at = *lightest.unwrap_or(&takers[turn % takers.len()]);
        counts[at] += usize::from(bundle.has_work);
        shares.push((bundle, at));
    }
    hands.iter_mut().zip(counts).for_each(|(hand, count)| hand.load += count);
    shares
}
