//! Which segments a log may let go of, by Kafka's rules.

use super::SegmentInfo;
use crate::Offset;

/// The offset at which the log should start, or `None` if no record is due to go.
///
/// Segments go whole and oldest first: while those left would still hold `max_bytes`, and then while their newest
/// record is older than `max_age_ms`. The active segment goes by the same rules, and must be rolled before a purge.
pub fn new_start(
    segments: &[SegmentInfo],
    now_ms: i64,
    max_age_ms: Option<i64>,
    max_bytes: Option<u64>,
) -> Option<Offset> {
    let mut bytes_left: u64 = segments.iter().map(|segment| segment.bytes).sum();
    let surplus = segments.iter().take_while(|segment| {
        bytes_left -= segment.bytes;
        max_bytes.is_some_and(|max_bytes| bytes_left >= max_bytes)
    });
    let surplus = surplus.count();
    let expired = segments[surplus..].iter().take_while(|segment| {
        // A segment without records holds nothing back.
        max_age_ms.is_some_and(|max_age| segment.max_timestamp.is_none_or(|ms| now_ms.saturating_sub(ms) > max_age))
    });
    let start = segments[..surplus + expired.count()].last()?.next_offset;
    (start > segments[0].base_offset).then_some(start)
}
