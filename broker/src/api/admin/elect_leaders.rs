//! ElectLeaders. Leadership returns to the preferred replica by itself, so a preferred election waits for that. There
//! are no unclean elections.

use std::time::Duration;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::elect_leaders_response::{PartitionResult, ReplicaElectionResult};
use kafka_protocol::messages::{ElectLeadersRequest, ElectLeadersResponse, TopicName};
use tokio::time::{Instant, timeout_at};

use crate::access::{Operation, Resource};
use crate::api::code_and_message;
use crate::api::{RequestContext, millis, text};
use crate::broker::Broker;
use crate::error::ApiError;

const PREFERRED: i8 = 0;
const UNCLEAN: i8 = 1;
const MAX_TIMEOUT: Duration = Duration::from_secs(120);

pub async fn handle(cx: &RequestContext, request: ElectLeadersRequest) -> ElectLeadersResponse {
    let broker = &cx.broker;
    let deadline = Instant::now() + millis(request.timeout_ms).min(MAX_TIMEOUT);
    let is_for_all = request.topic_partitions.is_none();
    let permitted = cx.require(Operation::Alter, Resource::Cluster);
    let asked: Vec<(TopicName, Vec<i32>)> = match request.topic_partitions {
        Some(topics) => topics.into_iter().map(|topic| (topic.topic, topic.partitions)).collect(),
        None if permitted.is_err() => Vec::new(),
        None => {
            let catalog = broker.catalog();
            catalog.topics().map(|topic| (text(&topic.name).into(), (0..topic.partition_count()).collect())).collect()
        }
    };
    // All are judged before any is waited for, or those that are elected meanwhile would seem not to have needed it.
    let judged = asked.into_iter().map(|(name, partitions)| {
        let verdict =
            |each| permitted.map_err(ApiError::from).and_then(|()| judge(broker, &name, each, request.election_type));
        let verdicts = partitions.into_iter().map(|each| (each, verdict(each)));
        (verdicts.collect::<Vec<_>>(), name)
    });
    let mut topics = Vec::new();
    for (verdicts, name) in judged.collect::<Vec<_>>() {
        let mut results = Vec::new();
        for (partition, verdict) in verdicts {
            let outcome = match verdict {
                Ok(()) => await_preferred(broker, &name, partition, deadline).await,
                Err(error) if is_for_all && error.is(ResponseError::ElectionNotNeeded) => continue,
                refusal => refusal,
            };
            let (code, message) = code_and_message(&outcome);
            results.push(
                PartitionResult::default()
                    .with_partition_id(partition)
                    .with_error_code(code)
                    .with_error_message(message),
            );
        }
        topics.push(ReplicaElectionResult::default().with_topic(name).with_partition_result(results));
    }
    let is_known = [PREFERRED, UNCLEAN].contains(&request.election_type);
    let refusal = permitted.err().or((!is_known).then_some(ResponseError::InvalidRequest));
    let code = refusal.filter(|_| cx.version >= 1).map_or(0, |refusal| refusal.code());
    ElectLeadersResponse::default().with_error_code(code).with_replica_election_results(topics)
}

/// Succeeds if the preferred replica does not lead, and is about to.
fn judge(broker: &Broker, name: &str, partition: i32, election: i8) -> Result<(), ApiError> {
    if ![PREFERRED, UNCLEAN].contains(&election) {
        return Err(ApiError::invalid(format!("there is no election type {election}")));
    }
    let catalog = broker.catalog();
    let topic = catalog.topic(name).filter(|topic| topic.has_partition(partition));
    let topic = topic.ok_or(ResponseError::UnknownTopicOrPartition)?;
    let placement = &topic.partitions[partition as usize];
    let preferred = placement.replicas[0];
    let unavailable = |why: &str| Err(ApiError::new(ResponseError::PreferredLeaderNotAvailable, why));
    match broker.leaders.get(topic.log(partition)) {
        Some(leader) if election == UNCLEAN || leader.node == preferred => Err(ResponseError::ElectionNotNeeded.into()),
        None if election == UNCLEAN => Err(ApiError::new(
            ResponseError::EligibleLeadersNotAvailable,
            "there are no unclean elections: the partition needs a majority of its replicas",
        )),
        _ if placement.moving.is_some() => unavailable("the partition's replicas are moving"),
        Some(leader) if leader.in_sync.contains(&preferred) => Ok(()),
        _ => unavailable("the preferred replica is down or not in sync"),
    }
}

async fn await_preferred(broker: &Broker, name: &str, partition: i32, deadline: Instant) -> Result<(), ApiError> {
    let mut changes = broker.leaders.changes();
    // A hand-over passes through a moment without a leader, so only success ends the wait.
    let leads = |_: &()| {
        judge(broker, name, partition, PREFERRED).is_err_and(|error| error.is(ResponseError::ElectionNotNeeded))
    };
    match timeout_at(deadline, changes.wait_for(leads)).await {
        Ok(_) => Ok(()),
        Err(_) => Err(ApiError::timed_out("the preferred replica has not taken over yet")),
    }
}
