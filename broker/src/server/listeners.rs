//! Binds the listeners for clients and peers, warns of those that are open to all, and prints where they are.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::Arc;

use anabranch_config::{BrokerConfig, HostPort, SecurityProtocol};
use tokio::net::TcpListener;

use crate::broker::Broker;
use crate::net::sockets::bind;
use crate::security::Listener;

/// A listener for clients with its socket.
pub struct Bound {
    pub listener: Arc<Listener>,
    pub socket: TcpListener,
    address: SocketAddr,
}

impl Bound {
    pub async fn open(listener: Listener, is_listen: bool) -> anyhow::Result<Self> {
        let socket = bind(&listener.config.address, if is_listen { "--listen" } else { "listeners" }).await?;
        let bound = socket.local_addr()?;
        if let Some(hazard) = listener.hazard().filter(|_| !is_loopback(bound)) {
            tracing::warn!("the listener on {bound} is open to the network, and {hazard}; see docs/security.md");
        }
        Ok(Self { listener: Arc::new(listener), socket, address: bound })
    }

    pub fn advertised(&self) -> HostPort {
        let host = match self.address.ip().is_unspecified() {
            true => rustix::system::uname().nodename().to_string_lossy().into_owned(),
            false => self.listener.config.address.host.clone(),
        };
        self.listener.config.advertise.clone().unwrap_or(HostPort { host, port: self.address.port() })
    }
}

fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

pub async fn bind_for_peers(config: &BrokerConfig) -> anyhow::Result<Option<TcpListener>> {
    let Some(address) = config.peer_listen.as_ref().or(config.peers.get(&config.node_id)) else { return Ok(None) };
    let socket = bind(address, "--peer-listen").await?;
    let bound = socket.local_addr()?;
    if config.peer_secret_file.is_none() && !is_loopback(bound) {
        tracing::warn!(
            "the peer listener on {bound} is open to the network with no authentication, so whoever reaches it can \
             read and change everything; set peer.secret.file"
        );
    }
    Ok(Some(socket))
}

pub fn greet(broker: &Broker, listeners: &[Bound]) {
    let place = |(nth, each): (usize, &Bound)| match nth == 0 && broker.config.serves_listen {
        true => each.address.to_string(),
        false => format!("{}://{}", each.listener.config.name, each.address),
    };
    let places = listeners.iter().enumerate().map(place).collect::<Vec<_>>().join(", ");
    let (version, data) = (env!("CARGO_PKG_VERSION"), broker.data.root.display());
    // Containers mix standard output into the log.
    if broker.config.json_logs {
        return tracing::info!("Anabranch {version} listens on {places}");
    }
    let mut banner = format!("Anabranch {version} listens on {places}\nData is in {data}\n");
    if let Some(plain) = listeners.iter().find(|each| each.listener.config.protocol == SecurityProtocol::Plaintext) {
        let (address, program) = (plain.advertised().to_string(), std::env::args_os().next().unwrap_or_default());
        let bootstrap = if address == "127.0.0.1:9092" { String::new() } else { format!(" --bootstrap {address}") };
        banner += &format!(
            "Try next:\n  {} topic create demo --dynamic{bootstrap}\n  kcat -b {address} -L\n",
            program.display()
        );
    }
    // A closed standard output is no reason not to serve.
    let _ = io::stdout().write_all(banner.as_bytes());
}
