//! When a replica may stand for election, and the pre-vote that keeps it from unseating a working leader.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anabranch_storage::EntryId;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde::{Deserialize, Serialize};

use super::catalog::{LogId, NodeId};
use super::messages::{PeerReply, PeerRequest};
use super::peers::DEAD;
use crate::broker::Broker;
use crate::partition::leadership::Standing;
use crate::partition::members::Members;
use crate::partition::{Failure, Replica};

/// Time for an election that this replica has voted in to end.
const ELECTION_GRACE: Duration = Duration::from_millis(500);
/// Time for its winner to commit an entry and claim the log.
const WINNER_GRACE: Duration = Duration::from_secs(3);
/// Both double with each term that ends without a leader, up to this. On nodes too slow for them, every election would
/// otherwise be overtaken by the next, and the elections themselves would keep the nodes slow.
const LONGEST_GRACE: Duration = Duration::from_secs(12);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ballot {
    No,
    Yes,
    /// Yes, from a replica that may have lost entries.
    YesButRebuilding,
}

/// Whether the node that the replica last voted for should be given more time.
pub fn awaits_outcome(standing: &Standing, voted_node_is_live: bool, now: Instant) -> bool {
    let grace = if standing.vote.won { WINNER_GRACE } else { ELECTION_GRACE };
    let grace = LONGEST_GRACE.min(grace * 2_u32.saturating_pow(standing.barren_terms.saturating_sub(1)));
    standing.vote.term > 0 && voted_node_is_live && now < standing.voted_at + grace
}

fn decide(standing: &Standing, busy_with: Option<NodeId>, candidate: NodeId, last: Option<EntryId>) -> Ballot {
    if last < standing.last || busy_with.is_some_and(|node| node != candidate) {
        Ballot::No
    } else if standing.rebuilding {
        Ballot::YesButRebuilding
    } else {
        Ballot::Yes
    }
}

/// A majority of whole replicas vouches that the candidate has every committed entry. Failing that, the word of all
/// `hosts` shows that no better log has survived.
fn wins(members: &Members, hosts: &[NodeId], ballots: &BTreeMap<NodeId, Ballot>) -> bool {
    let agrees = |node: &NodeId| ballots.get(node).is_some_and(|ballot| *ballot != Ballot::No);
    members.is_majority(|node| ballots.get(&node) == Some(&Ballot::Yes))
        || members.all_voters().iter().chain(hosts).all(agrees)
}

/// This node's answer to a pre-vote. `None` from a replica whose disk has failed.
///
/// A damaged one still knows where its log ends, and is only rebuilt once there is a leader, which may take its vote.
pub fn ballot(broker: &Broker, replica: &Replica, candidate: NodeId, last: Option<EntryId>) -> Option<Ballot> {
    let standing = replica.standing();
    let leader = broker.leaders.node_of(replica.id()).map(|(node, _)| node);
    let waits = awaits_outcome(&standing, broker.peers.is_live(standing.vote.node), Instant::now());
    let busy_with = leader.or(waits.then_some(standing.vote.node));
    (replica.failure() != Some(Failure::Io)).then(|| decide(&standing, busy_with, candidate, last))
}

/// Holds a pre-vote among `hosts` and the log's voters, and if that is won an election, to its end.
pub async fn stand(broker: &Broker, replica: &Replica, hosts: &[NodeId]) {
    let (standing, members, log) = (replica.standing(), replica.members(), replica.id());
    let mut ballots = BTreeMap::from([(broker.id, decide(&standing, None, broker.id, standing.last))]);
    // A rebuilding candidate's idea of the members may be as old as the log's first entry.
    let members = if standing.rebuilding && log == LogId::METADATA {
        // Nor does it know which of the hosts vote, so only all of them will do.
        Members::default()
    } else if standing.rebuilding {
        Members { voters: vec![hosts.iter().copied().chain(members.all_voters()).collect()], ..members }
    } else {
        members
    };
    let mut others = members.all_voters();
    others.extend(hosts);
    others.remove(&broker.id);
    let ask =
        |node| async move { (node, broker.peers.call(node, PeerRequest::PreVote { log, last: standing.last }).await) };
    let mut answers: FuturesUnordered<_> = others.into_iter().map(ask).collect();
    let counted = async {
        while !wins(&members, hosts, &ballots) {
            if let (node, Ok(PeerReply::Ballot(ballot))) = answers.next().await? {
                ballots.insert(node, ballot);
            }
        }
        Some(())
    };
    if tokio::time::timeout(*DEAD, counted).await == Ok(Some(())) && replica.standing().vote == standing.vote {
        replica.campaign().await;
        replica.await_election(standing.vote.term, ELECTION_GRACE).await;
        // No longer than the others wait. After a split vote the replicas must stand in turn, and not all at once again.
        let is_open = |now: Standing| {
            now.applied.is_none_or(|id| id.term <= standing.vote.term) && awaits_outcome(&now, true, Instant::now())
        };
        while is_open(replica.standing()) {
            replica.await_election(standing.vote.term, ELECTION_GRACE / 10).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Ballot::{No, Yes, YesButRebuilding};
    use super::*;

    fn outcome(ballots: [Option<Ballot>; 3]) -> bool {
        let ballots = (1..).zip(ballots).filter_map(|(node, ballot)| Some((node, ballot?))).collect();
        wins(&Members::of(&[1, 2, 3]), &[1, 2, 3], &ballots)
    }

    #[test]
    fn a_wiped_replica_cannot_make_up_a_majority() {
        assert!(outcome([Some(Yes), Some(Yes), None]));
        assert!(!outcome([Some(Yes), Some(YesButRebuilding), None]));
        assert!(!outcome([Some(Yes), Some(YesButRebuilding), Some(No)]));
    }

    #[test]
    fn the_last_whole_replica_wins_when_all_agree() {
        assert!(outcome([Some(Yes), Some(YesButRebuilding), Some(YesButRebuilding)]));
    }

    #[test]
    fn each_term_without_a_leader_gives_the_next_election_more_time() {
        let (vote, voted_at) = (Default::default(), Instant::now());
        let mut standing =
            Standing { vote, voted_at, barren_terms: 0, last: None, applied: None, is_voter: true, rebuilding: false };
        standing.vote.term = 7;
        for (barren_terms, millis) in [(0, 500), (1, 500), (2, 1000), (4, 4000), (u32::MAX, 12_000)] {
            standing.barren_terms = barren_terms;
            let after = |millis| voted_at + Duration::from_millis(millis);
            assert!(awaits_outcome(&standing, true, after(millis - 1)));
            assert!(!awaits_outcome(&standing, true, after(millis)));
            assert!(!awaits_outcome(&standing, false, voted_at), "a dead candidate is never waited for");
        }
    }

    #[test]
    fn a_ballot_protects_the_leader_and_the_log() {
        let id = |index| Some(EntryId { term: 1, index });
        let (vote, voted_at) = (Default::default(), Instant::now());
        let standing =
            Standing { vote, voted_at, barren_terms: 0, last: id(5), applied: None, is_voter: true, rebuilding: false };
        assert_eq!(decide(&standing, None, 2, id(5)), Yes);
        assert_eq!(decide(&standing, None, 2, id(4)), No);
        assert_eq!(decide(&standing, Some(3), 2, id(9)), No);
        assert_eq!(decide(&standing, Some(2), 2, id(5)), Yes);
    }
}
