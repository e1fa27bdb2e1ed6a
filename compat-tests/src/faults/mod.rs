//! The fault test: real nodes and real clients through seeded faults, while ranges split and merge.
//!
//! A [`Run`] gives a [`Verdict`] on safety. A lack of progress, or a node that panics or ends by itself, is a panic.

mod background;
mod plan;
mod producer;
mod readers;
mod reshaper;
mod stage;
mod transactions;
mod verdict;

use std::collections::{BTreeMap, HashSet};
use std::thread;
use std::time::{Duration, Instant};

use kafka_protocol::messages::OffsetFetchRequest;
pub use plan::Fault;
use producer::Producer;
use readers::TailReader;
pub use stage::Stage;
use stage::note;
use transactions::{Ledger, Transactor};
use verdict::History;
pub use verdict::{Finding, Verdict};

use crate::clients::Settings;
use crate::history::{RecordId, Seen};
use crate::load::Group;
use crate::requests::{OFFSET_FETCH, text};
use crate::wait_for;

pub const DYNAMIC: &str = "dynamic";
pub const STATIC: &str = "static";
const TOPICS: [&str; 2] = [DYNAMIC, STATIC];
const GROUP: &str = "witness";
const AUDITORS: &str = "auditors";
const RESHAPED: [&str; 2] = [DYNAMIC, transactions::TOPICS[0]];

/// Times out during the longer faults, and has several batches in flight, so that one can fail ahead of others.
const HASTY: &Settings = &[("request.timeout.ms", "3000"), ("batch.num.messages", "5")];
const PRODUCERS: [(&str, &str, &Settings); 3] =
    [(DYNAMIC, "stock", &[]), (DYNAMIC, "hasty", HASTY), (STATIC, "stock", &[])];

/// What a seeded run did and found.
#[derive(Debug)]
pub struct Report {
    pub verdict: Verdict,
    pub faults: BTreeMap<&'static str, usize>,
    /// The longest time from the end of an episode until every node served and every key had a new write acknowledged.
    pub slowest_recovery: Duration,
}

/// Runs `fault_count` faults drawn from `seed`, on nodes with the given test hooks.
pub fn run_seed(seed: u64, fault_count: usize, hooks: &[&str]) -> Report {
    note(&format!("seed {seed}: `scripts/soak --seed {seed} --seeds 1 --faults {fault_count}` repeats these faults"));
    let mut run = Run::start(hooks);
    let reshapers = RESHAPED.map(|topic| reshaper::start(run.stage.addresses(), topic, seed));
    let (mut faults, mut slowest_recovery) = (BTreeMap::new(), Duration::ZERO);
    for episode in plan::draw(seed, fault_count) {
        for (fault, lasts) in episode.faults {
            run.stage.begin(fault);
            *faults.entry(fault.kind()).or_default() += 1;
            thread::sleep(lasts);
        }
        let ended_at = Instant::now();
        run.stage.end_faults();
        if episode.awaits_writes {
            run.await_writes();
            note(&format!("writes go through after {:.1?}", ended_at.elapsed()));
            slowest_recovery = slowest_recovery.max(ended_at.elapsed());
        }
    }
    for (topic, mut rng) in RESHAPED.into_iter().zip(reshapers.map(|reshaper| reshaper.finish())) {
        wait_for("a last split or merge", || reshaper::reshape(run.stage.members()[0].address(), topic, &mut rng));
    }
    Report { verdict: run.finish(), faults, slowest_recovery }
}

/// A cluster under load from idempotent and transactional producers, committing groups, and a reader at each topic's tail.
pub struct Run {
    producers: Vec<Producer>,
    group: Group,
    tails: [TailReader; 2],
    transactors: Vec<Transactor>,
    /// Reads what the transactions commit.
    auditors: Group,
    has_planted_bug: bool,
    pub stage: Stage,
}

impl Run {
    pub fn start(hooks: &[&str]) -> Run {
        let stage = Stage::start(hooks);
        let mut client = stage.members()[0].client();
        let small_segments = ("segment.bytes", "65536");
        // The reserve gives pinned producers four addresses, and so connections to several nodes.
        client.create_dynamic_topic(DYNAMIC, &[("reserved.partitions", "4"), small_segments]);
        client.create_topic(STATIC, 3, &[small_segments]);
        client.create_dynamic_topic(transactions::TOPICS[0], &[("reserved.partitions", "2"), small_segments]);
        client.create_topic(transactions::TOPICS[1], 2, &[small_segments]);
        let settings = [
            ("session.timeout.ms", "6000"),
            ("heartbeat.interval.ms", "300"),
            ("auto.commit.interval.ms", "300"),
            ("fetch.wait.max.ms", "300"),
            ("fetch.error.backoff.ms", "200"),
            ("topic.metadata.refresh.interval.ms", "2000"),
        ];
        let group = Group::start(&stage.bootstrap(), GROUP, 2, &TOPICS, &settings);
        let tails = TOPICS.map(|topic| TailReader::start(stage.addresses(), topic));
        let auditors = Group::start(&stage.bootstrap(), AUDITORS, 1, &transactions::TOPICS, &settings);
        let transactors = [("patient", 60_000), ("hurried", 3000)]
            .map(|(name, timeout_ms)| Transactor::start(&stage.bootstrap(), name, timeout_ms))
            .into();
        let mut run = Run {
            producers: Vec::new(),
            group,
            tails,
            transactors,
            auditors,
            has_planted_bug: !hooks.is_empty(),
            stage,
        };
        run.start_producers("first");
        // From its first commit on, a group is under the exact gate.
        for (group, topic) in [GROUP, AUDITORS].into_iter().zip(RESHAPED) {
            wait_for("a group's first commit", || {
                commits(&run.stage, group)?.get(&(topic.into(), 0)).map(drop).ok_or("none".into())
            });
        }
        run
    }

    fn start_producers(&mut self, shift: &str) {
        for (topic, name, settings) in PRODUCERS {
            let name = format!("{shift}-{name}-{topic}");
            self.producers.push(Producer::start(&self.stage.bootstrap(), topic, &name, settings));
        }
        self.await_writes();
    }

    /// Waits until every producer has had an answer for a new record of every key.
    pub fn await_writes(&self) {
        let sent: Vec<usize> = self.producers.iter().map(Producer::sent).collect();
        self.producers.iter().zip(sent).for_each(|(producer, sent)| producer.await_burst_after(sent));
    }

    /// Waits until `node` names a leader for the partition, and gives it.
    pub fn leader(&self, node: i32, topic: &str, partition: i32) -> i32 {
        wait_for("a leader", || readers::leader(&self.stage.members()[node as usize - 1], topic, partition))
    }

    fn collect_answers(&mut self, histories: &mut [History; 2]) {
        self.producers.iter().for_each(Producer::stop);
        for producer in self.producers.drain(..) {
            let (topic, mut told) = (producer.topic, producer.finish());
            let written = &mut histories[usize::from(topic == STATIC)].written;
            written.acknowledged.append(&mut told.acknowledged);
            written.failed.append(&mut told.failed);
        }
    }

    /// Ends the faults, checks that everything works again, and judges the whole history.
    pub fn finish(mut self) -> Verdict {
        let mut histories = <[History; 2]>::default();
        self.stage.end_faults();
        self.collect_answers(&mut histories);
        self.transactors.iter().for_each(Transactor::await_commit);
        let ledgers: Vec<Ledger> = self.transactors.drain(..).map(Transactor::finish).collect();
        // No write follows this that could make the nodes notice what they have committed.
        self.stage.begin(Fault::KillAll);
        self.stage.end_faults();
        for (topic, history) in TOPICS.into_iter().zip(&mut histories) {
            history.glimpsed = readers::stored(self.stage.members(), topic);
        }
        let readable_unaided = histories.each_ref().map(|history| ids(&history.glimpsed));
        let acknowledged_before = histories.each_ref().map(|history| history.written.acknowledged.len());

        note("new producers start");
        self.start_producers("last");
        self.collect_answers(&mut histories);
        for (nth, (topic, history)) in TOPICS.into_iter().zip(&mut histories).enumerate() {
            history.stored = readers::stored(self.stage.members(), topic);
            let (stored, mut earlier) =
                (ids(&history.stored), history.written.acknowledged[..acknowledged_before[nth]].iter());
            let late = earlier.find(|(id, _)| stored.contains(id) && !readable_unaided[nth].contains(id));
            assert_eq!(late, None, "a record of {topic} became readable only with a later write");
        }

        note("the group catches up");
        await_commits(&self.stage, &histories);
        let handled = self.group.finish(0);
        for ((topic, history), tail) in TOPICS.into_iter().zip(&mut histories).zip(self.tails) {
            history.glimpsed.extend(tail.finish());
            history.handled = handled.iter().filter(|seen| seen.id.key.ends_with(topic)).cloned().collect();
        }
        let audited = audit(&self.stage, &ledgers, self.auditors);
        self.stage.await_whole();
        let description = self.stage.members()[0].cli(&["topic", "describe", DYNAMIC]);
        let verdict = Verdict {
            findings: histories.iter().flat_map(History::judge).chain(audited).collect(),
            transactions: ledgers.iter().map(|ledger| ledger.fates.len()).sum(),
            acknowledged: histories.iter().map(|history| history.written.acknowledged.len()).sum(),
            splits_and_merges: description["generation"].as_u64().expect("a topic has a generation"),
        };
        note(&verdict.to_string());
        self.stage.keeps_logs = !verdict.findings.is_empty() && !self.has_planted_bug;
        verdict
    }
}

/// Holds what is committed in the end against what the producers were told, and what the auditors were handed against it.
fn audit(stage: &Stage, ledgers: &[Ledger], auditors: Group) -> Vec<Finding> {
    let stored = transactions::TOPICS.map(|topic| readers::stored(stage.members(), topic));
    let (all, mut findings) = (stored.concat(), Vec::new());
    for ledger in ledgers {
        let offsets = wait_for("a transaction's offset", || commits(stage, ledger.name));
        findings.extend(ledger.judge(&all, offsets.into_values().next()));
    }
    let handled = auditors.finish(ids(&all).len());
    for (topic, stored) in transactions::TOPICS.into_iter().zip(stored) {
        let mut history = History {
            handled: handled.iter().filter(|seen| seen.id.key.ends_with(topic)).cloned().collect(),
            ..History::default()
        };
        history.written.acknowledged = stored.iter().map(|seen| (seen.id.clone(), None)).collect();
        findings.extend(History { stored, ..history }.judge());
    }
    findings
}

fn ids(all: &[Seen]) -> HashSet<RecordId> {
    all.iter().map(|seen| seen.id.clone()).collect()
}

/// A group's commits, by topic and partition, from the node that will give them.
fn commits(stage: &Stage, group: &str) -> Result<BTreeMap<(String, i32), i64>, String> {
    let request = OffsetFetchRequest::default().with_group_id(text(group)).with_topics(None);
    let mut replies = stage.members().iter().map(|node| node.client().call(OFFSET_FETCH, &request));
    let reply = replies.find(|reply| reply.error_code == 0).ok_or("no node coordinates the group")?;
    let by_topic = reply.topics.iter().map(|topic| {
        topic.partitions.iter().map(|each| ((topic.name.to_string(), each.partition_index), each.committed_offset))
    });
    Ok(by_topic.flatten().collect())
}

/// Waits until the group has committed all that is stored. Its backlog may be long, so only standing still is a stall.
fn await_commits(stage: &Stage, histories: &[History; 2]) {
    let mut ends = BTreeMap::new();
    for (topic, history) in TOPICS.into_iter().zip(histories) {
        history
            .stored
            .iter()
            .for_each(|seen| _ = ends.insert((topic.to_owned(), seen.place.partition), seen.place.offset + 1));
    }
    while !ends.is_empty() {
        wait_for("the group to commit the end of another partition", || {
            let commits = commits(stage, GROUP)?;
            match ends.extract_if(.., |partition, end| commits.get(partition) == Some(end)).count() {
                0 => Err(format!("it has yet to reach {ends:?}, and has committed {commits:?}")),
                _ => Ok(()),
            }
        });
    }
}
