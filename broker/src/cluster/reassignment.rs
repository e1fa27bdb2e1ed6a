//! The rules for moving replicas by hand.

use std::collections::{BTreeMap, BTreeSet};

use kafka_protocol::ResponseError;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::catalog::{Catalog, NodeId, Topic};
use super::{placement, topics};
use crate::error::ApiError;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Reassignment {
    pub topic: Uuid,
    pub partition: i32,
    /// `None` cancels the move that is under way.
    pub replicas: Option<Vec<NodeId>>,
    pub may_change_count: bool,
}

/// Carries out those that it can, and gives for each the reason why not.
pub fn apply(catalog: &mut Catalog, wanted: &[Reassignment]) -> Vec<Option<ApiError>> {
    let mut edited = BTreeMap::<Uuid, Topic>::new();
    let refusals = wanted.iter().map(|each| {
        let Some(topic) = catalog.topic_by_id(each.topic).filter(|topic| topic.has_partition(each.partition)) else {
            return Some(ResponseError::UnknownTopicOrPartition.into());
        };
        reassign(catalog, edited.entry(topic.id).or_insert_with(|| Topic::clone(topic)), each).err()
    });
    let refusals = refusals.collect();
    edited.into_values().for_each(|topic| catalog.set_topic(topic));
    refusals
}

fn reassign(catalog: &Catalog, topic: &mut Topic, wanted: &Reassignment) -> Result<(), ApiError> {
    let placement = &mut topic.partitions[wanted.partition as usize];
    let Some(to) = &wanted.replicas else {
        let moving = placement.moving.clone().filter(|moving| moving.to != moving.from);
        let moving = moving.ok_or(ResponseError::NoReassignmentInProgress)?;
        check_nodes(catalog, &moving.from)?;
        // If the cluster began the move, it would begin it again unless the placement is manual from now on.
        placement.manual = !moving.made_manual;
        placement.start_move(catalog.version, moving.from);
        placement.moving.iter_mut().for_each(|back| back.made_manual = false);
        return Ok(());
    };
    check_nodes(catalog, to)?;
    let count = placement.goal().len();
    if to.len() != count {
        if !wanted.may_change_count {
            let message = format!("the replication factor would change from {count} to {}", to.len());
            return Err(ApiError::new(ResponseError::InvalidReplicationFactor, message));
        }
        topics::check_min_in_sync(&topic.config, to.len(), ResponseError::InvalidReplicaAssignment)?;
    }
    if placement.moving.is_none() && to.len() == count && to.iter().all(|node| placement.replicas.contains(node)) {
        placement.replicas = to.clone();
    } else if placement.goal() != to {
        placement.start_move(catalog.version, to.clone());
        placement.moving.iter_mut().for_each(|moving| moving.made_manual |= !placement.manual);
    }
    placement.manual = true;
    Ok(())
}

fn check_nodes(catalog: &Catalog, replicas: &[NodeId]) -> Result<(), ApiError> {
    let mut seen = BTreeSet::new();
    let fault = replicas.iter().find_map(|node| match catalog.serving_nodes().any(|(id, _)| id == *node) {
        false if catalog.nodes.contains_key(node) => Some(format!("node {node} is being removed")),
        false => Some(format!("the cluster has no node {node}")),
        true => (!seen.insert(node)).then(|| format!("node {node} is named twice")),
    });
    let fault = fault.or_else(|| replicas.is_empty().then(|| "a partition needs at least one replica".to_owned()));
    fault.map_or(Ok(()), |fault| Err(ApiError::new(ResponseError::InvalidReplicaAssignment, fault)))
}

/// Once every partition has been moved to another number of replicas, new partitions get that number too.
pub fn adopt_replica_count(topic: &mut Topic, serving: usize) {
    let count = topic.partitions[0].replicas.len();
    let is_uniform =
        topic.partitions.iter().all(|each| each.manual && each.moving.is_none() && each.replicas.len() == count);
    if is_uniform && count != placement::replica_count(topic, serving) {
        topic.replication_factor = Some(count as u16);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::placement::tests::cluster;

    #[test]
    fn any_series_of_reassignments_keeps_every_copy_and_can_be_cancelled() {
        for seed in 1..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut catalog = cluster(&[None; 5], 1, seed.into());
            let topic = catalog.topic("t").unwrap().clone();
            let ask = |catalog: &mut Catalog, replicas| {
                let wanted = Reassignment { topic: topic.id, partition: 0, replicas, may_change_count: true };
                (apply(catalog, &[wanted]).remove(0), catalog.placement(topic.log(0)).unwrap().clone())
            };
            let mut hosts: BTreeSet<NodeId> = topic.partitions[0].hosts().collect();
            for _ in 0..random.usize(1..4) {
                let count = *random.choice(&[1, 2, 4]).unwrap();
                let to = random.choose_multiple(1..=5, count);
                let (refusal, placement) = ask(&mut catalog, Some(to.clone()));
                hosts.extend(&to);
                assert_eq!((refusal, placement.goal(), placement.hosts().collect()), (None, &to[..], hosts.clone()));
                assert_eq!(placement::plan(&catalog), [], "the planner leaves it alone");
            }
            let (refusal, placement) = ask(&mut catalog, None);
            assert_eq!((refusal, placement.goal(), placement.manual), (None, &topic.partitions[0].replicas[..], false));
            assert!(ask(&mut catalog, None).0.unwrap().is(ResponseError::NoReassignmentInProgress));
        }
    }
}
