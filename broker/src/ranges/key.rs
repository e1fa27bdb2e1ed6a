//! Points and half-open ranges of the key space.
//!
//! A *point* is what ranges compare: the key's own bytes, or its xxHash64 in big-endian order.

use anabranch_config::{KeySpace, format_key};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh64::xxh64;

/// Boundaries are kept in cluster metadata, which should stay small.
pub const MAX_BOUNDARY_BYTES: usize = 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Space {
    Raw,
    Hash,
}

impl From<KeySpace> for Space {
    fn from(setting: KeySpace) -> Self {
        match setting {
            KeySpace::Raw => Self::Raw,
            KeySpace::Hash => Self::Hash,
        }
    }
}

pub enum Point<'a> {
    Key(&'a [u8]),
    Hash([u8; 8]),
}

impl std::ops::Deref for Point<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Key(key) => key,
            Self::Hash(hash) => hash,
        }
    }
}

impl Space {
    /// A record without a key stands at a point made from its ingress number, so that its retry lands in the same place.
    pub fn point(self, key: Option<&[u8]>, ingress: i32) -> Point<'_> {
        match (self, key) {
            (Self::Raw, Some(key)) => Point::Key(key),
            (Self::Hash, Some(key)) => Point::Hash(xxh64(key, 0).to_be_bytes()),
            (_, None) => Point::Hash(xxh64(&ingress.to_be_bytes(), 0).to_be_bytes()),
        }
    }

    pub fn boundary_at(self, key: &[u8]) -> Bytes {
        Bytes::copy_from_slice(&self.point(Some(key), 0))
    }

    pub fn show(self, point: &[u8]) -> String {
        match self {
            Self::Raw => format_key(point),
            Self::Hash => format!("{:#018x}", leading_word(point)),
        }
    }
}

/// The first eight bytes as a number, padded with zeros: it orders points as their bytes do, but for ties.
pub fn leading_word(point: &[u8]) -> u64 {
    match point.first_chunk() {
        Some(word) => u64::from_be_bytes(*word),
        None => point.iter().enumerate().fold(0, |word, (at, byte)| word | u64::from(*byte) << (56 - 8 * at)),
    }
}

pub fn common_prefix_len(left: &[u8], right: &[u8]) -> usize {
    left.iter().zip(right).take_while(|(left, right)| left == right).count()
}

/// The points between `count` equal shares of the whole space.
pub fn uniform_boundaries(count: usize) -> Vec<Bytes> {
    let bytes = if count <= 256 { 1 } else { 3 };
    (1..count).map(|nth| Bytes::copy_from_slice(&(((nth << 32) / count) as u32).to_be_bytes()[..bytes])).collect()
}

/// From `start` up to but without `end`. The empty point is the lowest, and no `end` means no upper bound.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyRange {
    pub start: Bytes,
    pub end: Option<Bytes>,
}

impl KeyRange {
    pub fn contains(&self, point: &[u8]) -> bool {
        *self.start <= *point && self.end.as_deref().is_none_or(|end| point < end)
    }

    pub fn can_split_at(&self, point: &[u8]) -> bool {
        self.contains(point) && *self.start != *point
    }

    pub fn intersection(&self, other: &Self) -> Option<Self> {
        let start = (&self.start).max(&other.start).clone();
        let end = self.end.iter().chain(&other.end).min().cloned();
        end.as_ref().is_none_or(|end| start < *end).then_some(Self { start, end })
    }

    /// The pieces between `points`, which are ascending and inside the range.
    pub fn pieces(&self, points: &[Bytes]) -> Vec<Self> {
        let starts = std::iter::once(&self.start).chain(points).cloned();
        let ends = points.iter().cloned().map(Some).chain([self.end.clone()]);
        starts.zip(ends).map(|(start, end)| Self { start, end }).collect()
    }

    /// The point halfway between the bounds, read as fractions. `None` if the range is too narrow to have one.
    pub fn midpoint(&self) -> Option<Bytes> {
        let shared = self.end.as_ref().map_or(0, |end| common_prefix_len(&self.start, end));
        let low = u128::from(leading_word(&self.start[shared..]));
        let high = self.end.as_ref().map_or(1 << 64, |end| u128::from(leading_word(&end[shared..])));
        let mut point = [&self.start[..shared], &(low.midpoint(high) as u64).to_be_bytes()].concat();
        while point.last() == Some(&0) {
            point.pop();
        }
        (self.can_split_at(&point) && point.len() <= MAX_BOUNDARY_BYTES).then(|| point.into())
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    pub fn range(start: &'static str, end: &'static str) -> KeyRange {
        KeyRange { start: start.into(), end: (!end.is_empty()).then(|| end.into()) }
    }

    #[test]
    fn midpoints_halve_a_range() {
        assert_eq!(KeyRange::default().midpoint().unwrap(), [0x80].as_slice());
        assert_eq!(range("user:a", "user:c").midpoint().unwrap(), "user:b");
        assert_eq!(range("a", "b").midpoint().unwrap(), b"a\x80".as_slice());
        assert_eq!(range("a", "a\0").midpoint(), None);
    }

    #[test]
    fn uniform_boundaries_ascend_at_every_count() {
        assert_eq!(uniform_boundaries(4), [[0x40].as_slice(), &[0x80], &[0xc0]]);
        for count in [1, 2, 255, 256, 257, 1024, 100_000] {
            let points = uniform_boundaries(count);
            assert_eq!(points.len(), count - 1);
            assert!(points.is_sorted_by(|low, high| low < high));
        }
    }

    #[test]
    fn ranges_that_only_touch_do_not_intersect() {
        assert_eq!(range("", "g").intersection(&range("g", "")), None);
        assert_eq!(range("", "g").intersection(&range("c", "")), Some(range("c", "g")));
    }
}
