//! Compaction across the partitions of a dynamic topic.
//!
//! Keys never return to a partition while it is in use, so of two records with one key, the descendant's is the newer.
//! Each replica therefore reads its descendants' keys, and removes its own records of them from before the cut. It
//! notes how far it has read, and a descendant keeps a tombstone until every replica of every ancestor is past it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anabranch_storage::Offset;
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};

use crate::broker::Broker;
use crate::cluster::catalog::{LogId, NodeId, Topic};
use crate::cluster::messages::{PeerReply, PeerRequest};
use crate::partition::Replica;
use crate::partition::cleaning::{Keys, Orders, Survey};
use crate::ranges::lineage::{Parent, RangeMap};

const ANSWER_WAIT: Duration = Duration::from_secs(10);

#[derive(Debug, Serialize, Deserialize)]
pub enum Question {
    ClosedEnd,
    KeysFrom(Offset),
    /// How far has the replica heard `descendant`, whose records are newer than its own before `cut`?
    Heard {
        descendant: i32,
        cut: Offset,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Answer {
    ClosedEnd(Offset),
    Keys(Keys),
    Heard { offset: Offset, members: Vec<NodeId> },
}

pub async fn answer(replica: Arc<Replica>, question: Question) -> Option<Answer> {
    Some(match question {
        Question::ClosedEnd => Answer::ClosedEnd(replica.closed_end()?),
        Question::KeysFrom(offset) => Answer::Keys(replica.keys(offset).await?),
        Question::Heard { descendant, cut } => {
            let (survey, members) = (replica.survey()?, replica.members());
            let heard = survey.progress.heard.get(&descendant).copied().unwrap_or(0);
            Answer::Heard {
                offset: if survey.committed.start >= cut { Offset::MAX } else { heard },
                members: members.all_voters().into_iter().chain(members.learners).collect(),
            }
        }
    })
}

async fn ask(broker: &Arc<Broker>, node: NodeId, log: LogId, question: Question) -> Option<Answer> {
    match tokio::time::timeout(ANSWER_WAIT, broker.call(node, PeerRequest::Compaction(log, question))).await {
        Ok(Ok(PeerReply::Compaction(answer))) => Some(answer),
        _ => None,
    }
}

/// Records of a descendant that a replica has yet to hear of.
pub struct News {
    partition: i32,
    node: NodeId,
    pub offsets: Range<Offset>,
    /// They are newer than the replica's records before this. The bound holds even if the map is out of date and either
    /// partition has been used again since, as offsets only rise.
    pub cut: Offset,
}

pub async fn news(broker: &Arc<Broker>, topic: &Topic, log: LogId, survey: &Survey) -> Vec<News> {
    let Some(map) = &topic.ranges else { return Vec::new() };
    let descendants = descendants(map, log.partition).into_iter().filter(|(_, cut)| *cut > survey.committed.start);
    let asked = descendants.map(|(partition, cut)| async move {
        let log = topic.log(partition);
        // Any replica's committed records will do.
        let is_here = broker.replicas.get(log).is_some_and(|replica| replica.failure().is_none());
        let node = if is_here { broker.id } else { broker.leaders.node_of(log)?.0 };
        let Answer::ClosedEnd(end) = ask(broker, node, log, Question::ClosedEnd).await? else { return None };
        let from = survey.progress.heard.get(&partition).copied().unwrap_or(0).max(map.slot(partition)?.first_offset);
        (from < end).then_some(News { partition, node, offsets: from..end, cut })
    });
    join_all(asked).await.into_iter().flatten().collect()
}

/// Adds the keys of `news` to `orders`, leaving room for `own_room` more. Returns whether some did not fit.
pub async fn hear(broker: &Arc<Broker>, topic: &Topic, news: &[News], orders: &mut Orders, own_room: usize) -> bool {
    for News { partition, node, offsets, cut } in news {
        let mut from = offsets.start;
        while from < offsets.end
            && let Some(Answer::Keys(found)) = ask(broker, *node, topic.log(*partition), Question::KeysFrom(from)).await
            && found.next > from
        {
            orders.superseded_before = orders.superseded_before.max(*cut);
            from = found.next.min(offsets.end);
            for (offset, key) in found.keys.iter().take_while(|(offset, _)| *offset < from) {
                if orders.keys.room() <= own_room || !orders.keys.insert(key, *cut) {
                    orders.heard.insert(*partition, *offset);
                    return true;
                }
            }
            orders.heard.insert(*partition, from);
        }
    }
    false
}

/// The offset before which no replica of an ancestor holds a key of `log`'s records. `None` if one does not say.
pub async fn heard_by_ancestors(broker: &Arc<Broker>, topic: &Topic, log: LogId, generation: u64) -> Option<Offset> {
    let Some(map) = &topic.ranges else { return (generation == 0).then_some(Offset::MAX) };
    // An older map may not know of this use of the partition, nor of its parents.
    map.slot(log.partition).filter(|slot| slot.changed == generation)?;
    let mut asked = Vec::new();
    for Parent { partition, offset: cut } in map.ancestors(log.partition) {
        let placement = topic.partitions.get(partition as usize)?;
        asked.extend(placement.hosts().map(|node| async move {
            match ask(broker, node, topic.log(partition), Question::Heard { descendant: log.partition, cut }).await? {
                // A member that this catalog does not know of has not been asked.
                Answer::Heard { offset, members }
                    if members.iter().all(|node| placement.hosts().any(|host| host == *node)) =>
                {
                    Some(offset)
                }
                _ => None,
            }
        }));
    }
    join_all(asked).await.into_iter().try_fold(Offset::MAX, |lowest, heard| Some(lowest.min(heard?)))
}

/// The partitions that have `ancestor` among their ancestors, each with the highest offset that a link to it names.
fn descendants(map: &RangeMap, ancestor: i32) -> BTreeMap<i32, Offset> {
    let mut slots: Vec<_> = (0..).zip(map.slots()).collect();
    slots.sort_by_key(|(_, slot)| slot.born);
    let mut found = BTreeMap::new();
    for (partition, slot) in slots {
        let cut_by = |parent: &Parent| match parent.partition == ancestor {
            true => Some(parent.offset),
            false => found.get(&parent.partition).copied(),
        };
        if let Some(cut) = slot.parents.iter().filter_map(cut_by).max() {
            found.insert(partition, cut);
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ranges::change::tests::random_change;
    use crate::ranges::key::Space;

    /// If the two disagreed, a tombstone would wait for an ancestor that never reads it.
    #[test]
    fn descendants_mirror_ancestors_while_partitions_are_freed_and_used_again() {
        for seed in 0..30 {
            let (mut random, mut map) = (fastrand::Rng::with_seed(seed), RangeMap::initial(Space::Raw, &[], 0));
            for offset in 1..30 {
                let Some(change) = random_change(&map, &mut random) else { continue };
                let partitions = change
                    .cuts
                    .iter()
                    .map(|cut| cut.partition)
                    .chain(change.children.iter().map(|child| child.partition));
                map = map.after(&change, &partitions.map(|partition| (partition, offset)).collect());
                let all = 0..map.slots().len() as i32;
                map.free(random.i32(all.clone()));
                let up = all.clone().flat_map(|child| {
                    map.ancestors(child).into_iter().map(move |parent| ((parent.partition, child), parent.offset))
                });
                let down = all.flat_map(|parent| {
                    descendants(&map, parent).into_iter().map(move |(child, cut)| ((parent, child), cut))
                });
                assert_eq!(up.collect::<BTreeMap<_, _>>(), down.collect(), "seed {seed}");
            }
        }
    }
}
