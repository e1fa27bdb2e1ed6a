//! The gate's half on a partition's leader: who fetches what of one dynamic topic, and what is held back from them.
//! Pure.
//!
//! A Fetch does not name its group, and consumers on one host often share a client id. So a coordinator announces
//! each assignment, as a [`Watch`], before its members learn of it, and the watch *claims* the connections of that
//! client that then begin to fetch those partitions. Groups that could be mistaken for each other take turns at this.
//! Where a connection might still be a stranger's, every report takes the reader that is furthest behind.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use anabranch_storage::Offset;
use serde::{Deserialize, Serialize};

use super::blockers;
use crate::groups::member::Client;
use crate::ranges::lineage::RangeMap;

/// After a partition's first reader, others may be claimed for this long: the first could be a stranger.
pub const CLAIM_GRACE: Duration = Duration::from_millis(500);
/// The same when there is reason to doubt the first.
pub const DOUBTFUL_CLAIM_GRACE: Duration = Duration::from_secs(5);
/// The longest that one group keeps the next from its turn. Members that take longer to start fetching can be mistaken
/// for the next group's.
pub const TURN: Duration = Duration::from_secs(7);
/// Holds end if their coordinator, or its successor, is silent for this long.
pub const HOLD_LEASE: Duration = Duration::from_secs(30);
pub const WATCH_LEASE: Duration = Duration::from_mins(5);
/// A connection is still reading a parent if it has moved on it this recently.
pub const RECENT: Duration = Duration::from_secs(5);
/// librdkafka starts partitions one by one, so its first fetches may have a child and not yet the parent.
pub const STAGGERED_START: Duration = Duration::from_secs(1);
/// A client that reads ahead is taken to have delivered what it had fetched this long ago.
pub const READ_AHEAD: Duration = Duration::from_secs(10);

/// The client libraries whose habits matter here.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Library {
    /// It fetches a partition again only once all that it had of it has been delivered.
    Java,
    Librdkafka,
    #[default]
    Other,
}

impl Library {
    pub fn named(software: &str) -> Self {
        match software {
            "apache-kafka-java" => Self::Java,
            _ if software.contains("rdkafka") || software.starts_with("confluent-kafka-") => Self::Librdkafka,
            _ => Self::Other,
        }
    }
}

/// A group's assignment on one topic, as its coordinator tells it to every node.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Watch {
    /// Differs from one assignment to the next.
    pub round: u64,
    pub map_generation: u64,
    /// The members have not read the topic before.
    pub newcomers: bool,
    /// Order or a start offset depends on claiming the right connections.
    pub needs_turn: bool,
    pub owners: BTreeMap<i32, Client>,
    pub held: BTreeSet<i32>,
}

/// What a partition's leader knows of one group's reading.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sighting {
    pub log_start: Offset,
    pub log_end: Offset,
    /// No more connections can turn out to be the group's.
    pub settled: bool,
    /// The lowest offset that its connections ever fetched.
    pub lowest: Option<Offset>,
    /// Its latest fetch offset under this assignment.
    pub next: Option<Offset>,
    /// What is below this has reached the application.
    pub delivered: Option<Offset>,
    /// The time since it was first given records.
    pub reading_for: Duration,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Held {
    pub partitions: BTreeSet<i32>,
    /// When to ask again, if nothing else happens first.
    pub until: Option<Instant>,
}

impl Held {
    fn add(&mut self, partition: i32, until: Instant) {
        self.partitions.insert(partition);
        self.until = Some(self.until.map_or(until, |earlier| earlier.min(until)));
    }
}

#[derive(Debug)]
struct Read {
    lowest: Offset,
    next: Offset,
    seen: Instant,
    moved: Instant,
    first_moved: Option<Instant>,
    /// `next` at some recent moment, and what it was at least [`READ_AHEAD`] before that.
    mark: (Offset, Instant),
    older_mark: Offset,
}

impl Read {
    fn new(now: Instant, at: Offset) -> Self {
        Self { lowest: at, next: at, seen: now, moved: now, first_moved: None, mark: (at, now), older_mark: at }
    }

    fn note(&mut self, now: Instant, offset: Offset) {
        if offset < self.next {
            *self = Self { lowest: self.lowest.min(offset), first_moved: self.first_moved, ..Self::new(now, offset) };
        } else if offset > self.next {
            (self.next, self.moved) = (offset, now);
            self.first_moved.get_or_insert(now);
        }
        if now.duration_since(self.mark.1) >= READ_AHEAD {
            (self.older_mark, self.mark) = (self.mark.0, (offset, now));
        }
        self.seen = now;
    }
}

#[derive(Debug)]
struct Reader {
    client: Client,
    library: Library,
    began: Instant,
    reads: BTreeMap<i32, Read>,
    /// The groups that it may belong to.
    claims: BTreeSet<String>,
}

#[derive(Debug)]
struct Watched {
    watch: Watch,
    opened: Instant,
    renewed: Instant,
    /// The members may be reading over connections that it has missed, so old ones can be claimed too.
    adopting: bool,
    /// When connections that have since closed were first given records.
    read_since: Option<Instant>,
    /// For each partition that a claimed connection has fetched in this round: when claiming ends, and whether that
    /// connection is in doubt.
    bound: BTreeMap<i32, (Instant, bool)>,
}

impl Watched {
    fn is_open(&self, now: Instant, partition: i32) -> bool {
        self.bound.get(&partition).is_none_or(|(closes, _)| now < *closes)
    }
}

#[derive(Debug, Default)]
pub struct Readers {
    by_connection: HashMap<u64, Reader>,
    watches: HashMap<String, Watched>,
}

impl Readers {
    pub fn is_empty(&self) -> bool {
        self.by_connection.is_empty() && self.watches.is_empty()
    }

    /// Whether `watch` must wait for another group, whose members look the same and are just starting on partitions
    /// that this node `leads`.
    pub fn must_wait(&self, now: Instant, group: &str, watch: &Watch, leads: impl Fn(i32) -> bool) -> bool {
        let clients: BTreeSet<&Client> = watch.owners.values().collect();
        let has_turn = |other: &Watched| {
            let awaited =
                |(p, client): (&i32, &Client)| clients.contains(client) && other.is_open(now, *p) && leads(*p);
            other.watch.needs_turn && now < other.opened + TURN && other.watch.owners.iter().any(awaited)
        };
        watch.needs_turn && self.watches.iter().any(|(name, other)| name != group && has_turn(other))
    }

    /// Starts, replaces or renews a group's watch. Says whether that may have lifted a hold.
    pub fn watch(&mut self, now: Instant, group: &str, watch: Watch) -> bool {
        let lapsed = self.watches.iter().filter(|(_, watched)| now >= watched.renewed + WATCH_LEASE);
        lapsed.map(|(name, _)| name.clone()).collect::<Vec<_>>().iter().for_each(|name| self.unwatch(name));
        match self.watches.get_mut(group) {
            Some(known) if known.watch.round == watch.round => {
                known.renewed = now;
                std::mem::replace(&mut known.watch, watch).held != known.watch.held
            }
            known => {
                let adopting = known.is_none() && !watch.newcomers;
                let watched =
                    Watched { watch, opened: now, renewed: now, adopting, read_since: None, bound: BTreeMap::new() };
                self.watches.insert(group.to_owned(), watched).is_some()
            }
        }
    }

    pub fn unwatch(&mut self, group: &str) {
        self.watches.remove(group);
        // A client that subscribes again over the same connection then counts as new.
        self.by_connection.retain(|_, reader| !(reader.claims.remove(group) && reader.claims.is_empty()));
    }

    pub fn disconnect(&mut self, connection: u64) {
        let Some(reader) = self.by_connection.remove(&connection) else { return };
        for group in &reader.claims {
            let Some(watched) = self.watches.get_mut(group) else { continue };
            let others: Vec<_> = self.by_connection.values().filter(|other| other.claims.contains(group)).collect();
            let is_read = |p: &i32, other: &Reader| other.reads.get(p).is_some_and(|read| read.seen >= watched.opened);
            let before = watched.bound.len();
            watched.bound.retain(|partition, _| others.iter().any(|other| is_read(partition, other)));
            // The connection that replaces this one may have begun to fetch already.
            watched.adopting |= watched.bound.len() < before;
            watched.read_since =
                reader.reads.values().map(|read| read.first_moved).fold(watched.read_since, Option::max);
        }
    }

    /// Notes the offsets that a Fetch asks for. The partitions must exist.
    pub fn note(
        &mut self,
        now: Instant,
        connection: u64,
        who: impl FnOnce() -> (Client, Library),
        at: &[(i32, Offset)],
    ) {
        let reader = self.by_connection.entry(connection).or_insert_with(|| {
            let (client, library) = who();
            Reader { client, library, began: now, reads: BTreeMap::new(), claims: BTreeSet::new() }
        });
        let is_new = reader.reads.is_empty();
        for &(partition, offset) in at {
            reader.reads.entry(partition).or_insert_with(|| Read::new(now, offset)).note(now, offset);
        }
        for (group, watched) in self.watches.iter().filter(|(_, watched)| is_new || watched.adopting) {
            let awaited = |p: i32| watched.is_open(now, p) && watched.watch.owners.get(&p) == Some(&reader.client);
            if !reader.claims.contains(group) && at.iter().any(|(partition, _)| awaited(*partition)) {
                reader.claims.insert(group.clone());
            }
        }
        for group in &reader.claims {
            let Some(watched) = self.watches.get_mut(group) else { continue };
            let doubtful = watched.adopting || reader.claims.len() > 1;
            let closes = now + if doubtful { DOUBTFUL_CLAIM_GRACE } else { CLAIM_GRACE };
            for (partition, _) in at {
                watched.bound.entry(*partition).or_insert((closes, doubtful));
            }
        }
    }

    /// Which of the partitions that a connection has asked for must look empty to it for now.
    pub fn held(
        &self,
        now: Instant,
        connection: u64,
        at: &[(i32, Offset)],
        map: &RangeMap,
        log_start: impl Fn(i32) -> Offset,
    ) -> Held {
        let mut held = Held::default();
        let Some(reader) = self.by_connection.get(&connection) else { return held };
        // A reader that is past a child's first record skipped the parent or was let through before.
        let at_start = |p, offset| map.slot(p).is_some_and(|slot| offset <= slot.first_offset.max(log_start(p)));
        for watched in reader.claims.iter().filter_map(|group| self.watches.get(group)) {
            for &(partition, offset) in at {
                // The group was assigned this number in an earlier use, and has yet to rebalance.
                let reused = map.slot(partition).is_some_and(|slot| slot.born > watched.watch.map_generation)
                    && watched.watch.owners.contains_key(&partition);
                let until = watched.renewed + if reused { WATCH_LEASE } else { HOLD_LEASE };
                if (reused || watched.watch.held.contains(&partition)) && now < until && at_start(partition, offset) {
                    held.add(partition, until);
                }
            }
        }
        let staggered = reader.library == Library::Librdkafka && reader.claims.is_empty();
        // A member's reading under an earlier assignment says nothing of what it has now.
        let assigned = reader.claims.iter().filter_map(|group| Some(self.watches.get(group)?.opened)).min();
        let reading_until = |partition: i32| match reader.reads.get(&partition) {
            Some(read) if Some(read.seen) < assigned => None,
            Some(read) => Some((read.next, read.moved + RECENT)),
            None => staggered.then(|| (log_start(partition), reader.began + STAGGERED_START)),
        };
        let position = |p| reading_until(p).filter(|(_, until)| now < *until).map_or(Offset::MAX, |(next, _)| next);
        let blocked = blockers(map, position);
        for &(partition, offset) in at {
            if let Some(parent) = blocked.get(&partition)
                && let Some((_, until)) = reading_until(parent.partition)
                && (reader.reads.contains_key(&parent.partition) || at_start(partition, offset))
            {
                held.add(partition, until);
            }
        }
        held
    }

    /// What has been seen of a group on those of its partitions for which `bounds` gives the log's start and end.
    /// `stopped` says that its members have stopped for a rebalance, so that no more of them will show up.
    pub fn sightings(
        &self,
        now: Instant,
        group: &str,
        stopped: bool,
        bounds: impl Fn(i32) -> Option<(Offset, Offset)>,
    ) -> BTreeMap<i32, Sighting> {
        let Some(watched) = self.watches.get(group) else { return BTreeMap::new() };
        let claimed: Vec<&Reader> = self.by_connection.values().filter(|each| each.claims.contains(group)).collect();
        let unclaimed: Vec<&Reader> = self.by_connection.values().filter(|each| each.claims.is_empty()).collect();
        let sighting = |(&partition, client): (&i32, &Client)| {
            let (log_start, log_end) = bounds(partition)?;
            let reads = || claimed.iter().filter_map(|reader| Some((reader.library, reader.reads.get(&partition)?)));
            let current = || reads().filter(|(_, read)| read.seen >= watched.opened);
            // Good enough to tell a stall by, if the member's connection was missed.
            let lookalikes = unclaimed.iter().filter(|reader| reader.client == *client);
            let guess = lookalikes.filter_map(|reader| Some(reader.reads.get(&partition)?.next));
            let delivered =
                |(library, read): (_, &Read)| if library == Library::Java { read.next } else { read.older_mark };
            let first_moved = reads().filter_map(|(_, read)| read.first_moved).max().or(watched.read_since);
            let sighting = Sighting {
                log_start,
                log_end,
                settled: (watched.bound.get(&partition))
                    .is_some_and(|(closes, doubtful)| now >= *closes || stopped && !doubtful),
                lowest: current().next().and(reads().map(|(_, read)| read.lowest).min()),
                next: current().map(|(_, read)| read.next).min().or_else(|| guess.min()),
                delivered: current().map(delivered).min(),
                reading_for: first_moved.map_or(Duration::ZERO, |moved| now.duration_since(moved)),
            };
            Some((partition, sighting))
        };
        watched.watch.owners.iter().filter_map(sighting).collect()
    }
}
