//! A short run of the fault test, and three planted bugs that its checker must catch. `scripts/soak` is the long run.

use std::thread;
use std::time::Duration;

use compat_tests::faults::{DYNAMIC, Fault, Finding, Run, STATIC, Verdict, run_seed};
use compat_tests::history::Violation;
use compat_tests::links::Cut;
use compat_tests::requests::LATEST;
use compat_tests::wait_until;

const NODES: [i32; 3] = [1, 2, 3];

#[track_caller]
fn assert_clean(verdict: &Verdict) {
    assert!(verdict.findings.is_empty(), "{verdict}");
}

#[test]
fn a_cluster_keeps_its_promises_through_seeded_faults() {
    let verdict = run_seed(1, 12, &[]).verdict;
    assert_clean(&verdict);
    assert!(verdict.splits_and_merges > 1, "{verdict}");
}

/// A leader takes writes that reach no other node, and dies.
fn lose_a_cut_off_leader(hooks: &[&str]) -> Verdict {
    let mut run = Run::start(hooks);
    let leader = run.leader(1, STATIC, 0);
    NODES.into_iter().for_each(|node| run.stage.begin(Fault::Isolate(node, Cut::Silent)));
    // For about this long the leader does not know that it is alone.
    thread::sleep(Duration::from_secs(1));
    run.stage.begin(Fault::Kill(leader));
    // This drops what the silent links were holding.
    NODES.into_iter().for_each(|node| run.stage.begin(Fault::Isolate(node, Cut::Closed)));
    run.stage.heal_links();
    wait_until("another leader", || run.leader(leader % 3 + 1, STATIC, 0) != leader);
    run.finish()
}

#[test]
fn a_cut_off_leader_acknowledges_nothing_that_is_lost() {
    assert_clean(&lose_a_cut_off_leader(&[]));
}

#[test]
#[ignore = "slow: scripts/test-long runs it"]
fn the_checker_catches_acknowledging_before_the_commit() {
    let is_loss = |finding: &Finding| matches!(finding, Finding::Storage(Violation::Lost(_)));
    // A stalled machine can let the leader's second pass without a write, and then there is nothing to catch.
    assert!((0..5).any(|_| lose_a_cut_off_leader(&["ack-before-commit"]).findings.iter().any(is_loss)));
}

/// Batches are stored and their replies lost. They are sent again after their keys have moved.
fn retry_across_a_split(hooks: &[&str]) -> Verdict {
    let mut run = Run::start(hooks);
    let end = |run: &Run| {
        let leader = &run.stage.members()[run.leader(1, DYNAMIC, 0) as usize - 1];
        leader.client().list_offset(DYNAMIC, 0, LATEST).offset
    };
    wait_until("records to be stored behind a cut", || {
        run.stage.heal_links();
        run.await_writes();
        NODES.into_iter().for_each(|node| run.stage.begin(Fault::CutClients(node, Cut::Replies)));
        let end_at_cut = end(&run);
        (0..20).any(|_| {
            thread::sleep(Duration::from_millis(100));
            end_at_cut >= 0 && end(&run) > end_at_cut
        })
    });
    // Every key moves.
    run.stage.members()[0].split(DYNAMIC, "a");
    NODES.into_iter().for_each(|node| run.stage.begin(Fault::CutClients(node, Cut::Closed)));
    run.finish()
}

#[test]
fn a_retry_across_a_split_is_stored_once() {
    assert_clean(&retry_across_a_split(&[]));
}

#[test]
#[ignore = "slow: scripts/test-long runs it"]
fn the_checker_catches_a_child_without_its_parents_producers() {
    let verdict = retry_across_a_split(&["skip-inherited-producers"]);
    assert!(
        verdict.findings.iter().any(|finding| matches!(finding, Finding::Storage(Violation::Twice(_)))),
        "{verdict}"
    );
}

#[test]
#[ignore = "slow: scripts/test-long runs it"]
fn the_checker_catches_a_transaction_that_commits_in_part() {
    let verdict = Run::start(&["abort-one-partition"]).finish();
    assert!(verdict.findings.iter().any(|finding| matches!(finding, Finding::PartialCommit { .. })), "{verdict}");
}
