//! JoinGroup, v0-9. Unlike Kafka, it refuses a pinned producer's client id on a dynamic topic, and hides from the
//! leader what members own of dynamic topics. A member is not subscribed to topics that it may not describe.

use std::time::Duration;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::join_group_response::JoinGroupResponseMember;
use kafka_protocol::messages::{JoinGroupRequest, JoinGroupResponse};
use kafka_protocol::protocol::StrBytes;
use uuid::Uuid;

use crate::access::{Operation, Resource, Rights};
use crate::api::RequestContext;
use crate::cluster::catalog::Catalog;
use crate::groups::classic::consumer::{self, Subscription};
use crate::groups::classic::member::{Answer, Join, Joined, Listed, Profile, Protocol};
use crate::groups::member::{Client, MAX_GROUP_BYTES, MAX_MEMBERS, MAX_NAME_BYTES};
use crate::ranges::pinning::refuse_consumer;

pub async fn handle(cx: &RequestContext, request: JoinGroupRequest) -> JoinGroupResponse {
    let (error, member_id) = match join(cx, &request).await {
        Ok(Answer::Joined(joined)) => return response(&cx.broker.catalog(), joined),
        Ok(Answer::IdRequired(id)) => (ResponseError::MemberIdRequired, StrBytes::from_string(id)),
        Ok(Answer::Refused(error)) | Err(error) => (error, request.member_id),
        Ok(Answer::Synced { .. }) => unreachable!("only SyncGroup is answered with an assignment"),
    };
    if error == ResponseError::GroupMaxSizeReached {
        // The reply has no room for a message.
        let name = request.group_id.as_str();
        tracing::warn!(
            "group {name:?} is full: it may have {MAX_MEMBERS} members, with {MAX_GROUP_BYTES} bytes of metadata"
        );
    }
    JoinGroupResponse::default()
        .with_error_code(error.code())
        .with_generation_id(-1)
        .with_protocol_name((cx.version < 7).then(StrBytes::new))
        .with_member_id(member_id)
}

async fn join(cx: &RequestContext, request: &JoinGroupRequest) -> Result<Answer, ResponseError> {
    let (broker, name) = (&cx.broker, request.group_id.as_str());
    cx.require(Operation::Read, Resource::Group(name))?;
    if name.is_empty() {
        return Err(ResponseError::InvalidGroupId);
    }
    let mut profile = profile(cx, request)?;
    if request.protocol_type.as_str() == consumer::PROTOCOL_TYPE {
        profile.protocols.iter_mut().for_each(|protocol| drop_unseen_topics(&cx.rights(), protocol));
    }
    if request.protocol_type.as_str() == consumer::PROTOCOL_TYPE && cx.is_pinned() {
        refuse_pinned(cx, &profile)?;
    }
    let is_unreadable = |protocol: &Protocol| Subscription::parse(protocol.metadata.clone()).is_none();
    if request.protocol_type.as_str() == consumer::PROTOCOL_TYPE
        && request.member_id.is_empty()
        && profile.protocols.iter().any(is_unreadable)
    {
        let id = &profile.client.id;
        tracing::warn!(
            "group {name:?}: cannot read the subscription of client {id:?}, so splits will not rebalance it"
        );
    }
    let shard = broker.groups.shard_for(broker, name).await?;
    let group = match request.member_id.as_str() {
        "" => shard.group_or_new(broker, name)?,
        _ => shard.group(name).ok_or(ResponseError::UnknownMemberId)?,
    };
    let restarts = request.member_id.is_empty() && profile.instance.is_some();
    let join = Join {
        member: request.member_id.to_string(),
        fresh_id: format!("{}-{}", profile.instance.as_ref().unwrap_or(&profile.client.id), Uuid::new_v4()),
        protocol_type: request.protocol_type.to_string(),
        profile,
        id_first: cx.version >= 4,
        can_skip_assignment: cx.version >= 9,
    };
    let answer = group.ask(|state, now, ticket| {
        if join.member.is_empty() && !state.make_classic() {
            tracing::warn!("group {name:?} refuses a classic member while it has members with group.protocol=consumer");
            return Err(ResponseError::InconsistentGroupProtocol);
        }
        state.membership.join(now, ticket, join);
        if restarts && state.is_stable() {
            state.gates.values_mut().for_each(|gate| gate.value.restart(now, fastrand::u64(..)));
        }
        Ok(())
    });
    Ok(answer.await)
}

fn profile(cx: &RequestContext, request: &JoinGroupRequest) -> Result<Profile, ResponseError> {
    let millis = |count: i32| u64::try_from(count).ok().map(Duration::from_millis);
    let allowed = cx.broker.config.group_min_session_timeout..=cx.broker.config.group_max_session_timeout;
    let session_timeout = millis(request.session_timeout_ms).filter(|timeout| allowed.contains(timeout));
    let session_timeout = session_timeout.ok_or(ResponseError::InvalidSessionTimeout)?;
    // Copied, so that a member does not keep its whole request in memory.
    let protocols = (request.protocols.iter())
        .map(|protocol| Protocol { name: protocol.name.to_string(), metadata: protocol.metadata.to_vec().into() });
    let profile = Profile {
        instance: request.group_instance_id.as_ref().map(StrBytes::to_string),
        client: Client::new(&cx.client_id, cx.connection.peer.ip()),
        session_timeout,
        rebalance_timeout: millis(request.rebalance_timeout_ms).unwrap_or(session_timeout),
        protocols: protocols.collect(),
    };
    if !profile.is_within_bounds() || request.protocol_type.len() > MAX_NAME_BYTES {
        tracing::warn!("group {:?}: a member's names or metadata are too large", request.group_id.as_str());
        return Err(ResponseError::InvalidRequest);
    }
    Ok(profile)
}

/// The coordinator deals out dynamic topics itself, and would otherwise tell the member of any whose name it guessed.
fn drop_unseen_topics(rights: &Rights, protocol: &mut Protocol) {
    let Some(asked) = rights.subject().and_then(|_| Subscription::parse(protocol.metadata.clone())) else { return };
    let mut seen = asked.clone();
    seen.topics.retain(|topic| rights.sees(topic));
    seen.disown(&protocol.name, |topic| !rights.sees(topic));
    if seen != asked {
        protocol.metadata = seen.encode();
    }
}

fn is_dynamic(catalog: &Catalog, topic: &str) -> bool {
    catalog.topic(topic).is_some_and(|topic| topic.ranges.is_some())
}

fn refuse_pinned(cx: &RequestContext, profile: &Profile) -> Result<(), ResponseError> {
    let catalog = cx.broker.catalog();
    let subscriptions = profile.protocols.iter().filter_map(|each| Subscription::parse(each.metadata.clone()));
    let mut topics = subscriptions.flat_map(|each| each.topics).filter_map(|name| catalog.topic(&name));
    topics.find(|topic| topic.ranges.is_some()).map_or(Ok(()), |topic| Err(refuse_consumer(&cx.client_id, topic)))
}

fn response(catalog: &Catalog, joined: Joined) -> JoinGroupResponse {
    let generation = joined.generation;
    let protocol = generation.protocol.unwrap_or_default();
    let listed = |member: Listed| {
        // The leader may not know those partitions yet, and Java's cooperative assignor then throws.
        let parsed = Subscription::parse(member.metadata.clone());
        let rewritten =
            parsed.filter(|_| generation.protocol_type == consumer::PROTOCOL_TYPE).and_then(|mut parsed| {
                let before = parsed.clone();
                parsed.disown(&protocol, |topic| is_dynamic(catalog, topic));
                (parsed != before).then(|| parsed.encode())
            });
        JoinGroupResponseMember::default()
            .with_member_id(StrBytes::from_string(member.id))
            .with_group_instance_id(member.instance.map(StrBytes::from_string))
            .with_metadata(rewritten.unwrap_or(member.metadata))
    };
    JoinGroupResponse::default()
        .with_members(joined.members.into_iter().map(listed).collect())
        .with_generation_id(generation.number)
        .with_protocol_type(Some(StrBytes::from_string(generation.protocol_type)))
        .with_protocol_name(Some(StrBytes::from_string(protocol)))
        .with_leader(StrBytes::from_string(generation.leader.unwrap_or_default()))
        .with_skip_assignment(joined.skip_assignment)
        .with_member_id(StrBytes::from_string(joined.member))
}
