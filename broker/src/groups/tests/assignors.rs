use std::time::Instant;

use uuid::Uuid;

use super::*;
use crate::cluster::catalog::LogId;
use crate::groups::incremental::assignors::*;
use crate::groups::incremental::rates::{REST, Rates};
use crate::scaling::meter::Report;

/// Takes each item's weight and home, and gives its member.
fn deal(members: usize, items: impl IntoIterator<Item = (u64, Option<usize>)>, moves: Moves) -> Vec<usize> {
    let item = |(number, (weight, home))| Item { topic: Uuid::nil(), partitions: vec![number], weight, home };
    let takers = Vec::from_iter(0..members);
    let mut dealt = balance([(&takers[..], (0..).zip(items).map(item).collect())].into(), &mut vec![0; members], moves);
    dealt.sort_by_key(|(_, item)| item.partitions[0]);
    dealt.into_iter().map(|(member, _)| member).collect()
}

#[test]
fn range_tiles_a_topic_with_the_longer_runs_first() {
    assert_eq!([0, 1, 2].map(|position| range_of(position, 3, 7)), [0..3, 3..5, 5..7]);
    assert_eq!([0, 1, 2].map(|position| range_of(position, 3, 1)), [0..1, 1..1, 1..1]);
}

#[test]
fn equal_items_end_even_with_the_fewest_moves() {
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (members, count) = (random.usize(1..7), random.usize(..40));
        // Some homes have left.
        let homes: Vec<_> = (0..count).map(|_| Some(random.usize(..9).min(random.usize(..9)))).collect();
        let dealt = deal(members, homes.iter().map(|home| (1, *home)), Moves::WhileUneven);
        let (quota, extras) = (count / members, count % members);
        let count_of = |member| dealt.iter().filter(|at| **at == member).count();
        assert!((0..members).all(|member| (quota..=quota + 1).contains(&count_of(member))), "seed {seed}");
        let had = || (0..members).map(|member| homes.iter().filter(|home| **home == Some(member)).count());
        let can_stay =
            had().map(|had| had.min(quota)).sum::<usize>() + extras.min(had().filter(|had| *had > quota).count());
        assert_eq!(dealt.iter().zip(&homes).filter(|(at, home)| Some(**at) == **home).count(), can_stay, "seed {seed}");
    }
}

#[test]
fn a_member_with_more_topics_leaves_the_shared_one_to_the_others() {
    let items = |topic: u128| {
        (0..4)
            .map(|number| Item { topic: Uuid::from_u128(topic), partitions: vec![number], weight: 1, home: Some(0) })
            .collect()
    };
    let dealt = balance([(&[0][..], items(0)), (&[0, 1][..], items(1))].into(), &mut [0; 2], Moves::WhileUneven);
    assert!(dealt.len() == 8 && dealt.iter().all(|(member, item)| *member as u128 == item.topic.as_u128()));
}

#[test]
fn a_hot_range_gets_a_member_to_itself_and_drained_ones_stay() {
    let items = [(900, Some(0)), (100, Some(0)), (100, Some(1)), (0, Some(0)), (100, None)];
    assert_eq!(deal(2, items, Moves::BY_LOAD), [0, 1, 1, 0, 1]);
    assert_eq!(deal(2, items, Moves::Never), [0, 0, 1, 0, 1]);
}

#[test]
fn noisy_weights_do_not_keep_ranges_moving() {
    for seed in 0..100 {
        let mut random = fastrand::Rng::with_seed(seed);
        let weights: Vec<u64> = (0..random.usize(1..20)).map(|_| 1 << random.u32(..6)).collect();
        let (members, mut homes, mut rounds_with_moves) = (random.usize(2..6), vec![0; weights.len()], 0);
        for _ in 0..50 {
            let noisy = weights.iter().zip(&homes).map(|(weight, home)| (weight * random.u64(95..=105), Some(*home)));
            let noisy = Vec::from_iter(noisy);
            if deal(members, noisy.clone(), Moves::WORTH_A_PLAN) != homes {
                (homes, rounds_with_moves) = (deal(members, noisy, Moves::BY_LOAD), rounds_with_moves + 1);
            }
        }
        assert!(rounds_with_moves <= 3, "seed {seed}: {rounds_with_moves}");
    }
}

#[test]
fn rates_start_over_at_a_cut_and_call_for_moves_only_when_uneven_for_a_while() {
    let (start, mut rates) = (Instant::now(), Rates::default());
    let log = |partition| LogId { topic: Uuid::nil(), partition };
    let report = |partition, changed, records| (log(partition), Report { changed, records, ..Report::default() });
    rates.note(start, [report(0, 0, 500), report(1, 0, 0), report(2, 0, 0)]);
    rates.note(start + seconds(2), [report(0, 0, 4500), report(1, 0, 0), report(2, 1, 9000)]);
    assert_eq!([0, 1, 2].map(|partition| rates.weight(log(partition)) / 1000), [2100, 100, 1100]);

    let verdicts = [true, true, false, true, true, true, true, true, true];
    let moves = verdicts.map(|is_uneven| rates.calls_for_moves(start, is_uneven));
    assert_eq!(moves, [false, false, false, false, false, true, false, false, false]);
    assert!(rates.calls_for_moves(start + REST, true));
}
