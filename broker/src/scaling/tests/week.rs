//! A simulated week of each kind of load, with the default merge policy.

use super::*;

const WEEK: Millis = 7 * DAY;
const TICK: Millis = 60 * SECOND;

/// Flapping is to split keys again that were merged, or to merge under a load that has not changed its pattern.
fn settles(keys: Keys, peak: f64, load: impl Fn(Millis) -> f64) {
    let mut world = World::new(keys, &[]);
    world.run(WEEK, TICK, load);
    let splits = world.of(Action::Split);
    assert!(!splits.is_empty() && world.heaviest_splittable() * peak <= 1000.0);
    assert!(splits.iter().all(|split| split.at_ms < DAY), "split after the first day: {:?}", splits.last());
    // Slivers left by the first splits may be tidied away once they have been idle for a day.
    let merges = world.of(Action::Merge);
    assert!(merges.iter().all(|merge| merge.at_ms < 2 * DAY + HOUR), "still merging: {:?}", merges.last());
    assert!(merges.len() * 3 <= world.ranges(), "{} merges left {} ranges", merges.len(), world.ranges());
}

#[test]
fn steady_load_does_not_flap() {
    settles(Keys::zipf("user:"), 16_000.0, |_| 16_000.0);
}

#[test]
fn a_load_that_hovers_at_the_limit_does_not_flap() {
    let mut world = World::new(Keys::even("user:"), &[("merge.policy.min.partition.count", "1")]);
    world.run(WEEK, TICK, |_| 1000.0);
    assert_eq!((world.of(Action::Split).len(), world.of(Action::Merge).len()), (1, 0));
}

#[test]
fn daily_load_does_not_flap() {
    let wave = |now: Millis| (now as f64 / DAY as f64 * std::f64::consts::PI).sin().powi(2);
    settles(Keys::zipf("user:"), 8000.0, |now| 20.0 + 7980.0 * wave(now));
}

#[test]
fn bursty_load_does_not_flap() {
    let in_burst = |now: Millis| now % (5 * HOUR) < 300 * SECOND || now % (7 * HOUR) < 120 * SECOND;
    settles(Keys::even("user:"), 10_000.0, |now| if in_burst(now) { 10_000.0 } else { 30.0 });
}

fn is_never_split(keys: Keys, cause: &str, advice: &str) {
    let mut world = World::new(keys, &[]);
    world.run(WEEK, TICK, |_| 5000.0);
    assert_eq!(world.ranges(), 1);
    assert!(
        world.decisions.iter().all(|each| each.cause == cause && each.reason.contains(advice)),
        "{:?}",
        world.decisions[0]
    );
    assert!((100..=(WEEK / (300 * SECOND)) as usize + 10).contains(&world.decisions.len()), "it must back off");
}

#[test]
fn one_hot_key_is_never_split() {
    let background = (0..100).map(|nth| (format!("user:{nth}"), 0.05));
    is_never_split(
        Keys::weighted(background.chain([("user:celebrity".into(), 95.0)])),
        "hot_key",
        "\"user:celebrity\"",
    );
}

#[test]
fn growing_keys_are_never_split() {
    is_never_split(Keys::Growing, "growing_keys", "key_space = \"hash\"");
}
