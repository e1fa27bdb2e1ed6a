//! The map of a dynamic topic: which partition owns which keys, and which partitions held them before.

use std::collections::BTreeMap;

use anabranch_storage::Offset;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::change::Change;
use super::key::{KeyRange, Space};
use super::lookup::Lookup;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum SlotState {
    Active(KeyRange),
    Sealed { range: KeyRange, end: Offset },
    Free,
}

/// The records of `partition` below `offset` are older than any of the child's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Parent {
    pub partition: i32,
    pub offset: Offset,
}

/// What one partition number is used for now.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slot {
    pub state: SlotState,
    /// The generation at which this use of the partition began.
    pub born: u64,
    /// Where this use began: the offsets of a reused partition carry on upward.
    pub first_offset: Offset,
    pub parents: Vec<Parent>,
    /// The generation at which its keys last changed. The partition refuses writes routed by any other.
    pub changed: u64,
}

impl Slot {
    fn first(state: SlotState) -> Self {
        Self { state, born: 0, first_offset: 0, parents: Vec::new(), changed: 0 }
    }

    pub fn range(&self) -> Option<&KeyRange> {
        match &self.state {
            SlotState::Active(range) | SlotState::Sealed { range, .. } => Some(range),
            SlotState::Free => None,
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct ActiveRange {
    pub partition: i32,
    pub range: KeyRange,
    pub changed: u64,
}

/// How a topic came to have ranges.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    /// How many it began with.
    pub ranges: u32,
    /// Its first partitions are those of a static topic, each with keys from all over the key space.
    pub converted: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("the active ranges leave a gap or overlap")]
pub struct NotTiled;

#[derive(Debug, Clone, PartialEq)]
pub struct RangeMap {
    /// Goes up by one with each published change.
    pub generation: u64,
    pub space: Space,
    /// The partition count that pinned producers are shown.
    pub pinned_count: i32,
    pub origin: Origin,
    slots: Vec<Slot>,
    active: Vec<ActiveRange>,
    lookup: Lookup,
}

impl RangeMap {
    pub fn new(
        generation: u64,
        space: Space,
        pinned_count: i32,
        origin: Origin,
        slots: Vec<Slot>,
    ) -> Result<Self, NotTiled> {
        let mut active: Vec<ActiveRange> = (0..)
            .zip(&slots)
            .filter_map(|(partition, slot)| match &slot.state {
                SlotState::Active(range) => {
                    Some(ActiveRange { partition, range: range.clone(), changed: slot.changed })
                }
                _ => None,
            })
            .collect();
        active.sort_by(|left, right| left.range.start.cmp(&right.range.start));
        let boundaries: Vec<Bytes> = active.iter().skip(1).map(|each| each.range.start.clone()).collect();
        if !active.iter().map(|each| &each.range).eq(&KeyRange::default().pieces(&boundaries)) {
            return Err(NotTiled);
        }
        Ok(Self { generation, space, pinned_count, origin, slots, active, lookup: Lookup::new(boundaries) })
    }

    /// The map of a new topic, padded with free partitions up to `reserved`. `boundaries` ascend.
    pub fn initial(space: Space, boundaries: &[Bytes], reserved: usize) -> Self {
        let ranges = KeyRange::default().pieces(boundaries);
        let mut slots: Vec<Slot> = ranges.into_iter().map(|range| Slot::first(SlotState::Active(range))).collect();
        slots.resize(slots.len().max(reserved), Slot::first(SlotState::Free));
        let origin = Origin { ranges: boundaries.len() as u32 + 1, converted: false };
        Self::new(0, space, slots.len() as i32, origin, slots).expect("pieces tile the key space")
    }

    /// The map of a static topic after the change that converts it, padded with free partitions up to `count`.
    pub fn converted(space: Space, change: &Change, offsets: &BTreeMap<i32, Offset>, count: usize) -> Self {
        let slots = Self::changed_slots(vec![Slot::first(SlotState::Free); count], change, offsets);
        let origin = Origin { ranges: change.children.len() as u32, converted: true };
        Self::new(change.generation, space, change.cuts.len() as i32, origin, slots)
            .expect("a conversion tiles the key space")
    }

    pub fn slots(&self) -> &[Slot] {
        &self.slots
    }

    pub fn slot(&self, partition: i32) -> Option<&Slot> {
        self.slots.get(usize::try_from(partition).ok()?)
    }

    /// The active ranges in key order.
    pub fn active(&self) -> &[ActiveRange] {
        &self.active
    }

    /// The position in [`Self::active`] of the range that owns `point`.
    pub fn find(&self, point: &[u8]) -> usize {
        self.lookup.find(point)
    }

    /// Parents, their parents and so on, each with the highest offset that any link names.
    pub fn ancestors(&self, partition: i32) -> Vec<Parent> {
        let mut found = BTreeMap::new();
        let mut unvisited = vec![partition];
        while let Some(next) = unvisited.pop() {
            for parent in self.slot(next).iter().flat_map(|slot| &slot.parents) {
                let offset = found.entry(parent.partition).or_insert_with(|| {
                    unvisited.push(parent.partition);
                    parent.offset
                });
                *offset = parent.offset.max(*offset);
            }
        }
        found.into_iter().map(|(partition, offset)| Parent { partition, offset }).collect()
    }

    /// The map after `change`, given the offset at which each of its partitions was cut or opened.
    pub fn after(&self, change: &Change, offsets: &BTreeMap<i32, Offset>) -> Self {
        let slots = Self::changed_slots(self.slots.clone(), change, offsets);
        Self::new(change.generation, self.space, self.pinned_count, self.origin, slots)
            .expect("a change keeps the tiling")
    }

    fn changed_slots(mut slots: Vec<Slot>, change: &Change, offsets: &BTreeMap<i32, Offset>) -> Vec<Slot> {
        slots.resize(slots.len().max(change.partitions_needed()), Slot::first(SlotState::Free));
        for cut in &change.cuts {
            let slot = &mut slots[cut.partition as usize];
            slot.changed = change.generation;
            slot.state = match &cut.keeps {
                Some(range) => SlotState::Active(range.clone()),
                None => SlotState::Sealed { range: cut.had.clone(), end: offsets[&cut.partition] },
            };
        }
        for child in &change.children {
            let parents = change
                .parents_of(child)
                .map(|cut| Parent { partition: cut.partition, offset: offsets[&cut.partition] });
            slots[child.partition as usize] = Slot {
                state: SlotState::Active(child.range.clone()),
                born: change.generation,
                first_offset: offsets[&child.partition],
                parents: parents.collect(),
                changed: change.generation,
            };
        }
        slots
    }

    /// Frees a sealed partition that retention has emptied. Its children take over its parents, which may still hold
    /// records, and so no link leads to the partition when it is used again.
    pub fn free(&mut self, partition: i32) {
        let freed = &mut self.slots[partition as usize];
        let SlotState::Sealed { end, .. } = freed.state else { return };
        (freed.state, freed.first_offset) = (SlotState::Free, end);
        let grandparents = std::mem::take(&mut freed.parents);
        for slot in &mut self.slots {
            if let Some(at) = slot.parents.iter().position(|parent| parent.partition == partition) {
                slot.parents.splice(at..=at, grandparents.iter().copied());
                slot.parents.sort_by_key(|parent| (parent.partition, -parent.offset));
                slot.parents.dedup_by_key(|parent| parent.partition);
            }
        }
    }
}
