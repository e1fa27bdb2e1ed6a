//! What a scan may read next, so that it reads little else than its keys and gets each of them in order. Pure.

use std::collections::{BTreeMap, BTreeSet};

use anabranch_storage::Offset;

use crate::ranges::key::{KeyRange, Space};
use crate::ranges::lineage::{Parent, RangeMap, Slot, SlotState};

/// A place to fetch from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Read {
    pub partition: i32,
    pub from: Offset,
    /// Tells the uses of one partition number apart.
    pub born: u64,
}

/// One use of a partition.
#[derive(Debug, Default)]
struct Part {
    born: u64,
    parents: Vec<Parent>,
    next: Offset,
    /// No wanted key lies at or beyond this.
    wanted: Offset,
    /// Where its committed records ended when it was first fetched.
    first_end: Option<Offset>,
}

#[derive(Debug)]
pub struct Plan {
    keys: KeyRange,
    follows: bool,
    parts: BTreeMap<i32, Part>,
}

impl Plan {
    /// Unless it `follows`, the plan keeps to the partitions that it learns first, each up to the end that it finds.
    pub fn new(keys: KeyRange, follows: bool) -> Self {
        Self { keys, follows, parts: BTreeMap::new() }
    }

    pub fn learn_static(&mut self, partitions: i32) {
        if self.follows || self.parts.is_empty() {
            for partition in 0..partitions {
                self.parts.entry(partition).or_insert(Part { wanted: Offset::MAX, ..Part::default() });
            }
        }
    }

    /// `map` must be no older than the last.
    pub fn learn(&mut self, map: &RangeMap) {
        let takes_more = self.follows || self.parts.is_empty();
        let points = if map.space == Space::Raw { self.keys.clone() } else { KeyRange::default() };
        let holders = holders(map, &points.start);
        let mut before = std::mem::take(&mut self.parts);
        for (partition, slot) in (0..).zip(map.slots()) {
            let Some(range) = slot.range() else { continue };
            let wanted = if range.intersection(&points).is_some() {
                Offset::MAX
            } else if range.start <= points.start {
                gave_up_at(map, partition, slot, &holders)
            } else {
                0
            };
            let sealed_at = if let SlotState::Sealed { end, .. } = slot.state { end } else { Offset::MAX };
            let known = before.remove(&partition).filter(|part| part.born == slot.born);
            let mut part = known.unwrap_or_else(|| {
                let wanted = if takes_more { Offset::MAX } else { 0 };
                Part { born: slot.born, next: slot.first_offset, wanted, ..Part::default() }
            });
            part.wanted = part.wanted.min(wanted).min(sealed_at);
            part.parents.clone_from(&slot.parents);
            self.parts.insert(partition, part);
        }
    }

    /// The partitions that have more to give, and whose ancestors have given all that is older. None ends the scan.
    pub fn reads(&self) -> Vec<Read> {
        let mut oldest_first: Vec<_> = self.parts.iter().collect();
        oldest_first.sort_by_key(|(_, part)| part.born);
        let (mut waiting, mut reads) = (BTreeSet::new(), Vec::new());
        for (&partition, part) in oldest_first {
            let is_unread = |link: &Parent| {
                waiting.contains(&link.partition)
                    || self
                        .parts
                        .get(&link.partition)
                        .is_some_and(|parent| parent.next < parent.wanted.min(link.offset))
            };
            if part.parents.iter().any(is_unread) {
                waiting.insert(partition);
            } else if part.next < self.end(part) {
                reads.push(Read { partition, from: part.next, born: part.born });
            }
        }
        reads
    }

    fn end(&self, part: &Part) -> Offset {
        part.first_end.filter(|_| !self.follows).map_or(part.wanted, |end| end.min(part.wanted))
    }

    /// The offset below which the reply to `read` counts, given that the partition's committed records end at `stable`.
    ///
    /// The plan must have learned a map from after the reply. If the number was freed meanwhile, the reply may be from its
    /// next use, whose ancestors are unread, and none of it counts.
    pub fn admit(&mut self, read: Read, stable: Offset) -> Option<Offset> {
        self.part(read)?.first_end.get_or_insert(stable);
        Some(self.end(&self.parts[&read.partition]))
    }

    pub fn advance(&mut self, read: Read, to: Offset) {
        if let Some(part) = self.part(read) {
            part.next = part.next.max(to);
        }
    }

    /// Whether a reply for this use of the partition has been admitted.
    pub fn has_begun(&mut self, read: Read) -> bool {
        self.part(read).is_some_and(|part| part.first_end.is_some())
    }

    /// Whether the scan stops short of wanted records in the partition, though its log goes on to `log_end`.
    pub fn stops_short(&mut self, read: Read, log_end: Offset) -> bool {
        let follows = self.follows;
        self.part(read).is_some_and(|part| !follows && part.first_end.is_some_and(|end| end < part.wanted.min(log_end)))
    }

    fn part(&mut self, read: Read) -> Option<&mut Part> {
        self.parts.get_mut(&read.partition).filter(|part| part.born == read.born)
    }
}

struct Holder<'a> {
    partition: i32,
    slot: &'a Slot,
    ancestors: Vec<Parent>,
}

/// The partitions whose range has `point`, sealed ones too.
fn holders<'a>(map: &'a RangeMap, point: &[u8]) -> Vec<Holder<'a>> {
    let holders = (0..).zip(map.slots()).filter(|(_, slot)| slot.range().is_some_and(|range| range.contains(point)));
    holders.map(|(partition, slot)| Holder { partition, slot, ancestors: map.ancestors(partition) }).collect()
}

/// Where the wanted keys end in a partition whose range now lies below them, or 0 if it never had any.
///
/// A range only ever loses its upper end. So if it had any of the keys it had the lowest, from its birth on, and each
/// holder of that key from then on has it as an ancestor. The earliest of them names the closest cut.
fn gave_up_at(map: &RangeMap, partition: i32, slot: &Slot, holders: &[Holder<'_>]) -> Offset {
    let cut = |ancestors: &[Parent], of| ancestors.iter().find(|each| each.partition == of).map(|each| each.offset);
    // A clone seals an ancestor with a key that it may have lost before its last change.
    let earlier = map.ancestors(partition);
    let later = holders.iter().filter(|holder| match holder.slot.state {
        SlotState::Sealed { .. } => holder.slot.changed > slot.born && cut(&earlier, holder.partition).is_none(),
        _ => true,
    });
    later.map(|holder| cut(&holder.ancestors, partition).unwrap_or(0)).min().unwrap_or(Offset::MAX)
}
