//! The steps by which a leader takes its group to the members that the catalog wants: learners first, voters once
//! they have caught up, and only then are the old ones let go.

use std::collections::BTreeSet;

use super::catalog::{Catalog, NodeId};
use crate::partition::members::Members;

/// The metadata log has three voters, or five in a cluster of this many nodes or more. The others are learners.
const FIVE_VOTERS_FROM: usize = 7;

#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    AddLearners(BTreeSet<NodeId>),
    SetVoters(BTreeSet<NodeId>),
    HandOver(NodeId),
    RemoveLearners(BTreeSet<NodeId>),
    Wait,
    Arrived,
}

pub fn next_step(leader: NodeId, members: &Members, goal: &Members, caught_up: &[NodeId]) -> Step {
    let (voters, wanted) = (members.all_voters(), goal.all_voters());
    let is_member = |members: &Members, node: &NodeId| members.is_voter(*node) || members.learners.contains(node);
    let missing: BTreeSet<_> = wanted.union(&goal.learners).copied().filter(|node| !is_member(members, node)).collect();
    let surplus: BTreeSet<_> = members.learners.iter().copied().filter(|node| !is_member(goal, node)).collect();
    if let [_, half_way] = members.voters.as_slice() {
        Step::SetVoters(half_way.clone())
    } else if !missing.is_empty() {
        Step::AddLearners(missing)
    } else if voters == wanted {
        if surplus.is_empty() { Step::Arrived } else { Step::RemoveLearners(surplus) }
    } else if !wanted.difference(&voters).all(|node| caught_up.contains(node)) {
        Step::Wait
    } else if wanted.contains(&leader) {
        Step::SetVoters(wanted)
    } else if let Some(successor) = wanted.intersection(&voters).find(|node| caught_up.contains(node)) {
        Step::HandOver(*successor)
    } else if wanted.is_subset(&voters) {
        Step::Wait
    } else {
        Step::SetVoters(voters.union(&wanted).copied().collect())
    }
}

/// The members that the metadata log should have, keeping the voters it has where it can.
pub fn metadata_goal(catalog: &Catalog, present: &Members) -> Option<Members> {
    let mut serving: Vec<NodeId> = catalog.serving_nodes().map(|(id, _)| id).collect();
    serving.sort_by_key(|node| !present.is_voter(*node));
    serving.truncate(if serving.len() >= FIVE_VOTERS_FROM { 5 } else { 3 });
    let learners = catalog.nodes.keys().copied().filter(|node| !serving.contains(node)).collect();
    (!serving.is_empty()).then(|| Members { learners, ..Members::of(&serving) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_move_arrives_and_no_copy_is_let_go_early() {
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut draw = || {
                let count = random.usize(1..=3);
                random.choose_multiple(1..=6, count)
            };
            let (from, to) = (draw(), draw());
            let (mut members, goal, mut leader) = (Members::of(&from), Members::of(&to), from[0]);
            let mut caught_up = from.clone();
            let arrived = (0..20).any(|_| {
                match next_step(leader, &members, &goal, &caught_up) {
                    Step::AddLearners(nodes) => members.learners.extend(nodes),
                    Step::Wait => caught_up.extend(members.learners.iter().find(|node| !caught_up.contains(node))),
                    Step::HandOver(node) => leader = node,
                    Step::SetVoters(voters) => {
                        assert!(voters.contains(&leader) && voters.iter().all(|node| caught_up.contains(node)));
                        members.learners = &(&members.learners | &members.all_voters()) - &voters;
                        members.voters = vec![voters];
                    }
                    Step::RemoveLearners(nodes) => {
                        assert!(to.iter().all(|node| caught_up.contains(node)), "seed {seed}");
                        members.learners = &members.learners - &nodes;
                    }
                    Step::Arrived => return true,
                }
                false
            });
            assert!(arrived && members == goal, "seed {seed}: {from:?} to {to:?} ended as {members:?}");
        }
    }
}
