//! Reading a log: by Raft index as entries, and by offset as the bytes that a Fetch returns.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::frame::{self, Head, Kind, Mark, NOTE_AT};
use super::segment::Segment;
use super::walker::{Frame, Walker};
use super::{Entry, EntryId, Log};
use crate::error::{IoContext, Result, StorageError};
use crate::{DiskFile, Offset};

/// Between envelopes this far apart, a `sendfile` for each stretch costs less than copying them all.
const SPAN_BYTES: usize = 16 << 10;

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
    pub fn read(&self, from: Offset, until: Offset, max_bytes: usize, at_least_one: bool) -> Result<(Slice, Offset)> {
        let nothing = Ok((Slice::Empty, from));
        let Some(segment) = self.segment_at(from).filter(|_| from < until) else { return nothing };
        let file = self.file_of(segment)?;
        let mut walker = segment.walk(&*file, segment.last_mark(|mark| mark.offset <= from));
        let Frame { before: start, after: mut end, .. } = loop {
            match walker.next()? {
                Some(frame) if frame.after.offset > from && frame.head.is_batch() => break frame,
                Some(_) => {}
                None => return Err(walker.damaged(walker.at, "the segment holds fewer records than its index says")),
            }
        };
        let limit = start.position.saturating_add(max_bytes as u64);
        if end.offset > until || (end.position > limit && !at_least_one) {
            return nothing;
        }

        let fits = |mark: &Mark| mark.position <= limit && mark.offset <= until;
        let nearest = segment.last_mark(fits);
        if nearest.offset > end.offset {
            (walker.at, end) = (nearest, nearest);
        }
        while end.offset < until
            && end.position < limit
            && let Some(frame) = walker.next()?.filter(|frame| fits(&frame.after))
        {
            if frame.head.is_batch() {
                end = frame.after;
            }
        }

        let (position, len) = (start.position, (end.position - start.position) as usize);
        let envelopes = (end.envelopes - start.envelopes) as usize;
        let slice = if envelopes > 0 && len / (envelopes + 1) >= SPAN_BYTES {
            walker.at = start;
            Slice::Spans { file: file.clone(), spans: batch_spans(&mut walker, end.position)? }
        } else if envelopes > 0 {
            let span = file.read_vec_at(position, len).during("read", &segment.path)?;
            Slice::Memory(without_envelopes(span, start, segment)?.into())
        } else if walker.window.holds(position, len) {
            Slice::Memory(walker.window.share(position, len)?)
        } else {
            Slice::File { file: file.clone(), position, len }
        };
        Ok((slice, end.offset))
    }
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

/// Where the batches lie between the walker and `end`.
fn batch_spans(walker: &mut Walker<'_>, end: u64) -> Result<Vec<Range<u64>>> {
    let mut spans: Vec<Range<u64>> = Vec::new();
    while walker.at.position < end
        && let Some(frame) = walker.next()?
    {
        match spans.last_mut() {
            _ if !frame.head.is_batch() => {}
            Some(last) if last.end == frame.before.position => last.end = frame.after.position,
            _ => spans.push(frame.before.position..frame.after.position),
        }
    }
    Ok(spans)
}

/// Closes up the batches in `span`, which are whole frames from `start` on.
fn without_envelopes(mut span: Vec<u8>, start: Mark, segment: &Segment) -> Result<Vec<u8>> {
    let (mut at, mut read, mut kept) = (start, 0, 0);
    while read < span.len() {
        let damaged = |cause| StorageError::damaged(&segment.path, start.position + read as u64, cause);
        let head = Head::parse(&span[read..span.len().min(read + frame::HEAD_BYTES)]).map_err(damaged)?;
        at = at.after(&head).map_err(damaged)?;
        if head.size > span.len() - read {
            return Err(damaged("a frame is longer than the index allows"));
        }
        if head.is_batch() {
            span.copy_within(read..read + head.size, kept);
            kept += head.size;
        }
        read += head.size;
    }
    span.truncate(kept);
    Ok(span)
}
