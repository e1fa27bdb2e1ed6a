//! Random operations, crashes and power cuts, with every answer held against a log kept in plain vectors.

use std::path::Path;
use std::sync::Arc;

use anabranch_storage::{Batch, Checkpoint, Entry, EntryId, Log, LossyDisk, Offset, StorageError, TimedOffset, batch};
use bytes::Bytes;
use fastrand::Rng;

use crate::support::*;

#[derive(Clone, Debug, Default)]
struct Model {
    start: Checkpoint,
    /// As they read back: with offsets and leader epochs in place.
    entries: Vec<Entry>,
}

fn base_offset(batch: &Batch) -> Offset {
    i64::from_be_bytes(batch.bytes()[..8].try_into().unwrap())
}

fn end_offset(batch: &Batch) -> Offset {
    base_offset(batch) + Offset::from(batch.record_count())
}

/// The owner's state in this test: a function of the last entry, so that any checkpoint can be verified.
fn state_after(last: Option<EntryId>) -> Bytes {
    last.map_or_else(Bytes::new, |last| format!("{last:?}").into())
}

fn index_after(last: Option<EntryId>) -> u64 {
    last.map_or(0, |last| last.index + 1)
}

impl Model {
    fn first_index(&self) -> u64 {
        index_after(self.start.last)
    }

    fn next_index(&self) -> u64 {
        self.first_index() + self.entries.len() as u64
    }

    fn checkpoint_before(&self, index: u64) -> Checkpoint {
        let before = &self.entries[..(index - self.first_index()) as usize];
        let last = before.last().map(|entry| entry.id).or(self.start.last);
        let last_batch = before.iter().flat_map(|entry| &entry.batches).next_back();
        Checkpoint {
            last,
            next_offset: last_batch.map_or(self.start.next_offset, end_offset),
            state: state_after(last),
        }
    }

    fn end(&self) -> Checkpoint {
        self.checkpoint_before(self.next_index())
    }

    fn push(&mut self, entry: &Entry) {
        let mut offset = self.end().next_offset;
        let place = |batch: &Batch| {
            let (bytes, epoch) = (batch.bytes(), entry.id.term as i32);
            let placed = [&offset.to_be_bytes(), &bytes[8..12], &epoch.to_be_bytes(), &bytes[16..]].concat();
            offset += Offset::from(batch.record_count());
            Batch::from_stored(placed.into()).unwrap()
        };
        self.entries.push(Entry { batches: entry.batches.iter().map(place).collect(), ..entry.clone() });
    }

    fn drop_before(&mut self, index: u64) {
        let count = (index - self.first_index()) as usize;
        self.start = self.checkpoint_before(index);
        self.entries.drain(..count);
    }

    fn batches(&self) -> impl Iterator<Item = &Batch> {
        self.entries.iter().flat_map(|entry| &entry.batches)
    }

    fn records(&self) -> Vec<TimedOffset> {
        let mut records = Vec::new();
        for Entry { id, batches, .. } in &self.entries {
            for batch in batches {
                for (offset, record) in (base_offset(batch)..).zip(batch.open().unwrap().iter()) {
                    records.push(TimedOffset { offset, timestamp: record.timestamp, term: id.term });
                }
            }
        }
        records
    }
}

fn random_entry(rng: &mut Rng, id: EntryId, plain: bool) -> Entry {
    let random_batch = |rng: &mut Rng| {
        let len = [0, 30, 300, 3000][rng.usize(..4)];
        let value = noise(rng, len);
        let times = (0..rng.usize(1..8)).map(|_| id.index as i64 * 10 + rng.i64(0..300)).collect::<Vec<_>>();
        let records: Vec<_> = times.into_iter().map(|ms| (None, &value[..], ms)).collect();
        batch::build(CODECS[rng.usize(..10).saturating_sub(5)], &records)
    };
    let (note_len, batches) = if plain { (0, 1) } else { (rng.usize(..3) * 40, rng.usize(..4)) };
    Entry { id, note: noise(rng, note_len).into(), batches: (0..batches).map(|_| random_batch(rng)).collect() }
}

struct Run<'a> {
    root: &'a Path,
    disk: LossyDisk,
    log: Log,
    model: Model,
    /// Entries before this index must survive a power cut.
    durable: u64,
    /// No checkpoint older than this index may be recovered.
    checkpointed: u64,
    /// The log as it was before the operation under way, which a crash may leave instead.
    before: Model,
    term: u64,
}

impl Run<'_> {
    /// Changes the model first, and widens what a crash may leave before the log is touched.
    fn step(&mut self, rng: &mut Rng) -> Result<(), StorageError> {
        self.before = self.model.clone();
        let (first, next) = (self.model.first_index(), self.model.next_index());
        let state = self.model.end().state;
        match rng.u8(..40) {
            0..24 => {
                self.term += u64::from(rng.u8(..6) == 0);
                let plain = rng.u8(..3) > 0;
                let ids = (next..next + rng.u64(..12)).map(|index| EntryId { term: self.term, index });
                let entries: Vec<_> = ids.map(|id| random_entry(rng, id, plain)).collect();
                entries.iter().for_each(|entry| self.model.push(entry));
                self.log.append(&entries)?;
            }
            24..28 => {
                self.log.sync_job().run()?;
                self.durable = next;
            }
            28..31 => {
                self.log.checkpoint_job(state, next.checked_sub(1)).run()?;
                assert_eq!(self.log.bytes_since_checkpoint(), 0);
                (self.durable, self.checkpointed) = (next, next);
            }
            31..34 => {
                let had_entries = index_after(self.log.segments().last().unwrap().start) < next;
                self.log.roll(state)?;
                if had_entries {
                    (self.durable, self.checkpointed) = (next, next);
                }
            }
            34..37 => {
                let kept = rng.u64(first.max(next.saturating_sub(40))..=next);
                self.model.entries.truncate((kept - first) as usize);
                self.durable = self.durable.min(kept);
                self.checkpointed = if self.checkpointed <= kept { self.checkpointed } else { 0 };
                self.term += 1;
                let checkpoint = self.log.truncate_after(kept.checked_sub(1))?;
                self.check_checkpoint(&checkpoint);
                self.durable = kept;
            }
            37..39 => {
                let through = rng.u64(..=next);
                let starts = self.log.segments().into_iter().map(|segment| index_after(segment.start));
                self.model.drop_before(starts.filter(|&start| start <= through + 1).max().unwrap_or(first));
                self.log.set_start_offset(Offset::MAX);
                self.log.purge(through)?;
            }
            _ => {
                self.term += 1;
                let last = Some(EntryId { term: self.term, index: rng.u64(..next + 10) });
                let start = Checkpoint { last, next_offset: rng.i64(0..1000), state: state_after(last) };
                self.model = Model { start: start.clone(), entries: Vec::new() };
                self.log.reset(start)?;
                (self.durable, self.checkpointed) = (index_after(last), index_after(last));
            }
        }
        self.before = self.model.clone();
        Ok(())
    }

    fn check_checkpoint(&self, checkpoint: &Checkpoint) {
        assert_eq!(*checkpoint, self.model.checkpoint_before(index_after(checkpoint.last)));
        assert!(index_after(checkpoint.last) >= self.checkpointed);
    }

    /// Restarts the process, with or without a power cut, and perhaps crashes once more during recovery.
    fn restart(&mut self, rng: &mut Rng, interrupted: bool) {
        let dir = self.root.join("log");
        if rng.u8(..4) == 0 {
            self.disk.fail_after(Some(rng.u64(..5)));
            drop(Log::open(Arc::new(self.disk.clone()), &dir));
        }
        let power_cut = rng.bool();
        if power_cut {
            self.disk = LossyDisk::open(self.root).unwrap();
        }
        self.disk.fail_after(None);
        let recovered = Log::open(Arc::new(self.disk.clone()), &dir).unwrap();
        self.log = recovered.log;

        let found = Model { start: self.log.start().clone(), entries: all_entries(&self.log).unwrap() };
        let is_part_of = |whole: &Model| {
            (whole.first_index()..=self.model.first_index().max(whole.first_index())).contains(&found.first_index())
                && found.next_index() <= whole.next_index()
                && found.start == whole.checkpoint_before(found.first_index())
                && whole.entries[(found.first_index() - whole.first_index()) as usize..].starts_with(&found.entries)
        };
        assert!(is_part_of(&self.model) || is_part_of(&self.before));
        let reset_took_effect = found.start == self.model.start && found.start.last > self.before.end().last;
        if reset_took_effect {
            self.checkpointed = 0;
        } else {
            let must_keep = if power_cut || interrupted { self.durable } else { self.model.next_index() };
            assert!(found.next_index() >= must_keep);
        }
        self.model = found;
        self.check_checkpoint(&recovered.checkpoint);
        self.checkpointed = index_after(recovered.checkpoint.last);
        assert!(recovered.committed < Some(self.model.next_index()));
        self.durable = self.model.next_index();
        assert!(contents(&dir).keys().all(|name| !name.ends_with(".tmp")));
    }

    fn check_summary(&self) {
        let (log, end) = (&self.log, self.model.end());
        assert_eq!((log.start(), log.last(), log.next_offset()), (&self.model.start, end.last, end.next_offset));
        for (nth, info) in log.segments().iter().enumerate() {
            assert_eq!(log.start_of(nth).unwrap(), self.model.checkpoint_before(index_after(info.start)));
            let inside = |batch: &&Batch| (info.base_offset..info.next_offset).contains(&base_offset(batch));
            let times: Vec<_> = self.model.batches().filter(inside).map(Batch::max_timestamp).collect();
            assert_eq!((info.first_timestamp, info.max_timestamp), (times.first().copied(), times.into_iter().max()));
        }
    }

    fn check_entries(&self, rng: &mut Rng) {
        let (first, next) = (self.model.first_index(), self.model.next_index());
        let from = rng.u64(first.saturating_sub(1)..=next);
        let (until, max_bytes) = (from + rng.u64(..60), [0, 5000, 100_000, usize::MAX][rng.usize(..4)]);
        let found = self.log.entries(from..until, max_bytes).unwrap();
        assert_eq!(found.is_empty(), from < first || from == next || from == until);
        if !found.is_empty() {
            assert!(self.model.entries[(from - first) as usize..].starts_with(&found));
            let stopped = from + found.len() as u64;
            let at_segment_end = self.log.segments().iter().any(|info| index_after(info.start) == stopped);
            assert!(stopped <= until && (max_bytes < usize::MAX || stopped == until.min(next) || at_segment_end));
            let size: usize = found.iter().flat_map(|entry| &entry.batches).map(|batch| batch.bytes().len()).sum();
            assert!(found.len() == 1 || size <= max_bytes);
        }
    }

    fn check_read(&self, rng: &mut Rng) {
        let (start, end) = (self.model.start.next_offset, self.log.next_offset());
        let from = rng.i64(start..=end);
        let boundaries: Vec<_> = self.model.batches().map(base_offset).collect();
        let until = rng.choice(boundaries).filter(|_| rng.bool()).unwrap_or(end);
        let (max_bytes, at_least_one) = (rng.usize(..) >> rng.u32(44..64), rng.bool());
        let (slice, next) = self.log.read(from, until, max_bytes, at_least_one).unwrap();

        let wanted = self.model.batches().filter(|batch| end_offset(batch) > from && end_offset(batch) <= until);
        let (served, rest): (Vec<_>, Vec<_>) = wanted.partition(|batch| end_offset(batch) <= next);
        assert!(
            slice.to_bytes().unwrap() == served.iter().flat_map(|batch| batch.bytes().to_vec()).collect::<Vec<_>>()
        );
        assert_eq!(next, served.last().map_or(from, |batch| end_offset(batch)));
        assert!(slice.len() <= max_bytes || (at_least_one && served.len() == 1));
        if let Some(left_out) = rest.first() {
            // Envelopes count towards the limit, and none here is above 200 bytes.
            let touches = |entry: &&Entry| entry.batches.iter().all(|batch| end_offset(batch) > from - 30);
            let envelopes = if served.is_empty() { 0 } else { self.model.entries.iter().filter(touches).count() };
            let full = slice.len() + left_out.bytes().len() + 200 * envelopes > max_bytes;
            let at_segment_end = self.log.segments().iter().any(|info| info.next_offset == next);
            assert!(if served.is_empty() { full && !at_least_one } else { full || at_segment_end });
        }
    }

    fn check_times(&self, rng: &mut Rng) {
        let records = self.model.records();
        let (start, end) = (self.model.start.next_offset, self.log.next_offset());
        for _ in 0..4 {
            let offsets = if rng.bool() { start..end } else { rng.i64(start..=end)..rng.i64(start..=end) };
            let within = || records.iter().copied().filter(|record| offsets.contains(&record.offset));
            let ms = rng.choice(&records).map_or(0, |record| record.timestamp + rng.i64(0..3));
            assert_eq!(self.log.find_time(ms, offsets.clone()).unwrap(), within().find(|found| found.timestamp >= ms));
            let latest = within().rev().max_by_key(|record| record.timestamp);
            assert_eq!(self.log.find_max_time(offsets.clone()).unwrap(), latest);
        }
    }
}

#[test]
fn the_log_agrees_with_the_model_through_crashes() {
    let seeds = std::env::var("ANABRANCH_SEEDS").map_or(40, |seeds| seeds.parse().unwrap());
    for_seeds(seeds, |rng| {
        let root = tempfile::tempdir().unwrap();
        let disk = LossyDisk::open(root.path()).unwrap();
        let log = Log::open(Arc::new(disk.clone()), &root.path().join("log")).unwrap().log;
        let (model, before) = Default::default();
        let mut run = Run { root: root.path(), disk, log, model, before, durable: 0, checkpointed: 0, term: 0 };
        for _ in 0..100 {
            run.disk.fail_after((rng.u8(..4) == 0).then(|| rng.u64(..12)));
            let failure = run.step(rng).err().map(|error| error.to_string());
            let interrupted = failure.inspect(|error| assert!(error.contains("disk has stopped"), "{error}")).is_some();
            run.disk.fail_after(None);
            if interrupted || rng.u8(..15) == 0 {
                run.restart(rng, interrupted);
            }
            run.check_summary();
            for _ in 0..4 {
                run.check_entries(rng);
                run.check_read(rng);
            }
            run.check_times(rng);
        }
    });
}
