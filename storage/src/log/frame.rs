//! How entries are laid out as frames, and the running values that every frame is checked against.
//!
//! A frame is a Kafka batch or an envelope. Both open alike: offset, length, leader epoch, a kind byte, and a CRC of
//! the rest. An entry is an envelope and its batches, or a bare batch where the envelope would say nothing new.
//!
//! A file that compaction wrote holds no entries. In it a third kind of frame, the gap, vouches for the offset and term of
//! a batch that does not follow on from the one before.

use std::io::IoSlice;

use serde::{Deserialize, Serialize};

use super::{Checkpoint, Entry, EntryId};
use crate::batch::MAX_BATCH_BYTES;
use crate::batch::layout::*;
use crate::{Offset, field};

/// Stands where a batch has its magic, and is a value that Kafka will never reach.
pub const ENVELOPE_KIND: u8 = 0xe1;
const GAP_KIND: u8 = 0xe2;
/// A gap is laid out as an envelope, with the offset that it leads to in place of the index.
const INDEX_AT: usize = CRC_END;
const TERM_AT: usize = INDEX_AT + 8;
const BATCH_COUNT_AT: usize = TERM_AT + 8;
pub const NOTE_AT: usize = BATCH_COUNT_AT + 4;

pub const MIN_FRAME_BYTES: usize = NOTE_AT;
/// Enough of any frame for [`Head::parse`].
pub const HEAD_BYTES: usize = HEADER_BYTES;

/// The size that the frame at the start of `bytes` claims, if a frame can have that size.
pub fn claimed_size(bytes: &[u8]) -> Option<usize> {
    let length = u32::from_be_bytes(field(bytes.get(..LENGTH_END)?, LENGTH_AT)) as usize;
    Some(length.saturating_add(LENGTH_END)).filter(|size| (MIN_FRAME_BYTES..=MAX_BATCH_BYTES).contains(size))
}

pub fn crc_matches(frame: &[u8]) -> bool {
    crc_fast::crc32_iscsi(&frame[CRC_END..]) == u32::from_be_bytes(field(frame, CRC_AT))
}

fn leader_epoch(term: u64) -> i32 {
    i32::try_from(term).unwrap_or(i32::MAX)
}

/// What a frame says about itself.
#[derive(Clone, Copy, Debug)]
pub struct Head {
    pub offset: Offset,
    pub size: usize,
    epoch: i32,
    pub kind: Kind,
}

#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Batch { offset_count: u32, max_timestamp: i64 },
    Envelope { id: EntryId, batch_count: u32 },
    Gap { until: Offset, term: u64 },
}

impl Head {
    /// `bytes` are the frame's first [`HEAD_BYTES`], or all that the file has left.
    pub fn parse(bytes: &[u8]) -> Result<Head, &'static str> {
        const CUT_SHORT: &str = "the file ends inside a frame";
        if bytes.len() < MIN_FRAME_BYTES {
            return Err(CUT_SHORT);
        }
        let size = claimed_size(bytes).ok_or("a frame has an impossible length")?;
        let kind = match bytes[MAGIC_AT] {
            MAGIC if bytes.len().min(size) < HEADER_BYTES => return Err(CUT_SHORT),
            MAGIC => {
                let last_delta = u32::try_from(i32::from_be_bytes(field(bytes, LAST_OFFSET_DELTA_AT)));
                Kind::Batch {
                    offset_count: last_delta.map_err(|_| "a batch has a negative offset range")? + 1,
                    max_timestamp: i64::from_be_bytes(field(bytes, MAX_TIMESTAMP_AT)),
                }
            }
            ENVELOPE_KIND => Kind::Envelope {
                id: EntryId {
                    term: u64::from_be_bytes(field(bytes, TERM_AT)),
                    index: u64::from_be_bytes(field(bytes, INDEX_AT)),
                },
                batch_count: u32::from_be_bytes(field(bytes, BATCH_COUNT_AT)),
            },
            GAP_KIND => Kind::Gap {
                until: i64::from_be_bytes(field(bytes, INDEX_AT)),
                term: u64::from_be_bytes(field(bytes, TERM_AT)),
            },
            _ => return Err("a frame is of no known kind"),
        };
        let epoch = i32::from_be_bytes(field(bytes, LEADER_EPOCH_AT));
        Ok(Head { offset: i64::from_be_bytes(field(bytes, BASE_OFFSET_AT)), size, epoch, kind })
    }

    /// `None` unless it is a batch.
    pub fn max_timestamp(&self) -> Option<i64> {
        if let Kind::Batch { max_timestamp, .. } = self.kind { Some(max_timestamp) } else { None }
    }

    pub fn is_batch(&self) -> bool {
        matches!(self.kind, Kind::Batch { .. })
    }

    /// The fields before the kind byte.
    fn put_prefix(&self, output: &mut Vec<u8>) {
        output.extend(self.offset.to_be_bytes());
        output.extend(((self.size - LENGTH_END) as u32).to_be_bytes());
        output.extend(self.epoch.to_be_bytes());
    }
}

/// A place between two frames of a segment, with all that a walk from the segment's start would know there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    pub position: u64,
    /// Of the next entry to begin.
    pub index: u64,
    /// Of the last entry begun.
    pub term: u64,
    /// Of the next record.
    pub offset: Offset,
    /// In this segment so far.
    pub max_timestamp: i64,
    /// In this segment so far, gaps included.
    pub envelopes: u64,
    /// Still to come in the entry last begun. Stored marks lie between entries.
    #[serde(skip)]
    pub batches_due: u32,
}

impl Mark {
    /// The first mark of a segment whose header holds `start` and ends at `position`.
    pub fn first(start: &Checkpoint, position: u64) -> Mark {
        let (index, term) = start.last.map_or((0, 0), |last| (last.index.saturating_add(1), last.term));
        let offset = start.next_offset;
        Mark { position, index, term, offset, max_timestamp: i64::MIN, envelopes: 0, batches_due: 0 }
    }

    pub fn last(&self) -> Option<EntryId> {
        Some(EntryId { term: self.term, index: self.index.checked_sub(1)? })
    }

    /// The mark after the frame `head`, if that frame can stand here. This vouches for the fields outside the CRC.
    pub fn after(mut self, head: &Head) -> Result<Mark, &'static str> {
        if head.offset != self.offset {
            return Err("a frame's offset does not follow from the frames before it");
        }
        let begins_entry = self.batches_due == 0;
        match head.kind {
            Kind::Envelope { .. } if !begins_entry => return Err("an entry lacks some of its batches"),
            Kind::Envelope { id, .. } if id.index != self.index => return Err("an entry's index is out of sequence"),
            Kind::Envelope { id, .. } if id.term < self.term => return Err("an entry's term is lower than the last"),
            Kind::Envelope { id, batch_count } => {
                (self.term, self.batches_due) = (id.term, batch_count);
                self.envelopes += 1;
            }
            Kind::Gap { until, term } if !begins_entry || until < self.offset || term < self.term => {
                return Err("a gap leads backwards");
            }
            Kind::Gap { until, term } => {
                (self.offset, self.term, self.batches_due) = (until, term, 1);
                self.envelopes += 1;
            }
            Kind::Batch { offset_count, max_timestamp } => {
                self.offset = self.offset.checked_add(offset_count.into()).ok_or("the offsets have run out")?;
                self.max_timestamp = self.max_timestamp.max(max_timestamp);
                self.batches_due = self.batches_due.saturating_sub(1);
            }
        }
        if head.epoch != leader_epoch(self.term) {
            return Err("a frame's leader epoch is not the term of its entry");
        }
        self.index = self.index.checked_add(begins_entry.into()).ok_or("the indexes have run out")?;
        self.position += head.size as u64;
        Ok(self)
    }
}

/// The frame that leads from `at` to a batch with this base offset and term.
pub fn gap(at: Mark, until: Offset, term: u64) -> Vec<u8> {
    let mut frame = Vec::with_capacity(NOTE_AT);
    Head { offset: at.offset, size: NOTE_AT, epoch: leader_epoch(term), kind: Kind::Gap { until, term } }
        .put_prefix(&mut frame);
    frame.extend([GAP_KIND, 0, 0, 0, 0]);
    frame.extend(until.to_be_bytes());
    frame.extend(term.to_be_bytes());
    frame.extend(1u32.to_be_bytes());
    put_length_and_crc(&mut frame);
    frame
}

/// Entries ready for one vectored write, with the record bytes only borrowed.
pub struct Encoded<'a> {
    /// Envelopes, and the patched first fields of batches.
    own: Vec<u8>,
    /// For each batch: how much of `own` comes before the rest of it, and that rest.
    borrowed: Vec<(usize, &'a [u8])>,
    entry_ends: Vec<(Mark, Option<i64>)>,
    end: Mark,
}

impl<'a> Encoded<'a> {
    pub fn new(start: Mark, entries: &'a [Entry]) -> Result<Self, String> {
        let count = entries.len();
        let mut encoded = Encoded {
            own: Vec::with_capacity(count * MAGIC_AT),
            borrowed: Vec::with_capacity(count),
            entry_ends: Vec::with_capacity(count),
            end: start,
        };
        for entry in entries {
            let last = encoded.end.last();
            encoded.push(entry).map_err(|cause| format!("{:?} cannot follow {last:?}: {cause}", entry.id))?;
        }
        Ok(encoded)
    }

    fn push(&mut self, entry: &'a Entry) -> Result<(), &'static str> {
        let implied = self.end.last().map(|last| EntryId { index: self.end.index, ..last });
        if !entry.note.is_empty() || entry.batches.len() != 1 || implied != Some(entry.id) {
            let (id, batch_count) = (entry.id, entry.batches.len() as u32);
            let start = self.own.len();
            self.begin_frame(id.term, NOTE_AT + entry.note.len(), Kind::Envelope { id, batch_count })?;
            self.own.extend([ENVELOPE_KIND, 0, 0, 0, 0]);
            self.own.extend(id.index.to_be_bytes());
            self.own.extend(id.term.to_be_bytes());
            self.own.extend(batch_count.to_be_bytes());
            self.own.extend_from_slice(&entry.note);
            put_length_and_crc(&mut self.own[start..]);
        }
        for batch in &entry.batches {
            let kind = Kind::Batch { offset_count: batch.offset_count(), max_timestamp: batch.max_timestamp() };
            self.begin_frame(entry.id.term, batch.bytes().len(), kind)?;
            self.borrowed.push((self.own.len(), &batch.bytes()[MAGIC_AT..]));
        }
        let first_timestamp = entry.batches.iter().map(|batch| batch.max_timestamp()).find(|&ms| ms >= 0);
        self.entry_ends.push((self.end, first_timestamp));
        Ok(())
    }

    fn begin_frame(&mut self, term: u64, size: usize, kind: Kind) -> Result<(), &'static str> {
        if size > MAX_BATCH_BYTES {
            return Err("a note or batch is too large to store");
        }
        let head = Head { offset: self.end.offset, size, epoch: leader_epoch(term), kind };
        self.end = self.end.after(&head)?;
        head.put_prefix(&mut self.own);
        Ok(())
    }

    pub fn parts(&self) -> Vec<IoSlice<'_>> {
        let mut parts = Vec::with_capacity(2 * self.borrowed.len() + 1);
        let mut taken = 0;
        for &(until, rest) in &self.borrowed {
            parts.extend([IoSlice::new(&self.own[taken..until]), IoSlice::new(rest)]);
            taken = until;
        }
        parts.push(IoSlice::new(&self.own[taken..]));
        parts
    }

    /// The mark after each entry, and the max timestamp of the entry's first batch that has one.
    pub fn entry_ends(&self) -> impl Iterator<Item = (Mark, Option<i64>)> {
        self.entry_ends.iter().copied()
    }
}
