//! The Kafka requests, one to a file, and the lists that feed both dispatch and ApiVersions.

mod access;
mod admin;
pub mod api_versions;
mod fetch;

mod groups;
mod list_offsets;
mod metadata;
mod offset_for_leader_epoch;
mod partitions;
mod produce;
mod security;
mod transactions;

use std::collections::BTreeSet;
use std::future::Future;
use std::io;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use anabranch_config::HostPort;
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::{ApiKey, RequestHeader};
use kafka_protocol::protocol::{Decodable, Encodable, HeaderVersion, Request, StrBytes};

pub use self::fetch::Session as FetchSession;
use crate::access::quota::Traffic;
use crate::access::{Meter, Operation, Resource, Rights};
use crate::broker::Broker;
use crate::cluster::catalog::{Catalog, NodeId};
use crate::error::ApiError;
use crate::net::bad_request;
use crate::net::connection::Connection;
use crate::net::guard;
use crate::net::head::Head;
use crate::net::response::Response;

pub struct RequestContext {
    pub broker: Arc<Broker>,
    pub connection: Arc<Connection>,
    pub version: i16,
    pub client_id: StrBytes,
    pub correlation_id: i32,
    /// The size of the request.
    bytes: usize,
}

/// A request that has been accepted. An error in place of its reply closes the connection.
pub struct Pending {
    pub reply: BoxFuture<'static, io::Result<Option<Response>>>,
    /// Whether the next request may start before this one is answered.
    pub overlaps: bool,
    /// Whether it waits for neither a disk nor another node, so that little is lost by waiting for its memory.
    pub is_quick: bool,
}

impl Pending {
    /// `reply` runs once all earlier requests have been answered.
    pub fn alone(reply: impl Future<Output = io::Result<Response>> + Send + 'static) -> Self {
        Self { reply: reply.map(|response| response.map(Some)).boxed(), overlaps: false, is_quick: false }
    }
}

struct Served {
    key: i16,
    versions: RangeInclusive<i16>,
    start: fn(RequestContext, Bytes) -> io::Result<Pending>,
}

impl Served {
    const fn new<R: Request>(start: fn(RequestContext, Bytes) -> io::Result<Pending>) -> Self {
        Self { key: R::KEY, versions: R::VERSIONS.min..=R::VERSIONS.max, start }
    }
}

/// Serves every version that the protocol crate knows, with a plain `handle` or with the module's own `start`.
macro_rules! served {
    ($request:ident, $module:ident) => {
        served!(
            $request,
            start = |cx: $crate::api::RequestContext, request| {
                $crate::api::Pending::alone(async move { cx.encode(&$module::handle(&cx, request).await) })
            }
        )
    };
    ($request:ident, start = $start:expr) => {
        Served::new::<kafka_protocol::messages::$request>(|cx, body| {
            let request = cx.decode::<kafka_protocol::messages::$request>(body)?;
            Ok($start(cx, request))
        })
    };
}
use served;

const SERVED: &[Served] = &[
    served!(ProduceRequest, start = produce::start),
    served!(FetchRequest, start = fetch::start),
    served!(ListOffsetsRequest, list_offsets),
    served!(MetadataRequest, metadata),
    served!(ApiVersionsRequest, api_versions),
    served!(OffsetForLeaderEpochRequest, offset_for_leader_epoch),
];

fn all_served() -> impl Iterator<Item = &'static Served> {
    [SERVED, groups::SERVED, transactions::SERVED, admin::SERVED, security::SERVED, access::SERVED]
        .into_iter()
        .flatten()
}

pub fn start(broker: &Arc<Broker>, connection: &Arc<Connection>, mut frame: Bytes) -> io::Result<Pending> {
    let Head { key, version, correlation_id } = Head::of(&frame)?;
    let mut cx = RequestContext {
        broker: broker.clone(),
        connection: connection.clone(),
        version,
        client_id: StrBytes::new(),
        correlation_id,
        bytes: frame.len(),
    };
    if key == crate::admin::API_KEY {
        return crate::admin::start(cx, frame);
    }
    let known = all_served().find(|served| served.key == key).zip(ApiKey::try_from(key).ok());
    let (served, api) = known.ok_or_else(|| bad_request(format!("API key {key} is not served")))?;
    if !served.versions.contains(&version) {
        if api != ApiKey::ApiVersions {
            return Err(bad_request(format!("{api:?} version {version} is not served, only {:?}", served.versions)));
        }
        cx.version = 0;
        return Ok(Pending::alone(std::future::ready(cx.encode(&api_versions::unsupported()))));
    }
    guard::check_request(api, version, &frame)
        .map_err(|error| bad_request(format!("{api:?} version {version}: {error}")))?;
    let header = RequestHeader::decode(&mut frame, api.request_header_version(version)).map_err(bad_request)?;
    cx.client_id = header.client_id.unwrap_or_default();
    (served.start)(cx, frame)
}

impl RequestContext {
    fn decode<R: Decodable>(&self, mut body: Bytes) -> io::Result<R> {
        R::decode(&mut body, self.version).map_err(bad_request)
    }

    fn encode<R: Encodable + HeaderVersion>(&self, body: &R) -> io::Result<Response> {
        let mut response = Response::new(self.correlation_id, R::header_version(self.version) >= 1);
        body.encode(&mut response.bytes, self.version)
            .map_err(|error| bad_request(format!("cannot encode the reply: {error}")))?;
        Ok(response)
    }

    pub fn rights(&self) -> Rights {
        Rights::of(&self.broker, &self.connection.principal, self.connection.peer.ip())
    }

    /// Logs a denial.
    pub fn may(&self, operation: Operation, resource: Resource<'_>) -> bool {
        self.require(operation, resource).is_ok()
    }

    /// Logs a denial, and gives Kafka's error for it.
    fn require(&self, operation: Operation, resource: Resource<'_>) -> Result<(), ResponseError> {
        self.rights().require(operation, resource)
    }

    /// `None` for a client without a quota.
    fn meter<'a>(&'a self, catalog: &'a Catalog, traffic: Traffic) -> Option<Meter<'a>> {
        Meter::of(catalog, traffic, &self.connection.principal.name, &self.client_id)
    }

    /// Counts bytes against a quota, and gives the throttle time. As in KIP-219, the reply does not wait for that: the
    /// connection's next request does.
    fn throttle(&self, meter: &Meter<'_>, bytes: usize) -> i32 {
        let pause = meter.charge(&self.broker, bytes);
        if !pause.is_zero() {
            self.connection.mute_for(pause);
        }
        pause.as_millis() as i32
    }

    /// Where this client reaches a node. `None` if the node lacks the listener that it came by.
    fn address_of(&self, catalog: &Catalog, node: NodeId) -> Option<HostPort> {
        crate::security::address_of(catalog, node, &self.connection.listener)
    }

    /// Whether the client is one of the producers that are shown a fixed partition count.
    pub fn is_pinned(&self) -> bool {
        self.broker.config.producer_client_ids.matches(&self.client_id)
    }
}

pub fn text(value: impl ToString) -> StrBytes {
    StrBytes::from_string(value.to_string())
}

/// The error fields of a reply.
pub fn code_and_message<T>(outcome: &Result<T, ApiError>) -> (i16, Option<StrBytes>) {
    outcome.as_ref().map_or_else(|error| (error.code, error.wire_message()), |_| (0, None))
}

/// A duration as requests give it. Negative means none.
pub fn millis(ms: i32) -> Duration {
    Duration::from_millis(ms.max(0) as u64)
}

/// The items that appear more than once, which Kafka refuses in its admin requests.
pub fn repeated<T: Ord + Copy>(items: impl Iterator<Item = T>) -> BTreeSet<T> {
    let mut seen = BTreeSet::new();
    items.filter(|item| !seen.insert(*item)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_served_request_is_guarded() {
        assert!(all_served().all(|served| guard::knows(ApiKey::try_from(served.key).unwrap())));
    }
}
