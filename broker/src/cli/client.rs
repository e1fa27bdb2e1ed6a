//! What client commands share: their flags, and one admin request to a broker.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use anabranch_config::HostPort;
use anyhow::{Context, anyhow, bail};

use crate::admin::{self, AdminReply, AdminRequest};
use crate::error::ApiError;

const CONNECT_LIMIT: Duration = Duration::from_secs(10);
/// Longer than a broker waits for its controller, so that its own explanation comes first.
const REPLY_LIMIT: Duration = Duration::from_secs(120);
const MAX_REPLY_BYTES: u32 = 256 << 20;

#[derive(clap::Args)]
#[command(next_help_heading = "Common options")]
pub struct ClientArgs {
    /// Any node of the cluster; of several, between commas, the first that can be reached
    #[arg(long, global = true, value_name = "HOST:PORT", default_value = "127.0.0.1:9092")]
    bootstrap: String,
    /// Print JSON, for scripts
    #[arg(long, global = true)]
    pub json: bool,
}

impl ClientArgs {
    pub fn call(&self, request: &AdminRequest) -> anyhow::Result<AdminReply> {
        let (address, mut socket) = self.connect()?;
        let body = exchange(&mut socket, request).map_err(|error| match error.kind() {
            ErrorKind::WouldBlock | ErrorKind::TimedOut => {
                anyhow!("{address} did not answer within {} s; a change may still take effect", REPLY_LIMIT.as_secs())
            }
            ErrorKind::InvalidData => anyhow!("{address} does not answer like an Anabranch broker"),
            _ => anyhow!("{address} hung up without an answer: it is not an Anabranch broker, or it stopped midway"),
        })?;
        let reply: Result<AdminReply, ApiError> = serde_json::from_slice(&body)
            .with_context(|| format!("cannot read the answer of {address}, which may run another version"))?;
        Ok(reply?)
    }

    /// The same, with more nodes to try when those of `--bootstrap` cannot be reached.
    pub fn with_fallbacks(&self, addresses: impl Iterator<Item = String>) -> Self {
        let bootstrap = addresses.fold(self.bootstrap.clone(), |all, address| format!("{all},{address}"));
        Self { bootstrap, json: self.json }
    }

    fn connect(&self) -> anyhow::Result<(HostPort, TcpStream)> {
        let addresses = self.bootstrap.split(',').map(str::parse).collect::<Result<Vec<HostPort>, _>>();
        let mut failures = Vec::new();
        for address in addresses.context("--bootstrap")? {
            match connect_to(&address) {
                Ok(socket) => return Ok((address, socket)),
                Err(error) => failures.push(format!("{address}: {error}")),
            }
        }
        bail!(
            "cannot connect to {}; start a broker there, or name another with --bootstrap",
            failures.join(", nor to ")
        )
    }
}

fn connect_to(address: &HostPort) -> io::Result<TcpStream> {
    let mut outcome = Err(io::Error::other("the name has no address"));
    for candidate in (address.host.as_str(), address.port).to_socket_addrs()? {
        outcome = outcome.or_else(|_| TcpStream::connect_timeout(&candidate, CONNECT_LIMIT));
    }
    outcome
}

/// Gives the reply's body.
fn exchange(socket: &mut TcpStream, request: &AdminRequest) -> io::Result<Vec<u8>> {
    socket.set_write_timeout(Some(REPLY_LIMIT))?;
    socket.set_read_timeout(Some(REPLY_LIMIT))?;
    socket.write_all(&admin::request_frame(request))?;
    let mut read_word = || {
        let mut word = [0; 4];
        socket.read_exact(&mut word).map(|()| u32::from_be_bytes(word))
    };
    // The size counts the correlation id, which is 0 in every admin request.
    let size = read_word()?;
    if !(4..=MAX_REPLY_BYTES).contains(&size) || read_word()? != 0 {
        return Err(ErrorKind::InvalidData.into());
    }
    let mut body = vec![0; size as usize - 4];
    socket.read_exact(&mut body)?;
    Ok(body)
}

/// For a reply of another kind than the request calls for.
pub fn unexpected_reply() -> anyhow::Error {
    anyhow!("the broker's answer does not fit the request; it may run another version")
}
