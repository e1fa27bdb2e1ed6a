//! One task that does for all of a node's replicas what a timer per Raft group would: it claims what they lead, starts
//! elections, and steers membership and leadership to where the catalog wants them.

use std::collections::HashMap;
use std::future::Future;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;

use super::catalog::{Catalog, LogId, NodeId};
use super::elections;
use super::leaders::Leadership;
use super::messages::PeerRequest;
use super::steering::{self, Step};
use crate::broker::Broker;
use crate::partition::Replica;
use crate::partition::leadership::Standing;
use crate::partition::members::Members;

const IDLE_TICK: Duration = Duration::from_millis(500);
const BUSY_TICK: Duration = Duration::from_millis(50);
/// Replicas stand for election in the catalog's order, this far apart.
const TURN: Duration = Duration::from_millis(250);
const NUDGE_INTERVAL: Duration = Duration::from_millis(500);
/// A follower is in sync if it has what was committed between one and two of these ago.
const LAG_INTERVAL: Duration = Duration::from_secs(2);
/// Leadership goes back to the preferred replica only when both have been steady for this long.
const STEADY: Duration = Duration::from_secs(3);
/// Elections and hand-overs that a node has under way at one time. Thousands at once would each be too slow to finish
/// before the next one for the same log began.
const MAX_ELECTIONS: usize = 24;

struct Watched {
    /// At most one thing is under way per replica.
    task: Option<JoinHandle<()>>,
    rest_until: Instant,
    leaderless_since: Option<Instant>,
    /// The applied index at the last two multiples of `LAG_INTERVAL`, older first, in the term given.
    marks: (u64, [u64; 2]),
    last_applied: Option<u64>,
}

struct Pass<'a> {
    broker: &'a Arc<Broker>,
    elections: &'a Arc<Semaphore>,
    catalog: Arc<Catalog>,
    now: Instant,
    takes_marks: bool,
    is_full: bool,
    claims: HashMap<LogId, Leadership>,
    busy: bool,
}

pub async fn run(broker: Arc<Broker>) {
    let mut watched: HashMap<LogId, Watched> = HashMap::new();
    let (mut catalog, mut leaders) = (broker.watch_catalog(), broker.leaders.changes());
    let elections = Arc::new(Semaphore::new(MAX_ELECTIONS));
    let mut marked_at = Instant::now();
    loop {
        let now = Instant::now();
        let takes_marks = now - marked_at >= LAG_INTERVAL;
        let mut pass = Pass {
            broker: &broker,
            elections: &elections,
            catalog: broker.catalog(),
            now,
            takes_marks,
            is_full: broker.data.is_full(),
            claims: HashMap::new(),
            busy: false,
        };
        for replica in broker.replicas.all() {
            let new = || Watched {
                task: None,
                rest_until: now,
                leaderless_since: None,
                marks: (0, [0; 2]),
                last_applied: None,
            };
            pass.visit(&replica, watched.entry(replica.id()).or_insert_with(new));
        }
        if takes_marks {
            marked_at = now;
            watched.retain(|log, _| broker.replicas.get(*log).is_some());
        }
        let tick = if pass.busy { BUSY_TICK } else { IDLE_TICK };
        broker.leaders.claim(pass.claims);
        // In a storm of elections among many logs, the passes must not crowd out the elections.
        if watched.len() > 100 {
            tokio::time::sleep((4 * now.elapsed()).min(BUSY_TICK)).await;
        }
        tokio::select! {
            () = broker.replicas.news.notified() => {}
            _ = catalog.changed() => {}
            _ = leaders.changed() => {}
            () = tokio::time::sleep(tick) => {}
        }
    }
}

impl Pass<'_> {
    fn visit(&mut self, replica: &Arc<Replica>, watched: &mut Watched) {
        if replica.failure().is_some() {
            return;
        }
        let standing = replica.standing();
        if standing.vote.won && standing.vote.node == self.broker.id {
            self.visit_leader(replica, &standing, watched);
        } else if let Some((leader, term)) = self.broker.leaders.node_of(replica.id()) {
            watched.leaderless_since = None;
            let applied = standing.applied.map(|id| id.index);
            let is_stuck =
                standing.applied < standing.last && std::mem::replace(&mut watched.last_applied, applied) == applied;
            if is_stuck || standing.rebuilding || !standing.vote.won || standing.vote.term != term {
                self.start(replica, watched, NUDGE_INTERVAL, move |broker, replica| async move {
                    let _ = broker.peers.send(leader, PeerRequest::Nudge(replica.id())).await;
                });
            }
        } else if standing.is_voter && !self.broker.is_stopping() {
            self.visit_leaderless(replica, &standing, watched);
        }
    }

    fn visit_leaderless(&mut self, replica: &Arc<Replica>, standing: &Standing, watched: &mut Watched) {
        self.busy = true;
        if watched.leaderless_since.is_none() {
            watched.rest_until = self.now;
        }
        let since = *watched.leaderless_since.get_or_insert(self.now);
        let hosts: Vec<NodeId> = match self.catalog.placement(replica.id()) {
            Some(placement) => placement.replicas.clone(),
            None => self.metadata_hosts(replica, standing),
        };
        let (me, peers) = (self.broker.id, &self.broker.peers);
        let rank = hosts.iter().filter(|node| peers.is_live(**node)).take_while(|node| **node != me).count();
        let is_alone = hosts == [me] && watched.task.is_none();
        if !is_alone && elections::awaits_outcome(standing, peers.is_live(standing.vote.node), self.now) {
            watched.leaderless_since = Some(self.now);
        } else if self.now >= since + TURN * rank as u32 {
            let rest = TURN / 2 + TURN.mul_f32(fastrand::f32());
            let (queue, vote) = (self.elections.clone(), standing.vote);
            self.start(replica, watched, rest, move |broker, replica| async move {
                let _turn = queue.acquire().await;
                if replica.standing().vote == vote && broker.leaders.node_of(replica.id()).is_none() {
                    elections::stand(&broker, &replica, &hosts).await
                }
            });
        }
    }

    /// The metadata log names its own members. One that is being rebuilt may have got no further than the entries by which
    /// this node founded the cluster alone, so it has to ask every node that it knows of.
    fn metadata_hosts(&self, replica: &Replica, standing: &Standing) -> Vec<NodeId> {
        let mut hosts = replica.members().all_voters();
        if standing.rebuilding {
            let known = self.broker.config.peers.keys().copied().chain(self.broker.peers.connected_nodes());
            hosts.extend(known.filter(|node| !self.catalog.removed.contains(node)));
        }
        hosts.into_iter().collect()
    }

    fn visit_leader(&mut self, replica: &Arc<Replica>, standing: &Standing, watched: &mut Watched) {
        if watched.leaderless_since.take().is_some() {
            watched.rest_until = self.now;
        }
        // A leader that the others cannot dial still hears their claims, and no append of its successor.
        let is_outdone = self.broker.leaders.node_of(replica.id()).is_some_and(|(_, term)| term > standing.vote.term);
        if is_outdone || replica.needs_confirming() {
            self.start(replica, watched, BUSY_TICK, |_, replica| async move { replica.confirm().await });
        }
        let broker = self.broker;
        let (me, peers, room, members) = (broker.id, &broker.peers, &broker.data.room, replica.members());
        let has_room = |node: NodeId| node != me && peers.is_live(node) && !room.is_full_at(node);
        // Otherwise this node may as well go on serving reads.
        let is_dispensable = || members.is_majority(has_room);
        if replica.is_stalled() && is_dispensable() {
            return replica.step_aside();
        }
        let Some(term) = replica.leading_term() else {
            if !members.is_majority(|node| peers.is_live(node)) {
                replica.abandon_writes();
            }
            return;
        };
        let applied = standing.applied.map_or(0, |id| id.index);
        if watched.marks.0 != term {
            watched.marks = (term, [applied.saturating_sub(1); 2]);
        } else if self.takes_marks {
            watched.marks.1 = [watched.marks.1[1], applied];
        }
        let progress = replica.progress();
        let having = |index: u64| -> Vec<NodeId> {
            let followers =
                progress.iter().filter(|(node, has)| **node != me && **has >= index && peers.is_live(**node));
            [me].into_iter().chain(followers.map(|(node, _)| *node)).collect()
        };
        let mut in_sync = having(watched.marks.1[0]);
        in_sync.retain(|node| members.is_voter(*node));
        if standing.rebuilding {
            self.start(replica, watched, BUSY_TICK, |_, replica| async move { replica.finish_rebuilding().await });
        }
        // A young leader's followers are about to report in.
        self.busy |= in_sync.len() < members.all_voters().len() && self.now < standing.voted_at + IDLE_TICK;

        let catalog = self.catalog.clone();
        let placement = catalog.placement(replica.id());
        let moving = placement.and_then(|placement| placement.moving.as_ref());
        let goal = match moving {
            Some(moving) => Some(Members::of(&moving.to)),
            None if replica.id() == LogId::METADATA => steering::metadata_goal(&catalog, &members),
            None => None,
        };
        let mut moved = None;
        if !replica.id().is_table()
            && self.is_full
            && is_dispensable()
            && let Some(&successor) = in_sync.iter().find(|node| has_room(**node))
        {
            self.hand_over(successor, term, NUDGE_INTERVAL, replica, watched);
        } else if let Some((goal, (index, members))) = goal.zip(replica.settled_members()) {
            let step = steering::next_step(me, &members, &goal, &having(index.max(watched.marks.1[0])));
            // The old copies go once the move is reported, so the new ones must be whole by then.
            let is_new = |node: &NodeId| placement.is_some_and(|placement| !placement.replicas.contains(node));
            if step == Step::Arrived
                && goal.all_voters().iter().all(|node| !is_new(node) || having(index).contains(node))
            {
                moved = moving.map(|moving| moving.id);
            } else {
                self.take(step, replica, watched);
            }
        } else if let Some(&preferred) = placement.and_then(|placement| placement.replicas.first())
            && has_room(preferred)
            && in_sync.contains(&preferred)
            && peers.in_touch_since(preferred).is_some_and(|since| self.now >= since.max(standing.voted_at) + STEADY)
        {
            self.hand_over(preferred, term, STEADY, replica, watched);
        }
        self.claims
            .insert(replica.id(), Leadership { node: me, term, in_sync, log_start: replica.watermarks().start, moved });
    }

    fn hand_over(&mut self, to: NodeId, term: u64, rest: Duration, replica: &Arc<Replica>, watched: &mut Watched) {
        match self.elections.clone().try_acquire_owned() {
            Ok(turn) => self.start(replica, watched, rest, move |_, replica| async move {
                replica.hand_over(to).await;
                replica.await_election(term, TURN).await;
                drop(turn);
            }),
            Err(_) => self.busy = true,
        }
    }

    fn take(&mut self, step: Step, replica: &Arc<Replica>, watched: &mut Watched) {
        self.busy = true;
        if !matches!(step, Step::Wait | Step::Arrived) {
            self.start(replica, watched, BUSY_TICK, |_, replica| async move {
                match step {
                    Step::AddLearners(nodes) => replica.add_learners(nodes).await,
                    Step::SetVoters(nodes) => replica.set_voters(nodes).await,
                    Step::HandOver(node) => replica.hand_over(node).await,
                    Step::RemoveLearners(nodes) => replica.remove_learners(nodes).await,
                    Step::Wait | Step::Arrived => {}
                }
            });
        }
    }

    /// Starts `work` unless something else is under way or was started less than its `rest` ago.
    fn start<F>(
        &mut self,
        replica: &Arc<Replica>,
        watched: &mut Watched,
        rest: Duration,
        work: impl FnOnce(Arc<Broker>, Arc<Replica>) -> F,
    ) where
        F: Future<Output = ()> + Send + 'static,
    {
        self.busy |= rest <= BUSY_TICK;
        if self.now >= watched.rest_until && watched.task.as_ref().is_none_or(JoinHandle::is_finished) {
            watched.rest_until = self.now + rest;
            watched.task = Some(tokio::spawn(work(self.broker.clone(), replica.clone())));
        }
    }
}

/// For a node that is stopping: gives each log that it leads to the follower that is furthest along.
pub async fn hand_over_all(broker: &Broker) {
    // A successor may be stopping too, so each round tries another.
    for round in 0..3 {
        let hand_overs = broker.replicas.all().into_iter().filter_map(|replica| {
            replica.leading_term()?;
            let (members, progress) = (replica.members(), replica.progress());
            let mut followers: Vec<_> = members
                .all_voters()
                .into_iter()
                .filter(|node| *node != broker.id && broker.peers.is_live(*node))
                .collect();
            followers.sort_by_cached_key(|node| (std::cmp::Reverse(progress.get(node)), fastrand::u8(..)));
            let successor = *followers.get(round % followers.len().max(1))?;
            Some(async move { replica.hand_over(successor).await })
        });
        futures_util::stream::iter(hand_overs.collect::<Vec<_>>()).buffer_unordered(64).count().await;
    }
}
