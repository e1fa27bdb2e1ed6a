//! Builders and file helpers shared by the tests.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anabranch_storage::{Batch, Codec, Entry, EntryId, Log, RealDisk, Recovered, StorageError, batch};
use bytes::Bytes;
use fastrand::Rng;

pub const CODECS: [Codec; 5] = [Codec::None, Codec::Gzip, Codec::Snappy, Codec::Lz4, Codec::Zstd];

/// Runs `case` once per seed. The last seed printed is the one that failed.
pub fn for_seeds(count: u64, case: impl Fn(&mut Rng)) {
    for seed in 0..count {
        println!("seed {seed}");
        case(&mut Rng::with_seed(seed));
    }
}

pub fn noise(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}

/// Flips, overwrites, cuts or extends `bytes` somewhere.
pub fn mutate(rng: &mut Rng, bytes: &mut Vec<u8>) {
    let at = rng.usize(..bytes.len().max(1));
    match rng.u8(..6) {
        _ if bytes.is_empty() => bytes.push(rng.u8(..)),
        0 => bytes.truncate(at),
        1 => bytes.insert(at, rng.u8(..)),
        2 => bytes[at..].iter_mut().take(rng.usize(1..12)).for_each(|byte| *byte = 0xff),
        3 => bytes[at..].iter_mut().take(rng.usize(1..700)).for_each(|byte| *byte = 0),
        _ => bytes[at] ^= 1 << rng.u8(..8),
    }
}

/// Makes the length and CRC of a batch right again.
pub fn resealed(mut bytes: Vec<u8>) -> Bytes {
    let length = (bytes.len() as u32 - 12).to_be_bytes();
    bytes[8..12].copy_from_slice(&length);
    let crc = crc_fast::crc32_iscsi(&bytes[21..]).to_be_bytes();
    bytes[17..21].copy_from_slice(&crc);
    bytes.into()
}

/// A batch of `records` values of `size` bytes, all with timestamp 1000.
pub fn plain_batch(records: usize, size: usize) -> Batch {
    let value = vec![b'v'; size];
    batch::build(Codec::None, &vec![(Some(&b"key"[..]), &value[..], 1000); records])
}

pub fn entry(term: u64, index: u64, note: &'static str, batches: Vec<Batch>) -> Entry {
    Entry { id: EntryId { term, index }, note: Bytes::from(note), batches }
}

pub fn open(dir: &Path) -> Result<Recovered, StorageError> {
    Log::open(Arc::new(RealDisk), dir)
}

pub fn all_entries(log: &Log) -> Result<Vec<Entry>, StorageError> {
    let mut entries = Vec::new();
    let first = log.start().last.map_or(0, |last| last.index + 1);
    loop {
        let more = log.entries(first + entries.len() as u64..u64::MAX, usize::MAX)?;
        if more.is_empty() {
            return Ok(entries);
        }
        entries.extend(more);
    }
}

pub fn data_path(dir: &Path, first_index: u64) -> PathBuf {
    dir.join(format!("0-{first_index:020}.log"))
}

pub fn index_path(dir: &Path, first_index: u64) -> PathBuf {
    data_path(dir, first_index).with_extension("index")
}

pub fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

/// The files directly in `dir`, by name.
pub fn contents(dir: &Path) -> BTreeMap<String, Vec<u8>> {
    let files = fs::read_dir(dir).unwrap().map(Result::unwrap).filter(|entry| entry.path().is_file());
    files.map(|file| (file.file_name().into_string().unwrap(), fs::read(file.path()).unwrap())).collect()
}

pub fn restore(dir: &Path, files: &BTreeMap<String, Vec<u8>>) {
    for name in contents(dir).keys() {
        fs::remove_file(dir.join(name)).unwrap();
    }
    for (name, bytes) in files {
        fs::write(dir.join(name), bytes).unwrap();
    }
}
