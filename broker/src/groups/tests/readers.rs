use std::time::Instant;

use super::*;
use crate::groups::gate::readers::*;

struct Node {
    readers: Readers,
    map: RangeMap,
    now: Instant,
}

fn watch(round: u64, held: &[i32]) -> Watch {
    let (owners, held) =
        ((0..3).map(|partition| (partition, client("same"))).collect(), held.iter().copied().collect());
    Watch { round, map_generation: 2, newcomers: true, needs_turn: true, owners, held }
}

const START: &[(i32, Offset)] = &[(0, 0), (1, 0), (2, 0)];
const TAIL: &[(i32, Offset)] = &[(0, 20), (1, 5), (2, 7)];
const NONE: [i32; 0] = [];

impl Node {
    fn new() -> Self {
        Self { readers: Readers::default(), map: diamond(), now: Instant::now() }
    }

    /// Gives the partitions that are held back.
    fn fetch_as(&mut self, connection: u64, id: &str, library: Library, at: &[(i32, Offset)]) -> Vec<i32> {
        self.readers.note(self.now, connection, || (client(id), library), at);
        self.readers.held(self.now, connection, at, &self.map, |_| 0).partitions.into_iter().collect()
    }

    fn fetch(&mut self, connection: u64, at: &[(i32, Offset)]) -> Vec<i32> {
        self.fetch_as(connection, "same", Library::Other, at)
    }

    fn sighting(&self, group: &str, partition: i32) -> Sighting {
        self.readers.sightings(self.now, group, false, |_| Some((0, 20)))[&partition]
    }
}

#[test]
fn without_a_group_a_child_waits_only_while_its_parent_moves() {
    let mut node = Node::new();
    assert_eq!(node.fetch(1, START), [1, 2]);
    assert_eq!(node.fetch(2, &[(2, 0)]), NONE);
    assert_eq!(node.fetch(1, &[(0, 10), (1, 0), (2, 0)]), [2]);
    node.now += RECENT;
    assert_eq!(node.fetch(1, &[(0, 10), (1, 0), (2, 0)]), NONE);
}

#[test]
fn librdkafka_is_given_a_moment_to_start_on_the_parent() {
    let mut node = Node::new();
    assert_eq!(node.fetch_as(1, "kcat", Library::Librdkafka, &[(1, 0)]), [1]);
    node.now += STAGGERED_START;
    assert_eq!(node.fetch_as(1, "kcat", Library::Librdkafka, &[(1, 0)]), NONE);
}

#[test]
fn a_hold_catches_the_members_and_spares_earlier_later_and_other_clients() {
    let mut node = Node::new();
    node.fetch(1, &[(2, 0)]);
    node.readers.watch(node.now, "g", watch(1, &[1, 2]));
    assert_eq!(node.fetch(1, &[(2, 0)]), NONE);
    assert_eq!(node.fetch_as(2, "other", Library::Other, &[(2, 0)]), NONE);
    assert_eq!(node.fetch(3, &[(2, 0)]), [2]);
    node.now += CLAIM_GRACE;
    assert_eq!(node.fetch(4, &[(2, 0)]), NONE);
    // The member reconnects.
    node.readers.disconnect(3);
    assert_eq!(node.fetch(5, &[(2, 0)]), [2]);
    node.now += HOLD_LEASE;
    assert_eq!(node.fetch(5, &[(2, 0)]), NONE);
}

#[test]
fn groups_that_look_the_same_take_turns_and_are_told_apart() {
    let mut node = Node::new();
    let must_wait = |node: &Node| node.readers.must_wait(node.now, "tail", &watch(2, &[]), |_| true);
    node.readers.watch(node.now, "replay", watch(1, &[1, 2]));
    node.fetch(1, START);
    assert!(must_wait(&node));
    node.now += CLAIM_GRACE;
    assert!(!must_wait(&node));
    node.readers.watch(node.now, "tail", watch(2, &[1, 2]));
    assert_eq!(node.fetch(2, TAIL), NONE);
    node.now += CLAIM_GRACE;
    let starts = ["replay", "tail"].map(|group| node.sighting(group, 0)).map(|seen| (seen.settled, seen.lowest));
    assert_eq!(starts, [(true, Some(0)), (true, Some(20))]);
}

#[test]
fn a_late_member_of_another_group_cannot_make_a_replay_skip_records() {
    let mut node = Node::new();
    node.readers.watch(node.now, "tail", watch(1, &[1, 2]));
    node.now += TURN;
    assert!(!node.readers.must_wait(node.now, "replay", &watch(2, &[]), |_| true));
    node.readers.watch(node.now, "replay", watch(2, &[1, 2]));
    node.fetch(1, TAIL);
    node.now += seconds(2);
    assert!(!node.readers.sightings(node.now, "replay", true, |_| Some((0, 20)))[&0].settled);
    node.fetch(2, START);
    node.now += DOUBTFUL_CLAIM_GRACE;
    let seen = node.sighting("replay", 0);
    assert_eq!((seen.settled, seen.lowest, seen.next), (true, Some(0), Some(0)));
}

#[test]
fn a_node_that_has_restarted_adopts_the_connections_it_finds() {
    let mut node = Node::new();
    node.fetch(1, &[(2, 0)]);
    node.readers.watch(node.now, "g", Watch { newcomers: false, ..watch(1, &[2]) });
    assert_eq!(node.fetch(1, &[(2, 0)]), [2]);
}

#[test]
fn a_number_that_is_used_again_is_held_until_its_group_has_rebalanced() {
    let mut node = Node::new();
    node.readers.watch(node.now, "g", watch(1, &[]));
    node.fetch(1, &[(0, 20)]);
    node.map.free(0);
    node.map = split(&node.map, "m", &[20, 5, 7]);
    assert_eq!(node.fetch(1, &[(0, 20)]), [0]);
    assert!(node.readers.watch(node.now, "g", Watch { map_generation: 3, ..watch(2, &[]) }));
    assert_eq!(node.fetch(1, &[(0, 20)]), NONE);
}

#[test]
fn what_a_client_reads_ahead_counts_as_delivered_only_later() {
    for (library, expected) in [(Library::Java, [9, 9, 9]), (Library::Librdkafka, [0, 0, 9])] {
        let mut node = Node::new();
        node.readers.watch(node.now, "g", watch(1, &[]));
        node.fetch_as(1, "same", library, &[(0, 0)]);
        let delivered = [(); 3].map(|()| {
            node.fetch(1, &[(0, 9)]);
            node.now += READ_AHEAD;
            node.sighting("g", 0).delivered.unwrap()
        });
        assert_eq!(delivered, expected);
    }
}

#[test]
fn a_connection_that_replaces_another_is_claimed_and_the_reading_counts_from_the_first() {
    for overlaps in [false, true] {
        let mut node = Node::new();
        node.readers.watch(node.now, "g", watch(1, &[1, 2]));
        node.fetch(1, START);
        node.fetch(1, &[(0, 20)]);
        node.now += seconds(2);
        if overlaps {
            node.fetch(2, &[(0, 20)]);
        }
        node.readers.disconnect(1);
        assert_eq!(node.fetch(2, &[(0, 20), (1, 0)]), [1]);
        node.now += seconds(8);
        let seen = node.sighting("g", 0);
        assert_eq!((seen.settled, seen.next, seen.reading_for), (true, Some(20), seconds(10)));
    }
}
