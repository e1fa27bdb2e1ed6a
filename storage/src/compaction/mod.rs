//! Compaction of one log's kept segments. A pass maps the keys that are new since the last, and then rewrites the
//! segments, oldest first, without what those supersede. docs/compaction.md has the reasons.

mod key_map;
mod progress;
mod sieve;

use std::ops::Range;

pub use key_map::KeyMap;
pub use progress::Progress;

use crate::error::{Result, StorageError};
use crate::{Batch, Offset, Rewriter, SharedLog, Source};
use sieve::Sieve;

/// One pass. Every transaction with a record in the kept segments must have ended.
pub struct Pass<'a> {
    /// Empty, or with keys that have newer records in other logs. It is filled up from this one.
    pub keys: KeyMap,
    /// The highest offset given for any of those keys.
    pub superseded_before: Offset,
    /// The log start, and the end of the kept segments.
    pub offsets: Range<Offset>,
    /// Tombstones and spent markers before this go. It comes from [`Progress::horizon`].
    pub horizon: Offset,
    pub segment_bytes: u64,
    /// Segments are not joined if their timestamps would span more, since retention deletes them whole.
    pub max_span_ms: Option<i64>,
    /// Takes a producer id and an offset.
    pub is_aborted: &'a dyn Fn(i64, Offset) -> bool,
    /// Asked at each batch.
    pub is_wanted: &'a dyn Fn() -> bool,
}

impl Pass<'_> {
    /// Returns the progress to save. An error or a crash leaves the log compacted up to some segment, which is as sound.
    pub fn run(mut self, log: &impl SharedLog) -> Result<Progress> {
        let mut progress = log.log().progress().clone();
        progress.cleaned_to = self.map_keys(log, progress.cleaned_to.max(self.offsets.start))?;
        let until = progress.cleaned_to.max(self.superseded_before).min(self.offsets.end);
        let sources: Vec<Source> = log.log().sources(0..until).collect();
        let (mut sieve, mut output) = (Sieve::new(&self), Output { rewriter: log.rewriter()?, replaces: 0..0 });
        let large = self.segment_bytes / 2;
        for (nth, source) in sources.iter().enumerate() {
            if output.rewriter.so_far().is_some_and(|so_far| {
                let span = source.info.max_timestamp.zip(so_far.first_timestamp).map(|(max, first)| max - first);
                so_far.bytes >= large || span.zip(self.max_span_ms).is_some_and(|(span, limit)| span > limit)
            }) {
                output.swap_in(log)?;
            }
            let stands_alone = source.info.bytes >= large || (output.replaces.is_empty() && nth + 1 == sources.len());
            if source.is_rewritten && stands_alone && self.leaves_whole(log, source, &mut sieve)? {
                output.swap_in(log)?;
                output.replaces = source.info.next_offset..source.info.next_offset;
                continue;
            }
            for batch in batches(log, source, self.is_wanted)? {
                let batch = batch?;
                if let Some(left) = sieve.sift(&batch).map_err(|cause| source.unreadable(&batch, cause))? {
                    output.rewriter.push(&left)?;
                }
            }
            output.replaces.end = source.info.next_offset;
        }
        output.swap_in(log)?;
        progress.first_waiting = sieve.first_waiting;
        Ok(progress)
    }

    /// Returns the offset up to which the keys fitted.
    fn map_keys(&mut self, log: &impl SharedLog, from: Offset) -> Result<Offset> {
        let sources: Vec<Source> = log.log().sources(from..self.offsets.end).collect();
        for source in &sources {
            for batch in batches(log, source, self.is_wanted)? {
                let batch = batch?;
                if batch.is_control() || batch.was_aborted(self.is_aborted) {
                    continue;
                }
                for record in batch.open().map_err(|cause| source.unreadable(&batch, cause))?.iter() {
                    let offset = batch.offsets().start + Offset::from(record.offset_delta);
                    if offset >= from && record.key.is_some_and(|key| !self.keys.insert(key, offset)) {
                        return Ok(offset);
                    }
                }
            }
        }
        Ok(self.offsets.end)
    }

    /// Whether there is nothing to remove from `source`. If so, `sieve` has moved past it.
    fn leaves_whole(&self, log: &impl SharedLog, source: &Source, sieve: &mut Sieve<'_>) -> Result<bool> {
        let mut trial = sieve.clone();
        for batch in batches(log, source, self.is_wanted)? {
            let batch = batch?;
            let left = trial.sift(&batch).map_err(|cause| source.unreadable(&batch, cause))?;
            if left.is_none_or(|left| left.record_count() < batch.record_count()) {
                return Ok(false);
            }
        }
        *sieve = trial;
        Ok(true)
    }
}

fn batches(
    log: &impl SharedLog,
    source: &Source,
    is_wanted: &dyn Fn() -> bool,
) -> Result<impl Iterator<Item = Result<Batch>>> {
    let called_off = || StorageError::called_off(log.log().dir());
    Ok(source.batches()?.map(move |batch| if is_wanted() { source.shown(&batch?) } else { Err(called_off()) }))
}

/// The segment being written, and the offsets of those that it is to replace.
struct Output {
    rewriter: Rewriter,
    replaces: Range<Offset>,
}

impl Output {
    fn swap_in(&mut self, log: &impl SharedLog) -> Result<()> {
        if !self.replaces.is_empty() {
            log.replace(self.replaces.clone(), self.rewriter.finish()?)?;
            self.replaces.start = self.replaces.end;
        }
        Ok(())
    }
}
