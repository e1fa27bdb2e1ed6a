//! Finding records: by timestamp, or the first of a stretch.

use std::ops::Range;

use super::Log;
use super::segment::Segment;
use super::walker::{Frame, Walker};
use crate::Batch;
use crate::error::Result;
use crate::{DiskFile, Offset, Records};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimedOffset {
    pub offset: Offset,
    pub timestamp: i64,
    /// Of the entry that holds the record.
    pub term: u64,
}

impl Log {
    /// The first record within `offsets` whose timestamp is `timestamp` or later.
    pub fn find_time(&self, timestamp: i64, offsets: Range<Offset>) -> Result<Option<TimedOffset>> {
        for segment in self.overlapping(&offsets).filter(|segment| segment.end.max_timestamp >= timestamp) {
            let file = self.file_of(segment)?;
            let from = segment.last_mark(|mark| mark.offset <= offsets.start || mark.max_timestamp < timestamp);
            let mut walker = segment.walk(&*file, from);
            while let Some((frame, max_timestamp)) = next_batch(&mut walker, &offsets)? {
                if max_timestamp >= timestamp {
                    let records = open(&mut walker, &frame)?;
                    let found = within(&records, &frame, &offsets).find(|record| record.timestamp >= timestamp);
                    if found.is_some() {
                        return Ok(found);
                    }
                }
            }
        }
        Ok(None)
    }

    /// The first record within `offsets` that has their highest timestamp. `None` if none has a timestamp.
    pub fn find_max_time(&self, offsets: Range<Offset>) -> Result<Option<TimedOffset>> {
        let mut highest = -1;
        for segment in self.overlapping(&offsets).rev() {
            if segment.end.max_timestamp > highest {
                highest = highest.max(max_time(segment, &*self.file_of(segment)?, &offsets)?);
            }
        }
        if highest < 0 { Ok(None) } else { self.find_time(highest, offsets) }
    }

    /// The first record within `offsets` of a batch that `counts`, which is given the batch and its base offset.
    pub fn find_first(
        &self,
        offsets: Range<Offset>,
        counts: impl Fn(&Batch, Offset) -> bool,
    ) -> Result<Option<Offset>> {
        for segment in self.overlapping(&offsets) {
            let file = self.file_of(segment)?;
            let mut walker = segment.walk(&*file, segment.last_mark(|mark| mark.offset <= offsets.start));
            while let Some((frame, _)) = next_batch(&mut walker, &offsets)? {
                if counts(&walker.batch(&frame)?, frame.before.offset)
                    && let Some(found) = within(&open(&mut walker, &frame)?, &frame, &offsets).next()
                {
                    return Ok(Some(found.offset));
                }
            }
        }
        Ok(None)
    }

    pub(super) fn overlapping(&self, offsets: &Range<Offset>) -> impl DoubleEndedIterator<Item = &Segment> + use<'_> {
        let Range { start, end } = *offsets;
        self.all_segments().filter(move |segment| segment.first().offset.max(start) < segment.end.offset.min(end))
    }
}

fn max_time(segment: &Segment, file: &dyn DiskFile, offsets: &Range<Offset>) -> Result<i64> {
    let low = segment.first_mark_past(|mark| mark.offset < offsets.start);
    let high = segment.last_mark(|mark| mark.offset <= offsets.end);
    // Where the running maximum rose between two marks, it is the maximum between them, and only the edges are left.
    let (mut highest, stretches) = if high.max_timestamp > low.max_timestamp {
        (high.max_timestamp, [offsets.start..low.offset, high.offset..offsets.end])
    } else {
        (i64::MIN, [offsets.clone(), 0..0])
    };
    for stretch in stretches.iter().filter(|stretch| !stretch.is_empty()) {
        let mut walker = segment.walk(file, segment.last_mark(|mark| mark.offset <= stretch.start));
        while let Some((frame, max_timestamp)) = next_batch(&mut walker, stretch)? {
            highest = if stretch.start <= frame.before.offset && frame.after.offset <= stretch.end {
                highest.max(max_timestamp)
            } else {
                within(&open(&mut walker, &frame)?, &frame, stretch)
                    .map(|record| record.timestamp)
                    .fold(highest, i64::max)
            };
        }
    }
    Ok(highest)
}

/// The next batch that overlaps `offsets`, and its max timestamp.
fn next_batch(walker: &mut Walker<'_>, offsets: &Range<Offset>) -> Result<Option<(Frame, i64)>> {
    while walker.at.offset < offsets.end
        && let Some(frame) = walker.next()?
    {
        // A flipped timestamp or offset must not make a search pass anything over.
        walker.verified(&frame)?;
        if let Some(max_timestamp) = frame.head.max_timestamp().filter(|_| frame.after.offset > offsets.start) {
            return Ok(Some((frame, max_timestamp)));
        }
    }
    Ok(None)
}

fn open(walker: &mut Walker<'_>, frame: &Frame) -> Result<Records> {
    walker.batch(frame)?.open().map_err(|cause| walker.damaged(frame.before, cause))
}

/// Those `records` of the batch `frame` that lie within `offsets`.
fn within(records: &Records, frame: &Frame, offsets: &Range<Offset>) -> impl Iterator<Item = TimedOffset> {
    let timed = records.iter().map(|record| TimedOffset {
        offset: frame.before.offset + Offset::from(record.offset_delta),
        timestamp: record.timestamp,
        term: frame.after.term,
    });
    timed.filter(|record| offsets.contains(&record.offset))
}
