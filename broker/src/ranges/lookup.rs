//! Finds the range that holds a point, without chasing a pointer per comparison.

use std::ops::Range;

use bytes::Bytes;

use super::key::{common_prefix_len, leading_word};

/// Fewer boundaries than this with the same word are compared whole.
const MIN_NESTED: usize = 4;
const MAX_DEPTH: usize = 4;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Lookup {
    /// Ascending; range `n` lies between boundaries `n - 1` and `n`.
    boundaries: Vec<Bytes>,
    /// What all boundaries start with, such as `user:`. It would make every word below the same.
    prefix: Vec<u8>,
    /// The different eight bytes that follow the prefix, and the boundaries that have each.
    words: Vec<u64>,
    runs: Vec<Run>,
}

#[derive(Debug, Clone, PartialEq)]
struct Run {
    boundaries: Range<usize>,
    /// For many with a longer prefix of their own, such as one tenant's.
    nested: Option<Box<Lookup>>,
}

impl Lookup {
    pub fn new(boundaries: Vec<Bytes>) -> Self {
        Self::at_depth(boundaries, 1)
    }

    fn at_depth(boundaries: Vec<Bytes>, depth: usize) -> Self {
        let prefix = match (boundaries.first(), boundaries.last()) {
            (Some(first), Some(last)) => first[..common_prefix_len(first, last)].to_vec(),
            _ => Vec::new(),
        };
        let word_of = |boundary: &Bytes| leading_word(&boundary[prefix.len()..]);
        let (mut words, mut runs, mut start) = (Vec::new(), Vec::new(), 0);
        for run in boundaries.chunk_by(|left, right| word_of(left) == word_of(right)) {
            let nests = run.len() >= MIN_NESTED && depth < MAX_DEPTH;
            let nested = nests.then(|| Box::new(Self::at_depth(run.to_vec(), depth + 1)));
            words.push(word_of(&run[0]));
            runs.push(Run { boundaries: start..start + run.len(), nested });
            start += run.len();
        }
        Self { boundaries, prefix, words, runs }
    }

    /// The position, in key order, of the range that holds `point`.
    pub fn find(&self, point: &[u8]) -> usize {
        let rest = if self.prefix.is_empty() { Some(point) } else { point.strip_prefix(self.prefix.as_slice()) };
        let Some(rest) = rest else {
            return if point < self.prefix.as_slice() { 0 } else { self.boundaries.len() };
        };
        let word = leading_word(rest);
        let at = self.words.partition_point(|boundary| *boundary < word);
        let Some(Run { boundaries, nested }) = self.runs.get(at) else { return self.boundaries.len() };
        let within = match nested {
            _ if self.words[at] != word => 0,
            Some(nested) => nested.find(point),
            None => self.boundaries[boundaries.clone()].partition_point(|boundary| **boundary <= *point),
        };
        boundaries.start + within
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
                let tail: Vec<u8> = tail.collect();
                // Long runs, so that many boundaries share their first words.
                let stretched = tail.iter().flat_map(|byte| std::iter::repeat_n(*byte, 1 + 4 * (seed as usize % 3)));
                prefix.iter().copied().chain(stretched).collect()
            };
            let mut boundaries: Vec<Bytes> = (0..seed).map(|_| point(prefix)).collect();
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
