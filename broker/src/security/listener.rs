//! One listener for clients, and where each node has its listeners.

use std::collections::BTreeMap;
use std::sync::Arc;

use anabranch_config::{ClientAuth, HostPort, ListenerConfig};
use rustls::ServerConfig;
use serde::{Deserialize, Serialize};

use super::files::Followed;
use super::sasl::Mechanism;
use super::tls;
use crate::cluster::catalog::{Catalog, NodeId};

pub struct Listener {
    pub config: ListenerConfig,
    pub tls: Option<Arc<Followed<Arc<ServerConfig>>>>,
    /// Empty without SASL.
    pub mechanisms: Vec<Mechanism>,
}

impl Listener {
    /// Reads its certificates.
    pub fn new(config: ListenerConfig) -> anyhow::Result<Self> {
        let security = config.security.clone();
        let enabled = security.mechanisms.iter().filter(|_| config.protocol.has_sasl());
        let mechanisms = enabled.filter_map(|name| Mechanism::named(name)).collect();
        let ca = security.ca.iter().filter(|_| security.client_auth != ClientAuth::None);
        let paths = security.certificate.iter().chain(&security.key).chain(ca).cloned().collect();
        let what = format!("the certificates of the listener {}", config.name);
        let tls = config.protocol.has_tls().then(|| Followed::new(what, paths, move || tls::server_config(&security)));
        Ok(Self { tls: tls.transpose()?, mechanisms, config })
    }

    /// What is unsafe about it if it can be reached from other machines.
    pub fn hazard(&self) -> Option<&'static str> {
        if !self.config.needs_login() {
            Some("lets clients in with no authentication")
        } else if self.tls.is_none() && self.mechanisms.contains(&Mechanism::Plain) {
            Some("takes PLAIN passwords without TLS")
        } else {
            None
        }
    }
}

/// A node's advertised addresses. A node that serves only `listen` has none: `Node::address` says it all.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Endpoints {
    /// By the listeners' names.
    V1(BTreeMap<String, HostPort>),
}

/// Where clients of `listener` reach a node. `None` if it has no listener of that name.
pub fn address_of(catalog: &Catalog, node: NodeId, listener: &Listener) -> Option<HostPort> {
    let (first, name) = (&catalog.nodes.get(&node)?.address, listener.config.name.as_str());
    match catalog.endpoints.get(&node) {
        Some(Endpoints::V1(addresses)) => addresses.get(name).cloned(),
        None => ListenerConfig::DEFAULT_NAMES.contains(&name).then(|| first.clone()),
    }
}
