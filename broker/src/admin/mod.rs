//! The private request by which the command line talks to any node, over the Kafka listener.
//!
//! A request is Kafka's version 1 header with [`API_KEY`] and no client id, then an [`AdminRequest`] as JSON. A reply is
//! the correlation id, then a `Result<AdminReply, ApiError>` as JSON. Keys are text, as `format_key` writes them.

pub mod cluster;
mod permits;
pub mod topics;

use std::io;

use anabranch_config::Overrides;
use bytes::{BufMut, Bytes};
use serde::{Deserialize, Serialize};

use crate::access::{Operation, Resource, Rights, redact};
use crate::api::{Pending, RequestContext};
use crate::net::bad_request;
use crate::security;

use crate::cluster::catalog::NodeId;
use crate::cluster::controller::ControlRequest;
use crate::cluster::topics::TopicSpec;
use crate::error::ApiError;
use crate::groups::{describe as groups, reset};
use crate::net::response::Response;

/// Far above any key that Kafka will assign.
pub const API_KEY: i16 = 30_000;
const HEADER_BYTES: usize = 10;
const MAX_REQUEST_BYTES: usize = 2 * 1024 * 1024;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AdminRequest {
    CreateTopic {
        name: String,
        partitions: Option<i32>,
        replicas: Option<u16>,
        settings: Overrides,
    },
    ListTopics,
    DescribeTopic {
        name: String,
    },
    DeleteTopic {
        name: String,
    },
    SplitAt {
        name: String,
        key: String,
    },
    /// The broker chooses the key.
    SplitPartition {
        name: String,
        partition: i32,
    },
    Merge {
        name: String,
        partitions: [i32; 2],
    },
    /// Makes a static topic dynamic, or what `settings` say.
    Convert {
        name: String,
        settings: Overrides,
    },
    DescribeCluster,
    /// What would move if these nodes were added and removed.
    Plan {
        add: Vec<cluster::NewNode>,
        remove: Vec<NodeId>,
    },
    RemoveNode {
        node: NodeId,
    },
    ListGroups,
    DescribeGroup {
        name: String,
    },
    ResetGroup(reset::Reset),
    CloneTopic(crate::clones::CloneSpec),
    /// Cheap enough for a scan to ask after every fetch. `known` is the generation that it has.
    Lineage {
        name: String,
        known: Option<u64>,
    },
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AdminReply {
    Done,
    Topics(Vec<topics::TopicSummary>),
    /// Also answers a create, split or merge, with the topic as it is afterwards.
    Topic(Box<topics::TopicDescription>),
    Cluster(cluster::ClusterDescription),
    Plan(cluster::Plan),
    Groups(Vec<groups::GroupSummary>),
    Group(Box<groups::GroupDescription>),
    Offsets(Vec<groups::CommittedOffset>),
    Lineage(topics::Lineage),
}

/// The whole frame for a request, size included.
pub fn request_frame(request: &AdminRequest) -> Vec<u8> {
    let body = serde_json::to_vec(request).expect("our own types always encode");
    let mut frame = Vec::new();
    frame.put_u32((HEADER_BYTES + body.len()) as u32);
    frame.put_i16(API_KEY);
    frame.put_i16(0); // version
    frame.put_i32(0); // correlation id
    frame.put_i16(-1); // client id
    frame.put_slice(&body);
    frame
}

pub fn start(cx: RequestContext, frame: Bytes) -> io::Result<Pending> {
    let Some((&[.., 0xff, 0xff], body)) = frame.split_first_chunk::<HEADER_BYTES>().filter(|_| cx.version == 0) else {
        return Err(bad_request("an admin request has a header of another version"));
    };
    let request = match body.len() {
        0..=MAX_REQUEST_BYTES => {
            serde_json::from_slice(body).map_err(|error| format!("this broker cannot read the request: {error}"))
        }
        _ => Err(format!("an admin request may have at most {MAX_REQUEST_BYTES} bytes")),
    };
    Ok(Pending::alone(async move {
        let reply = async { answer(&cx, request.map_err(ApiError::invalid)?).await }.await;
        let mut response = Response::new(cx.correlation_id, false);
        serde_json::to_writer((&mut response.bytes).writer(), &reply)?;
        Ok(response)
    }))
}

/// Carries out what the sender may ask for, and tells it what it may know.
async fn answer(cx: &RequestContext, request: AdminRequest) -> Result<AdminReply, ApiError> {
    let rights = cx.rights();
    permits::check(&rights, &request)?;
    let mut reply = carry_out(cx, &rights, request).await?;
    match &mut reply {
        AdminReply::Topics(topics) => redact::topics(&rights, topics),
        AdminReply::Topic(topic) => redact::topic(&rights, topic),
        AdminReply::Groups(groups) => redact::groups(&rights, groups),
        AdminReply::Group(group) => redact::group(&rights, group),
        AdminReply::Cluster(cluster) => {
            // The command line falls back on these, with the same login.
            for node in &mut cluster.nodes {
                if let Some(address) = security::address_of(&cx.broker.catalog(), node.id, &cx.connection.listener) {
                    node.address = address.to_string();
                }
            }
        }
        AdminReply::Done | AdminReply::Plan(_) | AdminReply::Offsets(_) | AdminReply::Lineage(_) => {}
    }
    Ok(reply)
}

/// A reset that names no topic is of those that the group has offsets on, as far as the sender can see.
async fn reset_group(cx: &RequestContext, rights: &Rights, mut asked: reset::Reset) -> Result<AdminReply, ApiError> {
    if asked.topics.is_empty() {
        let offsets = groups::describe(&cx.broker, &asked.group).await?.offsets;
        asked.topics.extend(offsets.into_iter().filter(|each| rights.sees(&each.topic)).map(|each| (each.topic, None)));
        asked.topics.iter().try_for_each(|(topic, _)| rights.demand(Operation::Read, Resource::Topic(topic)))?;
    }
    if asked.topics.is_empty() {
        return Err(ApiError::invalid(format!("group {:?} has no offsets, so name a topic with --topic", asked.group)));
    }
    reset::reset(&cx.broker, asked).await.map(AdminReply::Offsets)
}

async fn carry_out(cx: &RequestContext, rights: &Rights, request: AdminRequest) -> Result<AdminReply, ApiError> {
    let broker = &cx.broker;
    let (name, change) = match request {
        AdminRequest::ListTopics => return Ok(AdminReply::Topics(topics::list(&broker.catalog()))),
        AdminRequest::ListGroups => return groups::list(broker).await.map(AdminReply::Groups),
        AdminRequest::DescribeGroup { name } => {
            return groups::describe(broker, &name).await.map(|group| AdminReply::Group(group.into()));
        }
        AdminRequest::ResetGroup(asked) => return reset_group(cx, rights, asked).await,
        AdminRequest::DescribeCluster => return Ok(AdminReply::Cluster(cluster::describe(broker))),
        AdminRequest::Plan { add, remove } => {
            return cluster::plan(&broker.catalog(), add, remove).map(AdminReply::Plan);
        }
        AdminRequest::RemoveNode { node } => {
            return broker.control(ControlRequest::RemoveNode(node)).await.map(|_| AdminReply::Done);
        }
        AdminRequest::DeleteTopic { name } => {
            let topic = topics::find(broker, &name)?.id;
            return broker.control(ControlRequest::DeleteTopic(topic)).await.map(|_| AdminReply::Done);
        }
        AdminRequest::Lineage { name, known } => {
            return Ok(AdminReply::Lineage(topics::lineage(&*topics::find(broker, &name)?, known)));
        }
        AdminRequest::DescribeTopic { name } => (name, None),
        AdminRequest::CloneTopic(spec) => {
            let name = spec.name.clone();
            crate::clones::create(broker, spec).await?;
            (name, None)
        }
        AdminRequest::CreateTopic { name, partitions, replicas, settings } => {
            let spec = TopicSpec {
                name: name.clone(),
                partitions,
                replication_factor: replicas,
                assignments: Vec::new(),
                overrides: settings,
            };
            (name, Some(ControlRequest::CreateTopic { spec, validate_only: false }))
        }
        AdminRequest::SplitAt { name, key } => {
            let split = topics::split_at(&*topics::find(broker, &name)?, &key)?;
            (name, Some(split))
        }
        AdminRequest::SplitPartition { name, partition } => {
            let split = topics::split_in_half(broker, &*topics::find(broker, &name)?, partition).await?;
            (name, Some(split))
        }
        AdminRequest::Convert { name, settings } => {
            let convert = topics::convert(&*topics::find(broker, &name)?, settings)?;
            (name, Some(convert))
        }
        AdminRequest::Merge { name, partitions } => {
            let topic = topics::find(broker, &name)?.id;
            (name, Some(ControlRequest::Merge { topic, partitions }))
        }
    };
    if let Some(change) = change {
        let is_split = matches!(change, ControlRequest::Split { .. });
        broker
            .control(change)
            .await
            .map_err(|error| if is_split { redact::error(rights, &name, error) } else { error })?;
    }
    Ok(AdminReply::Topic(Box::new(topics::describe(broker, &*topics::find(broker, &name)?).await)))
}
