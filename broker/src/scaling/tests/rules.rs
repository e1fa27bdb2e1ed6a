//! Each rule of the policies by itself.

use anabranch_config::SplitStrategy;

use super::*;
use crate::ranges::key::Space;
use crate::scaling::cut_points::{self, Useless};

const QUICK_MERGES: [(&str, &str); 2] =
    [("merge.policy.idle.duration", "30s"), ("merge.policy.max.merge.frequency", "100/minute")];

#[test]
fn a_range_far_over_its_limit_splits_many_ways_at_once() {
    let mut world = World::new(Keys::zipf("user:"), &[]);
    world.run(2 * SECOND, SECOND, |_| 16_000.0);
    assert_eq!(world.map.generation, 1);
    assert!(world.ranges() >= 16, "{} ranges", world.ranges());
    world.run(28 * SECOND, SECOND, |_| 16_000.0);
    assert!(world.heaviest_splittable() * 16_000.0 < 1000.0);
    assert!(
        world
            .of(Action::Refused)
            .iter()
            .all(|each| each.reason.contains("100% of its records have the key \"user:1\""))
    );
}

#[test]
fn a_child_starts_with_its_share_and_a_merged_range_with_the_sum() {
    let mut world = World::new(Keys::even("k"), &[("scheduler.enable.auto.split", "false")]);
    world.run(60 * SECOND, SECOND, |_| 900.0);
    let before = world.history.ranges[&0].clone();
    world.history.expected_shares = [(Bytes::new(), 0.75), ("k1500".into(), 0.25)].into();
    world.take(Step::Split(vec!["k1500".into()]));
    world.look();
    assert_eq!(world.history.ranges[&1].writes.average, before.writes.average * 0.25);
    assert_eq!(world.history.ranges[&1].writes.peak(), before.writes.peak() * 0.25);
    world.take(Step::Merge(vec![[0, 1]]));
    world.look();
    assert!((world.history.ranges[&2].writes.average - before.writes.average).abs() < 1e-6);
    assert!(world.history.ranges[&2].size().abs_diff(before.size()) <= 2);
}

#[test]
fn each_limit_splits() {
    for (setting, value, cause) in [
        ("split.policy.max.partition.size", "100000", "size"),
        ("split.policy.max.segment.count", "3", "segment_count"),
        ("split.policy.max.read.rate", "400", "read_rate"),
    ] {
        let mut world = World::new(Keys::even("k"), &[(setting, value)]);
        (world.live_readers, world.segment_bytes) = (3, 30_000);
        world.run(60 * SECOND, SECOND, |_| 200.0);
        let split = world.of(Action::Split)[0];
        assert_eq!((split.cause.as_str(), split.limit), (cause, value.parse().unwrap()));
        assert!(split.measured > split.limit);
    }
}

#[test]
fn imbalance_splits_only_above_the_floor() {
    for (load, splits) in [(150.0, 0), (700.0, 1)] {
        let mut world = World::new(Keys::even("k"), &[("guard.keys", "a,b,c")]);
        world.run(120 * SECOND, SECOND, |_| load);
        assert_eq!(world.of(Action::Split).iter().filter(|split| split.cause == "imbalance").count().min(1), splits);
        assert_eq!(world.ranges() > 4, splits > 0);
    }
}

#[test]
fn lifetimes_and_frequencies_hold() {
    for (setting, value, gap) in
        [("split.policy.min.partition.lifetime", "45s", 45), ("split.policy.max.split.frequency", "1/minute", 60)]
    {
        let mut world =
            World::new(Keys::even("k"), &[(setting, value), ("split.policy.load.imbalance.threshold", "1000")]);
        world.run(10 * SECOND, SECOND, |_| 2000.0);
        world.run(100 * SECOND, SECOND, |_| 20_000.0);
        let mut times: Vec<Millis> = world.of(Action::Split).iter().map(|split| split.at_ms).collect();
        times.dedup();
        assert!(times.len() >= 2 && times.windows(2).all(|pair| pair[1] - pair[0] >= gap * SECOND), "{times:?}");
    }
}

#[test]
fn ranges_follow_a_hot_spot_and_merge_down_to_the_minimum() {
    let mut world = World::new(Keys::even("a"), &QUICK_MERGES);
    for prefix in ["a", "m", "z"] {
        world.keys = Keys::even(prefix);
        world.run(180 * SECOND, SECOND, |_| 5000.0);
        assert!(world.heaviest_splittable() * 5000.0 < 1000.0);
        let idle = world.map.active().iter().map(|each| world.keys.span(&each.range)).filter(|(low, high)| low == high);
        assert_eq!(idle.count(), 0, "ranges were left where the load used to be");
    }
    world.run(180 * SECOND, SECOND, |_| 0.0);
    assert_eq!(world.ranges(), 3);
}

#[test]
fn merges_keep_to_their_frequency_and_never_cross_a_guard_key() {
    let settings = [QUICK_MERGES[0], ("merge.policy.min.partition.count", "1"), ("guard.keys", "k0700")];
    let mut world = World::new(Keys::even("k"), &settings);
    world.run(20 * SECOND, SECOND, |_| 4000.0);
    world.run(HOUR, SECOND, |_| 0.0);
    let starts: Vec<&Bytes> = world.map.active().iter().map(|each| &each.range.start).collect();
    assert_eq!(starts, ["", "k0700"]);
    assert!(world.of(Action::Merge).windows(2).all(|pair| pair[1].at_ms - pair[0].at_ms >= 60 * SECOND));
}

#[test]
fn a_range_merges_with_the_neighbour_of_closest_load() {
    let keys =
        Keys::weighted([("a", 80.0), ("b", 10.0), ("c", 12.0)].into_iter().map(|(key, weight)| (key.into(), weight)));
    let mut world = World::new(keys, &[QUICK_MERGES[0], ("merge.policy.min.partition.count", "2")]);
    world.take(Step::Split(vec!["b".into(), "c".into()]));
    world.run(120 * SECOND, SECOND, |_| 102.0);
    assert_eq!(world.of(Action::Merge).iter().map(|merge| &merge.partitions).collect::<Vec<_>>(), [&[1, 2]]);
}

#[test]
fn neighbours_that_would_be_too_busy_or_too_large_stay_apart() {
    for (load, record_bytes, merges) in [(400.0, 10, true), (520.0, 10, false), (40.0, 10_000, false)] {
        let limits = [("merge.policy.min.partition.count", "1"), ("merge.policy.max.merged.size", "1000000")];
        let mut world = World::new(Keys::even("k"), &[QUICK_MERGES[0], limits[0], limits[1]]);
        world.take(Step::Split(vec!["k1000".into()]));
        world.record_bytes = record_bytes;
        world.run(120 * SECOND, SECOND, |_| load);
        assert_eq!(world.ranges() == 1, merges, "at {load} records a second");
    }
}

#[test]
fn a_failure_cools_down_for_longer_the_more_it_cost() {
    let attempts = [10, 5 * SECOND].map(|cost| {
        let mut world = World::new(Keys::even("k"), &[]);
        world.fails_after = Some(cost);
        world.run(600 * SECOND, SECOND, |_| 5000.0);
        world.of(Action::Failed).len()
    });
    assert_eq!(attempts, [7, 3]);
}

#[test]
fn switches_and_the_partition_limit_are_obeyed() {
    let mut world = World::new(
        Keys::even("k"),
        &[QUICK_MERGES[0], ("max.partitions", "4"), ("scheduler.enable.auto.merge", "false")],
    );
    world.run(60 * SECOND, SECOND, |_| 9000.0);
    world.run(600 * SECOND, SECOND, |_| 0.0);
    assert_eq!((world.ranges(), world.of(Action::Refused)[0].cause.as_str()), (4, "max_partitions"));
}

fn cuts(strategy: SplitStrategy, keys: impl Iterator<Item = String>) -> Result<Vec<Bytes>, Useless> {
    let sample: Vec<_> = keys.map(|key| SampledKey::Raw(key.into())).collect();
    let map = RangeMap::initial(Space::Raw, &[], 0);
    cut_points::choose(&map, &KeyRange::default(), &sample, strategy, 1.1, 100).map(|(cuts, _)| cuts)
}

#[test]
fn the_strategies_halve_the_load_the_keys_and_the_range() {
    let keys = || "aabbbcdefgh".chars().cycle().take(1100).map(|letter| format!("user:{letter}"));
    assert_eq!(cuts(SplitStrategy::Load, keys()).unwrap(), ["user:c"]);
    assert_eq!(cuts(SplitStrategy::Median, keys()).unwrap(), ["user:e"]);
    assert_eq!(cuts(SplitStrategy::Midpoint, keys()).unwrap(), ["user:h"]);
}

#[test]
fn only_keys_that_never_come_back_count_as_growing() {
    let outcome = |keys: &dyn Fn(usize) -> String| cuts(SplitStrategy::Load, (0..4000).map(keys)).err();
    assert_eq!(outcome(&|nth| format!("order-{}", nth * 7)), Some(Useless::GrowingKeys), "unpadded numbers");
    assert_eq!(outcome(&|nth| format!("{:08}", 9999 - nth)), Some(Useless::GrowingKeys), "falling numbers");
    assert_eq!(outcome(&|nth| format!("{:08}", nth % 1500)), None, "a loop over the keys");
    assert_eq!(outcome(&|nth| format!("{}:{}", nth / 2000, nth * 7919 % 1000)), None, "a hot spot that has moved");
}
