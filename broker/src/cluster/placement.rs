//! Where replicas belong: a consistent-hash ring picks the nodes, and the least loaded of them leads.

use std::collections::{BTreeMap, BTreeSet};

use xxhash_rust::xxh64::xxh64;

use super::catalog::{Catalog, LogId, Node, NodeId, NodeState, Placement, Topic};

const VIRTUAL_NODES: u32 = 256;
pub const USUAL_REPLICAS: usize = 3;

pub struct Ring<'a> {
    points: Vec<(u64, NodeId)>,
    racks: BTreeMap<NodeId, Option<&'a str>>,
}

impl<'a> Ring<'a> {
    pub fn new(nodes: impl Iterator<Item = (NodeId, &'a Node)>) -> Self {
        let racks: BTreeMap<_, _> = nodes.map(|(id, node)| (id, node.rack.as_deref())).collect();
        let points_of = |&id: &NodeId| {
            (0..VIRTUAL_NODES).map(move |nth| (xxh64(&[id.to_be_bytes(), nth.to_be_bytes()].concat(), 0), id))
        };
        let mut points: Vec<_> = racks.keys().flat_map(points_of).collect();
        points.sort_unstable();
        Self { points, racks }
    }

    pub fn len(&self) -> usize {
        self.racks.len()
    }

    /// The first `count` distinct nodes after the log's point, passing over a used rack while another is left.
    pub fn replicas(&self, log: LogId, count: usize) -> Vec<NodeId> {
        let point = xxh64(&[log.topic.as_bytes().as_slice(), &log.partition.to_be_bytes()].concat(), 0);
        let (before, after) = self.points.split_at(self.points.partition_point(|(each, _)| *each < point));
        let mut chosen: Vec<NodeId> = Vec::new();
        while chosen.len() < count.min(self.len()) {
            let sharing = |node: &NodeId| {
                chosen
                    .iter()
                    .filter(|other| self.racks[node].is_some() && self.racks[other] == self.racks[node])
                    .count()
            };
            let fewest = self.racks.keys().filter(|node| !chosen.contains(node)).map(sharing).min();
            let mut walk = after.iter().chain(before).map(|(_, node)| node);
            let next = walk.find(|node| !chosen.contains(node) && Some(sharing(node)) == fewest).copied();
            chosen.extend(next);
        }
        chosen
    }
}

pub fn replica_count(topic: &Topic, serving: usize) -> usize {
    topic.replication_factor.map_or(USUAL_REPLICAS.min(serving), usize::from)
}

/// What a placement depends on besides the catalog.
#[derive(Debug, Default)]
pub struct Conditions {
    pub live: BTreeSet<NodeId>,
    /// Bytes a second written to the partitions that each node leads.
    pub write_rates: BTreeMap<NodeId, u64>,
}

/// Counts preferred leaderships, to hand out the next ones evenly within a topic and then overall.
struct Tally {
    overall: BTreeMap<NodeId, usize>,
    in_topic: BTreeMap<NodeId, usize>,
}

impl Tally {
    fn count<'a>(placements: impl Iterator<Item = &'a Placement>) -> BTreeMap<NodeId, usize> {
        let mut counts = BTreeMap::new();
        placements
            .filter_map(|placement| placement.goal().first())
            .for_each(|node| *counts.entry(*node).or_default() += 1);
        counts
    }

    fn put_leader_first<K: Ord>(&mut self, replicas: &mut [NodeId], first_by: impl Fn(NodeId) -> K) {
        let led = |counts: &BTreeMap<NodeId, usize>, node| counts.get(&node).copied().unwrap_or(0);
        let cost = |at: &usize| {
            (first_by(replicas[*at]), led(&self.in_topic, replicas[*at]), led(&self.overall, replicas[*at]))
        };
        let Some(best) = (0..replicas.len()).min_by_key(cost) else { return };
        replicas[..=best].rotate_right(1);
        for counts in [&mut self.overall, &mut self.in_topic] {
            *counts.entry(replicas[0]).or_default() += 1;
        }
    }
}

/// Adds partitions to `topic` until it has `count`. Nodes that are down are avoided if there are enough without them.
pub fn extend(catalog: &Catalog, conditions: &Conditions, topic: &mut Topic, count: usize) {
    let replicas = replica_count(topic, catalog.serving_nodes().count());
    let mut ring = Ring::new(catalog.serving_nodes().filter(|(id, _)| conditions.live.contains(id)));
    if ring.len() < replicas {
        ring = Ring::new(catalog.serving_nodes());
    }
    let mut tally = Tally {
        overall: Tally::count(catalog.logs().map(|(_, each)| each)),
        in_topic: Tally::count(topic.partitions.iter()),
    };
    while topic.partitions.len() < count {
        let mut chosen = ring.replicas(topic.log(topic.partitions.len() as i32), replicas);
        tally.put_leader_first(&mut chosen, |node| !conditions.live.contains(&node));
        topic.partitions.push(Placement::on(chosen));
    }
}

/// Makes the least loaded live replica the preferred leader of each of `children`. Each child is taken to bring
/// `share` bytes a second, so that the children of one step spread out.
pub fn lead_children(conditions: &Conditions, topic: &mut Topic, children: &[i32], share: u64) {
    let is_active =
        |partition| topic.ranges.iter().flat_map(|map| map.active()).any(|each| each.partition == partition);
    let active = topic.logs().filter(|(log, _)| is_active(log.partition)).map(|(_, placement)| placement);
    let mut tally = Tally { overall: BTreeMap::new(), in_topic: Tally::count(active) };
    let mut rates = conditions.write_rates.clone();
    for child in children {
        let replicas = &mut topic.partitions[*child as usize].replicas;
        tally.put_leader_first(replicas, |node| {
            (!conditions.live.contains(&node), rates.get(&node).copied().unwrap_or(0))
        });
        *rates.entry(replicas[0]).or_default() += share;
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PlannedMove {
    pub log: LogId,
    pub from: Vec<NodeId>,
    pub to: Vec<NodeId>,
}

/// Every partition whose replicas, once the moves under way are over, are not where they belong.
pub fn plan(catalog: &Catalog) -> Vec<PlannedMove> {
    let ring = Ring::new(catalog.serving_nodes());
    let is_serving = |node: &NodeId| catalog.nodes.get(node).is_some_and(|node| node.state == NodeState::Serving);
    let mut tally = Tally { overall: Tally::count(catalog.logs().map(|(_, each)| each)), in_topic: BTreeMap::new() };
    let mut moves = Vec::new();
    for topic in catalog.all_topics() {
        tally.in_topic = Tally::count(topic.partitions.iter());
        for (log, placement) in topic.logs() {
            let from = placement.goal();
            let mut to = if placement.manual {
                let spare = ring.replicas(log, ring.len()).into_iter().filter(|node| !from.contains(node));
                from.iter().copied().filter(is_serving).chain(spare).take(from.len()).collect()
            } else {
                ring.replicas(log, replica_count(topic, ring.len()))
            };
            if !to.is_empty() && to.iter().collect::<BTreeSet<_>>() != from.iter().collect() {
                for counts in [&mut tally.overall, &mut tally.in_topic] {
                    counts.entry(from[0]).and_modify(|count| *count -= 1);
                }
                tally.put_leader_first(&mut to, |_| ());
                moves.push(PlannedMove { log, from: from.to_vec(), to });
            }
        }
    }
    moves
}

#[cfg(test)]
pub mod tests {
    use uuid::Uuid;

    use super::*;

    pub fn node(rack: Option<&str>) -> Node {
        let address = "127.0.0.1:1".parse().unwrap();
        Node { address, peer_address: None, rack: rack.map(str::to_owned), state: NodeState::Serving }
    }

    pub fn cluster(racks: &[Option<&str>], partitions: usize, seed: u128) -> Catalog {
        let mut catalog =
            Catalog { nodes: (1..).zip(racks.iter().map(|rack| node(*rack))).collect(), ..Catalog::default() };
        let (overrides, config) = Default::default();
        let (id, name) = (Uuid::from_u128(seed << 64), "t".into());
        let mut topic = Topic {
            id,
            name,
            overrides,
            config,
            replication_factor: None,
            partitions: vec![],
            ranges: None,
            pending: None,
        };
        let conditions = Conditions { live: catalog.nodes.keys().copied().collect(), ..Conditions::default() };
        extend(&catalog, &conditions, &mut topic, partitions);
        catalog.set_topic(topic);
        catalog
    }

    #[test]
    fn a_fourth_node_takes_its_share_and_nothing_moves_between_the_others() {
        for seed in 1..10 {
            let mut catalog = cluster(&[None; 3], 1000, seed);
            assert_eq!(plan(&catalog), []);
            catalog.nodes.insert(4, node(None));
            let moves = plan(&catalog);
            assert!((600..=900).contains(&moves.len()), "{} of an even 750", moves.len());
            assert!(moves.iter().all(|each| each.to.iter().filter(|node| !each.from.contains(node)).eq([&4])));
            let leads = moves.iter().filter(|each| each.to[0] == 4).count();
            assert!((240..=260).contains(&leads), "it leads {leads}");
        }
    }

    #[test]
    fn leaders_of_a_small_topic_are_even() {
        let catalog = cluster(&[None; 3], 6, 1);
        assert_eq!(Tally::count(catalog.logs().map(|(_, each)| each)), BTreeMap::from([(1, 2), (2, 2), (3, 2)]));
    }

    #[test]
    fn replicas_use_every_rack_that_they_can() {
        for (racks, expected) in [(["a", "a", "a", "b", "c"], 3), (["a", "a", "a", "a", "b"], 2)] {
            let catalog = cluster(&racks.map(Some), 200, 1);
            for (_, placement) in catalog.logs() {
                let used: BTreeSet<_> = placement.replicas.iter().map(|node| racks[*node as usize - 1]).collect();
                assert_eq!((used.len(), placement.replicas.iter().collect::<BTreeSet<_>>().len()), (expected, 3));
            }
        }
    }

    #[test]
    fn children_go_to_the_least_loaded_replicas() {
        let mut topic = cluster(&[None; 3], 3, 1).topic("t").unwrap().as_ref().clone();
        let conditions = Conditions { live: [1, 2, 3].into(), write_rates: [(1, 900), (2, 100), (3, 50)].into() };
        lead_children(&conditions, &mut topic, &[1, 2], 300);
        assert_eq!([topic.partitions[1].replicas[0], topic.partitions[2].replicas[0]], [3, 2]);
    }
}
