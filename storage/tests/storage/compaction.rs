//! Random writes, transactions, passes, copies and crashes, with what is left held against all that was ever written.

use std::cell::{RefCell, RefMut};
use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::ops::DerefMut;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anabranch_storage::compaction::{KeyMap, Pass, Progress};
use anabranch_storage::{Batch, Codec, Log, LossyDisk, Offset, SharedLog, StorageError, TimedOffset, batch};
use bytes::Bytes;
use fastrand::Rng;

use crate::support::*;

const SEGMENT_BYTES: u64 = 1500;

struct Shared(RefCell<Log>);

impl SharedLog for Shared {
    fn log(&self) -> impl DerefMut<Target = Log> {
        self.0.borrow_mut()
    }

    fn alone(&self) -> Option<impl Sized> {
        Some(())
    }
}

#[derive(Clone, Debug, PartialEq)]
struct Written {
    key: Option<Vec<u8>>,
    value: Option<Vec<u8>>,
    timestamp: i64,
    term: u64,
    producer: Option<i64>,
    is_marker: bool,
}

#[derive(Clone, Copy)]
struct Transaction {
    producer: i64,
    first: Offset,
    /// Its marker, and whether that commits.
    end: Option<(Offset, bool)>,
}

/// Keys, values and timestamp deltas must be short enough for one-byte varints.
fn encode(records: &[Written], codec: Codec) -> Batch {
    let mut bytes = batch::build(Codec::None, &[(None, b"", records[0].timestamp)]).bytes()[..61].to_vec();
    for (nth, record) in records.iter().enumerate() {
        let mut body = vec![0, 2 * (record.timestamp - records[0].timestamp) as u8, 2 * nth as u8];
        for part in [&record.key, &record.value] {
            body.push(part.as_ref().map_or(1, |part| 2 * part.len() as u8));
            body.extend(part.iter().flatten());
        }
        body.push(0);
        bytes.push(2 * body.len() as u8);
        bytes.extend(body);
    }
    if let Some(producer) = records[0].producer {
        bytes[22] |= 1 << 4;
        bytes[43..57].copy_from_slice(&[&producer.to_be_bytes()[..], &[0; 6]].concat());
    }
    bytes[23..27].copy_from_slice(&(records.len() as u32 - 1).to_be_bytes());
    bytes[57..61].copy_from_slice(&(records.len() as u32).to_be_bytes());
    Batch::check(resealed(bytes)).unwrap().recompressed(codec).unwrap()
}

fn split(mut bytes: Bytes) -> Vec<Batch> {
    let mut batches = Vec::new();
    while !bytes.is_empty() {
        let size = 12 + u32::from_be_bytes(bytes[8..12].try_into().unwrap()) as usize;
        batches.push(Batch::from_stored(bytes.split_to(size)).unwrap());
    }
    batches
}

fn records_of(batch: &Batch) -> Vec<(Offset, Written)> {
    let term = u32::from_be_bytes(batch.bytes()[12..16].try_into().unwrap()).into();
    let (producer, is_marker) = (batch.transaction().map(|(producer, _)| producer), batch.is_control());
    let records = batch.open().unwrap();
    let found = records.iter().map(|record| {
        let (key, value) = (record.key.map(Vec::from), record.value().map(Vec::from));
        let written = Written { key, value, timestamp: record.timestamp, term, producer, is_marker };
        (batch.offsets().start + Offset::from(record.offset_delta), written)
    });
    found.collect()
}

struct Run {
    root: tempfile::TempDir,
    disk: LossyDisk,
    shared: Shared,
    /// By offset.
    written: Vec<Written>,
    transactions: Vec<Transaction>,
    term: u64,
    start: Offset,
    now_ms: i64,
    /// The highest that any pass was given.
    horizon: Offset,
}

impl Run {
    fn new() -> Self {
        let root = tempfile::tempdir().unwrap();
        let disk = LossyDisk::open(root.path()).unwrap();
        let shared = Shared(Log::open(Arc::new(disk.clone()), &root.path().join("log")).unwrap().log.into());
        Self { root, disk, shared, written: vec![], transactions: vec![], term: 1, start: 0, now_ms: 0, horizon: 0 }
    }

    fn dir(&self) -> PathBuf {
        self.root.path().join("log")
    }

    fn log(&self) -> RefMut<'_, Log> {
        self.shared.0.borrow_mut()
    }

    fn end(&self) -> Offset {
        self.written.len() as Offset
    }

    fn stable(&self) -> Offset {
        self.transactions.iter().find(|each| each.end.is_none()).map_or(self.end(), |open| open.first)
    }

    fn transaction_at(&self, producer: i64, offset: Offset) -> &Transaction {
        self.transactions.iter().rfind(|each| each.producer == producer && each.first <= offset).unwrap()
    }

    fn is_aborted(&self, producer: i64, offset: Offset) -> bool {
        self.transaction_at(producer, offset).end.is_some_and(|(_, commits)| !commits)
    }

    fn counts(&self, offset: Offset) -> bool {
        let record = &self.written[offset as usize];
        !record.is_marker && record.key.is_some() && !record.producer.is_some_and(|id| self.is_aborted(id, offset))
    }

    fn write(&mut self, rng: &mut Rng, producer: Option<i64>) {
        self.term += u64::from(rng.u8(..10) == 0);
        let (term, end, first_ms) = (self.term, self.end(), self.end() + rng.i64(0..20));
        let open = self.transactions.iter_mut().find(|each| Some(each.producer) == producer && each.end.is_none());
        let batch = match open {
            Some(open) if rng.bool() => {
                let commits = rng.bool();
                open.end = Some((end, commits));
                batch::marker(open.producer, 0, commits, 0, first_ms)
            }
            open => {
                let begun = producer.filter(|_| open.is_none());
                self.transactions.extend(begun.map(|producer| Transaction { producer, first: end, end: None }));
                let record = |nth| Written {
                    key: (rng.u8(..30) > 0).then(|| vec![rng.u8(..40); rng.usize(..2)]),
                    value: (rng.u8(..4) > 0).then(|| noise(rng, 20)),
                    timestamp: first_ms + if nth == 0 { 0 } else { rng.i64(0..30) },
                    term,
                    producer,
                    is_marker: false,
                };
                let records: Vec<_> = (0..1 + end % 5).map(record).collect();
                encode(&records, CODECS[rng.usize(..10).saturating_sub(5)])
            }
        };
        self.written.extend(records_of(&batch).into_iter().map(|(_, record)| Written { term, ..record }));
        let mut log = self.log();
        let index = log.last().map_or(0, |last| last.index + 1);
        log.append(&[entry(term, index, ["", "note"][rng.usize(..2)], vec![batch])]).unwrap();
        log.sync_job().run().unwrap();
    }

    fn retire(&self) -> Result<(), StorageError> {
        let mut log = self.log();
        log.roll("state".into())?;
        let first = log.segments().into_iter().rfind(|segment| segment.base_offset <= self.stable());
        log.set_start_offset(self.start);
        first.and_then(|first| first.start).map_or(Ok(()), |through| log.purge(through.index))
    }

    fn compact(&mut self, map_bytes: usize) -> Result<(), StorageError> {
        let (end, mut progress) = (self.kept_end(), self.log().progress().clone());
        let before = progress.cleaned_to;
        if progress.settle(Offset::MAX, self.now_ms) {
            self.shared.save_progress(progress.clone())?;
        }
        let horizon = progress.horizon(self.now_ms, 5);
        self.horizon = self.horizon.max(horizon);
        let pass = Pass {
            keys: KeyMap::new(1000, map_bytes),
            superseded_before: 0,
            offsets: self.start..end,
            horizon,
            segment_bytes: SEGMENT_BYTES,
            max_span_ms: None,
            is_aborted: &|producer, offset| self.is_aborted(producer, offset),
            is_wanted: &|| true,
        };
        let progress = pass.run(&self.shared)?;
        assert!(progress.cleaned_to == end || progress.cleaned_to > before, "a pass got nowhere");
        self.shared.save_progress(progress)
    }

    fn kept_end(&self) -> Offset {
        self.log().start().next_offset
    }

    /// Starts the log over from a copy of its own records, as a follower does with its leader's.
    fn copy(&self) -> Result<(), StorageError> {
        if self.stable() < self.end() {
            return Ok(());
        }
        self.retire()?;
        let (mut rewriter, mut segments) = (self.shared.rewriter()?, Vec::new());
        let mut log = self.log();
        for source in log.sources(self.start..self.end()) {
            source.batches()?.try_for_each(|batch| rewriter.push(&batch?))?;
            segments.extend(rewriter.finish()?);
        }
        let (start, progress) = (log.start().clone(), log.progress().clone());
        log.reset_with(start, segments, progress)
    }

    fn restart(&mut self, rng: &mut Rng) {
        if rng.u8(..4) == 0 {
            self.disk.fail_after(Some(rng.u64(..5)));
            drop(Log::open(Arc::new(self.disk.clone()), &self.dir()));
        }
        if rng.bool() {
            self.disk = LossyDisk::open(self.root.path()).unwrap();
        }
        self.disk.fail_after(None);
        *self.log() = Log::open(Arc::new(self.disk.clone()), &self.dir()).unwrap().log;
        self.check_no_file_is_left_over();
    }

    fn check_no_file_is_left_over(&self) {
        let files = contents(&self.dir());
        let data = files.iter().filter(|(name, _)| name.ends_with(".log"));
        assert_eq!(data.map(|(_, bytes)| bytes.len() as u64).sum::<u64>(), self.log().size(), "{:?}", files.keys());
        let is_paired = |name: &String| files.contains_key(&name.replace(".index", ".log"));
        assert!(files.keys().all(|name| is_paired(name) && !name.ends_with(".tmp")), "{:?}", files.keys());
        assert!(files.keys().filter(|name| name.ends_with(".kept")).count() <= 1);
    }

    /// What a consumer gets from `from` on.
    fn consume(&self, rng: &mut Rng, from: Offset) -> BTreeMap<Offset, Written> {
        let (mut position, mut found) = (from, BTreeMap::new());
        while position < self.end() {
            let (slice, next) = self.log().read(position, self.end(), rng.usize(..2000), true).unwrap();
            let batches = split(slice.to_bytes().unwrap());
            assert!(batches.first().is_some_and(|first| first.offsets().end > position), "stuck at {position}");
            assert_eq!(batches.last().unwrap().offsets().end, next);
            found.extend(batches.iter().flat_map(records_of).filter(|(offset, _)| *offset >= from));
            position = next;
        }
        found
    }

    fn check(&self, rng: &mut Rng) -> BTreeMap<Offset, Written> {
        let (left, cleaned_to) = (self.consume(rng, self.start), self.shared.log().progress().cleaned_to);
        assert!(left.iter().all(|(offset, record)| *record == self.written[*offset as usize]));
        assert!((self.kept_end().max(self.start)..self.end()).all(|offset| left.contains_key(&offset)));

        let counted = (self.start..self.kept_end()).filter(|offset| self.counts(*offset));
        let newest: BTreeMap<_, _> = counted.map(|offset| (&self.written[offset as usize].key, offset)).collect();
        for (key, offset) in newest.into_iter().filter(|(_, offset)| !left.contains_key(offset)) {
            assert!(self.written[offset as usize].value.is_none() && offset < self.horizon, "{offset} was lost");
            let is_alive = left.range(..offset).any(|(older, record)| record.key == *key && self.counts(*older));
            assert!(!is_alive, "the key that {offset} deleted is back");
        }
        let mut keys = BTreeSet::new();
        for (offset, record) in left.range(..cleaned_to).filter(|(_, record)| !record.is_marker) {
            assert!(self.counts(*offset) && keys.insert(&record.key), "{offset} should have gone");
        }
        for (offset, record) in &left {
            let end = record.producer.and_then(|producer| self.transaction_at(producer, *offset).end);
            assert!(end.is_none_or(|(marker, _)| left.contains_key(&marker)), "{offset} has lost its marker");
        }
        let markers = self.transactions.iter().filter_map(|each| Some(each.end?.0));
        assert!(markers.filter(|at| *at >= cleaned_to.max(self.start)).all(|at| left.contains_key(&at)));

        let offsets = rng.i64(self.start..=self.end())..self.end();
        assert!(self.consume(rng, offsets.start).iter().eq(left.range(offsets.clone())));
        let timed = |(offset, record): (&Offset, &Written)| TimedOffset {
            offset: *offset,
            timestamp: record.timestamp,
            term: record.term,
        };
        let offsets = offsets.start..rng.i64(offsets.start..=offsets.end);
        let (within, ms) = (|| left.range(offsets.clone()).map(timed), rng.i64(0..=self.end() + 50));
        assert_eq!(self.log().find_time(ms, offsets.clone()).unwrap(), within().find(|found| found.timestamp >= ms));
        let latest = within().rev().max_by_key(|found| found.timestamp);
        assert_eq!(self.log().find_max_time(offsets.clone()).unwrap(), latest);
        left
    }

    fn end_transactions(&mut self, rng: &mut Rng) {
        for _ in 0..1000 {
            let Some(open) = self.transactions.iter().find(|each| each.end.is_none()) else { return };
            self.write(rng, Some(open.producer));
        }
    }
}

#[test]
fn compaction_loses_and_revives_nothing_through_crashes() {
    let seeds = std::env::var("ANABRANCH_SEEDS").map_or(25, |seeds| seeds.parse().unwrap());
    for_seeds(seeds, |rng| {
        let mut run = Run::new();
        for _ in 0..60 {
            for _ in 0..rng.u8(..6) {
                let producer = rng.bool().then(|| rng.i64(0..3));
                run.write(rng, producer);
            }
            let action = rng.u8(..20);
            if action >= 17 {
                run.end_transactions(rng);
            }
            run.now_ms += 1;
            run.disk.fail_after((rng.u8(..3) == 0).then(|| rng.u64(..1 << rng.clone().u8(3..7))));
            let done = match action {
                0..7 => run.retire(),
                7..16 => run.compact([0, 400, 1 << 20][rng.usize(..3)]),
                16 => {
                    run.start = rng.i64(run.start..=run.start.max(run.kept_end() / 2));
                    run.shared.drop_before(run.start)
                }
                _ => run.copy(),
            };
            let failure = done.err().map(|error| error.to_string());
            let interrupted = failure.inspect(|error| assert!(error.contains("disk has stopped"), "{error}")).is_some();
            run.disk.fail_after(None);
            if interrupted || rng.u8(..10) == 0 {
                run.restart(rng);
            }
            run.check(rng);
        }

        // At rest, only the newest values are left, with their markers, and in few files.
        run.end_transactions(rng);
        run.retire().unwrap();
        for _ in 0..4 {
            run.now_ms += 10;
            run.compact(1 << 20).unwrap();
        }
        let left = run.check(rng);
        assert!(left.values().all(|record| record.value.is_some()));
        for (&at, marker) in left.range(..run.end() - 1).filter(|(_, record)| record.is_marker) {
            let first = run.transaction_at(marker.producer.unwrap(), at).first;
            assert!(left.range(first..at).any(|(_, record)| record.producer == marker.producer), "{at} is spent");
        }
        let kept = run.log().kept_segments();
        assert!(kept.windows(2).all(|pair| pair[0].bytes + pair[1].bytes >= SEGMENT_BYTES / 2), "{kept:?}");
        assert_eq!(run.log().progress().first_waiting, None);
        run.check_no_file_is_left_over();
    });
}

fn compacted() -> (Run, Rng) {
    let (mut run, mut rng) = (Run::new(), Rng::with_seed(1));
    (0..40).for_each(|_| run.write(&mut rng, None));
    run.retire().unwrap();
    run.compact(1 << 20).unwrap();
    (run, rng)
}

#[test]
fn a_full_disk_fails_the_pass_alone_and_leaves_no_file() {
    let (mut run, mut rng) = compacted();
    run.compact(1 << 20).unwrap();
    (0..40).for_each(|_| run.write(&mut rng, None));
    run.retire().unwrap();
    let before = contents(&run.dir());
    run.disk.fail_writes(true);
    run.compact(1 << 20).unwrap_err();
    assert!(contents(&run.dir()) == before);
    run.disk.fail_writes(false);
    run.write(&mut rng, None);
    run.compact(1 << 20).unwrap();
    run.check(&mut rng);
}

#[test]
fn lost_or_damaged_files_of_kept_records_are_noticed() {
    let (run, mut rng) = compacted();
    let (dir, whole, left) = (run.dir(), contents(&run.dir()), run.check(&mut rng));
    let named = |suffix: &str| dir.join(whole.keys().rfind(|name| name.ends_with(suffix)).unwrap());
    let (data, index, manifest) = (named(".log"), named(".index"), named(".kept"));
    let is_damaged = |path: &Path, harm: &dyn Fn()| {
        harm();
        let harmed = contents(&dir);
        let error = open(&dir).unwrap_err();
        assert!(matches!(&error, StorageError::Damaged { path: named, .. } if named == path), "{error}");
        assert!(contents(&dir) == harmed);
        restore(&dir, &whole);
    };
    is_damaged(&manifest, &|| fs::remove_file(&manifest).unwrap());
    is_damaged(&manifest, &|| edit(&manifest, |bytes| bytes[18] ^= 1));
    is_damaged(&data, &|| fs::remove_file(&data).unwrap());
    is_damaged(&data, &|| edit(&data, |bytes| _ = bytes.pop()));
    is_damaged(&data_path(&dir, 40), &|| fs::remove_file(data_path(&dir, 40)).unwrap());
    for _ in 0..200 {
        let at = rng.usize(..fs::metadata(&data).unwrap().len() as usize);
        is_damaged(&data, &|| {
            fs::remove_file(&index).unwrap();
            edit(&data, |bytes| bytes[at] ^= 1);
        });
    }

    fs::remove_file(&index).unwrap();
    *run.log() = open(&dir).unwrap().log;
    assert!(run.check(&mut rng) == left && contents(&dir) == whole);
}

#[test]
fn the_key_map_keeps_to_its_memory_and_to_the_newest_offsets() {
    let mut keys = KeyMap::new(u64::MAX, 24 * 800);
    let taken = (0..1000i64).take_while(|key| keys.insert(&key.to_be_bytes(), *key)).count() as i64;
    assert_eq!(taken, 700);
    assert!((0..taken).all(|key| keys.insert(&key.to_be_bytes(), 300)));
    assert!((0..1000i64).all(|key| keys.get(&key.to_be_bytes()) == (key < taken).then_some(key.max(300))));
}

#[test]
fn a_tombstone_goes_no_sooner_than_its_time_and_not_much_later_in_a_busy_log() {
    let mut progress = Progress::default();
    progress.cleaned_to = Offset::MAX;
    // Offsets and milliseconds run in step.
    for now_ms in 1..30_000 {
        assert!(progress.settle(now_ms, now_ms));
        let waited_ms = now_ms - progress.horizon(now_ms, 5000);
        assert!((now_ms.min(5000)..10_000).contains(&waited_ms), "{waited_ms} at {now_ms}");
    }
}
