//! What is kept in memory about one segment, and the header of its data file.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use super::frame::Mark;
use super::names::SegmentName;
use super::walker::{Walker, Window};
use super::{Checkpoint, SegmentInfo};
use crate::DiskFile;
use crate::capsule::{self, Format};
use crate::error::{IoContext, Result, StorageError};

const HEADER_FORMAT: Format = Format { magic: *b"ANAL", version: 1 };
const MARK_INTERVAL_BYTES: u64 = 32 << 10;
const RECENT_MARKS: usize = 16;

#[derive(Clone, Debug)]
pub struct Segment {
    pub name: SegmentName,
    pub path: PathBuf,
    /// Ties an index file to this data file.
    pub header_crc: u32,
    /// The sparse index. Never empty: it opens with the mark just after the header.
    pub marks: Vec<Mark>,
    /// The starts of the last few entries, so that readers at the tail have no walk.
    pub recent: VecDeque<Mark>,
    pub end: Mark,
    pub first_timestamp: Option<i64>,
    /// Kept current only while no record has a timestamp.
    pub modified: SystemTime,
}

impl Segment {
    /// An empty segment after `start`, and the header that its data file is to open with.
    pub fn new(dir: &Path, generation: u32, start: &Checkpoint) -> Result<(Segment, Vec<u8>)> {
        Self::named(dir, SegmentName { generation, first_index: Mark::first(start, 0).index, serial: 0 }, start)
    }

    pub fn named(dir: &Path, name: SegmentName, start: &Checkpoint) -> Result<(Segment, Vec<u8>)> {
        let payload = postcard::to_stdvec(start).expect("a checkpoint serialises");
        let header = HEADER_FORMAT.wrap(&name.data_path(dir), &payload)?;
        let first = Mark::first(start, header.len() as u64);
        Ok((Self::empty(dir, name, capsule::crc_of(&header), first), header))
    }

    /// The segment as if its file ended after the header, and the checkpoint in that header.
    pub fn read_header(file: &dyn DiskFile, dir: &Path, name: SegmentName) -> Result<(Segment, Checkpoint)> {
        let path = name.data_path(dir);
        let header = HEADER_FORMAT.read(file, &path)?;
        let start: Checkpoint = postcard::from_bytes(&header.payload)
            .map_err(|_| StorageError::damaged(&path, 0, "the header does not hold a checkpoint"))?;
        let mut segment = Self::empty(dir, name, header.crc, Mark::first(&start, header.size));
        segment.modified = file.modified().during("read", &path)?;
        Ok((segment, start))
    }

    fn empty(dir: &Path, name: SegmentName, header_crc: u32, first: Mark) -> Segment {
        Segment {
            name,
            path: name.data_path(dir),
            header_crc,
            marks: vec![first],
            recent: VecDeque::new(),
            end: first,
            first_timestamp: None,
            modified: SystemTime::now(),
        }
    }

    /// Its index file and its data file.
    pub fn paths(&self) -> [PathBuf; 2] {
        [self.path.with_extension("index"), self.path.clone()]
    }

    pub fn first(&self) -> Mark {
        self.marks[0]
    }

    pub fn has_entries(&self) -> bool {
        self.end.index > self.first().index
    }

    /// Takes in one more entry, which ends at `end`.
    pub fn extend(&mut self, end: Mark, first_timestamp: Option<i64>) {
        if self.marks.last().is_some_and(|mark| self.end.position - mark.position >= MARK_INTERVAL_BYTES) {
            self.marks.push(self.end);
        }
        if self.recent.len() == RECENT_MARKS {
            self.recent.pop_front();
        }
        self.recent.push_back(self.end);
        self.end = end;
        self.first_timestamp = self.first_timestamp.or(first_timestamp);
    }

    /// Forgets everything after `end`.
    pub fn cut(&mut self, end: Mark) {
        self.marks.retain(|mark| mark.position <= end.position);
        self.recent.clear();
        self.end = end;
        self.first_timestamp = self.first_timestamp.filter(|_| end.max_timestamp >= 0);
    }

    /// Frees what only an active segment needs.
    pub fn seal(&mut self) {
        self.recent = VecDeque::new();
        self.marks.shrink_to_fit();
    }

    /// The last known mark for which `reached` holds, or else the first. It must hold up to some point and no further.
    pub fn last_mark(&self, reached: impl Fn(&Mark) -> bool) -> Mark {
        let recent = std::iter::once(&self.end).chain(self.recent.iter().rev()).find(|mark| reached(mark));
        *recent.unwrap_or_else(|| &self.marks[self.marks.partition_point(reached).saturating_sub(1)])
    }

    /// The first mark of the sparse index for which `before` does not hold, or else the end.
    pub fn first_mark_past(&self, before: impl Fn(&Mark) -> bool) -> Mark {
        *self.marks.get(self.marks.partition_point(before)).unwrap_or(&self.end)
    }

    pub fn walk<'a>(&'a self, file: &'a dyn DiskFile, from: Mark) -> Walker<'a> {
        Walker { window: Window::new(file, &self.path, self.end.position), at: from }
    }

    pub fn info(&self) -> SegmentInfo {
        let first = self.first();
        let modified_ms = || self.modified.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as i64);
        let max_timestamp = if self.end.max_timestamp >= 0 { self.end.max_timestamp } else { modified_ms() };
        SegmentInfo {
            start: first.last(),
            base_offset: first.offset,
            next_offset: self.end.offset,
            bytes: self.end.position,
            max_timestamp: (self.end.offset > first.offset).then_some(max_timestamp),
            first_timestamp: self.first_timestamp,
        }
    }
}
