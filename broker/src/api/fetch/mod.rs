//! Fetch, with long polling and sessions. READ is checked at every look, so a revocation reaches both.

mod encoding;
mod session;

use std::collections::BTreeSet;
use std::sync::Arc;

use anabranch_storage::ColdSpan;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::FetchRequest;
use kafka_protocol::messages::fetch_request::FetchPartition;
use tokio::sync::Notify;
use tokio::time::Instant;
use uuid::Uuid;

use self::encoding::{PartitionReply, TopicReply};
pub use self::session::Session;
use super::{Pending, RequestContext, millis, partitions};
use crate::access::Operation;
use crate::access::quota::Traffic;
use crate::cluster::catalog::{Catalog, Topic};
use crate::groups;
use crate::net::response::{Response, YIELD_BYTES};
use crate::partition::{Fetched, Isolation};
use crate::ranges::pinning;

/// Kafka's default for `fetch.max.bytes`.
const MAX_REPLY_BYTES: usize = 55 * 1024 * 1024;
const FIRST_VERSION_WITH_IDS: i16 = 13;

pub fn start(cx: RequestContext, mut request: FetchRequest) -> Pending {
    Pending::alone(async move {
        let slot = &cx.connection.fetch_session;
        let resumed = session::resume(&mut slot.lock(), &mut request, cx.version >= FIRST_VERSION_WITH_IDS);
        let quota =
            cx.meter(&cx.broker.catalog(), Traffic::Fetch).map(|meter| (meter.rate, meter.charge(&cx.broker, 0)));
        let is_over_quota = quota.is_some_and(|(_, pause)| !pause.is_zero());
        if let Some((rate, _)) = quota {
            // A second's worth at a time keeps the pauses short. A client that has not waited gets no records.
            request.max_bytes = request.max_bytes.min(rate.try_into().unwrap_or(i32::MAX));
            request.min_bytes = if is_over_quota { 0 } else { request.min_bytes.min(request.max_bytes) };
        }
        let mut topics = if resumed.is_ok() { poll(&cx, &request, is_over_quota).await } else { Vec::new() };
        let session = resumed.map(|has_session| {
            slot.lock().as_mut().filter(|_| has_session).map_or(0, |session| {
                session.keep_news(&mut topics);
                session.id
            })
        });
        let mut response = Response::new(cx.correlation_id, encoding::is_flexible(cx.version));
        let body_at = response.bytes.len();
        encoding::encode(&mut response, cx.version, Isolation::of_level(request.isolation_level), session, topics);
        if quota.is_some()
            && let Some(meter) = cx.meter(&cx.broker.catalog(), Traffic::Fetch)
        {
            let throttle_ms = cx.throttle(&meter, if is_over_quota { 0 } else { response.size() });
            encoding::set_throttle_time(&mut response.bytes[body_at..], throttle_ms);
        }
        Ok(response)
    })
}

async fn poll<'a>(cx: &RequestContext, request: &'a FetchRequest, is_over_quota: bool) -> Vec<TopicReply<'a>> {
    let deadline = Instant::now() + millis(request.max_wait_ms);
    let waiter = Arc::new(Notify::new());
    let (mut is_first, mut has_loaded) = (true, false);
    loop {
        let mut pass = Pass {
            cx,
            waiter: &waiter,
            isolation: Isolation::of_level(request.isolation_level),
            room: (request.max_bytes.max(0) as usize)
                .min(MAX_REPLY_BYTES)
                .min(cx.broker.request_memory.room_for_reply()),
            bytes: 0,
            bytes_at_turn: 0,
            bytes_by_topic: Vec::new(),
            failed: false,
            is_over_quota,
            is_first: std::mem::take(&mut is_first),
            wake_at: deadline,
            cold: (!std::mem::take(&mut has_loaded)).then(Vec::new),
        };
        let topics = pass.read(request).await;
        // Waiting for the disk here would hold up every other connection of this thread.
        if let Some(cold) = pass.cold.take().filter(|cold| !cold.is_empty()) {
            drop(topics);
            let _ = tokio::task::spawn_blocking(|| cold.into_iter().for_each(ColdSpan::load)).await;
            has_loaded = true;
            continue;
        }
        let is_enough = pass.failed || pass.bytes as i64 >= request.min_bytes.into() || topics.is_empty();
        if is_enough || Instant::now() >= deadline {
            pass.bytes_by_topic.iter().for_each(|(topic, bytes)| cx.broker.metrics.note_fetched(*topic, *bytes));
            return topics;
        }
        drop(topics);
        let _ = tokio::time::timeout_at(pass.wake_at, waiter.notified()).await;
    }
}

/// One look at every partition of the request.
struct Pass<'a> {
    cx: &'a RequestContext,
    waiter: &'a Arc<Notify>,
    isolation: Isolation,
    room: usize,
    bytes: usize,
    /// What `bytes` was when others last had the thread.
    bytes_at_turn: usize,
    bytes_by_topic: Vec<(Uuid, usize)>,
    failed: bool,
    is_over_quota: bool,
    is_first: bool,
    /// The request's deadline, or the end of a hold if that is sooner.
    wake_at: Instant,
    /// What must come from the disk first. `None` in the pass that follows its loading.
    cold: Option<Vec<ColdSpan>>,
}

impl Pass<'_> {
    async fn read<'r>(&mut self, request: &'r FetchRequest) -> Vec<TopicReply<'r>> {
        let (catalog, rights) = (self.cx.broker.catalog(), self.cx.rights());
        let mut topics = Vec::with_capacity(request.topics.len());
        for asked in request.topics.iter().filter(|asked| !asked.partitions.is_empty()) {
            let id = (self.cx.version >= FIRST_VERSION_WITH_IDS).then_some(asked.topic_id);
            let topic = partitions::permitted(&rights, Operation::Read, &catalog, &asked.topic, id);
            let topic = topic.and_then(|topic| self.admit(topic));
            let held = topic.map(|topic| self.held_back(topic, &asked.partitions)).unwrap_or_default();
            let bytes_before = self.bytes;
            let mut partitions = Vec::with_capacity(asked.partitions.len());
            for asked in &asked.partitions {
                self.give_way(&catalog).await;
                let is_held = self.is_over_quota || held.contains(&asked.partition);
                let fetched = topic.and_then(|topic| self.read_partition(topic, asked, is_held));
                self.failed |= fetched.is_err();
                partitions.push(PartitionReply { partition: asked.partition, fetched });
            }
            let bytes = self.bytes - bytes_before;
            self.bytes_by_topic.extend(topic.ok().filter(|_| bytes > 0).map(|topic| (topic.id, bytes)));
            topics.push(TopicReply { name: &asked.topic, id: asked.topic_id, partitions });
        }
        topics
    }

    /// Every byte that is read is checked, so a reader of history would keep this thread from everyone else.
    async fn give_way(&mut self, catalog: &Arc<Catalog>) {
        if self.bytes - self.bytes_at_turn < YIELD_BYTES {
            return;
        }
        self.bytes_at_turn = self.bytes;
        tokio::task::yield_now().await;
        // After a split, a partition that is still to be read may have records that must be held back.
        if !Arc::ptr_eq(catalog, &self.cx.broker.catalog()) {
            (self.room, self.wake_at) = (0, Instant::now());
        }
    }

    fn admit<'t>(&self, topic: &'t Arc<Topic>) -> Result<&'t Arc<Topic>, ResponseError> {
        if topic.ranges.is_some() && self.cx.is_pinned() {
            return Err(pinning::refuse_consumer(&self.cx.client_id, topic));
        }
        Ok(topic)
    }

    /// The partitions that must look empty until their parents have been read.
    fn held_back(&mut self, topic: &Topic, asked: &[FetchPartition]) -> BTreeSet<i32> {
        if topic.ranges.is_none() {
            return BTreeSet::new();
        }
        let known = asked.iter().filter(|asked| topic.has_partition(asked.partition) && asked.fetch_offset >= 0);
        let offsets: Vec<_> = known.map(|asked| (asked.partition, asked.fetch_offset)).collect();
        if self.is_first {
            groups::note_fetch(self.cx, topic, &offsets);
        }
        let held = groups::held_back(self.cx, topic, &offsets, self.waiter);
        self.wake_at = held.until.map_or(self.wake_at, |until| self.wake_at.min(until.into()));
        held.partitions
    }

    fn read_partition(
        &mut self,
        topic: &Arc<Topic>,
        asked: &FetchPartition,
        is_held: bool,
    ) -> Result<Fetched, ResponseError> {
        let (replica, _) =
            partitions::leader(&self.cx.broker, Some(topic), asked.partition, asked.current_leader_epoch)?;
        replica.wake_on_change(self.waiter);
        let limit = if is_held { 0 } else { self.room.min(asked.partition_max_bytes.max(0) as usize) };
        if let Some(cold) = self.cold.as_mut().filter(|_| limit > 0)
            && let Some(span) = replica.cold_span(asked.fetch_offset, limit)
        {
            cold.push(span);
            self.room -= limit;
        }
        // This pass will be repeated, and its records checked again.
        if self.cold.as_ref().is_some_and(|cold| !cold.is_empty()) {
            return replica.read(asked.fetch_offset, 0, false, self.isolation);
        }
        // The first partition with data gives one batch whatever its size, or a large one would stall the reader.
        let fetched = replica.read(asked.fetch_offset, limit, self.bytes == 0 && !is_held, self.isolation)?;
        if topic.ranges.is_some() {
            self.cx.connection.counted_reads.note(&replica, asked.fetch_offset, &fetched);
        }
        self.room = self.room.saturating_sub(fetched.records.len());
        self.bytes += fetched.records.len();
        Ok(fetched)
    }
}
