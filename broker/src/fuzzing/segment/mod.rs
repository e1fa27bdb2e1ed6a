//! Recovery. An input chooses a valid log, and lists the damage to do to its files before it is opened.

mod damage;
mod samples;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anabranch_storage::{Batch, Entry, EntryId, Log, RealDisk, Recovered, Source, StorageError, small_file};
use bytes::Bytes;
use fastrand::Rng;

use self::damage::{EDIT_BYTES, Harm};
use self::samples::{SAMPLES, SMALL_FILE, Sample};
use super::allocations::within;
use super::scratch_dir;

type Files = BTreeMap<OsString, Vec<u8>>;

const MAX_EDITS: usize = 12;
/// More than any sample has of entries or of offsets. A forged log may claim any number.
const MAX_READS: usize = 32;
const MAX_ALLOCATED_BYTES: usize = 16 << 20;

pub fn check(input: &[u8]) -> bool {
    let Some((&choice, edits)) = input.split_first() else { return false };
    let sample = &SAMPLES[usize::from(choice) % SAMPLES.len()];
    let mut files = sample.files.clone();
    let edits = edits.as_chunks().0.iter().take(MAX_EDITS);
    let harm = edits.fold(Harm::None, |harm, edit| harm.and(damage::apply(&mut files, *edit)));
    let scratch = scratch_dir();
    let dir = scratch.path();
    files.iter().for_each(|(name, bytes)| fs::write(dir.join(name), bytes).unwrap());

    if let Ok(Some(payload)) = small_file::read(&RealDisk, &dir.join(SMALL_FILE)) {
        assert!(payload == SMALL_FILE || harm >= Harm::Moved, "a small file gives what was not written");
    }
    let Recovered { log, checkpoint, committed } = match within(MAX_ALLOCATED_BYTES, || open(dir)) {
        Ok(recovered) => recovered,
        Err(error) => {
            assert!(harm > Harm::None && !matches!(error, StorageError::Io { .. }), "{error}");
            assert!(files_in(dir) == files, "a log that was refused has been changed: {error}");
            return false;
        }
    };
    assert!(harm > Harm::OneByte || log.last() == sample.last, "one bad byte cost entries without an error");
    if harm < Harm::Forged {
        assert_eq!(checkpoint.state, samples::state_after(checkpoint.last));
        assert!(checkpoint.last <= log.last() && committed <= log.last().map(|last| last.index));
    }
    // Several faults may add up to a wrong offset or index. Then reading the log through, as the scrub does, must fail.
    let is_whole = |source: Source| source.batches().is_ok_and(|mut batches| batches.all(|batch| batch.is_ok()));
    let is_exact = log.sources(0..i64::MAX).all(is_whole) && harm < Harm::Moved || harm <= Harm::OneByte;
    read_entries(&log, sample, harm, is_exact);
    read_records(&log, sample, harm, is_exact);
    let written = write(log, dir);
    assert!(harm > Harm::None || written.is_ok(), "{written:?}");
    true
}

fn open(dir: &Path) -> Result<Recovered, StorageError> {
    Log::open(Arc::new(RealDisk), dir)
}

fn files_in(dir: &Path) -> Files {
    let files = fs::read_dir(dir).unwrap().map(Result::unwrap);
    files.map(|file| (file.file_name(), fs::read(file.path()).unwrap())).collect()
}

fn indexes(log: &Log) -> Range<u64> {
    let next = |last: Option<EntryId>| last.map_or(0, |last| last.index.saturating_add(1));
    next(log.start().last)..next(log.last())
}

/// As replication does. Entries hold only what was written and, if `is_exact`, each is where it was written.
fn read_entries(log: &Log, sample: &Sample, harm: Harm, is_exact: bool) {
    for index in indexes(log).take(MAX_READS) {
        let found = log.entries(index..index.saturating_add(3), if index % 2 == 0 { usize::MAX } else { 200 });
        assert!(harm > Harm::None || found.as_ref().is_ok_and(|entries| !entries.is_empty()), "{found:?}");
        for (entry, index) in found.iter().flatten().zip(index..=u64::MAX).filter(|_| harm < Harm::Forged) {
            assert!(entry.batches.iter().all(|batch| sample.has_records_of(batch)), "{entry:?} was never written");
            assert!(!is_exact || sample.entries.get(&index) == Some(entry), "{entry:?} is not entry {index}");
        }
    }
}

/// As fetches and lookups do. Each batch was written and, if `is_exact`, at that offset and epoch.
fn read_records(log: &Log, sample: &Sample, harm: Harm, is_exact: bool) {
    let segments = [log.kept_segments(), log.segments()].concat();
    let offsets = segments.iter().flat_map(|segment| (segment.base_offset..segment.next_offset).take(MAX_READS));
    for from in offsets.take(MAX_READS) {
        let max_bytes = [1 << 20, 0, 300][from.rem_euclid(3) as usize];
        let _ = log.cold_span(from, max_bytes);
        let read = within(MAX_ALLOCATED_BYTES, || log.read(from, log.next_offset(), max_bytes, true));
        assert!(harm > Harm::None || read.as_ref().is_ok_and(|(slice, _)| !slice.is_empty()), "{read:?}");
        let Ok((slice, _)) = read else { continue };
        for frame in frames(slice.to_bytes().unwrap()).filter(|_| harm < Harm::Forged) {
            let batch = Batch::from_stored(frame).expect("a fetch sends only whole, sound batches");
            assert!(sample.has_records_of(&batch), "{batch:?} was never written");
            assert!(!is_exact || sample.batches().any(|written| *written == batch), "{batch:?} has moved");
        }
    }
    for from in segments.iter().map(|segment| segment.base_offset.saturating_add(1)) {
        let by_time = [log.find_time(samples::FIRST_MS + 3, from..i64::MAX), log.find_max_time(0..from)];
        for found in by_time.into_iter().flatten().flatten().filter(|_| is_exact) {
            assert_eq!(found.timestamp, samples::FIRST_MS + found.offset);
        }
        let _ = log.find_first(from..i64::MAX, |batch, _| batch.record_count() > 1);
    }
}

/// Split by their length fields, as a consumer splits them.
fn frames(mut bytes: Bytes) -> impl Iterator<Item = Bytes> {
    std::iter::from_fn(move || {
        let length = u32::from_be_bytes(*bytes.get(8..)?.first_chunk()?) as usize;
        Some(bytes.split_to(bytes.len().min(12 + length)))
    })
}

/// A log that has opened goes on: what it takes is there after a restart, and it can be cut at both ends.
fn write(mut log: Log, dir: &Path) -> Result<(), StorageError> {
    let Range { start, end } = indexes(&log);
    let id = EntryId { term: log.last().map_or(1, |last| last.term), index: end };
    log.append(&[Entry { id, note: "after recovery".into(), batches: Vec::new() }])?;
    let _ = (log.size(), log.bytes_since_checkpoint());
    let mut log = open(dir).expect("a log that took an entry opens again").log;
    assert_eq!(log.last(), Some(id));
    log.roll(Bytes::new())?;
    log.truncate_after(Some(start.midpoint(end)))?;
    let _ = (log.bytes_since_checkpoint(), log.checkpoint());
    log.purge(end)?;
    open(dir).map(drop)
}

/// A log and edits that change nothing yet.
pub fn seed(rng: &mut Rng) -> Vec<u8> {
    let mut input = vec![rng.u8(..SAMPLES.len() as u8)];
    for _ in 0..rng.u8(1..4) {
        let mut edit = [0; EDIT_BYTES];
        rng.fill(&mut edit[1..]);
        input.extend(edit);
    }
    input
}
