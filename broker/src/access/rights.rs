//! The questions that a request asks about its sender.

use std::net::IpAddr;
use std::time::Instant;

use kafka_protocol::ResponseError;
use parking_lot::Mutex;

use super::{Acl, Operation, Resource, Subject};
use crate::broker::Broker;
use crate::cluster::catalog::Section;
use crate::error::ApiError;
use crate::log_quota::LogQuota;
use crate::security::{self, Principal};

/// A denial quotes no more of a name than this.
const SHOWN_NAME_BYTES: usize = 256;

static DENIALS: Mutex<LogQuota> = Mutex::new(LogQuota::new(20));

/// What a principal may do, by the ACLs of one moment.
pub struct Rights {
    /// `None` for a super user, and for all when ACLs are off.
    bounds: Option<(Subject, Section<Acl, ()>)>,
}

impl Rights {
    pub fn of(broker: &Broker, principal: &Principal, host: IpAddr) -> Self {
        let config = &broker.config;
        let is_bound = config.authorizer
            && !config.super_users.iter().any(|user| user.strip_prefix("User:") == Some(&principal.name))
            && !security::is_administrator(broker, principal);
        let bounds = is_bound.then(|| {
            let (principal, may_use_unnamed) = (["User:", &principal.name].concat(), config.allow_everyone_if_no_acl);
            (Subject { principal, host, may_use_unnamed }, broker.catalog().acls.clone())
        });
        Self { bounds }
    }

    /// `None` for one who may do anything.
    pub fn subject(&self) -> Option<&Subject> {
        self.bounds.as_ref().map(|(subject, _)| subject)
    }

    /// For filtering a list, or where another right would do: a denial is not logged.
    pub fn allows(&self, operation: Operation, resource: Resource<'_>) -> bool {
        self.bounds.as_ref().is_none_or(|(subject, acls)| subject.may(acls, operation, resource))
    }

    /// Whether it may know of a topic with this name.
    pub fn sees(&self, topic: &str) -> bool {
        self.allows(Operation::Describe, Resource::Topic(topic))
    }

    /// For what a request asks for by name: a denial is logged.
    pub fn require(&self, operation: Operation, resource: Resource<'_>) -> Result<(), ResponseError> {
        let Some((subject, _)) = self.bounds.as_ref().filter(|_| !self.allows(operation, resource)) else {
            return Ok(());
        };
        let mut quota = DENIALS.lock();
        if quota.allows("denial", Instant::now()) {
            let unlogged = quota.take_unlogged();
            let more =
                if unlogged > 0 { format!(" ({unlogged} earlier denials were not logged)") } else { String::new() };
            tracing::warn!(
                "{:?} from {} was denied {}{more}",
                subject.principal,
                subject.host,
                act(operation, resource)
            );
        }
        Err(resource.denial())
    }

    /// The same with words, which name the resource: not for a topic that was asked for by id.
    pub fn demand(&self, operation: Operation, resource: Resource<'_>) -> Result<(), ApiError> {
        self.require(operation, resource).map_err(|code| {
            let principal = self.subject().map_or("", |subject| &subject.principal);
            ApiError::new(code, format!("{principal} is not allowed {}", act(operation, resource)))
        })
    }

    pub fn demand_creation(&self, topic: &str) -> Result<(), ApiError> {
        if self.allows(Operation::Create, Resource::Cluster) {
            return Ok(());
        }
        self.demand(Operation::Create, Resource::Topic(topic))
    }

    /// For a producer id without a transactional id.
    pub fn require_idempotence(&self) -> Result<(), ResponseError> {
        match &self.bounds {
            Some((subject, acls)) if subject.may_write_some_topic(acls) => Ok(()),
            _ => self.require(Operation::IdempotentWrite, Resource::Cluster),
        }
    }

    /// For an authorized-operations field, which has a bit for each.
    pub fn operations(&self, resource: Resource<'_>) -> i32 {
        let allowed = resource.operations().iter().filter(|operation| self.allows(**operation, resource));
        allowed.map(|operation| 1 << *operation as i32).sum()
    }
}

fn act(operation: Operation, resource: Resource<'_>) -> String {
    match resource.parts() {
        _ if resource == Resource::Cluster => format!("{operation:?} on the cluster"),
        (kind, name) => format!("{operation:?} on {kind:?} {:?}", &name[..name.floor_char_boundary(SHOWN_NAME_BYTES)]),
    }
}
