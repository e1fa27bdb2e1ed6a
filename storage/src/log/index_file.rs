//! The file that saves a segment's sparse index and, with it, a checkpoint. It only ever describes synced bytes.

use std::path::Path;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Checkpoint;
use super::frame::Mark;
use super::segment::Segment;
use crate::capsule::Format;
use crate::error::{Result, StorageError};
use crate::{Disk, small_file};

const FORMAT: Format = Format { magic: *b"ANAX", version: 1 };

#[derive(Debug, Serialize, Deserialize)]
pub struct IndexFile {
    header_crc: u32,
    pub end: Mark,
    first_timestamp: Option<i64>,
    pub committed: Option<u64>,
    /// The owner's state at `end`. An index rebuilt by a scan has none.
    state: Option<Bytes>,
    marks: Vec<Mark>,
}

impl IndexFile {
    pub fn of(segment: &Segment, state: Option<Bytes>, committed: Option<u64>) -> IndexFile {
        let Segment { header_crc, end, first_timestamp, .. } = *segment;
        IndexFile { header_crc, end, first_timestamp, committed, state, marks: segment.marks.clone() }
    }

    pub fn write(&self, disk: &dyn Disk, path: &Path) -> Result<()> {
        let payload = postcard::to_stdvec(self).expect("an index serialises");
        small_file::replace(disk, path, &FORMAT.wrap(path, &payload)?)
    }

    /// `None` if `segment` has no index file, or one that is of no use.
    pub fn read(disk: &dyn Disk, dir: &Path, segment: &Segment) -> Result<Option<IndexFile>> {
        let path = segment.name.index_path(dir);
        let flaw = match small_file::read_as(&FORMAT, disk, &path) {
            Ok(None) => return Ok(None),
            Ok(Some(payload)) => match postcard::from_bytes::<IndexFile>(&payload) {
                Ok(index) if index.describes(segment) => return Ok(Some(index)),
                _ => format!("{} does not describe its segment", path.display()),
            },
            Err(error @ StorageError::Io { .. }) => return Err(error),
            Err(error) => error.to_string(),
        };
        tracing::warn!("scanning a segment in place of its index: {flaw}");
        Ok(None)
    }

    fn describes(&self, segment: &Segment) -> bool {
        let ascend = |a: &&Mark, b: &&Mark| {
            a.position <= b.position && a.index <= b.index && a.offset <= b.offset && a.envelopes <= b.envelopes
        };
        self.header_crc == segment.header_crc
            && self.end.envelopes <= self.end.position
            && self.marks.first() == Some(&segment.first())
            && self.marks.iter().chain([&self.end]).is_sorted_by(ascend)
    }

    pub fn checkpoint(&self) -> Option<Checkpoint> {
        Some(Checkpoint { last: self.end.last(), next_offset: self.end.offset, state: self.state.clone()? })
    }

    pub fn load_into(self, segment: &mut Segment) {
        (segment.marks, segment.end, segment.first_timestamp) = (self.marks, self.end, self.first_timestamp);
    }
}
