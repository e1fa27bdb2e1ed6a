//! Who is at the other end: listeners, TLS, SASL and stored credentials.

mod admission;
mod certificate;
pub mod files;
mod listener;
pub mod peer_secret;
pub mod sasl;
pub mod scram;

pub mod tls;
mod users;

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use anabranch_config::HostPort;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

pub use self::admission::{Admitted, admit};
pub use self::listener::{Endpoints, Listener, address_of};
pub use self::users::{Administrator, User, UserChange, describe_user, is_administrator, user_names, verify_password};
use crate::broker::Broker;
use crate::cluster::catalog::{Catalog, NodeId};
use crate::cluster::controller::{ControlReply, ControlRequest};
use crate::error::ApiError;

/// An authenticated user, which Kafka writes as `User:NAME`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Principal {
    pub name: String,
}

impl Principal {
    pub fn anonymous() -> Self {
        Self { name: "ANONYMOUS".to_owned() }
    }
}

/// This node's state for logins.
pub struct Security {
    pub administrator: OnceLock<Administrator>,
    logins: Semaphore,
    hashing: Arc<Semaphore>,
}

impl Default for Security {
    fn default() -> Self {
        Self {
            administrator: OnceLock::new(),
            logins: Semaphore::new(admission::MAX_LOGINS),
            hashing: Arc::new(Semaphore::new(users::MAX_HASHING)),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Change {
    /// No addresses remove the node's row.
    Endpoints(NodeId, BTreeMap<String, HostPort>),
    Users(Vec<UserChange>),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Changed {
    /// For each part of the change, why it was not made.
    Refusals(Vec<Option<ApiError>>),
}

pub fn apply(catalog: &mut Catalog, change: Change) -> Result<Changed, ApiError> {
    Ok(Changed::Refusals(match change {
        Change::Endpoints(node, addresses) => {
            let endpoints = Arc::make_mut(&mut catalog.endpoints);
            endpoints.retain(|id, _| *id != node && catalog.nodes.contains_key(id));
            endpoints.extend((!addresses.is_empty()).then_some((node, Endpoints::V1(addresses))));
            Vec::new()
        }
        Change::Users(changes) => {
            let users = Arc::make_mut(&mut catalog.users);
            changes.into_iter().map(|change| change.apply(users).err()).collect()
        }
    }))
}

/// Has the controller make the change, and returns once every live node has it.
pub async fn change(broker: &Arc<Broker>, change: Change) -> Result<Vec<Option<ApiError>>, ApiError> {
    match broker.control(ControlRequest::Security(change)).await? {
        ControlReply::Security(Changed::Refusals(refusals)) => Ok(refusals),
        _ => Err(ApiError::invalid("the controller's answer does not fit the request")),
    }
}
