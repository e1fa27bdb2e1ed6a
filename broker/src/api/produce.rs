//! Produce. Every `acks` waits for the commit; `acks=0` just is not answered.
//!
//! Batches are handed to their logs before this returns, so a connection's requests are stored in the order sent.

use std::future::Future;
use std::sync::Arc;
use std::time::Duration;

use anabranch_config::Durability;
use anabranch_storage::batch::Codec;
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::produce_request::TopicProduceData;
use kafka_protocol::messages::produce_response::{PartitionProduceResponse, TopicProduceResponse};
use kafka_protocol::messages::{ProduceRequest, ProduceResponse};
use tokio::time::{Instant, timeout_at};
use uuid::Uuid;

use super::{Pending, RequestContext, bad_request, millis, partitions};
use crate::broker::Broker;
use crate::clock::now_ms;
use crate::cluster::catalog::{Catalog, Topic};
use crate::error::ApiError;
use crate::partition::{Command, Outcome, Stored, WriteError, intake};
use crate::ranges::router::{Routed, Router};

/// A request's own timeout is kept within these: long enough for a split, short enough to free the connection.
const MIN_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_TIMEOUT: Duration = Duration::from_secs(120);
const FIRST_VERSION_WITH_ZSTD: i16 = 7;
const FIRST_VERSION_WITH_IDS: i16 = 13;

pub fn start(cx: RequestContext, request: ProduceRequest) -> Pending {
    let deadline = Instant::now() + millis(request.timeout_ms).clamp(MIN_TIMEOUT, MAX_TIMEOUT);
    let (catalog, acks) = (cx.broker.catalog(), request.acks);
    let is_relaxed =
        |data| topic_of(&cx, &catalog, data).is_ok_and(|topic| topic.config.durability == Durability::Relaxed);
    let is_quick = catalog.nodes.len() == 1 && request.topic_data.iter().all(is_relaxed);
    let mut overlaps = true;
    let topics: Vec<_> = request
        .topic_data
        .into_iter()
        .map(|data| start_topic(&cx, &catalog, data, acks, deadline, &mut overlaps))
        .collect();
    let reply = async move {
        let mut responses = Vec::with_capacity(topics.len());
        for topic in topics {
            responses.push(topic.await);
        }
        if acks != 0 {
            return cx.encode(&ProduceResponse::default().with_responses(responses)).map(Some);
        }
        // Closing the connection is the only way to make such a producer refresh its metadata.
        match responses.iter().flat_map(|topic| &topic.partition_responses).find(|each| each.error_code != 0) {
            Some(failed) => Err(bad_request(format!("a produce with acks=0 failed with error {}", failed.error_code))),
            None => Ok(None),
        }
    };
    Pending { reply: reply.boxed(), overlaps, is_quick }
}

fn topic_of<'a>(
    cx: &RequestContext,
    catalog: &'a Catalog,
    data: &TopicProduceData,
) -> Result<&'a Arc<Topic>, ResponseError> {
    partitions::topic(catalog, &data.name, (cx.version >= FIRST_VERSION_WITH_IDS).then_some(data.topic_id))
}

fn start_topic(
    cx: &RequestContext,
    catalog: &Catalog,
    data: TopicProduceData,
    acks: i16,
    deadline: Instant,
    overlaps: &mut bool,
) -> impl Future<Output = TopicProduceResponse> + use<> {
    let mut topic = topic_of(cx, catalog, &data);
    if !(-1..=1).contains(&acks) {
        topic = Err(ResponseError::InvalidRequiredAcks);
    }
    let refusal = |partition: i32, records: &Bytes| match topic {
        Err(error) => Some(error),
        Ok(topic) if !topic.has_partition(partition) => Some(ResponseError::UnknownTopicOrPartition),
        Ok(_) if cx.version < FIRST_VERSION_WITH_ZSTD && Codec::of_header(records) == Some(Codec::Zstd) => {
            Some(ResponseError::UnsupportedCompressionType)
        }
        Ok(_) => None,
    };
    let mut batches = Vec::with_capacity(data.partition_data.len());
    let refusals = data.partition_data.into_iter().map(|partition| {
        let records = partition.records.unwrap_or_default();
        let refusal = refusal(partition.index, &records);
        batches.extend(refusal.is_none().then_some((partition.index, records)));
        (partition.index, refusal)
    });
    let refusals: Vec<_> = refusals.collect();
    let results = match topic {
        Ok(topic) if topic.ranges.is_some() => route(cx, catalog, topic, batches, deadline, overlaps),
        Ok(topic) => append(cx, topic, batches, deadline),
        Err(_) => std::future::ready(Vec::new()).boxed(),
    };
    let response = TopicProduceResponse::default().with_name(data.name).with_topic_id(data.topic_id);
    let (broker, topic) = (cx.broker.clone(), topic.ok().cloned());
    async move {
        let mut results = results.await.into_iter();
        let partitions = refusals.into_iter().map(|(partition, refusal)| {
            let result = match refusal {
                Some(error) => return answer(partition, Err(error.into())),
                None => results.next().unwrap_or_else(|| Err(WriteError::Uncertain.into())),
            };
            let replica = topic.as_ref().and_then(|topic| broker.replicas.get(topic.log(partition)));
            answer(partition, result).with_log_start_offset(replica.map_or(0, |replica| replica.watermarks().start))
        });
        response.with_partition_responses(partitions.collect())
    }
}

fn append(
    cx: &RequestContext,
    topic: &Arc<Topic>,
    batches: Vec<(i32, Bytes)>,
    deadline: Instant,
) -> BoxFuture<'static, Routed> {
    let now = now_ms();
    let proposals = batches.iter().map(|(partition, records)| {
        let log = topic.log(*partition);
        let replica = cx.broker.replicas.get(log).ok_or_else(|| partitions::absence(&cx.broker, log))?;
        let batch = intake::check(&topic.config, records.clone(), now)?;
        Ok((batch.append_time(), replica.propose(Command::Append, vec![batch])))
    });
    let proposals: Vec<Result<_, ApiError>> = proposals.collect();
    let (broker, topic) = (cx.broker.clone(), topic.id);
    async move {
        let too_late = || ApiError::timed_out("the write was not committed in time");
        let mut results = Routed::with_capacity(proposals.len());
        for (proposal, sent) in proposals.into_iter().zip(batches) {
            let stored = async {
                let (append_time, outcome) = proposal?;
                match timeout_at(deadline, outcome).await.map_err(|_| too_late())?? {
                    Outcome::Appended(offset) => Ok(Stored { base_offset: Some(offset), append_time }),
                    Outcome::Moved => {
                        route_once_converted(&broker, topic, sent, deadline).await.unwrap_or_else(|| Err(too_late()))
                    }
                    other => Err(other.into_error()),
                }
            };
            results.push(stored.await);
        }
        results
    }
    .boxed()
}

/// For a batch that a conversion has overtaken. Replies are awaited in order, so such batches keep theirs.
async fn route_once_converted(
    broker: &Arc<Broker>,
    topic: Uuid,
    sent: (i32, Bytes),
    deadline: Instant,
) -> Option<Result<Stored, ApiError>> {
    let is_converted = |catalog: &Arc<Catalog>| catalog.topic_by_id(topic).is_none_or(|topic| topic.ranges.is_some());
    timeout_at(deadline, broker.watch_catalog().wait_for(is_converted)).await.ok()?.ok()?;
    Router::start(broker.clone(), topic).submit(vec![sent], deadline).await.ok()?.pop()
}

fn route(
    cx: &RequestContext,
    catalog: &Catalog,
    topic: &Topic,
    batches: Vec<(i32, Bytes)>,
    deadline: Instant,
    overlaps: &mut bool,
) -> BoxFuture<'static, Routed> {
    let mut routers = cx.connection.routers.lock();
    if let Some(router) = routers.get(&topic.id).filter(|_| *overlaps) {
        return router.submit(batches, deadline).map(Result::unwrap_or_default).boxed();
    }
    routers.retain(|id, _| catalog.topic_by_id(*id).is_some());
    if !cx.is_pinned() {
        cx.broker.unpinned.note(catalog, topic, &cx.client_id);
    }
    let router = routers.entry(topic.id).or_insert_with(|| Router::start(cx.broker.clone(), topic.id)).clone();
    if !topic.ranges.as_ref().is_some_and(|map| map.origin.converted) {
        return router.submit(batches, deadline).map(Result::unwrap_or_default).boxed();
    }
    // Writes from before the conversion may still be on their way, so the first routed request waits for its turn.
    *overlaps = false;
    async move { router.submit(batches, deadline).await.unwrap_or_default() }.boxed()
}

fn answer(partition: i32, result: Result<Stored, ApiError>) -> PartitionProduceResponse {
    let response =
        PartitionProduceResponse::default().with_index(partition).with_base_offset(-1).with_log_append_time_ms(-1);
    match result {
        Ok(Stored { base_offset, append_time }) => {
            response.with_base_offset(base_offset.unwrap_or(-1)).with_log_append_time_ms(append_time.unwrap_or(-1))
        }
        Err(error) => response.with_error_code(error.code).with_error_message(error.wire_message()),
    }
}
