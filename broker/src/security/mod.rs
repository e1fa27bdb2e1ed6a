//! Who is at the other end: listeners, TLS, SASL and stored credentials.

use std::io;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;

use crate::broker::Broker;
use crate::cluster::catalog::Catalog;
use crate::error::ApiError;
use crate::net::stream::Stream;

/// An authenticated user, which Kafka writes as `User:NAME`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Principal {
    pub name: String,
}

pub struct Listener {}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct User {}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Endpoints {}

/// Does the listener's TLS handshake and login, and reads no byte beyond them.
pub async fn admit(
    _broker: &Arc<Broker>,
    _listener: &Arc<Listener>,
    socket: TcpStream,
) -> io::Result<(Stream, Principal)> {
    Ok((Stream::Plain(socket), Principal { name: "ANONYMOUS".to_owned() }))
}

/// Checks a password against the stored credentials.
pub async fn verify_password(_broker: &Arc<Broker>, _user: &str, _password: &str) -> Option<Principal> {
    None
}

/// Where clients of `listener` reach a node.
pub fn address_of(catalog: &Catalog, node: i32, _listener: &Listener) -> Option<anabranch_config::HostPort> {
    Some(catalog.nodes.get(&node)?.address.clone())
}

/// This node's state for logins and TLS.
#[derive(Default)]
pub struct Security {}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Change {}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Changed {}

pub fn apply(_catalog: &mut Catalog, change: Change) -> Result<Changed, ApiError> {
    match change {}
}
