//! Fetch, with long polling. No fetch session is ever granted, so every request lists all its partitions.

use std::sync::Arc;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::FetchRequest;
use kafka_protocol::messages::fetch_request::FetchPartition;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::fetch_encoding::{self, PartitionReply, TopicReply};
use super::{Pending, RequestContext, millis, partitions};
use crate::cluster::catalog::Topic;
use crate::net::response::Response;
use crate::partition::Fetched;
use crate::ranges::pinning;

/// Kafka's default for `fetch.max.bytes`.
const MAX_REPLY_BYTES: usize = 55 * 1024 * 1024;
const FIRST_VERSION_WITH_IDS: i16 = 13;

pub fn start(cx: RequestContext, request: FetchRequest) -> Pending {
    Pending::alone(async move {
        let (error, topics) = match request.session_epoch {
            0 | -1 => (0, poll(&cx, &request).await),
            _ => (ResponseError::FetchSessionIdNotFound.code(), Vec::new()),
        };
        let mut response = Response::new(cx.correlation_id, fetch_encoding::is_flexible(cx.version));
        fetch_encoding::encode(&mut response, cx.version, request.isolation_level == 1, error, topics);
        Ok(response)
    })
}

async fn poll<'a>(cx: &RequestContext, request: &'a FetchRequest) -> Vec<TopicReply<'a>> {
    let deadline = Instant::now() + millis(request.max_wait_ms);
    let waiter = Arc::new(Notify::new());
    loop {
        let mut pass = Pass {
            cx,
            waiter: &waiter,
            room: (request.max_bytes.max(0) as usize).min(MAX_REPLY_BYTES),
            bytes: 0,
            failed: false,
        };
        let topics = pass.read(request);
        let is_enough = pass.failed || pass.bytes as i64 >= request.min_bytes.into() || topics.is_empty();
        if is_enough || Instant::now() >= deadline {
            return topics;
        }
        drop(topics);
        let _ = tokio::time::timeout_at(deadline, waiter.notified()).await;
    }
}

/// One look at every partition of the request.
struct Pass<'a> {
    cx: &'a RequestContext,
    waiter: &'a Arc<Notify>,
    room: usize,
    bytes: usize,
    failed: bool,
}

impl Pass<'_> {
    fn read<'r>(&mut self, request: &'r FetchRequest) -> Vec<TopicReply<'r>> {
        let catalog = self.cx.broker.catalog();
        let topics = request.topics.iter().map(|asked| {
            let id = (self.cx.version >= FIRST_VERSION_WITH_IDS).then_some(asked.topic_id);
            let topic = partitions::topic(&catalog, &asked.topic, id).and_then(|topic| self.admit(topic));
            let partitions = asked.partitions.iter().map(|asked| {
                let fetched = topic.and_then(|topic| self.read_partition(topic, asked));
                self.failed |= fetched.is_err();
                PartitionReply { partition: asked.partition, fetched }
            });
            TopicReply { name: &asked.topic, id: asked.topic_id, partitions: partitions.collect() }
        });
        topics.collect()
    }

    fn admit<'t>(&self, topic: &'t Arc<Topic>) -> Result<&'t Arc<Topic>, ResponseError> {
        if topic.ranges.is_some() && self.cx.is_pinned() {
            return Err(pinning::refuse_consumer(&self.cx.client_id, topic));
        }
        Ok(topic)
    }

    fn read_partition(&mut self, topic: &Arc<Topic>, asked: &FetchPartition) -> Result<Fetched, ResponseError> {
        let (replica, _) =
            partitions::leader(&self.cx.broker, Some(topic), asked.partition, asked.current_leader_epoch)?;
        replica.wake_on_change(self.waiter);
        let limit = self.room.min(asked.partition_max_bytes.max(0) as usize);
        // The first partition with data gives one batch whatever its size, or a large one would stall the reader.
        let fetched = replica.read(asked.fetch_offset, limit, self.bytes == 0)?;
        self.room = self.room.saturating_sub(fetched.records.len());
        self.bytes += fetched.records.len();
        Ok(fetched)
    }
}
