//! Tells a tail that a crash tore from data that has gone bad since it was written.
//!
//! | At the first frame that fails                                    | Verdict |
//! |------------------------------------------------------------------|---------|
//! | its CRC matches, but its offset, epoch, kind or index is wrong   | damage  |
//! | its CRC matches at a length other than the one it claims         | damage  |
//! | an intact frame comes later                                      | damage  |
//! | it is all there and opens as it should, with no sector of zeros  | damage  |
//! | anything else: cut short, zeros, garbage, batches missing        | torn    |

use crc_fast::{CrcAlgorithm, Digest};

use super::frame::{self, ENVELOPE_KIND, MIN_FRAME_BYTES, Mark};
use super::walker::{SCAN_BYTES, Window};
use crate::batch::MAX_BATCH_BYTES;
use crate::batch::layout::{BASE_OFFSET_AT, CRC_AT, CRC_END, MAGIC, MAGIC_AT};
use crate::error::Result;
use crate::{Offset, field};

/// The unit in which a disk writes or does not.
const SECTOR_BYTES: u64 = 512;
/// No frame of a segment is further ahead than this. It spares the search a CRC for nearly all chance matches.
const MAX_OFFSETS_AHEAD: Offset = 1 << 40;

/// Why the bad frame at `at` cannot be a torn write, if there is a reason.
pub fn sign_of_damage(window: &mut Window<'_>, at: Mark) -> Result<Option<&'static str>> {
    let start = at.position;
    let head = window.get(start, MIN_FRAME_BYTES)?;
    if head.len() < MIN_FRAME_BYTES {
        return Ok(None);
    }
    let mut crc = RunningCrc::new(head, start);
    let claimed_end = frame::claimed_size(head).map(|size| start + size as u64);
    let own_end = claimed_end.filter(|_| opening_offset(head) == Some(at.offset));

    if is_intact_frame(window, start)? {
        return Ok(Some("the frame itself is intact"));
    }
    let mut from = start + 1;
    while let Some(later) = find_intact_frame(window, from, at.offset)? {
        // Within the frame's own extent it may be a record's value, unless the frame really ends there.
        if own_end.is_none_or(|end| later >= end) || crc.matches_at(window, later)? {
            return Ok(Some("intact frames follow"));
        }
        from = later + 1;
    }
    if crc.matches_at(window, window.end)? {
        return Ok(Some("only its length is wrong"));
    }
    match own_end {
        Some(end) if end <= window.end && !has_zeroed_sector(window, start, end)? => Ok(Some("it was written in full")),
        _ => Ok(None),
    }
}

/// The position of the first frame at or after `from` whose CRC matches and whose offset is `min_offset` or above.
pub fn find_intact_frame(window: &mut Window<'_>, mut from: u64, min_offset: Offset) -> Result<Option<u64>> {
    let plausible = min_offset..min_offset.saturating_add(MAX_OFFSETS_AHEAD);
    while from + MIN_FRAME_BYTES as u64 <= window.end {
        let chunk = window.get(from, SCAN_BYTES / 16)?;
        let is_candidate = |head: &[u8]| opening_offset(head).is_some_and(|offset| plausible.contains(&offset));
        match chunk.windows(MIN_FRAME_BYTES).position(is_candidate).map(|skipped| from + skipped as u64) {
            None => from += (chunk.len() - MIN_FRAME_BYTES + 1) as u64,
            Some(candidate) if is_intact_frame(window, candidate)? => return Ok(Some(candidate)),
            Some(candidate) => from = candidate + 1,
        }
    }
    Ok(None)
}

/// The offset with which `head` opens, if it is of a known kind.
fn opening_offset(head: &[u8]) -> Option<Offset> {
    matches!(head[MAGIC_AT], MAGIC | ENVELOPE_KIND).then(|| i64::from_be_bytes(field(head, BASE_OFFSET_AT)))
}

fn is_intact_frame(window: &mut Window<'_>, position: u64) -> Result<bool> {
    match frame::claimed_size(window.get(position, MIN_FRAME_BYTES)?) {
        Some(size) if position + size as u64 <= window.end => Ok(frame::crc_matches(window.get(position, size)?)),
        _ => Ok(false),
    }
}

/// Whether a sector that begins inside the frame holds only zeros, as far as the file goes.
fn has_zeroed_sector(window: &mut Window<'_>, start: u64, end: u64) -> Result<bool> {
    for sector in (start.next_multiple_of(SECTOR_BYTES)..end).step_by(SECTOR_BYTES as usize) {
        if window.get(sector, SECTOR_BYTES as usize)?.iter().all(|&byte| byte == 0) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Tries one frame's CRC against ever later ends.
struct RunningCrc {
    expected: u32,
    digest: Digest,
    start: u64,
    position: u64,
}

impl RunningCrc {
    fn new(head: &[u8], start: u64) -> Self {
        let expected = u32::from_be_bytes(field(head, CRC_AT));
        Self { expected, digest: Digest::new(CrcAlgorithm::Crc32Iscsi), start, position: start + CRC_END as u64 }
    }

    fn matches_at(&mut self, window: &mut Window<'_>, end: u64) -> Result<bool> {
        if !(MIN_FRAME_BYTES as u64..=MAX_BATCH_BYTES as u64).contains(&(end - self.start)) {
            return Ok(false);
        }
        while self.position < end {
            let chunk = window.get(self.position, SCAN_BYTES.min((end - self.position) as usize))?;
            self.digest.update(chunk);
            self.position += chunk.len() as u64;
        }
        Ok(self.digest.finalize() == u64::from(self.expected))
    }
}
