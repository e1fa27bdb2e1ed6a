use std::collections::BTreeSet;

use crate::groups::classic::assign::{Assignor, Hand, deal};
use crate::groups::classic::consumer::Partitions;
use crate::groups::gate::Bundle;

fn of_topic(partitions: &[i32]) -> Partitions {
    [("t".to_owned(), partitions.to_vec())].into()
}

fn hand(had: &[i32]) -> Hand {
    Hand { topics: vec!["t".into()], owned: of_topic(had), previous: of_topic(had), ..Hand::default() }
}

fn singles(working: &[i32], finished: &[i32]) -> Vec<Bundle> {
    let bundle = |partition: &i32| Bundle { partitions: vec![*partition], has_work: working.contains(partition) };
    finished.iter().chain(working).map(bundle).collect()
}

fn dealt(assignor: Assignor, bundles: &[Bundle], mut hands: Vec<Hand>) -> Vec<Vec<i32>> {
    deal(assignor, "t", bundles, &mut hands);
    hands.into_iter().map(|mut hand| hand.next.partitions.remove("t").unwrap_or_default()).collect()
}

#[test]
fn finished_partitions_do_not_count_as_load() {
    let hands = vec![hand(&[0, 1, 2]), hand(&[3])];
    assert_eq!(dealt(Assignor::Eager, &singles(&[3, 4], &[0, 1, 2]), hands), [vec![0, 1, 2, 4], vec![3]]);
}

#[test]
fn a_cooperative_member_gives_a_partition_up_one_round_before_another_gets_it() {
    let bundles = singles(&[0, 1], &[]);
    assert_eq!(dealt(Assignor::Eager, &bundles, vec![hand(&[0, 1]), hand(&[])]), [vec![0], vec![1]]);
    assert_eq!(dealt(Assignor::Cooperative, &bundles, vec![hand(&[0, 1]), hand(&[])]), [vec![0], vec![]]);
    assert_eq!(dealt(Assignor::Cooperative, &bundles, vec![hand(&[0]), hand(&[])]), [vec![0], vec![1]]);
}

#[test]
fn a_stale_claim_does_not_take_a_partition_from_its_owner() {
    let stale = Hand { previous: Partitions::new(), ..hand(&[0]) };
    assert_eq!(dealt(Assignor::Cooperative, &singles(&[0], &[]), vec![hand(&[0]), stale]), [vec![0], vec![]]);
}

#[test]
fn an_unknown_assignor_is_only_filtered() {
    let mut hands = vec![hand(&[]), hand(&[])];
    hands.iter_mut().for_each(|hand| hand.next.partitions = of_topic(&[0, 1]));
    assert_eq!(dealt(Assignor::named("broadcast"), &singles(&[0, 2], &[]), hands), [[0], [0]]);
}

#[test]
fn other_topics_stay_as_proposed_and_only_subscribers_are_dealt_to() {
    let mut hands = vec![Hand::default(), hand(&[])];
    hands[0].next.partitions = [("static".to_owned(), vec![4]), ("t".to_owned(), vec![0])].into();
    deal(Assignor::Eager, "t", &singles(&[0, 1], &[]), &mut hands);
    assert_eq!(hands[0].next.partitions, [("static".to_owned(), vec![4])].into());
    assert_eq!(hands[1].next.partitions, of_topic(&[0, 1]));
}

#[test]
fn two_cooperative_rounds_always_end_complete_even_and_stable() {
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut held: Vec<Vec<i32>> = vec![Vec::new(); random.usize(1..6)];
        for partition in 0..random.i32(0..20) {
            let at = random.usize(..held.len());
            held[at].push(partition);
        }
        let (working, finished): (Vec<i32>, Vec<i32>) = (0..random.i32(0..20)).partition(|_| random.bool());
        let round = |held: &[Vec<i32>]| {
            dealt(Assignor::Cooperative, &singles(&working, &finished), held.iter().map(|had| hand(had)).collect())
        };
        let first = round(&held);
        for (at, partition) in first.iter().enumerate().flat_map(|(at, all)| all.iter().map(move |p| (at, p))) {
            assert!(held.iter().enumerate().all(|(other, had)| other == at || !had.contains(partition)), "seed {seed}");
        }
        let second = round(&first);
        let all = second.concat();
        assert_eq!([all.len(), BTreeSet::from_iter(all).len()], [working.len() + finished.len(); 2], "seed {seed}");
        let loads = || second.iter().map(|all| all.iter().filter(|partition| working.contains(partition)).count());
        assert!(loads().max().unwrap() - loads().min().unwrap() <= 1, "seed {seed}");
        assert_eq!(round(&second), second, "seed {seed}");
    }
}
