//! Produce. Every `acks` waits for the commit; `acks=0` just is not answered.
//!
//! Batches are handed to their logs before this returns, so a connection's requests are stored in the order sent. Those
//! of a transaction must first ask its coordinator, and so their request has the connection to itself.

use std::future::Future;
use std::sync::Arc;
use std::time::Duration;

use anabranch_config::Durability;
use anabranch_storage::batch::{Codec, transaction_of_header};
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, OptionFuture};
use kafka_protocol::ResponseError;
use kafka_protocol::messages::produce_request::TopicProduceData;
use kafka_protocol::messages::produce_response::{
    BatchIndexAndErrorMessage, PartitionProduceResponse, TopicProduceResponse,
};
use kafka_protocol::messages::{ProduceRequest, ProduceResponse};
use tokio::time::{Instant, timeout_at};
use uuid::Uuid;

use super::{Pending, RequestContext, millis, partitions};
use crate::access::quota::Traffic;
use crate::access::{Operation, Resource};
use crate::broker::Broker;
use crate::clock::now_ms;
use crate::cluster::catalog::{Catalog, Topic};
use crate::error::ApiError;
use crate::net::bad_request;
use crate::partition::{Command, Outcome, Permit, Stored, WriteError, intake};
use crate::ranges::router::{Routed, Router};
use crate::transactions::{ProducerEpoch, Writer};

/// A request's own timeout is kept within these: long enough for a split, short enough to free the connection.
const MIN_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_TIMEOUT: Duration = Duration::from_secs(120);
const FIRST_VERSION_WITH_ZSTD: i16 = 7;
const FIRST_VERSION_WITH_ABORTABLE: i16 = 11;
/// From here on a write adds its partition to the transaction by itself (KIP-890).
const FIRST_VERSION_THAT_ENLISTS: i16 = 12;
const FIRST_VERSION_WITH_IDS: i16 = 13;

/// What the batches of one request have in common.
#[derive(Clone)]
struct Terms {
    acks: i16,
    deadline: Instant,
    writer: Option<Writer>,
    inflation: intake::Inflation,
}

pub fn start(cx: RequestContext, request: ProduceRequest) -> Pending {
    let deadline = Instant::now() + millis(request.timeout_ms).clamp(MIN_TIMEOUT, MAX_TIMEOUT);
    let terms = Terms {
        acks: request.acks,
        deadline,
        writer: writer_of(&cx, &request),
        inflation: intake::Inflation::default(),
    };
    if terms.writer.is_none() {
        return write(cx, request, terms);
    }
    Pending { reply: async move { write(cx, request, terms).reply.await }.boxed(), overlaps: false, is_quick: false }
}

fn writer_of(cx: &RequestContext, request: &ProduceRequest) -> Option<Writer> {
    let id = request.transactional_id.as_ref()?;
    let mut batches = request.topic_data.iter().flat_map(|topic| &topic.partition_data).flat_map(|each| &each.records);
    let (producer, epoch) = batches.find_map(|batch| transaction_of_header(batch))?;
    let (may_add, knows_abortable) =
        (cx.version >= FIRST_VERSION_THAT_ENLISTS, cx.version >= FIRST_VERSION_WITH_ABORTABLE);
    Some(Writer { id: id.to_string(), producer: ProducerEpoch { id: producer, epoch }, may_add, knows_abortable })
}

fn write(cx: RequestContext, request: ProduceRequest, terms: Terms) -> Pending {
    let (catalog, acks) = (cx.broker.catalog(), terms.acks);
    let throttle_ms = cx.meter(&catalog, Traffic::Produce).map_or(0, |meter| cx.throttle(&meter, cx.bytes));
    let is_relaxed = |data: &TopicProduceData| {
        partitions::topic(&catalog, &data.name, id_of(&cx, data))
            .is_ok_and(|topic| topic.config.durability == Durability::Relaxed)
    };
    let is_quick = catalog.nodes.len() == 1 && request.topic_data.iter().all(is_relaxed);
    let mut overlaps = true;
    let rights = cx.rights();
    let may_transact = (terms.writer.as_ref())
        .map_or(Ok(()), |writer| rights.require(Operation::Write, Resource::TransactionalId(&writer.id)));
    let topics = request.topic_data.into_iter().map(|data| {
        let topic = may_transact
            .and_then(|()| partitions::permitted(&rights, Operation::Write, &catalog, &data.name, id_of(&cx, &data)));
        start_topic(&cx, &catalog, topic, data, &terms, &mut overlaps)
    });
    let topics: Vec<_> = topics.collect();
    let reply = async move {
        let mut responses = Vec::with_capacity(topics.len());
        for topic in topics {
            responses.push(topic.await);
        }
        if acks != 0 {
            let response = ProduceResponse::default().with_responses(responses).with_throttle_time_ms(throttle_ms);
            return cx.encode(&response).map(Some);
        }
        // Closing the connection is the only way to make such a producer refresh its metadata.
        match responses.iter().flat_map(|topic| &topic.partition_responses).find(|each| each.error_code != 0) {
            Some(failed) => Err(bad_request(format!("a produce with acks=0 failed with error {}", failed.error_code))),
            None => Ok(None),
        }
    };
    Pending { reply: reply.boxed(), overlaps, is_quick }
}

fn id_of(cx: &RequestContext, data: &TopicProduceData) -> Option<Uuid> {
    (cx.version >= FIRST_VERSION_WITH_IDS).then_some(data.topic_id)
}

fn start_topic(
    cx: &RequestContext,
    catalog: &Catalog,
    mut topic: Result<&Arc<Topic>, ResponseError>,
    data: TopicProduceData,
    terms: &Terms,
    overlaps: &mut bool,
) -> impl Future<Output = TopicProduceResponse> + use<> {
    if !(-1..=1).contains(&terms.acks) {
        topic = Err(ResponseError::InvalidRequiredAcks);
    }
    let refusal = |partition: i32, records: &Bytes| match topic {
        Err(error) => Some(error),
        Ok(topic) if !topic.has_partition(partition) => Some(ResponseError::UnknownTopicOrPartition),
        Ok(_) if cx.version < FIRST_VERSION_WITH_ZSTD && Codec::of_header(records) == Some(Codec::Zstd) => {
            Some(ResponseError::UnsupportedCompressionType)
        }
        Ok(_) => match (transaction_of_header(records), &terms.writer) {
            (None, None) => None,
            (Some(_), None) => Some(ResponseError::TransactionalIdAuthorizationFailed),
            (found, Some(Writer { producer, .. })) => {
                (found != Some((producer.id, producer.epoch))).then_some(ResponseError::InvalidRecord)
            }
        },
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
        Ok(topic) if topic.ranges.is_some() => route(cx, catalog, topic, batches, terms.clone(), overlaps),
        Ok(topic) if terms.writer.is_some() && !batches.is_empty() => {
            enlist_and_append(cx.broker.clone(), topic.clone(), batches, terms.clone()).boxed()
        }
        Ok(topic) => append(&cx.broker, topic, batches, terms.clone(), None),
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

async fn enlist_and_append(broker: Arc<Broker>, topic: Arc<Topic>, batches: Vec<(i32, Bytes)>, terms: Terms) -> Routed {
    let logs: Vec<_> = batches.iter().map(|(partition, _)| topic.log(*partition)).collect();
    let enlisted = terms.writer.as_ref().map(|writer| writer.enlist_for_produce(&broker, logs.clone(), logs));
    match OptionFuture::from(enlisted).await.transpose() {
        Ok(permit) => append(&broker, &topic, batches, terms, permit).await,
        Err(error) => vec![Err(error); batches.len()],
    }
}

fn append(
    broker: &Arc<Broker>,
    topic: &Arc<Topic>,
    batches: Vec<(i32, Bytes)>,
    terms: Terms,
    permit: Option<Permit>,
) -> BoxFuture<'static, Routed> {
    let now = now_ms();
    let proposals = batches.iter().map(|(partition, records)| {
        let log = topic.log(*partition);
        let replica = broker.replicas.get(log).ok_or_else(|| partitions::absence(broker, log))?;
        let batch = terms.inflation.count(|| intake::check(&topic.config, records.clone(), now))?;
        Ok((batch.append_time(), batch.record_count(), replica.propose(Command::Append(permit), vec![batch])))
    });
    let proposals: Vec<Result<_, ApiError>> = proposals.collect();
    let (broker, topic) = (broker.clone(), topic.id);
    async move {
        let too_late = || ApiError::timed_out("the write was not committed in time");
        let mut results = Routed::with_capacity(proposals.len());
        for (proposal, sent) in proposals.into_iter().zip(batches) {
            let stored = async {
                let (append_time, records, outcome) = proposal?;
                match timeout_at(terms.deadline, outcome).await.map_err(|_| too_late())?? {
                    Outcome::Appended(offset) => {
                        broker.metrics.note_produced(topic, records, sent.1.len());
                        Ok(Stored { base_offset: Some(offset), append_time })
                    }
                    Outcome::Moved => route_once_converted(&broker, topic, sent, terms.clone())
                        .await
                        .unwrap_or_else(|| Err(too_late())),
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
    Terms { deadline, writer, inflation, .. }: Terms,
) -> Option<Result<Stored, ApiError>> {
    let is_converted = |catalog: &Arc<Catalog>| catalog.topic_by_id(topic).is_none_or(|topic| topic.ranges.is_some());
    timeout_at(deadline, broker.watch_catalog().wait_for(is_converted)).await.ok()?.ok()?;
    Router::start(broker.clone(), topic).submit(vec![sent], deadline, writer, inflation).await.ok()?.pop()
}

fn route(
    cx: &RequestContext,
    catalog: &Catalog,
    topic: &Topic,
    batches: Vec<(i32, Bytes)>,
    Terms { deadline, writer, inflation, .. }: Terms,
    overlaps: &mut bool,
) -> BoxFuture<'static, Routed> {
    let mut routers = cx.connection.routers.lock();
    if let Some(router) = routers.get(&topic.id).filter(|_| *overlaps) {
        return router.submit(batches, deadline, writer, inflation).map(Result::unwrap_or_default).boxed();
    }
    routers.retain(|id, _| catalog.topic_by_id(*id).is_some());
    if !cx.is_pinned() {
        cx.broker.unpinned.note(catalog, topic, &cx.client_id);
    }
    let router = routers.entry(topic.id).or_insert_with(|| Router::start(cx.broker.clone(), topic.id)).clone();
    if !topic.ranges.as_ref().is_some_and(|map| map.origin.converted) {
        return router.submit(batches, deadline, writer, inflation).map(Result::unwrap_or_default).boxed();
    }
    // Writes from before the conversion may still be on their way, so the first routed request waits for its turn.
    *overlaps = false;
    async move { router.submit(batches, deadline, writer, inflation).await.unwrap_or_default() }.boxed()
}

fn answer(partition: i32, result: Result<Stored, ApiError>) -> PartitionProduceResponse {
    let response =
        PartitionProduceResponse::default().with_index(partition).with_base_offset(-1).with_log_append_time_ms(-1);
    match result {
        Ok(Stored { base_offset, append_time }) => {
            response.with_base_offset(base_offset.unwrap_or(-1)).with_log_append_time_ms(append_time.unwrap_or(-1))
        }
        Err(error) => {
            let named = |index: &i32| {
                BatchIndexAndErrorMessage::default().with_batch_index(*index).with_batch_index_error_message(None)
            };
            let response = response.with_record_errors(error.records.iter().map(named).collect());
            response.with_error_code(error.code).with_error_message(error.wire_message())
        }
    }
}
