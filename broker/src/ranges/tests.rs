//! Idempotence end to end without I/O: a producer that retries, routers that are lost mid-round, writes that vanish or
//! go unanswered, and ranges that split and merge in between.

use std::collections::{BTreeMap, HashMap};

use anabranch_storage::{Batch, Codec};

use super::admission::{Admission, PartOutcome};
use super::change::tests::random_change;
use super::key::Space;
use super::lineage::RangeMap;
use super::sequencer::{Admit, Numbering, Sequencer};
use super::splitter::{Source, Splitter};
use super::streams::{StreamId, Streams, complete_position};

const STREAM: StreamId = StreamId { producer: 1, ingress: 0 };
const IN_FLIGHT: usize = 5;

struct Model {
    random: fastrand::Rng,
    map: RangeMap,
    ranges: HashMap<i32, (Streams, i64)>,
    sequencer: Sequencer,
    /// Each key's values in the order stored.
    stored: BTreeMap<u8, Vec<u32>>,
}

impl Model {
    fn change_ranges(&mut self, inherits: bool) {
        let Some(change) = random_change(&self.map, &mut self.random) else { return };
        for child in &change.children {
            let mut streams = Streams::default();
            for parent in change.parents_of(child).filter(|_| inherits) {
                streams.inherit(&child.range, &parent.had, &self.ranges.entry(parent.partition).or_default().0);
            }
            self.ranges.insert(child.partition, (streams, 0));
        }
        self.map = self.map.after(&change, &(0..1024).map(|partition| (partition, 0)).collect());
    }

    /// Routes the batches in one round, and says of each whether it was acknowledged.
    fn round(&mut self, batches: &[Batch], faults: bool) -> Vec<bool> {
        let mut splitter = Splitter::new(&self.map, &[], 0);
        let mut stamps = Vec::new();
        for (number, batch) in batches.iter().enumerate() {
            let numbering = Numbering::of(batch);
            let stamp = match self.sequencer.admit(STREAM, numbering) {
                Admit::Go(stamp) => Some(stamp),
                Admit::Behind => None,
                Admit::Survey => {
                    let views = self
                        .map
                        .active()
                        .iter()
                        .filter_map(|each| self.ranges.get(&each.partition)?.0.get(STREAM).cloned());
                    self.sequencer.admit_surveyed(STREAM, numbering, complete_position(&views.collect::<Vec<_>>())).ok()
                }
            };
            if stamp.is_some() {
                splitter.add(&Source { number, ingress: 0, stamp, batch, records: &batch.open().unwrap() });
            }
            stamps.push(stamp);
        }
        for (owner, write) in splitter.finish() {
            let fate = if faults { self.random.u8(..8) } else { u8::MAX };
            if fate < 2 {
                write.sources.iter().for_each(|number| stamps[*number] = None);
            }
            if fate == 0 {
                continue;
            }
            let partition = self.map.active()[owner].partition;
            let (streams, next_offset) = self.ranges.entry(partition).or_default();
            let admission = Admission { serial: 0, streams, space: Space::Raw, partition, next_offset: *next_offset };
            let admitted = admission.decide(write.batches, &write.parts).unwrap();
            assert!(
                admitted
                    .outcomes
                    .iter()
                    .all(|outcome| matches!(outcome, PartOutcome::Stored(_) | PartOutcome::Duplicate(_)))
            );
            admitted.receipts.iter().for_each(|(stamp, receipt)| streams.entry(STREAM).record(stamp, *receipt, 0));
            for batch in admitted.batches {
                for record in batch.open().unwrap().iter() {
                    self.stored.entry(record.key.unwrap()[0]).or_default().push(record.timestamp as u32);
                    *next_offset += 1;
                }
            }
        }
        let acknowledged =
            stamps.iter().map(|stamp| stamp.is_some_and(|stamp| self.sequencer.complete(&stamp))).collect();
        self.sequencer.end_round();
        acknowledged
    }
}

fn batch(keys: &[u8], sequence: u32) -> Batch {
    let records: Vec<_> =
        keys.chunks(1).zip(sequence..).map(|(key, nth)| (Some(key), &b""[..], i64::from(nth))).collect();
    let mut bytes = anabranch_storage::batch::build(Codec::None, &records).bytes().to_vec();
    bytes[43..57].copy_from_slice(&[&1i64.to_be_bytes()[..], &[0, 0], &sequence.to_be_bytes()].concat());
    let crc = crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32Iscsi, &bytes[21..]) as u32;
    bytes[17..21].copy_from_slice(&crc.to_be_bytes());
    Batch::check(bytes.into()).unwrap()
}

/// Whether everything was stored once and in order.
fn survives(seed: u64, inherits: bool) -> bool {
    let mut random = fastrand::Rng::with_seed(seed);
    let (mut sent, mut batches, mut sequence) = (BTreeMap::<u8, Vec<u32>>::new(), Vec::new(), 0);
    for _ in 0..40 {
        let keys: Vec<u8> = (0..random.usize(1..5)).map(|_| random.u8(b'a'..=b'z')).collect();
        batches.push(batch(&keys, sequence));
        for key in keys {
            sent.entry(key).or_default().push(sequence);
            sequence += 1;
        }
    }
    let map = RangeMap::initial(Space::Raw, &["h".into(), "p".into()], 0);
    let mut model = Model {
        random: random.fork(),
        map,
        ranges: HashMap::new(),
        sequencer: Sequencer::default(),
        stored: BTreeMap::new(),
    };
    let mut acknowledged = 0;
    for turn in 0..400 {
        let faults = turn < 300;
        if acknowledged == batches.len() {
            break;
        }
        if faults && random.u8(..3) == 0 {
            model.change_ranges(inherits);
        }
        if faults && random.u8(..4) == 0 {
            model.sequencer = Sequencer::default();
        }
        // After a failover a later batch can arrive before the retry of an earlier one.
        let window = &batches[acknowledged..batches.len().min(acknowledged + IN_FLIGHT)];
        let skipped = if faults && random.u8(..3) == 0 { random.usize(..window.len()) } else { 0 };
        let answers = model.round(&window[skipped..random.usize(skipped + 1..=window.len())], faults);
        if skipped == 0 {
            acknowledged += answers.iter().take_while(|is_acknowledged| **is_acknowledged).count();
        }
    }
    acknowledged == batches.len() && model.stored == sent
}

#[test]
fn every_record_is_stored_once_and_in_order() {
    for seed in 0..300 {
        assert!(survives(seed, true), "seed {seed}");
    }
}

#[test]
fn without_inherited_state_it_is_not() {
    assert!((0..20).filter(|seed| !survives(*seed, false)).count() > 10);
}
