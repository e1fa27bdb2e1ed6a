//! The recovery table of docs/on-disk-format.md, a test per row.

use std::fs;
use std::path::{Path, PathBuf};

use anabranch_storage::{Codec, Entry, StorageError, batch};
use fastrand::Rng;
use tempfile::TempDir;

use crate::support::*;

/// Three segments that begin at entries 0, 2 and 4. The last has a checkpoint after entry 4, then entries 5 (a bare
/// batch), 6 (an envelope and two batches) and 7 (a bare batch of several sectors).
struct Fixture {
    dir: TempDir,
    entries: Vec<Entry>,
    /// Where entries 4 to 7 end in the last segment.
    ends: [usize; 4],
}

impl Fixture {
    fn new() -> Fixture {
        let dir = tempfile::tempdir().unwrap();
        let mut log = open(dir.path()).unwrap().log;
        let mut ends = Vec::new();
        for index in 0..8 {
            let next = match index {
                6 => entry(1, index, "note", vec![plain_batch(1, 20), plain_batch(2, 20)]),
                7 => entry(1, index, "", vec![plain_batch(3, 600)]),
                _ => entry(1, index, "", vec![plain_batch(2, 20)]),
            };
            log.append(&[next]).unwrap();
            ends.push(log.active_bytes() as usize);
            match index {
                1 | 3 => log.roll("rolled".into()).unwrap(),
                4 => log.checkpoint_job("saved".into(), Some(3)).run().unwrap(),
                _ => {}
            }
        }
        Fixture { entries: all_entries(&log).unwrap(), ends: ends[4..].try_into().unwrap(), dir }
    }

    fn dir(&self) -> &Path {
        self.dir.path()
    }

    fn active(&self) -> PathBuf {
        data_path(self.dir(), 4)
    }

    fn end_of(&self, index: usize) -> usize {
        self.ends[index - 4]
    }

    /// The log opens with its first `count` entries, has nothing else left in its files, and takes a new entry.
    #[track_caller]
    fn keeps(&self, count: usize) {
        let mut log = open(self.dir()).unwrap().log;
        assert_eq!(all_entries(&log).unwrap(), self.entries[..count]);
        let data =
            contents(self.dir()).into_iter().filter(|(name, _)| name.starts_with("0-") && name.ends_with(".log"));
        assert_eq!(data.map(|(_, bytes)| bytes.len() as u64).sum::<u64>(), log.size());
        log.append(&[entry(2, count as u64, "", vec![plain_batch(1, 1)])]).unwrap();
        assert_eq!(all_entries(&open(self.dir()).unwrap().log).unwrap().len(), count + 1);
    }

    /// The log does not open, the error names `file` and `cause`, and no file is changed.
    #[track_caller]
    fn is_damaged(&self, file: &Path, cause: &str) {
        let before = contents(self.dir());
        let error = open(self.dir()).unwrap_err();
        assert!(matches!(&error, StorageError::Damaged { path, .. } if path == file), "{error}");
        assert!(error.to_string().contains(cause), "{error}");
        assert!(contents(self.dir()) == before);
    }

    /// Runs `case` on the unchanged files for each of `values`.
    fn for_each(&self, values: impl IntoIterator<Item = usize>, case: impl Fn(usize)) {
        let files = contents(self.dir());
        for value in values {
            println!("case {value}");
            case(value);
            restore(self.dir(), &files);
        }
    }
}

#[test]
fn an_intact_log_gives_its_newest_checkpoint_and_ignores_foreign_files() {
    let log = Fixture::new();
    let foreign = ["vote", "vote.tmp", "1-2.log", "notes.index"];
    foreign.iter().for_each(|name| fs::write(log.dir().join(name), "foreign").unwrap());
    let recovered = open(log.dir()).unwrap();
    assert_eq!((recovered.checkpoint.last, recovered.checkpoint.next_offset), (Some(log.entries[4].id), 10));
    assert_eq!((&recovered.checkpoint.state[..], recovered.committed), (&b"saved"[..], Some(3)));
    assert_eq!(recovered.log.bytes_since_checkpoint() as usize, log.end_of(7) - log.end_of(4));
    log.keeps(8);
    assert!(foreign.iter().all(|name| log.dir().join(name).exists()));
}

#[test]
fn torn_cut_short_anywhere_keeps_whole_entries_only() {
    let log = Fixture::new();
    log.for_each((log.end_of(4)..log.end_of(6) + 70).chain([log.end_of(7) - 1]), |len| {
        edit(&log.active(), |bytes| bytes.truncate(len));
        log.keeps(4 + log.ends.iter().filter(|&&end| end <= len).count());
    });
}

#[test]
fn torn_zeros_after_the_last_entry() {
    let log = Fixture::new();
    log.for_each([1, 40, 41, 4096, 300_000], |len| {
        edit(&log.active(), |bytes| bytes.extend(vec![0; len]));
        log.keeps(8);
    });
}

#[test]
fn torn_garbage_after_the_last_entry() {
    let log = Fixture::new();
    log.for_each([1, 40, 41, 4096, 300_000], |len| {
        edit(&log.active(), |bytes| bytes.extend(noise(&mut Rng::with_seed(len as u64), len)));
        log.keeps(8);
    });
}

#[test]
fn torn_last_frame_with_a_sector_never_written() {
    let log = Fixture::new();
    log.for_each((log.end_of(6).next_multiple_of(512)..log.end_of(7)).step_by(512), |sector| {
        edit(&log.active(), |bytes| bytes[sector..].iter_mut().take(512).for_each(|byte| *byte = 0));
        log.keeps(7);
    });
}

#[test]
fn torn_frame_whose_records_hold_batches() {
    let log = Fixture::new();
    let mut opened = open(log.dir()).unwrap().log;
    let mut lookalike = plain_batch(1, 10).bytes().to_vec();
    lookalike[..8].copy_from_slice(&(opened.next_offset() + 1).to_be_bytes());
    opened.append(&[entry(1, 8, "", vec![batch::build(Codec::None, &[(None, &lookalike.repeat(3), 1)])])]).unwrap();
    edit(&log.active(), |bytes| bytes.truncate(bytes.len() - 20));
    log.keeps(8);
}

#[test]
fn torn_header_of_a_new_segment() {
    let log = Fixture::new();
    open(log.dir()).unwrap().log.roll("newest".into()).unwrap();
    let new = data_path(log.dir(), 8);
    let header_len = fs::read(&new).unwrap().len();
    log.for_each(0..=header_len, |len| {
        edit(&new, |bytes| if len < header_len { bytes.truncate(len) } else { bytes.fill(0) });
        assert_eq!(open(log.dir()).unwrap().checkpoint.state, "newest");
        log.keeps(8);
    });
}

#[test]
fn torn_header_of_a_new_log() {
    let dir = tempfile::tempdir().unwrap();
    open(dir.path()).unwrap();
    edit(&data_path(dir.path(), 0), |bytes| bytes.truncate(7));
    Fixture { dir, entries: Vec::new(), ends: [0; 4] }.keeps(0);
}

#[test]
fn rebuilt_index_that_is_missing_bad_or_another_segments() {
    let log = Fixture::new();
    log.for_each(0..3, |case| {
        for first_index in [4, 2, 0] {
            let path = index_path(log.dir(), first_index);
            match case {
                0 => fs::remove_file(path).unwrap(),
                1 => edit(&path, |bytes| bytes[20] ^= 1),
                _ => drop(fs::copy(index_path(log.dir(), if first_index == 0 { 2 } else { 0 }), path).unwrap()),
            }
        }
        assert_eq!(open(log.dir()).unwrap().checkpoint.last, Some(log.entries[3].id));
        assert_eq!([0, 2, 4].map(|first_index| index_path(log.dir(), first_index).exists()), [true, true, false]);
        log.keeps(8);
    });
}

#[test]
fn damaged_any_one_bit_after_the_checkpoint() {
    let log = Fixture::new();
    log.for_each((log.end_of(4)..log.end_of(6) + 80).chain([log.end_of(7) - 1]), |at| {
        edit(&log.active(), |bytes| bytes[at] ^= 1 << (at % 8));
        log.is_damaged(&log.active(), "no crash explains it");
    });
}

#[test]
fn damaged_zeros_with_an_intact_frame_after_them() {
    let log = Fixture::new();
    edit(&log.active(), |bytes| bytes[log.end_of(4)..log.end_of(6)].fill(0));
    log.is_damaged(&log.active(), "intact frames follow");
}

#[test]
fn damaged_last_frame_that_was_written_in_full() {
    let log = Fixture::new();
    edit(&log.active(), |bytes| bytes[log.end_of(6) + 100..][..300].fill(0));
    log.is_damaged(&log.active(), "written in full");
}

#[test]
fn damaged_file_shorter_than_its_checkpoint() {
    let log = Fixture::new();
    log.for_each([0, 10, 40, log.end_of(4) - 1], |len| {
        edit(&log.active(), |bytes| bytes.truncate(len));
        log.is_damaged(&log.active(), "the file ends");
    });
}

#[test]
fn damaged_header_with_entries_after_it() {
    let log = Fixture::new();
    fs::remove_file(index_path(log.dir(), 4)).unwrap();
    edit(&log.active(), |bytes| bytes[..16].fill(0));
    log.is_damaged(&log.active(), "magic");
}

#[test]
fn damaged_header_of_the_only_segment_after_a_purge() {
    let log = Fixture::new();
    let mut opened = open(log.dir()).unwrap().log;
    opened.roll("state".into()).unwrap();
    opened.set_start_offset(i64::MAX);
    opened.purge(7).unwrap();
    edit(&data_path(log.dir(), 8), |bytes| bytes.truncate(5));
    log.is_damaged(&data_path(log.dir(), 8), "ends inside its header");
}

#[test]
fn damaged_earlier_segment_even_beside_a_torn_tail() {
    let log = Fixture::new();
    let earlier = data_path(log.dir(), 2);
    edit(&log.active(), |bytes| bytes.truncate(bytes.len() - 1));
    edit(&earlier, |bytes| bytes.truncate(bytes.len() - 1));
    log.is_damaged(&earlier, "had been synced");
    fs::remove_file(index_path(log.dir(), 2)).unwrap();
    log.is_damaged(&earlier, "ends inside a frame");
}

#[test]
fn damaged_missing_segment() {
    let log = Fixture::new();
    log.for_each([0, 2, 4], |first_index| {
        let path = data_path(log.dir(), first_index as u64);
        fs::remove_file(&path).unwrap();
        log.is_damaged(&path, "missing");
    });
    fs::remove_file(data_path(log.dir(), 2)).unwrap();
    fs::remove_file(index_path(log.dir(), 2)).unwrap();
    log.is_damaged(&log.active(), "a segment is missing");
}

#[test]
fn damaged_bytes_before_the_checkpoint_are_found_when_read() {
    let log = Fixture::new();
    edit(&log.active(), |bytes| bytes[log.end_of(4) - 5] ^= 1);
    let opened = open(log.dir()).unwrap().log;
    assert!(matches!(opened.entries(4..5, 0), Err(StorageError::Damaged { .. })));
    assert_eq!(opened.entries(5..8, usize::MAX).unwrap(), log.entries[5..]);
}

#[test]
fn a_newer_format_is_refused_untouched() {
    let log = Fixture::new();
    open(log.dir()).unwrap().log.roll("".into()).unwrap();
    edit(&data_path(log.dir(), 8), |bytes| {
        bytes[11] = 2;
        let crc = crc_fast::crc32_iscsi(&bytes[8..]);
        bytes[4..8].copy_from_slice(&crc.to_be_bytes());
    });
    let before = contents(log.dir());
    assert!(matches!(open(log.dir()), Err(StorageError::NewerFormat { found: 2, supported: 1, .. })));
    assert!(contents(log.dir()) == before);
}

#[test]
fn mutated_files_never_panic_or_yield_a_wrong_entry() {
    let log = Fixture::new();
    log.for_each(0..1500, |seed| {
        let rng = &mut Rng::with_seed(seed as u64);
        for _ in 0..rng.u8(1..4) {
            let name = rng.choice(contents(log.dir()).into_keys()).unwrap();
            edit(&log.dir().join(name), |bytes| mutate(rng, bytes));
        }
        let before = contents(log.dir());
        let Ok(recovered) = open(log.dir()) else { return assert!(contents(log.dir()) == before) };
        for (index, expected) in log.entries.iter().enumerate() {
            let found = recovered.log.entries(index as u64..8, 0).unwrap_or_default();
            assert!(found.iter().all(|entry| entry == expected));
        }
        for from in 0..recovered.log.next_offset() {
            _ = recovered.log.read(from, 100, rng.usize(..3000), true);
            _ = recovered.log.find_max_time(from..100);
        }
    });
}
