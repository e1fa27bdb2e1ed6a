//! Reading a log: by Raft index as entries, and by offset as the bytes that a Fetch returns.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::frame::{HEAD_BYTES, Kind, Mark, NOTE_AT};
use super::segment::Segment;
use super::walker::{Frame, Walker};
use super::{Entry, EntryId, Log};
use crate::error::Result;
use crate::{DiskFile, Offset};

/// Between envelopes this far apart, a `sendfile` for each stretch costs less than copying them all.
const SPAN_BYTES: usize = 16 << 10;
/// Read at a time to be checked. It stays in the cache of a core.
const CHECK_BYTES: usize = 128 << 10;

/// Whole Kafka batches, back to back.
#[derive(Clone, Debug)]
pub enum Slice {
    Empty,
    /// Stays readable after the segment is purged.
    File {
        file: Arc<dyn DiskFile>,
        position: u64,
        len: usize,
    },
    /// Stretches of a file, with envelopes between them.
    Spans {
        file: Arc<dyn DiskFile>,
        spans: Vec<Range<u64>>,
    },
    Memory(Bytes),
}

impl Slice {
    pub fn len(&self) -> usize {
        match self {
            Slice::Empty => 0,
            Slice::File { len, .. } => *len,
            Slice::Spans { spans, .. } => spans.iter().map(|span| (span.end - span.start) as usize).sum(),
            Slice::Memory(bytes) => bytes.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The batches in memory, for where `sendfile` will not do.
    pub fn to_bytes(&self) -> std::io::Result<Bytes> {
        match self {
            Slice::Empty => Ok(Bytes::new()),
            Slice::File { file, position, len } => Ok(file.read_vec_at(*position, *len)?.into()),
            Slice::Spans { file, spans } => {
                let parts = spans.iter().map(|span| file.read_vec_at(span.start, (span.end - span.start) as usize));
                Ok(parts.collect::<std::io::Result<Vec<_>>>()?.concat().into())
            }
            Slice::Memory(bytes) => Ok(bytes.clone()),
        }
    }
}

impl Log {
    /// The entries from the start of `indexes`, with their CRCs checked. Stops early at the end of a segment, or
    /// before an entry other than the first would exceed `max_bytes`. Empty if the first is gone or not there yet.
    pub fn entries(&self, indexes: Range<u64>, max_bytes: usize) -> Result<Vec<Entry>> {
        let nth = self.segments.partition_point(|segment| segment.end.index <= indexes.start);
        let holds_first = |segment: &&Segment| segment.first().index <= indexes.start && !indexes.is_empty();
        let Some(segment) = self.segments.get(nth).filter(holds_first) else { return Ok(Vec::new()) };
        let file = self.file_of(segment)?;
        let mut walker = segment.walk(&*file, segment.last_mark(|mark| mark.index <= indexes.start));
        walker.skip_to_entry(indexes.start)?;

        let limit = walker.at.position.saturating_add(max_bytes as u64);
        let wanted_end = match segment.last_mark(|mark| mark.index <= indexes.end) {
            mark if mark.index == indexes.end => mark,
            _ => segment.first_mark_past(|mark| mark.index < indexes.end),
        };
        let mut entries = Vec::new();
        while walker.at.index < indexes.end {
            walker.window.read_ahead = wanted_end.position.min(limit).saturating_sub(walker.at.position) as usize;
            let limit = if entries.is_empty() { u64::MAX } else { limit };
            let Some(entry) = next_entry(&mut walker, limit)? else { break };
            entries.push(entry);
        }
        Ok(entries)
    }

    /// Whole batches from the one that holds `from`, or the next if compaction took that, none of them reaching `until`,
    /// within `max_bytes` unless `at_least_one` lets the first exceed it. May stop at the end of a segment. Also returns
    /// the offset after the last batch, or `from` if there is none, as when `from` is gone or not there yet.
    ///
    /// The batches have been checked. They end before a damaged one, which is an error only if it is the first.
    pub fn read(&self, from: Offset, until: Offset, max_bytes: usize, at_least_one: bool) -> Result<(Slice, Offset)> {
        let nothing = Ok((Slice::Empty, from));
        let Some(segment) = self.segment_at(from).filter(|_| from < until) else { return nothing };
        let file = self.file_of(segment)?;
        let mut walker = segment.walk(&*file, segment.last_mark(|mark| mark.offset <= from));
        let first = loop {
            match walker.next()? {
                Some(frame) if frame.after.offset > from && frame.head.is_batch() => break frame,
                Some(_) => {}
                None => return Err(walker.damaged(walker.at, "the segment holds fewer records than its index says")),
            }
        };
        let (start, mut end) = (first.before, first.after);
        let limit = start.position.saturating_add(max_bytes as u64);
        if end.offset > until {
            // Or a flipped count of offsets would hide the batch for good, with no error.
            return walker.verified(&first).and(nothing);
        } else if end.position > limit && !at_least_one {
            return nothing;
        }

        let fits = |mark: &Mark| mark.position <= limit && mark.offset <= until;
        let nearest = segment.last_mark(fits);
        if nearest.offset > end.offset && nearest.position > end.position {
            (walker.at, end) = (nearest, nearest);
        }
        // A frame that fails here ends the slice, and is the error of the next read.
        while end.offset < until
            && end.position < limit
            && let Some(frame) = walker.next().ok().flatten().filter(|frame| fits(&frame.after))
        {
            if frame.head.is_batch() {
                end = frame.after;
            }
        }
        walker.at = start;
        checked_slice(&file, walker, end)
    }
}

/// The batches between the walker and `end`, up to any damage, and the offset after them.
///
/// Every frame is checked, also where `sendfile` is to serve it: librdkafka checks no CRC unless it is told to, and no
/// client can check the fields outside it.
fn checked_slice(file: &Arc<dyn DiskFile>, mut walker: Walker<'_>, end: Mark) -> Result<(Slice, Offset)> {
    let start = walker.at;
    let len = (end.position - start.position) as usize;
    // One mark may come from the index and the other from a walk, and they need not agree.
    let envelopes = end.envelopes.saturating_sub(start.envelopes) as usize;
    let copies = (envelopes > 0 && len / (envelopes + 1) < SPAN_BYTES) || walker.window.holds(start.position, len);
    let (mut copy, mut spans) = (Vec::with_capacity(if copies { len } else { 0 }), Vec::<Range<u64>>::new());
    let mut next_offset = None;
    walker.window.end = end.position;
    while walker.at.position < end.position {
        let (frame, bytes) = match (next_checked(&mut walker), next_offset) {
            (Ok(checked), _) => checked,
            (Err(_), Some(_)) => break,
            (Err(error), None) => return Err(error),
        };
        if !frame.head.is_batch() {
            continue;
        }
        next_offset = Some(frame.after.offset);
        match spans.last_mut() {
            _ if copies => copy.extend_from_slice(&bytes),
            Some(last) if last.end == frame.before.position => last.end = frame.after.position,
            _ => spans.push(frame.before.position..frame.after.position),
        }
    }
    let slice = match &spans[..] {
        [] => Slice::Memory(copy.into()),
        [span] => Slice::File { file: file.clone(), position: span.start, len: (span.end - span.start) as usize },
        _ => Slice::Spans { file: file.clone(), spans },
    };
    Ok((slice, next_offset.unwrap_or(start.offset)))
}

fn next_checked(walker: &mut Walker<'_>) -> Result<(Frame, Bytes)> {
    let frame = walker.next()?.ok_or_else(|| walker.damaged(walker.at, "the segment ends before its index says"))?;
    // Whole frames, if they are of one size, and the head of the next: what is cut off would be read twice.
    walker.window.read_ahead = frame.head.size * (CHECK_BYTES / frame.head.size).max(1) + HEAD_BYTES;
    Ok((frame, walker.verified(&frame)?))
}

/// `None` at the end of the segment, or if the entry would end after `limit`.
fn next_entry(walker: &mut Walker<'_>, limit: u64) -> Result<Option<Entry>> {
    let (mut note, mut batches) = (Bytes::new(), Vec::new());
    while let Some(frame) = walker.next()?.filter(|frame| frame.after.position <= limit) {
        match frame.head.kind {
            // Copied, or a note that the owner keeps would pin the whole buffer.
            Kind::Envelope { .. } => note = Bytes::copy_from_slice(&walker.verified(&frame)?[NOTE_AT..]),
            Kind::Batch { .. } => batches.push(walker.batch(&frame)?),
            Kind::Gap { .. } => return Err(walker.damaged(frame.before, "there is a gap among the entries")),
        }
        if frame.after.batches_due == 0 {
            let id = EntryId { term: frame.after.term, index: frame.after.index - 1 };
            return Ok(Some(Entry { id, note, batches }));
        }
    }
    Ok(None)
}
