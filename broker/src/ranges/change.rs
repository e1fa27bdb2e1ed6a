//! Plans splits and merges. A plan names the partitions to cut and the children that take their keys.

use bytes::Bytes;
use kafka_protocol::ResponseError;
use serde::{Deserialize, Serialize};

use super::key::{KeyRange, MAX_BOUNDARY_BYTES};
use super::lineage::{RangeMap, SlotState};
use crate::error::ApiError;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cut {
    pub partition: i32,
    pub had: KeyRange,
    /// `None` seals the partition.
    pub keeps: Option<KeyRange>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Child {
    pub partition: i32,
    pub range: KeyRange,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    pub generation: u64,
    pub cuts: Vec<Cut>,
    pub children: Vec<Child>,
}

impl Change {
    /// Splits the ranges that hold `points`, all in one step. Each parent carries on with its lowest piece.
    pub fn split(map: &RangeMap, mut points: Vec<Bytes>, max_partitions: u32) -> Result<Self, ApiError> {
        points.sort();
        points.dedup();
        let (mut cuts, mut ranges) = (Vec::new(), Vec::new());
        for points in points.chunk_by(|left, right| map.find(left) == map.find(right)) {
            let parent = &map.active()[map.find(&points[0])];
            if !parent.range.can_split_at(&points[0]) {
                let (partition, key) = (parent.partition, map.space.show(&points[0]));
                return Err(ApiError::invalid(format!("partition {partition} already starts at \"{key}\"")));
            }
            if points.iter().any(|point| point.len() > MAX_BOUNDARY_BYTES) {
                return Err(ApiError::invalid(format!("a split key may have at most {MAX_BOUNDARY_BYTES} bytes")));
            }
            let mut pieces = parent.range.pieces(points).into_iter();
            cuts.push(Cut { partition: parent.partition, had: parent.range.clone(), keeps: pieces.next() });
            ranges.extend(pieces);
        }
        Self::numbered(map, cuts, ranges, max_partitions)
    }

    /// Seals each pair of neighbours and gives their keys to one child. No partition is in two pairs.
    pub fn merge(map: &RangeMap, pairs: &[[i32; 2]], max_partitions: u32) -> Result<Self, ApiError> {
        let (mut cuts, mut ranges) = (Vec::new(), Vec::new());
        for &[first, second] in pairs {
            let seal =
                |partition| active_range(map, partition).map(|had| Cut { partition, had: had.clone(), keeps: None });
            let mut pair = [seal(first)?, seal(second)?];
            pair.sort_by(|left, right| left.had.start.cmp(&right.had.start));
            if pair[0].had.end.as_ref() != Some(&pair[1].had.start) {
                return Err(ApiError::invalid(format!("partitions {first} and {second} do not own adjacent ranges")));
            }
            ranges.push(KeyRange { start: pair[0].had.start.clone(), end: pair[1].had.end.clone() });
            cuts.extend(pair);
        }
        Self::numbered(map, cuts, ranges, max_partitions)
    }

    /// Seals all partitions of a static topic as the parents of its first ranges.
    pub fn convert(partitions: usize, boundaries: &[Bytes], max_partitions: u32) -> Result<Self, ApiError> {
        let cuts = (0..partitions as i32).map(|partition| Cut { partition, had: KeyRange::default(), keeps: None });
        let children = (partitions as i32..).zip(KeyRange::default().pieces(boundaries));
        let children = children.map(|(partition, range)| Child { partition, range });
        let change = Self { generation: 1, cuts: cuts.collect(), children: children.collect() };
        if change.partitions_needed() > max_partitions as usize {
            let message = format!(
                "converting takes {} partitions, the old ones included, and max_partitions is {max_partitions}",
                change.partitions_needed()
            );
            return Err(ApiError::new(ResponseError::PolicyViolation, message));
        }
        Ok(change)
    }

    /// Gives each new range a partition: a free one if there is one, else the next number.
    fn numbered(map: &RangeMap, cuts: Vec<Cut>, ranges: Vec<KeyRange>, max_partitions: u32) -> Result<Self, ApiError> {
        let numbers = (0..).filter(|number| map.slot(*number).is_none_or(|slot| slot.state == SlotState::Free));
        let children = numbers.zip(ranges).map(|(partition, range)| Child { partition, range }).collect();
        let change = Self { generation: map.generation + 1, cuts, children };
        if change.partitions_needed() > map.slots().len().max(max_partitions as usize) {
            let message = format!(
                "the topic has reached max_partitions = {max_partitions} and has no free partition; \
                 a sealed partition becomes free once retention or compaction has emptied it"
            );
            return Err(ApiError::new(ResponseError::PolicyViolation, message));
        }
        Ok(change)
    }

    pub fn partitions_needed(&self) -> usize {
        self.children.iter().map(|child| child.partition as usize + 1).max().unwrap_or(0)
    }

    pub fn parents_of<'a>(&'a self, child: &'a Child) -> impl Iterator<Item = &'a Cut> {
        self.cuts.iter().filter(|cut| cut.had.intersection(&child.range).is_some())
    }
}

pub fn active_range(map: &RangeMap, partition: i32) -> Result<&KeyRange, ApiError> {
    match map.slot(partition).map(|slot| &slot.state) {
        Some(SlotState::Active(range)) => Ok(range),
        Some(SlotState::Sealed { .. }) => {
            Err(ApiError::invalid(format!("partition {partition} is sealed, not active")))
        }
        Some(SlotState::Free) => Err(ApiError::invalid(format!("partition {partition} is free, not active"))),
        None => {
            Err(ApiError::new(ResponseError::UnknownTopicOrPartition, format!("there is no partition {partition}")))
        }
    }
}

#[cfg(test)]
pub mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::ranges::key::Space;
    use crate::ranges::key::tests::range;
    use crate::ranges::lineage::Parent;

    fn publish(map: &RangeMap, change: &Change, offset: i64) -> RangeMap {
        let partitions = change.cuts.iter().map(|cut| cut.partition).chain(change.children.iter().map(|c| c.partition));
        map.after(change, &partitions.map(|partition| (partition, offset)).collect::<BTreeMap<_, _>>())
    }

    /// A split at one of the letters, or a merge, if the one drawn is possible.
    pub fn random_change(map: &RangeMap, random: &mut fastrand::Rng) -> Option<Change> {
        let at = random.usize(..map.active().len());
        match map.active().get(at + 1) {
            Some(next) if random.bool() => {
                Change::merge(map, &[[map.active()[at].partition, next.partition]], 1024).ok()
            }
            _ => {
                let points = (0..random.usize(1..3)).map(|_| vec![random.u8(b'a'..=b'z')].into());
                Change::split(map, points.collect(), 1024).ok()
            }
        }
    }

    #[test]
    fn a_split_then_a_merge() {
        let map = RangeMap::initial(Space::Raw, &[], 0);
        let map = publish(&map, &Change::split(&map, vec!["g".into()], 8).unwrap(), 900);
        assert_eq!(map.slots()[0].state, SlotState::Active(range("", "g")));
        assert_eq!(map.slots()[1].parents, [Parent { partition: 0, offset: 900 }]);

        let map = publish(&map, &Change::merge(&map, &[[1, 0]], 8).unwrap(), 1400);
        assert_eq!(map.slots()[1].state, SlotState::Sealed { range: range("g", ""), end: 1400 });
        assert_eq!(map.slots()[2].state, SlotState::Active(range("", "")));
        assert_eq!(map.ancestors(2), [Parent { partition: 0, offset: 1400 }, Parent { partition: 1, offset: 1400 }]);
    }

    #[test]
    fn refusals_name_their_cause() {
        let map = RangeMap::initial(Space::Raw, &["g".into(), "p".into()], 4);
        let cause = |planned: Result<Change, ApiError>| planned.unwrap_err().message;
        assert!(cause(Change::split(&map, vec!["g".into()], 8)).contains("already starts at \"g\""));
        assert!(cause(Change::split(&map, vec!["h".into(), "i".into()], 4)).contains("max_partitions = 4"));
        assert!(cause(Change::merge(&map, &[[0, 2]], 8)).contains("adjacent"));
        assert!(cause(Change::merge(&map, &[[1, 1]], 8)).contains("adjacent"));
        assert!(cause(Change::merge(&map, &[[2, 3]], 8)).contains("free"));
        assert!(cause(Change::merge(&map, &[[2, -1]], 8)).contains("no partition -1"));
    }

    #[test]
    fn every_earlier_owner_of_a_key_stays_an_ancestor_until_it_is_freed() {
        for seed in 0..100 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut map = RangeMap::initial(Space::Raw, &[], 0);
            let mut earlier: BTreeMap<u8, Vec<Parent>> = BTreeMap::new();
            for offset in 1..60 {
                let Some(change) = random_change(&map, &mut random) else { continue };
                let before = std::mem::replace(&mut map, RangeMap::initial(Space::Raw, &[], 0));
                map = publish(&before, &change, offset);
                let owner = |map: &RangeMap, key: u8| map.active()[map.find(&[key])].partition;
                for key in (b'a'..=b'z').filter(|key| owner(&before, *key) != owner(&map, *key)) {
                    earlier.entry(key).or_default().push(Parent { partition: owner(&before, key), offset });
                }
                let drawn = random.i32(0..map.slots().len() as i32);
                if matches!(map.slots()[drawn as usize].state, SlotState::Sealed { .. }) {
                    map.free(drawn);
                    earlier.values_mut().for_each(|owners| owners.retain(|owner| owner.partition != drawn));
                }
                for (key, owners) in &earlier {
                    let ancestors = map.ancestors(owner(&map, *key));
                    assert!(ancestors.iter().all(|a| a.partition != owner(&map, *key)), "seed {seed}: a cycle");
                    for owner in owners {
                        let covered = |a: &Parent| a.partition == owner.partition && a.offset >= owner.offset;
                        assert!(ancestors.iter().any(covered), "seed {seed}: {owner:?} lost for {key}");
                    }
                }
            }
        }
    }
}
