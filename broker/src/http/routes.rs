//! Answers one request: checks who asks, and bounds the time, work and memory that it may take.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::header::{self, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, Request, Response, StatusCode};
use kafka_protocol::ResponseError;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::door::{self, Door};
use super::timeline::Timeline;
use super::{assets, views};
use crate::access::{Operation, Resource, Rights};
use crate::broker::Broker;
use crate::error::ApiError;
use crate::log_quota::{self, LogQuota};
use crate::metrics;
use crate::security::{self, Principal};

/// Of scrapes and the console's questions.
const MAX_JOBS: usize = 2;
/// Passwords are slow to check on purpose, and Kafka's clients need their turn too.
const MAX_LOGINS: usize = 2;
/// For the replies of jobs that are yet to be read.
const MAX_REPLY_BYTES: usize = 64 * 1024 * 1024;
const ANSWER_LIMIT: Duration = Duration::from_secs(15);
const FAILED_LOGIN_DELAY: Duration = Duration::from_millis(300);

const TEXT: &str = "text/plain; charset=utf-8";
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const ON_EVERY_REPLY: [(&str, &str); 5] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; \
         form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'",
    ),
    ("cache-control", "no-store"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "no-referrer"),
    ("x-content-type-options", "nosniff"),
];

pub struct Site {
    pub broker: Arc<Broker>,
    pub timeline: Timeline,
    door: Door,
    jobs: Arc<Semaphore>,
    logins: Semaphore,
    reply_bytes: Arc<Semaphore>,
    failed_logins: Mutex<LogQuota>,
}

/// A content type and a body.
type Content = (&'static str, Bytes);

pub struct Refusal(pub StatusCode, pub String);

fn unavailable(cause: impl ToString) -> Refusal {
    Refusal(StatusCode::SERVICE_UNAVAILABLE, cause.to_string())
}

impl From<ApiError> for Refusal {
    fn from(error: ApiError) -> Self {
        use ResponseError::*;
        let status = match ResponseError::try_from_code(error.code) {
            Some(TopicAuthorizationFailed | GroupAuthorizationFailed | ClusterAuthorizationFailed) => {
                StatusCode::FORBIDDEN
            }
            Some(UnknownTopicOrPartition | GroupIdNotFound | InvalidGroupId) => StatusCode::NOT_FOUND,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self(status, error.message)
    }
}

/// Whether clients should be sent to this node, and if not, why.
pub fn readiness(broker: &Broker) -> Result<(), &'static str> {
    if broker.is_stopping() {
        Err("the node is stopping")
    } else if !broker.is_ready.load(Relaxed) {
        Err("the node is starting")
    } else {
        broker.leaders.controller().map(drop).ok_or("the node knows of no controller")
    }
}

impl Site {
    pub fn new(broker: Arc<Broker>, door: Door) -> Self {
        Self {
            broker,
            timeline: Timeline::default(),
            door,
            jobs: Arc::new(Semaphore::new(MAX_JOBS)),
            logins: Semaphore::new(MAX_LOGINS),
            reply_bytes: Arc::new(Semaphore::new(MAX_REPLY_BYTES)),
            failed_logins: Mutex::new(LogQuota::new(1)),
        }
    }

    pub async fn answer(self: Arc<Self>, request: Request<Incoming>, from: IpAddr) -> Response<Full<Bytes>> {
        let routed = tokio::time::timeout(ANSWER_LIMIT, self.route(request.into_parts().0, from)).await;
        let (status, (content_type, body)) =
            match routed.unwrap_or_else(|_| Err(unavailable(format!("there was no answer within {ANSWER_LIMIT:?}")))) {
                Ok(content) => (StatusCode::OK, content),
                Err(Refusal(status, cause)) => (status, (TEXT, (cause + "\n").into())),
            };
        let hint = match status {
            StatusCode::UNAUTHORIZED => Some(("www-authenticate", "Basic realm=\"Anabranch\", charset=\"UTF-8\"")),
            StatusCode::METHOD_NOT_ALLOWED => Some(("allow", "GET, HEAD")),
            _ => None,
        };
        let mut response = Response::new(Full::new(body));
        *response.status_mut() = status;
        for (name, value) in ON_EVERY_REPLY.into_iter().chain([("content-type", content_type)]).chain(hint) {
            response.headers_mut().insert(name, HeaderValue::from_static(value));
        }
        response
    }

    async fn route(self: Arc<Self>, request: Parts, from: IpAddr) -> Result<Content, Refusal> {
        if request.method != Method::GET && request.method != Method::HEAD {
            return Err(Refusal(StatusCode::METHOD_NOT_ALLOWED, "this listener only reads".into()));
        }
        match request.uri.path() {
            "/health" => return Ok((TEXT, "ok\n".into())),
            "/ready" => return readiness(&self.broker).map(|()| (TEXT, "ready\n".into())).map_err(unavailable),
            _ => {}
        }
        if !request.headers.get_all(header::HOST).iter().all(|host| self.door.knows_host(host.as_bytes())) {
            let cause = "this listener is on loopback, so the Host header must be localhost or a loopback address";
            return Err(Refusal(StatusCode::FORBIDDEN, cause.into()));
        }
        let visitor = self.identify(request.headers.get(header::AUTHORIZATION), from).await?;
        if let Some((content_type, text)) = assets::find(request.uri.path()) {
            return Ok((content_type, text.into()));
        }
        // In a task that keeps its turn to the end, or a visitor who hangs up could start work without bound.
        let turn = self.jobs.clone().acquire_owned().await.map_err(unavailable)?;
        let job = async move {
            let _turn = turn;
            let rights = Rights::of(&self.broker, &visitor, from);
            let (content_type, body) =
                self.work(&rights, request.uri.path(), request.uri.query().unwrap_or_default()).await?;
            Ok((content_type, self.within_memory(body)?))
        };
        tokio::spawn(job).await.map_err(unavailable)?
    }

    async fn work(&self, rights: &Rights, path: &str, query: &str) -> Result<(&'static str, String), Refusal> {
        if path == "/metrics" {
            rights.demand(Operation::Describe, Resource::Cluster)?;
            return Ok((OPEN_METRICS, metrics::scrape(self.broker.clone()).await.map_err(unavailable)?));
        }
        let missing = || Refusal(StatusCode::NOT_FOUND, "there is no such page".into());
        let view = path.strip_prefix("/api/").ok_or_else(missing)?;
        Ok(("application/json", views::show(self, rights, view, query).await?.ok_or_else(missing)?))
    }

    /// Credentials that are offered are checked even where none are needed.
    async fn identify(&self, authorization: Option<&HeaderValue>, from: IpAddr) -> Result<Principal, Refusal> {
        let unknown = |cause: &str| Refusal(StatusCode::UNAUTHORIZED, cause.into());
        let Some(authorization) = authorization else {
            return match self.door.needs_login {
                true => Err(unknown("log in with the name and password of a user of the cluster")),
                false => Ok(Principal::anonymous()),
            };
        };
        // Until then its users and ACLs may be those of long ago.
        if !self.broker.is_ready.load(Relaxed) {
            return Err(unavailable("the node is starting"));
        }
        let (user, password) =
            door::credentials(authorization.as_bytes()).ok_or_else(|| unknown("only Basic logins are taken"))?;
        let turn = self.logins.acquire().await;
        if let Some(principal) = security::verify_password(&self.broker, &user, &password).await {
            return Ok(principal);
        }
        drop(turn);
        self.log_failed_login(from);
        tokio::time::sleep(FAILED_LOGIN_DELAY).await;
        Err(unknown("the name or the password is wrong"))
    }

    /// Without the name, which may be a password typed in the wrong field.
    fn log_failed_login(&self, from: IpAddr) {
        if self.failed_logins.lock().allows("login", Instant::now()) {
            tracing::warn!("an HTTP login from {from} failed; no other is logged for {:?}", log_quota::PERIOD);
        }
    }

    fn within_memory(&self, mut body: String) -> Result<Bytes, Refusal> {
        struct Counted {
            body: String,
            _room: OwnedSemaphorePermit,
        }
        impl AsRef<[u8]> for Counted {
            fn as_ref(&self) -> &[u8] {
                self.body.as_bytes()
            }
        }
        body.shrink_to_fit();
        let room = self.reply_bytes.clone().try_acquire_many_owned(body.len().min(MAX_REPLY_BYTES) as u32);
        let room = room.map_err(|_| unavailable(format!("unread replies may take at most {MAX_REPLY_BYTES} bytes")))?;
        Ok(Bytes::from_owner(Counted { body, _room: room }))
    }
}
