//! Where retention by age and by size puts the start of a log.

use anabranch_storage::SegmentInfo;
use anabranch_storage::retention::new_start;

/// Segments of 100 bytes, each with ten records if it has a timestamp.
fn segments(max_timestamps: &[Option<i64>]) -> Vec<SegmentInfo> {
    let mut next_offset = 50;
    let segment = |&max_timestamp: &Option<i64>| {
        let base_offset = next_offset;
        next_offset += max_timestamp.map_or(0, |_| 10);
        SegmentInfo { start: None, base_offset, next_offset, bytes: 100, max_timestamp, first_timestamp: None }
    };
    max_timestamps.iter().map(segment).collect()
}

#[test]
fn age_takes_the_oldest_segments_and_stops_at_the_first_young_one() {
    let log = segments(&[Some(100), None, Some(200), Some(900), Some(100)]);
    let start = |now| new_start(&log, now, Some(500), None);
    assert_eq!([600, 601, 701, 1400, 1401].map(start), [None, Some(60), Some(70), Some(70), Some(90)]);
    assert_eq!(new_start(&log, i64::MAX, None, None), None);
}

#[test]
fn size_never_takes_the_log_below_the_limit() {
    let log = segments(&[Some(1); 3]);
    let start = |max_bytes| new_start(&log, 0, None, Some(max_bytes));
    assert_eq!([300, 201, 200, 100, 1, 0].map(start), [None, None, Some(60), Some(70), Some(70), Some(80)]);
}

#[test]
fn age_carries_on_where_size_stopped() {
    assert_eq!(new_start(&segments(&[Some(900), Some(1), Some(900)]), 1000, Some(500), Some(200)), Some(70));
}

#[test]
fn a_log_without_records_has_nothing_to_lose() {
    assert_eq!(new_start(&segments(&[None, None]), 1000, Some(0), Some(0)), None);
    assert_eq!(new_start(&[], 1000, Some(0), Some(0)), None);
}
