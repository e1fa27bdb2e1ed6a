//! What the controller does unasked: it starts and ends replica moves, lets drained nodes go, and frees sealed
//! partitions that retention has emptied.

use std::collections::BTreeSet;

use super::catalog::{Catalog, LogId, NodeId, NodeState, Topic};
use super::leaders::Leadership;
use super::{placement, reassignment};
use crate::partition::members::Members;
use crate::ranges::lineage::SlotState;

/// Moves under way in the cluster at one time. The bytes that they copy are throttled besides.
const MAX_MOVES: usize = 64;

pub struct Observed<'a> {
    pub live: &'a BTreeSet<NodeId>,
    pub leader_of: &'a dyn Fn(LogId) -> Option<Leadership>,
    pub metadata_members: &'a Members,
}

pub fn tidy(catalog: &mut Catalog, observed: &Observed<'_>) {
    for topic in catalog.all_topics().cloned().collect::<Vec<_>>() {
        if let Some(mut changed) = take_note(&topic, observed) {
            reassignment::adopt_replica_count(&mut changed, catalog.serving_nodes().count());
            catalog.set_topic(changed);
        }
    }
    start_moves(catalog, observed.live);
    let in_use: BTreeSet<NodeId> = catalog.logs().flat_map(|(_, placement)| placement.hosts()).collect();
    let is_drained = |id: &NodeId| !in_use.contains(id) && !observed.metadata_members.is_voter(*id);
    let drained = catalog.nodes.extract_if(.., |id, node| node.state == NodeState::Draining && is_drained(id));
    catalog.removed.extend(drained.map(|(id, _)| id));
}

/// The topic with what its leaders report, if that changes it.
fn take_note(topic: &Topic, observed: &Observed<'_>) -> Option<Topic> {
    let mut changed: Option<Topic> = None;
    for (log, placement) in topic.logs() {
        let sealed_at = topic.ranges.as_ref().and_then(|map| match map.slot(log.partition)?.state {
            SlotState::Sealed { end, .. } => Some(end),
            _ => None,
        });
        if sealed_at.is_none() && placement.moving.is_none() {
            continue;
        }
        let Some(leader) = (observed.leader_of)(log) else { continue };
        if let Some(moving) = placement.moving.as_ref().filter(|moving| leader.moved == Some(moving.id)) {
            let placement = &mut changed.get_or_insert_with(|| topic.clone()).partitions[log.partition as usize];
            (placement.replicas, placement.moving) = (moving.to.clone(), None);
        }
        if sealed_at.is_some_and(|end| leader.log_start >= end) {
            changed.get_or_insert_with(|| topic.clone()).ranges.iter_mut().for_each(|map| map.free(log.partition));
        }
    }
    changed
}

fn start_moves(catalog: &mut Catalog, live: &BTreeSet<NodeId>) {
    let mut room = MAX_MOVES.saturating_sub(catalog.logs().filter(|(_, placement)| placement.moving.is_some()).count());
    for moves in placement::plan(catalog).chunk_by(|left, right| left.log.topic == right.log.topic) {
        let Some(mut topic) = catalog.topic_of(moves[0].log).map(|topic| Topic::clone(topic)) else { continue };
        for planned in
            moves.iter().filter(|each| each.to.iter().all(|node| each.from.contains(node) || live.contains(node)))
        {
            let placement = &mut topic.partitions[planned.log.partition as usize];
            match placement.moving {
                Some(_) => {}
                None if room > 0 => room -= 1,
                None => continue,
            }
            placement.start_move(catalog.version, planned.to.clone());
        }
        catalog.set_topic(topic);
    }
}
