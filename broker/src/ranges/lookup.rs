//! Finds the range that holds a point, without chasing a pointer per comparison.

use bytes::Bytes;

use super::key::{common_prefix_len, leading_word};

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Lookup {
    /// Ascending; range `n` lies between boundaries `n - 1` and `n`.
    boundaries: Vec<Bytes>,
    /// What all boundaries start with, such as `user:`. It would make every word below the same.
    prefix: Vec<u8>,
    words: Vec<u64>,
}

impl Lookup {
    pub fn new(boundaries: Vec<Bytes>) -> Self {
        let prefix = match (boundaries.first(), boundaries.last()) {
            (Some(first), Some(last)) => first[..common_prefix_len(first, last)].to_vec(),
            _ => Vec::new(),
        };
        let words = boundaries.iter().map(|boundary| leading_word(&boundary[prefix.len()..])).collect();
        Self { boundaries, prefix, words }
    }

    /// The position, in key order, of the range that holds `point`.
    pub fn find(&self, point: &[u8]) -> usize {
        let rest = if self.prefix.is_empty() { Some(point) } else { point.strip_prefix(self.prefix.as_slice()) };
        let Some(rest) = rest else {
            return if point < self.prefix.as_slice() { 0 } else { self.boundaries.len() };
        };
        let word = leading_word(rest);
        let below = self.words.partition_point(|boundary| *boundary < word);
        if self.words.get(below) != Some(&word) {
            return below;
        }
        let ties = self.words[below..].partition_point(|boundary| *boundary == word);
        below + self.boundaries[below..below + ties].partition_point(|boundary| **boundary <= *point)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_plain_search() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let prefix = &b"user:000000"[..random.usize(..12)];
            let mut point = |prefix: &[u8]| -> Bytes {
                let tail = (0..random.usize(..12)).map(|_| [0, 0, b'u', 0xff][random.usize(..4)]);
                prefix.iter().copied().chain(tail).collect()
            };
            let mut boundaries: Vec<Bytes> = (0..seed % 40).map(|_| point(prefix)).collect();
            boundaries.sort();
            boundaries.dedup();
            let lookup = Lookup::new(boundaries.clone());
            for probe in (0..100).map(|nth| point(&prefix[..prefix.len().min(nth % 16)])).chain(boundaries.clone()) {
                let expected = boundaries.iter().filter(|boundary| **boundary <= probe).count();
                assert_eq!(lookup.find(&probe), expected, "seed {seed}, {probe:?}");
            }
        }
    }
}
