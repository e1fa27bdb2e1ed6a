//! What a clone is made of: which partitions it inherits, its ranges, its settings and what it hides. Pure.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anabranch_config::{BrokerConfig, Overrides, PartitioningMode, TopicConfig, format_key, parse_key};
use anabranch_storage::{Offset, Veil};
use bytes::Bytes;
use kafka_protocol::ResponseError;
use uuid::Uuid;

use super::moment::Sightings;
use super::{CloneSpec, Source};
use crate::cluster::catalog::{Catalog, LogId, NodeId, Placement, Topic};
use crate::cluster::placement::Conditions;
use crate::cluster::topics::{self, TopicSpec};
use crate::error::ApiError;
use crate::ranges::key::{KeyRange, MAX_BOUNDARY_BYTES, Space};
use crate::ranges::lineage::{Origin, Parent, RangeMap, Slot, SlotState};

const MAX_SOURCES: usize = 256;
/// Each clone of a clone adds one, until retention has taken the records under the oldest.
const MAX_VEILS: usize = 32;

struct Part {
    topic: Arc<Topic>,
    keys: KeyRange,
}

/// A partition of a source. They become the clone's first partitions, in this order.
pub struct Inherited {
    part: usize,
    pub source: LogId,
    pub replicas: Vec<NodeId>,
}

pub struct Plan {
    /// In the order of their keys.
    parts: Vec<Part>,
    pub inherited: Vec<Inherited>,
    spec: TopicSpec,
}

fn bad_setting(message: impl ToString) -> ApiError {
    ApiError::new(ResponseError::InvalidConfig, message)
}

impl Part {
    fn new(catalog: &Catalog, source: &Source) -> Result<Self, ApiError> {
        let topic = catalog.topic(&source.topic).ok_or_else(|| ApiError::unknown_topic(&source.topic))?.clone();
        let key = |text: &String| match parse_key(text).map_err(ApiError::invalid)? {
            key if key.len() < MAX_BOUNDARY_BYTES => Ok(Bytes::from(key)),
            _ => Err(ApiError::invalid(format!("a bound must have fewer than {MAX_BOUNDARY_BYTES} bytes"))),
        };
        let (start, end) = (source.from.as_ref().map(key).transpose()?, source.to.as_ref().map(key).transpose()?);
        let part = Self { topic, keys: KeyRange { start: start.unwrap_or_default(), end } };
        if part.keys.end.as_ref().is_some_and(|end| *end <= part.keys.start) {
            return Err(ApiError::invalid(format!("{} holds no key: FROM must be below TO", part.name())));
        }
        Ok(part)
    }

    fn name(&self) -> String {
        format!("{}:{}", self.topic.name, show(&self.keys))
    }

    /// Its map, if that tells where its keys are.
    fn ordered(&self) -> Option<&RangeMap> {
        self.topic.ranges.as_ref().filter(|map| map.space == Space::Raw)
    }

    /// Those that may hold any of its keys.
    fn partitions(&self) -> BTreeSet<i32> {
        let Some(map) = self.ordered() else {
            let is_free = |each: &i32| self.slot(*each).is_some_and(|slot| slot.state == SlotState::Free);
            return (0..self.topic.partition_count()).filter(|each| !is_free(each)).collect();
        };
        let owners = map.active().iter().filter(|active| active.range.intersection(&self.keys).is_some());
        let (mut unvisited, mut found) = (owners.map(|owner| owner.partition).collect::<Vec<_>>(), BTreeSet::new());
        while let Some(next) = unvisited.pop() {
            // A range only ever loses its upper end, so one that begins above the keys has never had any.
            let is_low = |range: &KeyRange| self.keys.end.as_ref().is_none_or(|end| range.start < *end);
            if let Some(slot) = map.slot(next).filter(|slot| slot.range().is_some_and(is_low) && found.insert(next)) {
                unvisited.extend(slot.parents.iter().map(|parent| parent.partition));
            }
        }
        found
    }

    fn slot(&self, partition: i32) -> Option<&Slot> {
        self.topic.ranges.as_ref()?.slot(partition)
    }

    /// What becomes of one of its ranges when its keys are stretched over `share`. `None` if the range has none of them.
    fn stretch(&self, range: &KeyRange, share: &KeyRange) -> Option<KeyRange> {
        let KeyRange { start, end } = range.intersection(&self.keys)?;
        let start = if start == self.keys.start { share.start.clone() } else { start };
        Some(KeyRange { start, end: if end == self.keys.end { share.end.clone() } else { end } })
    }
}

fn show(keys: &KeyRange) -> String {
    format!("{}..{}", format_key(&keys.start), keys.end.as_deref().map(format_key).unwrap_or_default())
}

impl Plan {
    pub fn new(catalog: &Catalog, defaults: &Overrides, asked: &CloneSpec) -> Result<Self, ApiError> {
        if !(1..=MAX_SOURCES).contains(&asked.sources.len()) {
            return Err(ApiError::invalid(format!("a clone takes from 1 to {MAX_SOURCES} sources")));
        }
        let mut parts = asked.sources.iter().map(|source| Part::new(catalog, source)).collect::<Result<Vec<_>, _>>()?;
        let spec = TopicSpec {
            name: asked.name.clone(),
            partitions: Some(1),
            replication_factor: parts[0].topic.replication_factor,
            assignments: Vec::new(),
            overrides: settings(&parts, defaults, &asked.settings)?,
        };
        parts.sort_by(|left, right| left.keys.start.cmp(&right.keys.start));
        for pair in parts.windows(2) {
            if let Some(both) = pair[0].keys.intersection(&pair[1].keys) {
                let (left, right, both) = (pair[0].name(), pair[1].name(), show(&both));
                return Err(ApiError::invalid(format!("the sources {left} and {right} overlap in {both}")));
            }
        }
        let inherited = parts.iter().enumerate().flat_map(|(nth, part)| {
            part.partitions().into_iter().map(move |partition| Inherited {
                part: nth,
                source: part.topic.log(partition),
                replicas: part.topic.partitions[partition as usize].replicas.clone(),
            })
        });
        Ok(Self { inherited: inherited.collect(), parts, spec })
    }

    pub fn source_ids(&self) -> BTreeSet<Uuid> {
        self.parts.iter().map(|part| part.topic.id).collect()
    }

    pub fn name_of(&self, inherited: &Inherited) -> String {
        format!("partition {} of {}", inherited.source.partition, self.parts[inherited.part].topic.name)
    }

    /// A clone's replicas are made where its sources' are.
    pub fn ensure_steady(&self) -> Result<(), ApiError> {
        for inherited in &self.inherited {
            let topic = &self.parts[inherited.part].topic;
            let change = match topic.partitions[inherited.source.partition as usize].moving {
                Some(_) => "is being moved",
                None if topic.pending.is_some() => "is in the middle of a change of ranges",
                None => continue,
            };
            let message = format!("{} {change}; try again when that is done", self.name_of(inherited));
            return Err(ApiError::new(ResponseError::ReassignmentInProgress, message));
        }
        Ok(())
    }

    /// `end_of` gives the offset at which a source's partition is cloned.
    pub fn topic(
        &self,
        catalog: &Catalog,
        conditions: &Conditions,
        broker: &BrokerConfig,
        id: Uuid,
        end_of: &(dyn Fn(LogId) -> Offset + Sync),
    ) -> Result<Topic, ApiError> {
        let mut topic = topics::create(catalog, conditions, broker, self.spec.clone(), id)?;
        // Or the ring would move them, and that copies their records.
        let beside = |each: &Inherited| Placement { manual: true, ..Placement::on(each.replicas.clone()) };
        topic.partitions = self.inherited.iter().map(beside).collect();
        topic.ranges = self.map(end_of, topic.config.reserved_partitions as usize);
        let count = topic.partition_count() as usize;
        if topic.ranges.is_some() && count > topic.config.max_partitions as usize {
            let most = topic.config.max_partitions;
            return Err(bad_setting(format!("the clone takes {count} partitions, and max.partitions is {most}")));
        }
        topics::grow(catalog, conditions, &mut topic, count)?;
        Ok(topic)
    }

    /// Each part gets a share of the key space, from its first key to the next part's. Its ranges carry on there, with their
    /// lineage. Partitions that hold keys from all over are sealed, as the parents of one new range.
    fn map(&self, end_of: &dyn Fn(LogId) -> Offset, reserved: usize) -> Option<RangeMap> {
        let sole = if let [part] = &self.parts[..] { Some(part.topic.ranges.as_ref()?) } else { None };
        let newest = self.parts.iter().filter_map(|part| Some(part.topic.ranges.as_ref()?.generation)).max();
        let generation = newest.unwrap_or(0) + u64::from(sole.is_none());
        let starts: Vec<Bytes> = self.parts[1..].iter().map(|part| part.keys.start.clone()).collect();
        let unused = Slot { state: SlotState::Free, born: 0, first_offset: 0, parents: Vec::new(), changed: 0 };
        let (mut slots, mut new) = (Vec::new(), Vec::new());
        for (nth, (part, share)) in self.parts.iter().zip(KeyRange::default().pieces(&starts)).enumerate() {
            let own = (0..).zip(&self.inherited).filter(|(_, each)| each.part == nth);
            let numbers: BTreeMap<i32, i32> = own.map(|(number, each)| (each.source.partition, number)).collect();
            let mut heads = Vec::new();
            for (&partition, &number) in &numbers {
                let mut slot = part.slot(partition).unwrap_or(&unused).clone();
                let renumbered =
                    |parent: &Parent| Some(Parent { partition: *numbers.get(&parent.partition)?, ..*parent });
                slot.parents = slot.parents.iter().filter_map(renumbered).collect();
                let end = match slot.state {
                    SlotState::Sealed { end, .. } => end,
                    _ => end_of(part.topic.log(partition)),
                };
                if let Some(range) = slot.range().filter(|_| part.ordered().is_some()) {
                    slot.state = match (part.stretch(range, &share), &slot.state) {
                        (Some(range), SlotState::Active(_)) => SlotState::Active(range),
                        (Some(range), _) => SlotState::Sealed { range, end },
                        // It gave the keys up from the top down, so the last that it had is the lowest.
                        (None, _) => {
                            let above_lowest = Some([&part.keys.start[..], &[0]].concat().into());
                            SlotState::Sealed { range: KeyRange { start: share.start.clone(), end: above_lowest }, end }
                        }
                    };
                } else if sole.is_none() {
                    (slot.state, slot.changed) = (SlotState::Sealed { range: share.clone(), end }, generation);
                    heads.push(Parent { partition: number, offset: end });
                }
                slots.push(slot);
            }
            if !heads.is_empty() {
                new.push(Slot { state: SlotState::Active(share), born: generation, parents: heads, ..unused.clone() });
            }
        }
        slots.extend(new);
        let active = slots.iter().filter(|slot| matches!(slot.state, SlotState::Active(_))).count() as u32;
        let origin = Origin { ranges: sole.map_or(active, |map| map.origin.ranges), converted: false };
        slots.resize(slots.len().max(reserved), unused);
        let space = sole.map_or(Space::Raw, |map| map.space);
        Some(
            RangeMap::new(generation, space, slots.len() as i32, origin, slots).expect("the shares tile the key space"),
        )
    }

    /// For the partitions that hide anything.
    pub fn veils(
        &self,
        catalog: &Catalog,
        id: Uuid,
        sightings: &Sightings,
    ) -> Result<BTreeMap<LogId, Vec<Veil>>, ApiError> {
        let mut all = BTreeMap::new();
        for (partition, inherited) in (0..).zip(&self.inherited) {
            let (sighting, keys) = (&sightings[&inherited.source], self.parts[inherited.part].keys.clone());
            let unfinished = sighting.open.iter().map(|(producer, (first, _))| (*producer, *first)).collect();
            // A source that has been deleted meanwhile has lost its own.
            catalog
                .topic_of(inherited.source)
                .ok_or_else(|| ApiError::invalid("a source has been deleted meanwhile"))?;
            let mut veils = catalog.veils.get(&inherited.source).cloned().unwrap_or_default();
            veils.push(Veil { until: sighting.point.end, from: keys.start, to: keys.end, unfinished });
            veils.retain(|veil| veil.until > sighting.point.start && !veil.hides_nothing());
            if veils.len() > MAX_VEILS {
                let name = self.name_of(inherited);
                return Err(ApiError::invalid(format!(
                    "{name} has records that have been cloned {MAX_VEILS} times over"
                )));
            }
            all.extend((!veils.is_empty()).then_some((LogId { topic: id, partition }, veils)));
        }
        Ok(all)
    }
}

/// Those of the first source, with what was `asked` on top.
fn settings(parts: &[Part], defaults: &Overrides, asked: &Overrides) -> Result<Overrides, ApiError> {
    if let Some(name) = ["key.space", "guard.keys"].into_iter().find(|name| asked.contains_key(*name)) {
        return Err(bad_setting(format!("a clone takes its ranges from its sources, so {name} cannot be set")));
    }
    let first = &parts[0].topic;
    let (mut own, is_static) = (first.overrides.clone(), parts.len() == 1 && first.ranges.is_none());
    if (first.config.mode == PartitioningMode::Static) != is_static {
        own.insert("partitioning.mode".into(), if is_static { "static" } else { "dynamic" }.into());
    }
    if parts.len() > 1 {
        own.remove("guard.keys");
        own.insert("key.space".into(), "raw".into());
    }
    own.extend(asked.clone());
    let config = TopicConfig::resolve(defaults, &own).map_err(bad_setting)?;
    if (config.mode == PartitioningMode::Static) != is_static {
        return Err(bad_setting("a clone is static if it has one source and that is static, and otherwise it is not"));
    }
    for other in &parts[1..] {
        let mut theirs = other.topic.overrides.clone();
        theirs.extend(asked.clone());
        theirs.retain(|name, _| ["cleanup.policy", "retention.ms", "retention.bytes"].contains(&name.as_str()));
        let theirs = TopicConfig::resolve(defaults, &theirs).map_err(bad_setting)?;
        let differing = match theirs {
            _ if theirs.cleanup != config.cleanup => "cleanup.policy",
            _ if theirs.retention != config.retention => "retention.ms",
            _ if theirs.retention_bytes != config.retention_bytes => "retention.bytes",
            _ => continue,
        };
        return Err(bad_setting(format!(
            "{} and {} differ in {differing}, which decides what is deleted; choose the clone's with --config",
            first.name, other.topic.name
        )));
    }
    Ok(own)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::placement::tests::cluster;
    use crate::ranges::change::tests::random_change;

    /// A topic after random changes, and for each letter the partitions that have held it, oldest first.
    fn reshaped(name: &str, random: &mut fastrand::Rng) -> (Topic, BTreeMap<u8, Vec<i32>>) {
        let (mut map, mut holders) = (RangeMap::initial(Space::Raw, &[], 0), BTreeMap::<u8, Vec<i32>>::new());
        for offset in 0..random.i64(1..12) {
            if let Some(change) = random_change(&map, random).filter(|_| offset > 0) {
                let cuts = change.cuts.iter().map(|cut| cut.partition);
                let touched = cuts.chain(change.children.iter().map(|child| child.partition));
                map = map.after(&change, &touched.map(|partition| (partition, offset)).collect());
            }
            for key in b'a'..=b'z' {
                let held = holders.entry(key).or_default();
                held.push(map.active()[map.find(&[key])].partition);
                held.dedup();
            }
        }
        let topic = Topic::clone(cluster(&[None], map.slots().len(), random.u64(1..).into()).topic("t").unwrap());
        (Topic { name: name.to_owned(), ranges: Some(map), ..topic }, holders)
    }

    #[test]
    fn every_holder_of_a_key_is_inherited_as_an_ancestor_of_the_next() {
        for seed in 0..300 {
            let (mut random, mut catalog) = (fastrand::Rng::with_seed(seed), Catalog::default());
            let mut bounds = random.choose_multiple(b'a'..=b'z', 6);
            bounds.sort_unstable();
            let (mut sources, mut histories) = (Vec::new(), Vec::new());
            for (name, keys) in ["x", "y", "z"].into_iter().zip(bounds.chunks(2)).take(random.usize(1..=3)) {
                let (mut topic, mut holders) = reshaped(name, &mut random);
                holders.retain(|key, _| (keys[0]..keys[1]).contains(key));
                if name == "y" {
                    topic.ranges = None;
                    holders.values_mut().for_each(|held| held.truncate(1));
                }
                let [from, to] = [0, 1].map(|nth| Some(char::from(keys[nth]).to_string()));
                sources.push(Source { topic: name.to_owned(), from, to });
                histories.push((topic.id, holders));
                catalog.set_topic(topic);
            }
            let asked = CloneSpec { name: "new".to_owned(), sources, settings: Overrides::new() };
            let plan = Plan::new(&catalog, &Overrides::new(), &asked).unwrap();
            let map = plan.map(&|_| 100, 0).unwrap();
            for (topic, (key, held)) in histories.iter().flat_map(|(id, all)| all.iter().map(move |each| (*id, each))) {
                let number = |&partition: &i32| {
                    plan.inherited.iter().position(|each| each.source == LogId { topic, partition }).unwrap() as i32
                };
                let mut held: Vec<i32> = held.iter().map(number).collect();
                held.push(map.active()[map.find(&[*key])].partition);
                held.dedup();
                for pair in held.windows(2) {
                    let [older, newer] = [0, 1].map(|nth| map.slot(pair[nth]).unwrap());
                    assert!(map.ancestors(pair[1]).iter().any(|each| each.partition == pair[0]), "seed {seed}");
                    assert!(older.born < newer.born && *older.range().unwrap().start <= [*key][..], "seed {seed}");
                }
            }
        }
    }
}
