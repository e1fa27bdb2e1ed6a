//! Carries one connection's batches for one dynamic topic to the ranges that own their keys.
//!
//! It works in rounds: everything that is waiting goes out as one write per range, and the next round starts when all
//! of them are stored or given up. That keeps each key in order across a cut, and it is the prefix rule on which the
//! ranges' duplicate detection rests. Whatever a router remembers it can learn again from the ranges, so any node can
//! take any batch.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anabranch_storage::Offset;
use anabranch_storage::batch::{Batch, Records};
use bytes::Bytes;
use futures_util::future::join_all;
use kafka_protocol::ResponseError;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};
use uuid::Uuid;

use super::admission::PartOutcome;
use super::key::KeyRange;
use super::lineage::RangeMap;
use super::sequencer::{Admit, Numbering, Sequencer};
use super::splitter::{Source, Splitter};
use super::streams::{Position, Stamp, StreamId, complete_position};
use crate::broker::Broker;
use crate::cluster::catalog::{LogId, Topic};
use crate::error::ApiError;
use crate::net::connection::LONGEST_TURN;
use crate::partition::intake::{self, Inflation};
use crate::partition::{Command, Outcome, Permit, Stored, WriteError};
use crate::transactions::Writer;

/// A round takes no further request once it holds this much.
const ROUND_BYTES: usize = 4 * 1024 * 1024;
/// The longest wait between attempts when neither the map nor a leader is seen to change.
const RETRY_INTERVAL: Duration = Duration::from_millis(50);

pub type Routed = Vec<Result<Stored, ApiError>>;

/// The batches of one request, each with the partition number that it was sent to.
struct Job {
    batches: Vec<(i32, Bytes)>,
    deadline: Instant,
    /// A request of a transaction has its connection, and so its round, to itself.
    writer: Option<Writer>,
    inflation: Inflation,
    reply: oneshot::Sender<Routed>,
}

/// The connection's limit on requests in flight bounds the queue.
#[derive(Clone)]
pub struct Router(mpsc::UnboundedSender<Job>);

impl Router {
    pub fn start(broker: Arc<Broker>, topic: Uuid) -> Self {
        let (sender, jobs) = mpsc::unbounded_channel();
        tokio::spawn(Rounds { broker, topic, sequencer: Sequencer::default(), started_ms: 0, writer: None }.run(jobs));
        Self(sender)
    }

    pub fn submit(
        &self,
        batches: Vec<(i32, Bytes)>,
        deadline: Instant,
        writer: Option<Writer>,
        inflation: Inflation,
    ) -> oneshot::Receiver<Routed> {
        let (reply, routed) = oneshot::channel();
        let _ = self.0.send(Job { batches, deadline, writer, inflation, reply });
        routed
    }
}

/// A batch as it came.
struct Sent {
    ingress: i32,
    bytes: Bytes,
    inflation: Inflation,
}

/// A batch that passed its checks, and how it has fared so far.
struct Item {
    ingress: i32,
    batch: Batch,
    stamp: Option<Stamp>,
    base_offset: Option<Offset>,
}

type Slots = Vec<Result<Item, ApiError>>;

impl Item {
    fn add_to(&self, splitter: &mut Splitter<'_>, number: usize, records: &Records) {
        splitter.add(&Source { number, ingress: self.ingress, stamp: self.stamp, batch: &self.batch, records });
    }
}

struct Rounds {
    broker: Arc<Broker>,
    topic: Uuid,
    sequencer: Sequencer,
    /// When the present round began: the append time of all its batches.
    started_ms: i64,
    /// Of the present round.
    writer: Option<Writer>,
}

impl Rounds {
    async fn run(mut self, mut queue: mpsc::UnboundedReceiver<Job>) {
        while let Some(mut first) = queue.recv().await {
            self.writer = first.writer.take();
            let size = |job: &Job| job.batches.iter().map(|(_, bytes)| bytes.len()).sum::<usize>();
            let (mut bytes, deadline) = (size(&first), first.deadline);
            let mut jobs = vec![first];
            while bytes < ROUND_BYTES
                && let Ok(job) = queue.try_recv()
            {
                bytes += size(&job);
                jobs.push(job);
            }
            let counts: Vec<usize> = jobs.iter().map(|job| job.batches.len()).collect();
            let batches = jobs.iter_mut().flat_map(|Job { batches, inflation, .. }| {
                batches.drain(..).map(|(ingress, bytes)| Sent { ingress, bytes, inflation: inflation.clone() })
            });
            let batches = batches.collect();
            let mut results = self.round(batches, deadline).await.into_iter();
            for (job, count) in jobs.into_iter().zip(counts) {
                let _ = job.reply.send(results.by_ref().take(count).collect());
            }
        }
    }

    fn current_topic(&self) -> Result<Arc<Topic>, ApiError> {
        let topic = self.broker.catalog().topic_by_id(self.topic).cloned();
        topic.ok_or_else(|| ApiError::new(ResponseError::UnknownTopicOrPartition, "the topic has been deleted"))
    }

    async fn round(&mut self, batches: Vec<Sent>, deadline: Instant) -> Routed {
        self.started_ms = crate::clock::now_ms();
        let mut slots = Slots::with_capacity(batches.len());
        let count = batches.len();
        if let Err(error) = self.store(batches, &mut slots, deadline).await {
            slots.iter_mut().filter(|slot| slot.is_ok()).for_each(|slot| *slot = Err(error.clone()));
            slots.resize_with(count, || Err(error.clone()));
        }
        let results = slots.into_iter().map(|slot| {
            let item = slot?;
            if item.stamp.is_some_and(|stamp| !self.sequencer.complete(&stamp)) {
                return Err(behind_a_failure());
            }
            self.broker.metrics.note_produced(self.topic, item.batch.record_count(), item.batch.bytes().len());
            Ok(Stored { base_offset: item.base_offset, append_time: item.batch.append_time() })
        });
        let results = results.collect();
        self.sequencer.end_round();
        results
    }

    async fn store(&mut self, batches: Vec<Sent>, slots: &mut Slots, deadline: Instant) -> Result<(), ApiError> {
        let mut topic = self.current_topic()?;
        let mut splitter = Splitter::new(map_of(&topic), &[], batches.iter().map(|sent| sent.bytes.len()).sum());
        let mut rested_at = Instant::now();
        for sent in batches {
            if rested_at.elapsed() > LONGEST_TURN {
                tokio::task::yield_now().await;
                rested_at = Instant::now();
            }
            let slot = self.admit(&topic, sent, deadline).await.map(|(item, records)| {
                item.add_to(&mut splitter, slots.len(), &records);
                item
            });
            slots.push(slot);
        }
        let mut done = Vec::new();
        let mut unstored = self.send(&topic, splitter, slots, &mut done, deadline).await;
        let held_since = (!unstored.is_empty()).then(Instant::now);
        while !unstored.is_empty() {
            if !self.pause(&topic, deadline).await {
                let error = ApiError::timed_out("the partition that owns some of these keys did not answer in time");
                unstored.into_iter().for_each(|number| slots[number] = Err(error.clone()));
                break;
            }
            topic = self.current_topic()?;
            let stored = done.clone();
            let mut splitter = Splitter::new(map_of(&topic), &stored, 0);
            for number in unstored {
                if let Ok(item) = &slots[number] {
                    item.add_to(&mut splitter, number, &item.batch.open().map_err(intake::refusal)?);
                }
            }
            unstored = self.send(&topic, splitter, slots, &mut done, deadline).await;
        }
        if let Some(since) = held_since {
            self.broker.metrics.producer_pauses.observe(since.elapsed());
        }
        Ok(())
    }

    async fn admit(
        &mut self,
        topic: &Topic,
        Sent { ingress, bytes, inflation }: Sent,
        deadline: Instant,
    ) -> Result<(Item, Records), ApiError> {
        let (batch, records) = inflation.count(|| intake::check_and_open(&topic.config, bytes, self.started_ms))?;
        let mut stamp = None;
        if batch.producer_id() >= 0 {
            let stream = StreamId { producer: batch.producer_id(), ingress };
            stamp = Some(match self.sequencer.admit(stream, Numbering::of(&batch)) {
                Admit::Go(stamp) => stamp,
                Admit::Behind => return Err(behind_a_failure()),
                Admit::Survey => {
                    let found = self.survey(stream, deadline).await?;
                    self.sequencer.admit_surveyed(stream, Numbering::of(&batch), found)?
                }
            });
        }
        Ok((Item { ingress, batch, stamp, base_offset: None }, records))
    }

    /// Makes one attempt, and returns in order the batches that have a part to be sent again.
    async fn send(
        &mut self,
        topic: &Topic,
        splitter: Splitter<'_>,
        slots: &mut Slots,
        done: &mut Vec<KeyRange>,
        deadline: Instant,
    ) -> Vec<usize> {
        let map = map_of(topic);
        let writes = splitter.finish();
        let owners = writes.keys().map(|owner| topic.log(map.active()[*owner].partition));
        let permit = match self.enlist(topic, slots, owners.collect()).await {
            Ok(permit) => permit,
            Err(error) => {
                let sources = writes.into_values().flat_map(|write| write.sources);
                sources.for_each(|number| slots[number] = Err(error.clone()));
                return Vec::new();
            }
        };
        let mut attempts = Vec::new();
        for (owner, mut write) in writes {
            let owner = &map.active()[owner];
            if topic.config.log_append_time {
                write.batches =
                    write.batches.into_iter().map(|batch| batch.with_append_time(self.started_ms)).collect();
            }
            let sizes: Vec<u32> = write.parts.iter().map(|part| part.records).collect();
            let command = Command::Route { generation: owner.changed, space: map.space, parts: write.parts, permit };
            let outcome = self.broker.propose(topic.log(owner.partition), command, write.batches);
            attempts.push((owner, write.sources, sizes, outcome));
        }
        let (attempts, outcomes): (Vec<_>, Vec<_>) =
            attempts.into_iter().map(|(owner, sources, sizes, outcome)| ((owner, sources, sizes), outcome)).unzip();
        let outcomes = join_all(outcomes.into_iter().map(|outcome| timeout_at(deadline, outcome))).await;

        let idempotent = |slots: &Slots| slots.iter().flatten().filter(|item| item.stamp.is_some()).count();
        let hopeful = idempotent(slots);
        let mut unstored = Vec::new();
        for ((owner, sources, sizes), outcome) in attempts.into_iter().zip(outcomes) {
            match outcome.unwrap_or(Err(WriteError::Uncertain)) {
                Ok(Outcome::Routed(parts)) => {
                    done.push(owner.range.clone());
                    for ((number, records), part) in sources.into_iter().zip(sizes).zip(parts) {
                        self.settle(&mut slots[number], owner.partition, records, part);
                    }
                }
                Ok(Outcome::Moved) | Err(WriteError::NotLeader) => unstored.extend(sources),
                Err(WriteError::Uncertain) => {
                    for number in sources {
                        // Only the producer may decide to risk a duplicate.
                        if slots[number].as_ref().is_ok_and(|item| item.stamp.is_none()) {
                            slots[number] = Err(WriteError::Uncertain.into());
                        }
                        unstored.push(number);
                    }
                }
                failed => {
                    let error = failed.map_or_else(ApiError::from, Outcome::into_error);
                    sources.into_iter().for_each(|number| slots[number] = Err(error.clone()));
                }
            }
        }
        unstored.sort_unstable();
        unstored.dedup();
        unstored.retain(|number| slots[*number].is_ok());
        if idempotent(slots) < hopeful {
            // Another attempt would carry later batches of a stream without the one that failed.
            unstored.drain(..).for_each(|number| slots[number] = Err(WriteError::Uncertain.into()));
        }
        unstored
    }

    /// The producer named the partitions that it addressed, but it is the keys' `owners` that will need markers.
    async fn enlist(&self, topic: &Topic, slots: &Slots, owners: Vec<LogId>) -> Result<Option<Permit>, ApiError> {
        let Some(writer) = self.writer.as_ref().filter(|_| !owners.is_empty()) else { return Ok(None) };
        let named = slots.iter().flatten().map(|item| topic.log(item.ingress)).collect();
        writer.enlist_for_produce(&self.broker, named, owners).await.map(Some)
    }

    fn settle(&mut self, slot: &mut Result<Item, ApiError>, partition: i32, records: u32, outcome: PartOutcome) {
        let Ok(item) = slot else { return };
        match outcome {
            PartOutcome::Stored(offset) if partition == item.ingress && records == item.batch.record_count() => {
                item.base_offset = offset;
            }
            PartOutcome::Stored(_) => {}
            PartOutcome::Duplicate(offset) => item.base_offset = item.base_offset.or(offset),
            PartOutcome::Fenced => *slot = Err(ResponseError::InvalidProducerEpoch.into()),
            PartOutcome::Reused => *slot = Err(intake::reused_sequence()),
            PartOutcome::Miscounted => {
                self.sequencer.distrust();
                *slot = Err(ApiError::timed_out("the producer's sequence has wrapped; send the batch again"));
            }
        }
    }

    /// Asks every range what it holds of a stream.
    async fn survey(&self, stream: StreamId, deadline: Instant) -> Result<Option<(i16, Position)>, ApiError> {
        let mut views: HashMap<(LogId, u64), _> = HashMap::new();
        loop {
            let topic = self.current_topic()?;
            let wanted: Vec<_> =
                map_of(&topic).active().iter().map(|owner| (topic.log(owner.partition), owner.changed)).collect();
            let missing: Vec<_> = wanted.iter().copied().filter(|range| !views.contains_key(range)).collect();
            let answers = missing.iter().map(|&(log, generation)| {
                timeout_at(deadline, self.broker.propose(log, Command::Survey { generation, stream }, Vec::new()))
            });
            for (range, answer) in missing.iter().zip(join_all(answers).await) {
                if let Ok(Ok(Outcome::Surveyed(view))) = answer {
                    views.insert(*range, view);
                }
            }
            if wanted.iter().all(|range| views.contains_key(range)) {
                return Ok(complete_position(&views.into_values().flatten().collect::<Vec<_>>()));
            }
            if !self.pause(&topic, deadline).await {
                return Err(ApiError::timed_out("a partition that may hold this producer's records did not answer"));
            }
        }
    }

    /// Waits for a reason to try again. False once the deadline has passed.
    async fn pause(&self, tried: &Arc<Topic>, deadline: Instant) -> bool {
        let (mut catalog, mut leaders) = (self.broker.watch_catalog(), self.broker.leaders.changes());
        let replaced = catalog.wait_for(|now| now.topic_by_id(self.topic).is_none_or(|now| !Arc::ptr_eq(now, tried)));
        tokio::select! {
            _ = replaced => {}
            _ = leaders.changed() => {}
            () = tokio::time::sleep(RETRY_INTERVAL) => {}
        }
        Instant::now() < deadline
    }
}

fn behind_a_failure() -> ApiError {
    ApiError::timed_out("an earlier batch of this producer has not been stored")
}

fn map_of(topic: &Topic) -> &RangeMap {
    topic.ranges.as_ref().expect("a dynamic topic stays dynamic")
}
