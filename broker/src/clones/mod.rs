//! Topics made from other topics' key ranges, without copying a record. docs/clones.md tells the behaviour.
//!
//! 1. The controller records the intent. The sources are neither compacted nor trimmed from here on, nor cut.
//! 2. The leader of each source partition names the entry at which the clone ends.
//! 3. Each replica links its own files into a new log.
//! 4. The topic takes the intent's place in the catalog.
//!
//! An intent that no one drives is removed, and the nodes then delete its logs.

mod moment;
mod plan;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use anabranch_config::Overrides;
use futures_util::future::join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use kafka_protocol::ResponseError;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;
use uuid::Uuid;

use self::plan::Plan;
use crate::broker::Broker;
use crate::cluster::catalog::{Catalog, LogId, NodeId};
use crate::cluster::controller::{self, ControlReply, ControlRequest};
use crate::cluster::messages::{PeerReply, PeerRequest};
use crate::cluster::replicas;
use crate::error::ApiError;
use crate::hooks;
use crate::partition::cloning::Seed;
use crate::partition::members::Members;

/// Each takes a thread on each of its nodes, which the writers' syncs need too.
const PARTITIONS_AT_A_TIME: usize = 16;
const NOTICE_WAIT: Duration = Duration::from_secs(3);
/// A source that is not synced as it is written must be synced now.
const STEP_LIMIT: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CloneSpec {
    pub name: String,
    pub sources: Vec<Source>,
    pub settings: Overrides,
}

/// Keys are text, as `format_key` writes them.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Source {
    pub topic: String,
    pub from: Option<String>,
    pub to: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Step {
    Sight(LogId),
    Share { source: LogId, clone: LogId, seed: Seed },
}

pub async fn create(broker: &Arc<Broker>, spec: CloneSpec) -> Result<(), ApiError> {
    broker.control(ControlRequest::Clone(spec)).await.map(drop)
}

/// On the controller. Returns the new topic's id.
pub async fn drive(broker: &Arc<Broker>, spec: CloneSpec) -> Result<Uuid, ApiError> {
    controller::is_controller(broker).then_some(()).ok_or_else(controller::not_controller)?;
    let (id, defaults) = (Uuid::new_v4(), &broker.config.topic_defaults);
    let sources = Plan::new(&broker.catalog(), defaults, &spec)?.source_ids();
    // In the order of their ids, so that two clones cannot wait for each other.
    let mut locks = Vec::new();
    for topic in sources.iter().chain([&id]) {
        locks.push(broker.controller.topic_lock(*topic).lock_owned().await);
    }
    let intent = controller::edit(broker, |catalog| {
        let plan = Plan::new(catalog, defaults, &spec)?;
        if plan.source_ids() != sources {
            return Err(ApiError::invalid("a source has been deleted and made again meanwhile"));
        }
        plan.ensure_steady()?;
        // So that what can be refused is refused before any file is touched.
        plan.topic(catalog, &controller::conditions(broker, catalog), &broker.config, id, &|_| 0)?;
        Arc::make_mut(&mut catalog.cloning).insert(id, sources.clone());
        Ok(plan)
    });
    let plan = intent.await?;
    hooks::crash_if("crash-after-clone-intent");
    let made = make(broker, id, &plan).await;
    if made.is_err() {
        let _ = controller::edit(broker, |catalog| Ok(Arc::make_mut(&mut catalog.cloning).remove(&id))).await;
    }
    made?;
    hooks::crash_if("crash-after-clone-publish");
    tracing::info!("created topic {} as a clone, sharing {} partition(s)", spec.name, plan.inherited.len());
    Ok(id)
}

async fn make(broker: &Arc<Broker>, id: Uuid, plan: &Plan) -> Result<(), ApiError> {
    let warned = warn(broker, plan).await;
    let sightings = moment::find(broker, plan.inherited.iter().map(|each| each.source).collect()).await?;
    let end_of = |log| sightings[&log].point.end;
    let (catalog, config) = (broker.catalog(), &broker.config);
    let veils = plan.veils(&catalog, id, &sightings)?;
    let draft = plan.topic(&catalog, &controller::conditions(broker, &catalog), config, id, &end_of)?;
    let shares = draft.logs().zip(&plan.inherited).map(|((clone, placement), inherited)| {
        let generation = draft.ranges.as_ref().and_then(|map| map.slot(clone.partition)).map_or(0, |slot| slot.changed);
        let seed = Seed { point: sightings[&inherited.source].point, generation, founders: placement.founders.clone() };
        share(broker, &warned, plan.name_of(inherited), inherited.source, clone, seed)
    });
    stream::iter(shares.collect::<Vec<_>>()).buffer_unordered(PARTITIONS_AT_A_TIME).try_collect::<()>().await?;
    hooks::crash_if("crash-after-clone-links");
    let publish = controller::edit(broker, |catalog| {
        // Another controller has taken it for abandoned.
        Arc::make_mut(&mut catalog.cloning).remove(&id).ok_or_else(controller::not_controller)?;
        let topic = plan.topic(catalog, &controller::conditions(broker, catalog), config, id, &end_of)?;
        catalog.set_topic(topic);
        Arc::make_mut(&mut catalog.veils).extend(veils);
        Ok(())
    });
    publish.await
}

/// The sources' nodes that are known to have seen the intent, and so to have stopped compacting.
async fn warn(broker: &Arc<Broker>, plan: &Plan) -> BTreeSet<NodeId> {
    let version = broker.catalog().version;
    let nodes: BTreeSet<NodeId> = plan.inherited.iter().flat_map(|each| each.replicas.clone()).collect();
    let asked = nodes.into_iter().map(|node| async move {
        let answer = timeout(NOTICE_WAIT, broker.call(node, PeerRequest::Settle { version, topic: None })).await;
        matches!(answer, Ok(Ok(PeerReply::Done))).then_some(node)
    });
    join_all(asked).await.into_iter().flatten().collect()
}

/// With a majority, no replica that begins empty can be elected. Such a one is sent a copy.
async fn share(
    broker: &Arc<Broker>,
    warned: &BTreeSet<NodeId>,
    name: String,
    source: LogId,
    clone: LogId,
    seed: Seed,
) -> Result<(), ApiError> {
    let asked = seed.founders.iter().copied().filter(|node| warned.contains(node)).map(|node| {
        let step = Step::Share { source, clone, seed: seed.clone() };
        async move { (node, ask(broker, node, step).await) }
    });
    let answers: BTreeMap<NodeId, _> = join_all(asked).await.into_iter().collect();
    if Members::of(&seed.founders).is_majority(|node| answers.get(&node).is_some_and(Result::is_ok)) {
        return Ok(());
    }
    let error = answers.into_values().find_map(Result::err);
    let error = error.unwrap_or_else(|| ApiError::timed_out("a majority of its replicas is out of reach"));
    Err(ApiError { message: format!("cannot clone {name}: {error}"), ..error })
}

async fn ask(broker: &Arc<Broker>, node: NodeId, step: Step) -> Result<ControlReply, ApiError> {
    match timeout(STEP_LIMIT, broker.call(node, PeerRequest::Control(ControlRequest::CloneStep(step)))).await {
        Ok(Ok(PeerReply::Control(reply))) => reply,
        _ => Err(ApiError::timed_out(format!("node {node} did not answer"))),
    }
}

/// On a node that has a replica of the source.
pub async fn take(broker: &Arc<Broker>, step: Step) -> Result<ControlReply, ApiError> {
    let (Step::Sight(source) | Step::Share { source, .. }) = step;
    let absent = || ApiError::new(ResponseError::NotLeaderOrFollower, format!("node {} does not serve it", broker.id));
    let replica = broker.replicas.get(source).ok_or_else(absent)?;
    let Step::Share { clone, seed, .. } = step else {
        return replica.sight().await.map(ControlReply::Sighted).ok_or_else(absent);
    };
    let dir = broker.data.draft_dir(clone);
    let shared = match replica.share(seed, dir.clone()).await {
        Ok(()) => replicas::adopt(broker, clone).await,
        failed => failed,
    };
    let Err(error) = shared else { return Ok(ControlReply::Done(broker.catalog().version)) };
    let disk = broker.data.disk.clone();
    // What cannot be removed now is at the next start.
    let _ = tokio::task::spawn_blocking(move || disk.remove_dir_all(&dir)).await;
    Err(ApiError::new(ResponseError::KafkaStorageError, format!("on node {}: {error}", broker.id)))
}

/// Removes the intents that a former controller has left.
pub fn forget_abandoned(broker: &Broker, catalog: &mut Catalog) {
    let is_driven = |id: &Uuid| broker.controller.topic_lock(*id).try_lock().is_err();
    if !catalog.cloning.keys().all(is_driven) {
        Arc::make_mut(&mut catalog.cloning).retain(|id, _| is_driven(id));
    }
}
