use std::collections::BTreeMap;
use std::time::Instant;

use anabranch_storage::Offset;

use super::*;
use crate::groups::gate::readers::Sighting;
use crate::groups::gate::*;

fn new_gate(now: Instant, map: &RangeMap) -> Gate {
    Gate::new(now, Reading::since(Some(map.generation)), false)
}

fn blocked(gate: &Gate, facts: &Facts) -> Vec<i32> {
    gate.blocked(facts).into_keys().collect()
}

fn offer(gate: &mut Gate, now: Instant, facts: &Facts) -> Vec<Vec<i32>> {
    gate.offer(now, facts, 1, Some(2)).into_iter().map(|bundle| bundle.partitions).collect()
}

fn seen(lowest: Offset, next: Offset) -> Sighting {
    let (lowest, delivered, next) = (Some(lowest), Some(next), Some(next));
    Sighting { log_end: 100, settled: true, lowest, next, delivered, ..Sighting::default() }
}

#[test]
fn a_child_waits_for_every_ancestor() {
    let (now, map) = (Instant::now(), diamond());
    let gate = new_gate(now, &map);
    assert_eq!(blocked(&gate, &facts(&map, &[(0, 9)])), [1, 2]);
    assert_eq!(blocked(&gate, &facts(&map, &[(0, 20)])), [2]);
    assert_eq!(blocked(&gate, &facts(&map, &[(0, 19), (1, 5)])), [2]);
    assert_eq!(blocked(&gate, &facts(&map, &[(0, 20), (1, 5)])), [0; 0]);
    // Reset to the start, with the later commits left as they were.
    assert_eq!(blocked(&gate, &facts(&map, &[(0, 0), (1, 5), (2, 9)])), [1, 2]);
}

#[test]
fn an_empty_or_expired_parent_needs_no_commit_but_passes_on_its_own_wait() {
    let map = split(&split(&one_range(), "m", &[10]), "t", &[10, 0]);
    let gate = new_gate(Instant::now(), &map);
    assert_eq!(gate.blocked(&facts(&map, &[(0, 3)]))[&2].partition, 0);
    assert_eq!(blocked(&gate, &facts(&map, &[(0, 10)])), [0; 0]);
    assert_eq!(blocked(&gate, &Facts { log_starts: vec![10], ..facts(&map, &[(0, 3)]) }), [0; 0]);
}

#[test]
fn only_partitions_born_after_the_group_came_start_at_their_first_record() {
    let mut map = diamond();
    let reading = Reading::since(Some(1));
    assert_eq!([0, 1, 2].map(|partition| reading.implied(&facts(&map, &[]), partition)), [None, None, Some(0)]);
    map.free(0);
    assert_eq!(reading.implied(&facts(&map, &[]), 0), None);
    let map = split(&map, "m", &[20, 5, 7]);
    assert_eq!(reading.implied(&facts(&map, &[]), 0), Some(20));
}

#[test]
fn free_partitions_are_never_offered() {
    let (now, map) = (Instant::now(), RangeMap::initial(Space::Raw, &[], 4));
    assert_eq!(offer(&mut new_gate(now, &map), now, &facts(&map, &[])), [[0]]);
}

#[test]
fn a_group_without_commits_gets_everything_and_its_first_commit_moves_it_to_the_exact_gate() {
    let (now, map) = (Instant::now(), diamond());
    let mut gate = new_gate(now, &map);
    assert_eq!(offer(&mut gate, now, &facts(&map, &[])), [[0, 1, 2]]);
    gate.observe(&facts(&map, &[]), [(0, seen(0, 20)), (1, seen(0, 0)), (2, seen(0, 0))].into());
    assert_eq!(blocked(&gate, &facts(&map, &[])), [1, 2]);
    assert_eq!(gate.rebalance_reason(now + seconds(60), &facts(&map, &[])), None);
    assert_eq!(gate.rebalance_reason(now, &facts(&map, &[(0, 12)])), Some(Reason::GateMoved));
    assert_eq!(offer(&mut gate, now, &facts(&map, &[(0, 12)])), [[0], [1]]);
}

#[test]
fn fetches_open_gates_only_after_the_verdict_and_never_after_a_commit() {
    let (now, map) = (Instant::now(), diamond());
    let patient = Sighting { reading_for: COMMIT_PATIENCE, ..seen(0, 10) };
    for (sighting, expected) in
        [(seen(0, 10), vec![1, 2]), (patient, vec![2]), (Sighting { settled: false, ..patient }, vec![1, 2])]
    {
        let mut gate = new_gate(now, &map);
        offer(&mut gate, now, &facts(&map, &[]));
        gate.observe(&facts(&map, &[]), [(0, sighting)].into());
        assert_eq!(blocked(&gate, &facts(&map, &[])), expected, "{sighting:?}");
        assert_eq!(blocked(&gate, &facts(&map, &[(0, 1)])), [1, 2]);
    }
}

#[test]
fn a_tail_start_clears_parents_that_the_group_never_commits_on() {
    let (now, map) = (Instant::now(), diamond());
    let mut gate = new_gate(now, &map);
    offer(&mut gate, now, &facts(&map, &[]));
    let committed = facts(&map, &[(2, 8)]);
    // Rebalancing now would take partition 2 away.
    gate.observe(&committed, [(0, Sighting { settled: false, ..seen(20, 20) })].into());
    assert_eq!(gate.rebalance_reason(now + seconds(4), &committed), None);
    gate.observe(&committed, [(0, seen(20, 20)), (1, seen(5, 5))].into());
    assert_eq!(gate.rebalance_reason(now, &committed), Some(Reason::FirstCommit));
    assert_eq!(offer(&mut gate, now, &committed), [[0], [1], [2]]);
    assert_eq!(gate.reading.implied(&committed, 1), Some(5));
    assert_eq!(gate.rebalance_reason(now, &committed), None);
}

#[test]
fn only_a_group_that_cannot_be_counting_on_a_replay_resumes_from_its_fetches() {
    let (now, map) = (Instant::now(), one_range());
    for (disposable, start, expected) in [(false, 0, 0), (true, 0, 50), (false, 30, 50)] {
        let (mut gate, facts) = (Gate::new(now, Reading::since(Some(0)), disposable), facts(&map, &[]));
        offer(&mut gate, now, &facts);
        gate.observe(&facts, [(0, seen(start, 50))].into());
        gate.note_resume_points(&facts);
        assert_eq!(gate.reading.implied(&facts, 0), Some(expected));
        assert_eq!(gate.reading.implied(&Facts { commits: BTreeMap::from([(1, 1)]), ..facts }, 0), Some(start));
    }
}

#[test]
fn a_stall_needs_a_fetch_past_the_cut_and_a_commit_that_stands_still() {
    let (start, map) = (Instant::now(), split(&one_range(), "m", &[10]));
    let at = |timeouts: u32| start + HANDOFF_TIMEOUT * timeouts;
    let (mut gate, eight, nine) = (new_gate(start, &map), facts(&map, &[(0, 8)]), facts(&map, &[(0, 9)]));
    gate.observe(&eight, [(0, seen(0, 9))].into());
    assert_eq!([0, 1].map(|time| gate.open_stalled(at(time), &eight).len()), [0, 0]);
    gate.observe(&eight, [(0, seen(0, 10))].into());
    assert_eq!(gate.open_stalled(at(2), &eight), []);
    assert_eq!(gate.open_stalled(at(3), &nine), []);
    assert_eq!(gate.open_stalled(at(4), &Facts { handoff_timeout: None, ..nine.clone() }), []);
    assert_eq!(gate.open_stalled(at(4), &nine), [(0, Stall { stuck_at: 9, cut: 10 })]);
    assert_eq!(blocked(&gate, &nine), [0; 0]);
    // After a reset the group must earn the gate again.
    gate.open_stalled(at(4), &eight);
    assert_eq!(blocked(&gate, &nine), [1]);
}

#[test]
fn a_hold_ends_after_the_timeout_even_if_the_parent_is_not_read() {
    let (now, map) = (Instant::now(), split(&one_range(), "m", &[10]));
    let (mut gate, facts) = (new_gate(now, &map), facts(&map, &[]));
    gate.open_stalled(now, &facts);
    assert_eq!(gate.open_stalled(now + HANDOFF_TIMEOUT, &facts).len(), 1);
}

#[test]
fn quick_hand_overs_slow_down_and_stop_unless_they_help() {
    let (mut now, map) = (Instant::now(), diamond());
    let mut gate = new_gate(now, &map);
    // How many times `QUIET` passes, with this much committed on partition 0, until the gate asks for a rebalance.
    let mut wait_with = |committed: Offset| {
        let facts = facts(&map, &[(0, committed), (1, 5)]);
        offer(&mut gate, now, &facts);
        gate.observe(&facts, [(0, seen(0, 20))].into());
        (0..1000).find(|_| {
            now += QUIET;
            gate.rebalance_reason(now, &facts).inspect(|reason| assert_eq!(*reason, Reason::HandOver)).is_some()
        })
    };
    assert_eq!([9, 9].map(&mut wait_with), [Some(1), Some(4)]);
    assert_eq!([19; 5].map(&mut wait_with), [Some(1), Some(4), Some(16), Some(64), None]);
}

#[test]
fn a_gap_that_reaches_a_cut_clears_it_until_the_group_goes_back() {
    let map = split(&split(&one_range(), "t", &[10]), "m", &[20, 0]);
    let (mut gate, seven) = (new_gate(Instant::now(), &map), facts(&map, &[(0, 7)]));
    assert_eq!(gate.tails(&seven), [(0, 7..20)].into());
    assert!(!gate.reading.note_gaps(&map, [(0, 7..9)]));
    assert!(gate.reading.note_gaps(&map, [(0, 7..12)]));
    assert_eq!((blocked(&gate, &seven), gate.tails(&seven)), (vec![2], [(0, 12..20)].into()));
    assert!(gate.reading.note_gaps(&map, [(0, 12..20)]));
    assert_eq!((blocked(&gate, &seven), gate.tails(&seven)), (vec![], [].into()));
    assert_eq!(blocked(&gate, &facts(&map, &[(0, 6)])), [1, 2]);
}
