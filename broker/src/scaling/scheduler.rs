//! Runs the scheduler on the controller: gathers reports and samples, takes the steps decided, and saves the history.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use anabranch_config::{PartitioningMode, TopicConfig};
use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::task::JoinHandle;
use tokio::time::timeout;
use uuid::Uuid;

use super::history::TopicHistory;
use super::journal::{Action, Decision};
use super::meter::Report;
use super::policy::{self, Look, Step};
use super::sample::{self, SampleRequest};
use super::{Millis, millis, stored};
use crate::broker::Broker;
use crate::clock::now_ms;
use crate::cluster::catalog::{LogId, Topic};
use crate::cluster::messages::{PeerReply, PeerRequest};
use crate::metrics::Tally;
use crate::partition::Replica;
use crate::ranges::cut;

const REPORT_LIMIT: Duration = Duration::from_secs(1);
const SAMPLE_LIMIT: Duration = Duration::from_secs(10);
/// Averages and peaks are saved this often while they matter; decisions at once.
const SAVE_INTERVAL_MS: Millis = 60_000;
/// A rate takes two reports, and the second does not wait for a long `check_interval`.
const SECOND_LOOK_MS: Millis = 1000;

/// The histories, on the controller.
#[derive(Default)]
pub struct Scheduler(Mutex<HashMap<Uuid, Arc<Mutex<TopicHistory>>>>);

/// What `topic describe` shows.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Overview {
    pub decisions: Vec<Decision>,
    pub loads: BTreeMap<i32, Load>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Load {
    /// Moving averages, in records a second.
    pub write_rate: f64,
    pub read_rate: f64,
    /// Since the range last changed.
    pub bytes: u64,
    pub segments: u32,
}

impl Scheduler {
    pub fn overview(&self, topic: Uuid) -> Option<Overview> {
        let history = self.0.lock().get(&topic)?.clone();
        let history = history.lock();
        let loads = history.ranges.iter().map(|(partition, range)| {
            let Report { bytes, segments, .. } = range.report();
            (
                *partition,
                Load {
                    write_rate: range.writes.average.round(),
                    read_rate: range.reads.average.round(),
                    bytes,
                    segments,
                },
            )
        });
        Some(Overview { decisions: history.journal.decisions.iter().cloned().collect(), loads: loads.collect() })
    }
}

/// From the controller, or else the decisions that it last saved.
pub async fn overview(broker: &Arc<Broker>, topic: Uuid) -> Overview {
    if let Some(controller) = broker.leaders.controller()
        && let Ok(PeerReply::Scaling(overview)) = broker.call(controller, PeerRequest::Scaling(topic)).await
    {
        return overview;
    }
    let saved = broker.replicas.get(LogId::METADATA).and_then(|metadata| stored::load(metadata.table(), topic).ok());
    Overview { decisions: saved.unwrap_or_default().journal.decisions.into(), ..Overview::default() }
}

/// One topic under one controller's term.
#[derive(Clone)]
struct Tending {
    broker: Arc<Broker>,
    metadata: Arc<Replica>,
    term: u64,
    history: Arc<Mutex<TopicHistory>>,
}

struct Tended {
    tending: Tending,
    /// What the last look saw, so that a change prompts the next at once.
    seen: Option<(TopicConfig, u64)>,
    due_at: Millis,
    saved_at: Millis,
    look: Option<JoinHandle<()>>,
}

pub async fn run(broker: Arc<Broker>) {
    let mut leaders = broker.leaders.changes();
    loop {
        if let Some(metadata) = broker.replicas.get(LogId::METADATA)
            && let Some(term) = metadata.leading_term()
        {
            schedule(&broker, &metadata, term).await;
            broker.scheduler.0.lock().clear();
        }
        let _ = timeout(Duration::from_secs(1), leaders.changed()).await;
    }
}

/// Returns when the term is over.
async fn schedule(broker: &Arc<Broker>, metadata: &Arc<Replica>, term: u64) {
    let mut tended: HashMap<Uuid, Tended> = HashMap::new();
    let mut catalogs = broker.watch_catalog();
    let mut swept = None;
    while metadata.standing().vote.term == term {
        let (catalog, now) = (catalogs.borrow_and_update().clone(), now_ms());
        let topics: Vec<&Arc<Topic>> = catalog.topics().filter(|topic| topic.ranges.is_some()).collect();
        let ids: BTreeSet<Uuid> = topics.iter().map(|topic| topic.id).collect();
        if swept.as_ref() != Some(&ids) {
            tended.retain(|id, _| ids.contains(id));
            broker.scheduler.0.lock().retain(|id, _| ids.contains(id));
            if let Some(changes) = stored::sweep(metadata.table(), &ids).ok().filter(|changes| !changes.is_empty()) {
                let _ = metadata.write_table(term, changes).await;
            }
            swept = Some(ids);
        }
        let mut due = Vec::new();
        for topic in topics {
            let entry = tended.entry(topic.id).or_insert_with(|| adopt(broker, metadata, term, topic, now));
            if entry.is_due(topic, now) {
                due.push(topic);
            }
        }
        let mut reports = gather(broker, due.iter().map(|topic| topic.id).collect()).await;
        for topic in due {
            tended
                .entry(topic.id)
                .and_modify(|entry| entry.start_look(topic, reports.remove(&topic.id).unwrap_or_default()));
        }
        let next = tended.values().map(|entry| entry.due_at - now_ms()).min().unwrap_or(Millis::MAX);
        let _ = timeout(Duration::from_millis(next.clamp(20, 1000) as u64), catalogs.changed()).await;
    }
}

fn adopt(broker: &Arc<Broker>, metadata: &Arc<Replica>, term: u64, topic: &Topic, now: Millis) -> Tended {
    let history = stored::load(metadata.table(), topic.id).unwrap_or_else(|error| {
        tracing::warn!("topic {}: the scheduler starts without its history: {error}", topic.name);
        TopicHistory::default()
    });
    let history = Arc::new(Mutex::new(history));
    broker.scheduler.0.lock().insert(topic.id, history.clone());
    let tending = Tending { broker: broker.clone(), metadata: metadata.clone(), term, history };
    Tended { tending, seen: None, due_at: now, saved_at: now, look: None }
}

async fn gather(broker: &Arc<Broker>, topics: Vec<Uuid>) -> HashMap<Uuid, BTreeMap<i32, Report>> {
    let mut reports: HashMap<Uuid, BTreeMap<i32, Report>> = HashMap::new();
    let nodes: Vec<_> = broker.catalog().nodes.keys().copied().filter(|_| !topics.is_empty()).collect();
    let asked =
        nodes.into_iter().map(|node| timeout(REPORT_LIMIT, broker.call(node, PeerRequest::Loads(topics.clone()))));
    for answer in join_all(asked).await {
        let Ok(Ok(PeerReply::Loads(loads))) = answer else { continue };
        for (log, report) in loads {
            reports.entry(log.topic).or_default().insert(log.partition, report);
        }
    }
    reports
}

fn generation(topic: &Topic) -> u64 {
    topic.ranges.as_ref().map_or(0, |map| map.generation)
}

impl Tended {
    fn is_due(&mut self, topic: &Topic, now: Millis) -> bool {
        if let Some((config, seen)) = &self.seen {
            if *config != topic.config {
                self.tending.history.lock().forgive();
            }
            // A clock that was set back must not put the next look off.
            if *config != topic.config
                || *seen != generation(topic)
                || self.due_at - now > millis(config.scheduler.check_interval)
            {
                self.due_at = now;
            }
        }
        now >= self.due_at && topic.pending.is_none() && self.look.as_ref().is_none_or(JoinHandle::is_finished)
    }

    fn start_look(&mut self, topic: &Arc<Topic>, reports: BTreeMap<i32, Report>) {
        let (Some(map), now) = (&topic.ranges, now_ms()) else { return };
        let mut history = self.tending.history.lock();
        history.observe(now, &topic.config, map, &reports);
        let mut interval = millis(topic.config.scheduler.check_interval).max(1);
        if history.ranges.values().any(|range| !range.is_measured) {
            interval = interval.min(SECOND_LOOK_MS);
        }
        // Topics with the same interval come due together, and share one round of reports.
        self.due_at = (now + interval / 2) / interval * interval + interval;
        self.due_at = self.due_at.min(now + interval);
        self.seen = Some((topic.config.clone(), map.generation));
        let is_news = |range: &super::history::RangeHistory| {
            range.writes.average >= 1.0 || range.quiet_since >= Some(self.saved_at)
        };
        let must_save = now - self.saved_at >= SAVE_INTERVAL_MS && history.ranges.values().any(is_news);
        if must_save {
            self.saved_at = now;
        }
        drop(history);
        self.look = Some(tokio::spawn(self.tending.clone().look(topic.clone(), must_save)));
    }
}

impl Tending {
    async fn look(self, topic: Arc<Topic>, mut must_save: bool) {
        if topic.config.mode == PartitioningMode::Dynamic {
            must_save |= self.decide_and_act(&topic).await;
        }
        if must_save {
            self.save(topic.id).await;
        }
    }

    /// True if anything was recorded.
    async fn decide_and_act(&self, topic: &Topic) -> bool {
        let Some(map) = &topic.ranges else { return false };
        let look = Look { now: now_ms(), config: &topic.config, map };
        let candidates = look.candidates(&mut self.history.lock());
        let samples = candidates.into_iter().map(|candidate| async move {
            let request = SampleRequest {
                log: topic.log(candidate.partition),
                space: map.space,
                records: candidate.sample_records,
            };
            Some((candidate, timeout(SAMPLE_LIMIT, sample::fetch(&self.broker, request)).await.ok()??))
        });
        let sampled: Vec<_> = join_all(samples).await.into_iter().flatten().collect();
        let verdict = look.decide(&mut self.history.lock(), &sampled);
        let refused = !verdict.refusals.is_empty();
        self.record(topic, verdict.refusals);
        let Some((step, decisions)) = verdict.step else { return refused };

        policy::begin(&mut self.history.lock(), look.now, &topic.config, &step);
        if !self.save(topic.id).await {
            return false;
        }
        let taken = match step {
            Step::Split(points) => cut::split(&self.broker, topic.id, points, Some(map.generation)).await,
            Step::Merge(pairs) => cut::merge(&self.broker, topic.id, pairs, Some(map.generation)).await,
        };
        let failure = taken.err().map(|error| error.message);
        let decisions = policy::end(&mut self.history.lock(), now_ms(), decisions, failure.as_deref());
        self.record(topic, decisions);
        true
    }

    fn record(&self, topic: &Topic, decisions: Vec<Decision>) {
        for decision in decisions {
            let (line, action) = (
                format!("topic {}, partition(s) {:?}: {}", topic.name, decision.partitions, decision.reason),
                decision.action,
            );
            if matches!(action, Action::Refused | Action::Failed) {
                self.broker.metrics.add(topic.id, Tally::SchedulerRefusals, 1);
            }
            match (self.history.lock().journal.record(decision), action) {
                (false, _) => tracing::debug!("{line}"),
                (true, Action::Split | Action::Merge) => tracing::info!("{line}"),
                (true, Action::Refused | Action::Failed) => tracing::warn!("{line}"),
            }
        }
    }

    async fn save(&self, topic: Uuid) -> bool {
        let changes = stored::save(self.metadata.table(), topic, &self.history.lock());
        match changes {
            Ok(changes) => self.metadata.write_table(self.term, changes).await.is_ok(),
            Err(_) => false,
        }
    }
}
