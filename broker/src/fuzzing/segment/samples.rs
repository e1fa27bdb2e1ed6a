//! The valid logs that are damaged, with all that was written to each.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::DerefMut;
use std::sync::LazyLock;

use anabranch_storage::{Batch, Checkpoint, Codec, Entry, EntryId, Log, RealDisk, SharedLog, batch, small_file};
use bytes::Bytes;

use super::{Files, files_in, indexes, open};
use crate::fuzzing::batch::CODECS;
use crate::fuzzing::scratch_dir;

/// Its name and its payload.
pub const SMALL_FILE: &str = "vote";
/// A record's timestamp is this plus its offset.
pub const FIRST_MS: i64 = 1_000_000;

/// One letter a step: a `b`are batch, one that is `m`edium or `l`arge, an `e`nvelope with two batches, a `n`ote alone,
/// a new `t`erm, a `c`heckpoint, a `r`oll, a `p`urge that keeps the records, one that `d`eletes them, a re`w`rite of what
/// is kept, and a `s`napshot that starts the log over.
const HISTORIES: [&str; 7] =
    ["", "nbetbnbm", "nbrbnbertbcbem", "bbrbrdbnbr", "nbbrtbbebrbpwrberbpcb", "nbrbpwsnbcb", "lelblelcb"];

pub static SAMPLES: LazyLock<[Sample; HISTORIES.len()]> = LazyLock::new(|| HISTORIES.map(Sample::new));

pub struct Sample {
    pub files: Files,
    /// By index, purged ones included.
    pub entries: BTreeMap<u64, Entry>,
    pub last: Option<EntryId>,
}

pub fn state_after(last: Option<EntryId>) -> Bytes {
    last.map(|last| format!("{}/{}", last.term, last.index)).unwrap_or_default().into()
}

struct Shared(RefCell<Log>);

impl SharedLog for Shared {
    fn log(&self) -> impl DerefMut<Target = Log> {
        self.0.borrow_mut()
    }

    fn alone(&self) -> Option<impl Sized> {
        Some(())
    }
}

impl Sample {
    fn new(history: &str) -> Self {
        let dir = scratch_dir();
        small_file::write(&RealDisk, &dir.path().join(SMALL_FILE), SMALL_FILE.as_bytes()).unwrap();
        let shared = Shared(open(dir.path()).unwrap().log.into());
        let (mut entries, mut term) = (BTreeMap::new(), 1);
        for step in history.chars() {
            let mut log = shared.log();
            let (index, offset, state) = (indexes(&log).end, log.next_offset(), state_after(log.last()));
            let mut append = |note: &'static str, batches| {
                log.append(&[Entry { id: EntryId { term, index }, note: note.into(), batches }]).unwrap();
                entries.insert(index, log.entries(index..index + 1, 0).unwrap().remove(0));
            };
            match step {
                'b' => append("", vec![batch_at(offset, 1, 3)]),
                'm' => append("", vec![batch_at(offset, 2, 600)]),
                'l' => append("", vec![batch_at(offset, 1, 17_000)]),
                'e' => append("note", vec![batch_at(offset, 2, 3), batch_at(offset + 2, 1, 3)]),
                'n' => append("note", Vec::new()),
                't' => term += 1,
                'c' => log.checkpoint_job(state, Some(index - 1)).run().unwrap(),
                'r' => log.roll(state).unwrap(),
                'p' | 'd' => {
                    log.set_start_offset(if step == 'd' { offset } else { 0 });
                    log.purge(index).unwrap();
                }
                'w' => {
                    drop(log);
                    rewrite(&shared);
                }
                's' => {
                    let last = Some(EntryId { term, index: index + 5 });
                    log.reset(Checkpoint { last, next_offset: offset + 5, state: state_after(last) }).unwrap();
                }
                _ => unreachable!("{step} is not a step"),
            }
        }
        let last = shared.log().last();
        Self { files: files_in(dir.path()), entries, last }
    }

    pub fn batches(&self) -> impl Iterator<Item = &Batch> {
        self.entries.values().flat_map(|entry| &entry.batches)
    }

    /// At whatever offset and epoch, which the checksum does not cover.
    pub fn has_records_of(&self, batch: &Batch) -> bool {
        self.batches().any(|written| written.bytes()[16..] == batch.bytes()[16..])
    }
}

fn batch_at(offset: i64, count: i64, value_bytes: usize) -> Batch {
    let codec = if value_bytes > 100 { Codec::None } else { CODECS[offset as usize % CODECS.len()] };
    let value = vec![b'a' + offset as u8; value_bytes];
    let records: Vec<_> = (offset..offset + count).map(|offset| (None, &value[..], FIRST_MS + offset)).collect();
    batch::build(codec, &records)
}

/// Leaves out every third batch, as compaction might.
fn rewrite(shared: &Shared) {
    let kept = 0..shared.log().start().next_offset;
    let sources: Vec<_> = shared.log().sources(kept.clone()).collect();
    let mut rewriter = shared.rewriter().unwrap();
    for (nth, batch) in sources.iter().flat_map(|source| source.batches().unwrap()).enumerate() {
        if nth % 3 != 1 {
            rewriter.push(&batch.unwrap()).unwrap();
        }
    }
    shared.replace(kept, rewriter.finish().unwrap()).unwrap();
}
