//! What a log promises, one case at a time. `model` tries the combinations.

use std::fs;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use anabranch_storage::{Checkpoint, Codec, EntryId, Log, LossyDisk, SharedLog, Slice, StorageError, batch};
use parking_lot::Mutex;
use tempfile::{TempDir, tempdir};

use crate::support::*;

fn lossy_log() -> (TempDir, LossyDisk, Log) {
    let dir = tempdir().unwrap();
    let disk = LossyDisk::open(dir.path()).unwrap();
    let mut log = Log::open(Arc::new(disk.clone()), dir.path()).unwrap().log;
    log.append(&[entry(1, 0, "first", vec![])]).unwrap();
    (dir, disk, log)
}

struct Shared(Mutex<Log>);

impl SharedLog for Shared {
    fn log(&self) -> impl std::ops::DerefMut<Target = Log> {
        self.0.lock()
    }

    fn alone(&self) -> Option<impl Sized> {
        Some(())
    }
}

fn after_power_cut(dir: &TempDir) -> Log {
    Log::open(Arc::new(LossyDisk::open(dir.path()).unwrap()), dir.path()).unwrap().log
}

#[test]
fn plain_entries_are_a_run_of_batches_served_from_the_file() {
    let (dir, _, mut log) = lossy_log();
    let (before, batch) = (log.size(), plain_batch(10, 1000));
    log.append(&(1..=20).map(|index| entry(1, index, "", vec![batch.clone()])).collect::<Vec<_>>()).unwrap();
    assert_eq!(log.size() - before, 20 * batch.bytes().len() as u64);

    let (slice, next) = log.read(0, 200, usize::MAX, false).unwrap();
    assert!(matches!(slice, Slice::File { position, .. } if position == before));
    assert_eq!(next, 200);
    assert!(slice.to_bytes().unwrap() == fs::read(data_path(dir.path(), 0)).unwrap()[before as usize..]);

    log.append(&[entry(1, 21, "note", vec![batch.clone()])]).unwrap();
    assert!(matches!(log.read(195, 210, usize::MAX, false).unwrap(), (Slice::Memory(_), 210)));
    assert!(matches!(log.read(195, 200, usize::MAX, false).unwrap(), (Slice::File { .. }, 200)));
    assert!(matches!(log.read(200, 210, usize::MAX, false).unwrap(), (Slice::File { .. }, 210)));
}

#[test]
fn large_batches_are_served_from_the_file_around_the_envelopes_between_them() {
    let (_dir, _, mut log) = lossy_log();
    let large = batch::build(Codec::None, &[(None, &[7; 40_000], 1)]);
    log.append(&(1..=3).map(|index| entry(1, index, "note", vec![large.clone(); 2])).collect::<Vec<_>>()).unwrap();
    let (slice, next) = log.read(1, 5, usize::MAX, false).unwrap();
    assert!(matches!(&slice, Slice::Spans { spans, .. } if spans.len() == 3));
    let singly: Vec<_> = (1..5).map(|offset| log.read(offset, 6, 0, true).unwrap().0.to_bytes().unwrap()).collect();
    assert_eq!((slice.len(), next), (4 * large.bytes().len(), 5));
    assert!(slice.to_bytes().unwrap() == singly.concat());
}

#[test]
fn a_slice_outlives_the_purge_of_its_segment() {
    let (_dir, _, mut log) = lossy_log();
    let batch = plain_batch(10, 1000);
    log.append(&[entry(1, 1, "", vec![batch.clone()])]).unwrap();
    log.roll("state".into()).unwrap();
    let (slice, _) = log.read(0, 10, usize::MAX, true).unwrap();
    log.set_start_offset(10);
    log.purge(1).unwrap();
    assert!(log.read(0, 10, usize::MAX, true).unwrap().0.is_empty());
    assert!(slice.to_bytes().unwrap()[16..] == batch.bytes()[16..]);
}

#[test]
fn entries_out_of_sequence_are_refused_as_a_whole() {
    let (dir, _, mut log) = lossy_log();
    let before = contents(dir.path());
    for (term, index) in [(1, 1), (1, 3), (0, 2)] {
        let error =
            log.append(&[entry(1, 1, "", vec![]), entry(term, index, "", vec![plain_batch(1, 1)])]).unwrap_err();
        assert!(error.to_string().contains("cannot follow"), "{error}");
    }
    assert_eq!((contents(dir.path()), log.last()), (before, Some(EntryId { term: 1, index: 0 })));
}

#[test]
fn a_full_disk_fails_appends_and_rolls_and_then_the_log_carries_on() {
    let (dir, disk, mut log) = lossy_log();
    let next = [entry(1, 1, "", vec![plain_batch(3, 100)])];
    disk.fail_writes(true);
    assert!(log.append(&next).is_err());
    assert!(log.roll("state".into()).is_err());
    assert_eq!(fs::metadata(data_path(dir.path(), 0)).unwrap().len(), log.size());
    disk.fail_writes(false);
    log.append(&next).unwrap();
    log.sync_job().run().unwrap();
    assert_eq!(after_power_cut(&dir).next_offset(), 3);
}

#[test]
fn after_one_failed_sync_nothing_more_is_written() {
    let (_dir, disk, mut log) = lossy_log();
    let (first, overlapping) = (log.sync_job(), log.sync_job());
    disk.fail_syncs(true);
    assert!(first.run().is_err());
    disk.fail_syncs(false);
    let error = log.append(&[entry(1, 1, "", vec![])]).unwrap_err();
    assert!(error.to_string().contains("fails syncs"), "{error}");
    assert!(overlapping.run().is_err() && log.sync_job().run().is_err());
    assert!(log.roll("".into()).is_err() && log.truncate_after(None).is_err());
    assert!(log.reset(Checkpoint::default()).is_err());
}

#[test]
fn a_sync_covers_later_appends_and_a_clean_one_touches_nothing() {
    let (dir, disk, mut log) = lossy_log();
    let early = log.sync_job();
    log.append(&[entry(1, 1, "", vec![])]).unwrap();
    let late = log.sync_job();
    early.run().unwrap();
    disk.fail_after(Some(0));
    late.run().unwrap();
    log.sync_job().run().unwrap();
    assert_eq!(after_power_cut(&dir).last().unwrap().index, 1);
}

#[test]
fn each_of_many_overlapping_jobs_makes_its_own_entry_durable() {
    let (dir, disk, log) = lossy_log();
    let log = Mutex::new(log);
    disk.fail_after(Some(500));
    let write = || {
        let mut log = log.lock();
        let index = log.last()?.index + 1;
        log.append(&[entry(1, index, "", vec![plain_batch(1, 10)])]).ok()?;
        let job = if index % 16 == 0 { log.checkpoint_job(index.to_string().into(), None) } else { log.sync_job() };
        drop(log);
        job.run().ok().map(|()| index)
    };
    let acknowledged = std::thread::scope(|scope| {
        let writers = [(); 4].map(|()| scope.spawn(|| std::iter::from_fn(write).last()));
        writers.into_iter().filter_map(|writer| writer.join().unwrap()).max().unwrap()
    });
    assert!(after_power_cut(&dir).last().unwrap().index >= acknowledged);
}

#[test]
fn a_checkpoint_job_that_was_overtaken_saves_nothing() {
    let (dir, disk, mut log) = lossy_log();
    let reopened = || Log::open(Arc::new(disk.clone()), dir.path()).unwrap().checkpoint.state;
    let older = log.checkpoint_job("older".into(), None);
    log.checkpoint_job("newer".into(), None).run().unwrap();
    older.run().unwrap();
    assert_eq!(reopened(), "newer");

    log.append(&[entry(1, 1, "", vec![])]).unwrap();
    let truncated = log.checkpoint_job("truncated".into(), None);
    assert_eq!(log.truncate_after(Some(0)).unwrap().state, "newer");
    truncated.run().unwrap();
    assert_eq!(reopened(), "newer");
}

#[test]
fn truncating_into_what_was_purged_is_refused() {
    let (_dir, _, mut log) = lossy_log();
    log.roll("state".into()).unwrap();
    log.purge(0).unwrap();
    assert!(matches!(log.truncate_after(None), Err(StorageError::Io { .. })));
    assert_eq!(log.truncate_after(Some(0)).unwrap().state, "state");
}

#[test]
fn records_without_timestamps_age_by_the_time_of_their_file() {
    let dir = tempdir().unwrap();
    let mut log = open(dir.path()).unwrap().log;
    assert_eq!(log.segments()[0].max_timestamp, None);
    log.append(&[entry(1, 0, "", vec![batch::build(Codec::None, &[(None, b"", -1)])])]).unwrap();
    assert_eq!(log.find_max_time(0..1).unwrap(), None);
    let file = fs::File::options().write(true).open(data_path(dir.path(), 0)).unwrap();
    file.set_modified(UNIX_EPOCH + Duration::from_secs(5)).unwrap();
    let info = open(dir.path()).unwrap().log.segments()[0];
    assert_eq!((info.max_timestamp, info.first_timestamp), (Some(5000), None));
}

#[test]
fn a_log_opened_after_a_failed_sync_does_not_build_on_what_the_disk_has_dropped() {
    let (dir, disk, mut log) = lossy_log();
    let entries = [1, 2, 3].map(|index| entry(1, index, "", vec![plain_batch(3, 500)]));
    log.append(&entries[..1]).unwrap();
    log.sync_job().run().unwrap();
    log.append(&entries[1..2]).unwrap();
    disk.fail_syncs(true);
    assert!(log.sync_job().run().is_err() && log.has_stopped());
    disk.fail_syncs(false);
    let mut log = Log::open(Arc::new(disk), dir.path()).unwrap().log;
    log.append(&entries[2..]).unwrap();
    log.sync_job().run().unwrap();
    assert_eq!(all_entries(&after_power_cut(&dir)).unwrap().len(), 4);
}

/// Files of every kind of frame, with batches that are sent from memory and from the file.
#[test]
fn no_flipped_byte_of_an_open_log_is_read_as_good_data() {
    let dir = tempdir().unwrap();
    let log = Shared(Mutex::new(open(dir.path()).unwrap().log));
    let batch = |size, ms| batch::build(Codec::None, &[(Some(&b"key"[..]), &vec![7; size][..], ms); 2]);
    for index in 0..12 {
        let (note, size) = (if index % 3 == 0 { "note" } else { "" }, if index == 9 { 20_000 } else { 5 });
        log.log().append(&[entry(1 + index / 5, index, note, vec![batch(size, 1000 + index as i64)])]).unwrap();
        if index == 3 || index == 6 {
            log.log().roll("state".into()).unwrap();
        }
    }
    log.log().purge(6).unwrap();
    let (mut rewriter, oldest) = (log.rewriter().unwrap(), log.log().sources(0..8).next().unwrap());
    oldest.batches().unwrap().skip(1).step_by(2).for_each(|batch| rewriter.push(&batch.unwrap()).unwrap());
    log.replace(0..8, rewriter.finish().unwrap()).unwrap();
    let log = log.0.into_inner();

    let read_on = |mut from, max_bytes, bytes: &mut Vec<u8>| {
        while from < 24 {
            let (slice, next) = log.read(from, 24, max_bytes, true)?;
            assert!(next > from, "a reader is stuck at {from} with no error");
            bytes.extend(slice.to_bytes().unwrap());
            from = next;
        }
        Ok::<_, StorageError>(())
    };
    let readers = [(0, usize::MAX), (0, 0), (17, 300), (18, usize::MAX)].map(|(from, max_bytes)| {
        let mut good = Vec::new();
        read_on(from, max_bytes, &mut good).unwrap();
        (from, max_bytes, good)
    });
    let times: Vec<_> = (1000..1012).map(|ms| (ms, log.find_time(ms, 0..24).unwrap())).collect();
    let mut noticed = 0;
    for (name, bytes) in contents(dir.path()) {
        let file = fs::File::options().write(true).open(dir.path().join(&name)).unwrap();
        let is_filler =
            |at: usize| !at.is_multiple_of(997) && bytes[at.saturating_sub(8)..=at].iter().all(|byte| *byte == 7);
        for (at, bit) in (0..bytes.len()).filter(|at| !is_filler(*at)).flat_map(|at| [(at, 1), (at, 0x80), (at, 3)]) {
            file.write_all_at(&[bytes[at] ^ bit], at as u64).unwrap();
            for (from, max_bytes, good) in &readers {
                let mut found = Vec::new();
                let failed = read_on(*from, *max_bytes, &mut found).is_err();
                assert!(good.starts_with(&found) && (failed || found.len() == good.len()), "byte {at} of {name}");
                noticed += usize::from(failed);
            }
            for (ms, good) in &times {
                assert!(log.find_time(*ms, 0..24).ok().is_none_or(|found| found == *good), "byte {at} of {name}");
            }
            file.write_all_at(&bytes[at..=at], at as u64).unwrap();
        }
    }
    assert!(noticed > 5000, "{noticed}");
}
