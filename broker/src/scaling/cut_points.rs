//! Chooses where to cut a range from a sample of its keys, or says why no cut would help.

use std::collections::{BTreeMap, BTreeSet};

use anabranch_config::SplitStrategy;
use bytes::Bytes;

use super::sample::SampledKey;
use crate::ranges::key::{KeyRange, Space, leading_word};
use crate::ranges::lineage::RangeMap;

/// A piece should start at this share of its limit: with room to grow, and too busy to be merged again.
const TARGET_FILL: f64 = 0.6;
const MAX_PIECES: usize = 64;
/// A key with more than this share of a range is the range's load.
const HOT_KEY_SHARE: f64 = 0.8;
const MIN_SAMPLE: usize = 2;
const TIME_SLICES: usize = 8;

#[derive(Debug, PartialEq)]
pub enum Useless {
    HotKey {
        key: SampledKey,
        share: f64,
    },
    /// New keys keep falling on one side of any cut.
    GrowingKeys,
    NoSample,
}

/// The sampled points in the order written. Records without a key take turns among the stand-ins that the range owns.
pub fn points_of(map: &RangeMap, range: &KeyRange, sample: &[SampledKey]) -> Vec<(Bytes, usize)> {
    let owned = |count: i32| -> Vec<Bytes> {
        let stand_ins = (0..count).map(|ingress| Bytes::copy_from_slice(&map.space.point(None, ingress)));
        stand_ins.filter(|point| range.contains(point)).collect()
    };
    let stand_ins = Some(owned(map.pinned_count)).filter(|points| !points.is_empty());
    let mut stand_ins = stand_ins.unwrap_or_else(|| owned(map.slots().len() as i32)).into_iter().cycle();
    let points = sample
        .iter()
        .enumerate()
        .filter_map(|(at, key)| Some((key.point().cloned().or_else(|| stand_ins.next())?, at)));
    points.filter(|(point, _)| range.contains(point)).collect()
}

/// The points at which to cut a range that is at `overload` times a limit, and the share of each resulting piece.
pub fn choose(
    map: &RangeMap,
    range: &KeyRange,
    sample: &[SampledKey],
    strategy: SplitStrategy,
    overload: f64,
    max_cuts: usize,
) -> Result<(Vec<Bytes>, Vec<f64>), Useless> {
    let drawn = points_of(map, range, sample);
    let points: Vec<&Bytes> = drawn.iter().map(|(point, _)| point).collect();
    let weights = weigh(points.iter().copied());
    let (hottest, top) = weights
        .iter()
        .max_by_key(|(_, weight)| *weight)
        .filter(|_| points.len() >= MIN_SAMPLE)
        .ok_or(Useless::NoSample)?;
    let share = *top as f64 / points.len() as f64;
    if share > HOT_KEY_SHARE && (1.0 - share) * overload < 1.0 {
        let key = drawn.iter().find(|(point, _)| point == hottest).map(|(_, at)| sample[*at].clone());
        return Err(Useless::HotKey { key: key.ok_or(Useless::NoSample)?, share });
    }
    if map.space == Space::Raw && keys_drift(&points) {
        return Err(Useless::GrowingKeys);
    }
    let wanted = ((overload / TARGET_FILL).ceil() as usize).clamp(2, MAX_PIECES);
    let cuts_for = |pieces| match strategy {
        SplitStrategy::Load => balanced_cuts(map.space, &weights, pieces),
        SplitStrategy::Median => quantiles(&weights.iter().map(|(point, _)| point).collect::<Vec<_>>(), pieces),
        SplitStrategy::Midpoint => midpoints(range, &weights, pieces),
    };
    let fitting = (2..=wanted).rev().map(cuts_for).find(|cuts| cuts.len() <= max_cuts);
    let mut cuts =
        fitting.or_else(|| halving_point(range, points.iter().copied()).map(|point| vec![point])).unwrap_or_default();
    cuts.retain(|cut| range.can_split_at(cut));
    if cuts.is_empty() {
        return Err(Useless::NoSample);
    }
    let share_of = |piece: &KeyRange| {
        weights.iter().filter(|(point, _)| piece.contains(point)).map(|(_, weight)| *weight).sum::<usize>()
    };
    let shares = range.pieces(&cuts).iter().map(|piece| share_of(piece) as f64 / points.len() as f64).collect();
    Ok((cuts, shares))
}

/// The distinct points in order, each with its count.
fn weigh<'a>(points: impl Iterator<Item = &'a Bytes>) -> Vec<(Bytes, usize)> {
    let mut counts = BTreeMap::new();
    points.for_each(|point| *counts.entry(point).or_insert(0) += 1);
    counts.into_iter().map(|(point, count)| (point.clone(), count)).collect()
}

/// Whether a cut made at one moment would, time after time, have had nearly all later records on one side, with keys
/// that never come back. A hot spot that has just moved fails once only, and a loop over the keys repeats them.
fn keys_drift(points: &[&Bytes]) -> bool {
    let size = points.len() / TIME_SLICES;
    if size < 4 {
        return false;
    }
    let slices: Vec<&[&Bytes]> = points.chunks_exact(size).collect();
    let one_sided = slices.windows(2).filter(|pair| {
        let mut earlier = pair[0].to_vec();
        let median = *earlier.select_nth_unstable(size / 2).1;
        let above = pair[1].iter().filter(|point| **point > median).count();
        let below = pair[1].iter().filter(|point| **point < median).count();
        above.max(below) * 100 >= size * 85
    });
    let early: BTreeSet<_> = points[..points.len() / 4].iter().collect();
    let repeats =
        points[points.len() / 2..].iter().filter(|point| early.contains(point)).collect::<BTreeSet<_>>().len();
    one_sided.count() * 2 > slices.len() && repeats * 200 < early.len()
}

/// Cuts into pieces of about equal weight. A key that fills a piece by itself gets a range of exactly that key, as it
/// can never be made lighter and its neighbours can.
fn balanced_cuts(space: Space, weights: &[(Bytes, usize)], pieces: usize) -> Vec<Bytes> {
    let target = weights.iter().map(|(_, weight)| weight).sum::<usize>() as f64 / pieces as f64;
    let is_heavy = |at: usize| weights[at].1 as f64 >= target;
    let mut cuts = Vec::new();
    let mut start = 0;
    while start < weights.len() {
        let end = if is_heavy(start) {
            start + 1
        } else {
            (start..weights.len()).find(|at| is_heavy(*at)).unwrap_or(weights.len())
        };
        let run = &weights[start..end];
        let total: usize = run.iter().map(|(_, weight)| weight).sum();
        let parts = (total as f64 / target - 0.2).ceil().max(1.0);
        let (mut behind, mut part) = (0, 0);
        for (point, weight) in run {
            // A key goes to the part in which its middle lies.
            let its_part = ((behind as f64 + *weight as f64 / 2.0) * parts / total as f64) as usize;
            if its_part > part && behind > 0 {
                cuts.push(point.clone());
            }
            (behind, part) = (behind + weight, its_part);
        }
        if end < weights.len() {
            cuts.push(if is_heavy(end) { weights[end].0.clone() } else { successor(space, &weights[start].0) });
        }
        start = end;
    }
    cuts
}

/// The lowest point above `point`.
fn successor(space: Space, point: &[u8]) -> Bytes {
    match space {
        Space::Raw => [point, &[0]].concat().into(),
        Space::Hash => Bytes::copy_from_slice(&leading_word(point).saturating_add(1).to_be_bytes()),
    }
}

/// Cuts ascending points into `pieces` runs of equal length.
fn quantiles(points: &[&Bytes], pieces: usize) -> Vec<Bytes> {
    let cuts = (1..pieces).filter_map(|nth| points.get(nth * points.len() / pieces)).filter(|cut| **cut != points[0]);
    cuts.map(|cut| Bytes::clone(cut)).collect::<BTreeSet<_>>().into_iter().collect()
}

/// Boundaries that give `pieces` ranges about equal shares of the sampled points. Fewer, if keys repeat too much.
pub fn even_cuts<'a>(points: impl Iterator<Item = &'a Bytes>, pieces: usize) -> Vec<Bytes> {
    let mut points: Vec<&Bytes> = points.collect();
    points.sort();
    quantiles(&points, pieces)
}

/// Halves the heaviest piece again and again. Midpoints with next to nothing on one side are passed over, not cut at.
fn midpoints(range: &KeyRange, weights: &[(Bytes, usize)], pieces: usize) -> Vec<Bytes> {
    let weight_of = |keys: &[(Bytes, usize)]| keys.iter().map(|(_, weight)| weight).sum::<usize>();
    let (mut open, mut cuts) = (vec![(range.clone(), weights)], Vec::new());
    while cuts.len() + 1 < pieces
        && let Some(heaviest) = (0..open.len()).max_by_key(|at| weight_of(open[*at].1))
    {
        let (piece, keys) = open.swap_remove(heaviest);
        let Some(middle) = piece.midpoint().filter(|_| keys.len() > 1) else { continue };
        let (low, high) = keys.split_at(keys.partition_point(|(point, _)| *point < middle));
        let halves = piece.pieces(std::slice::from_ref(&middle)).into_iter().zip([low, high]);
        let worthwhile: Vec<_> = halves.filter(|(_, half)| weight_of(half) * 100 > weight_of(keys)).collect();
        cuts.extend((worthwhile.len() == 2).then_some(middle));
        open.extend(worthwhile);
    }
    cuts.sort();
    cuts
}

/// The point that halves the sample most evenly, or the range's midpoint if none does.
pub fn halving_point<'a>(range: &KeyRange, sample: impl Iterator<Item = &'a Bytes>) -> Option<Bytes> {
    let mut sample: Vec<&Bytes> = sample.collect();
    sample.sort();
    let starts = (1..sample.len()).filter(|at| sample[at - 1] != sample[*at] && range.can_split_at(sample[*at]));
    starts.min_by_key(|at| at.abs_diff(sample.len() / 2)).map(|at| sample[at].clone()).or_else(|| range.midpoint())
}
