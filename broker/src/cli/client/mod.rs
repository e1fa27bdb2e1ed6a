//! What client commands share: their flags, and a connection to a broker.

mod login;

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anabranch_config::HostPort;
use anyhow::{Context, anyhow, bail, ensure};
use bytes::Bytes;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::{RequestHeader, ResponseHeader, SaslAuthenticateRequest, SaslHandshakeRequest};
use kafka_protocol::protocol::{Decodable, Encodable, HeaderVersion, Request, StrBytes};
use rustls::pki_types::ServerName;
use rustls::{CertificateError, ClientConnection};

pub use self::login::prompt;
use self::login::{Login, LoginArgs, Sasl};
use crate::admin::{self, AdminReply, AdminRequest};
use crate::error::ApiError;
use crate::security::sasl::Mechanism;
use crate::security::scram;

const CONNECT_LIMIT: Duration = Duration::from_secs(10);
/// Longer than a broker waits for its controller, so that its own explanation comes first.
const REPLY_LIMIT: Duration = Duration::from_secs(120);
const MAX_REPLY_BYTES: u32 = 256 << 20;

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Common options")]
pub struct ClientArgs {
    /// Any node of the cluster; of several, between commas, the first that can be reached
    #[arg(long, global = true, value_name = "HOST:PORT", default_value = "127.0.0.1:9092")]
    bootstrap: String,
    /// Print JSON, for scripts
    #[arg(long, global = true)]
    pub json: bool,
    #[command(flatten)]
    login: LoginArgs,
    /// Kept, so that a password is asked for once.
    #[arg(skip)]
    resolved: Arc<OnceLock<Result<Login, String>>>,
}

impl ClientArgs {
    /// With neither TLS nor a login, whatever the environment says.
    pub fn plain(address: &HostPort) -> Self {
        let resolved = Arc::new(OnceLock::from(Ok(Login::default())));
        Self { bootstrap: address.to_string(), json: false, login: LoginArgs::default(), resolved }
    }

    pub fn call(&self, request: &AdminRequest) -> anyhow::Result<AdminReply> {
        self.connect()?.admin(request)
    }

    /// The same, with more nodes to try when those of `--bootstrap` cannot be reached.
    pub fn with_fallbacks(&self, addresses: impl Iterator<Item = String>) -> Self {
        let bootstrap = addresses.fold(self.bootstrap.clone(), |all, address| format!("{all},{address}"));
        Self { bootstrap, ..self.clone() }
    }

    /// Connects to the first node of `--bootstrap` that can be reached, and logs in.
    pub fn connect(&self) -> anyhow::Result<Session> {
        let addresses = self.bootstrap.split(',').map(str::parse).collect::<Result<Vec<HostPort>, _>>();
        let (addresses, login, mut failures) = (addresses.context("--bootstrap")?, self.login()?, Vec::new());
        for address in addresses {
            match dial(&address) {
                Ok(socket) => return Session::open(address, socket, login),
                Err(error) => failures.push(format!("{address}: {error}")),
            }
        }
        bail!(
            "cannot connect to {}; start a broker there, or name another with --bootstrap",
            failures.join(", nor to ")
        )
    }

    pub fn connect_to(&self, address: &HostPort) -> anyhow::Result<Session> {
        let login = self.login()?;
        Session::open(address.clone(), dial(address).with_context(|| format!("cannot connect to {address}"))?, login)
    }

    fn login(&self) -> anyhow::Result<&Login> {
        let resolved = self.resolved.get_or_init(|| self.login.resolve().map_err(|error| format!("{error:#}")));
        resolved.as_ref().map_err(|cause| anyhow!("{cause}"))
    }
}

fn dial(address: &HostPort) -> io::Result<TcpStream> {
    let mut outcome = Err(io::Error::other("the name has no address"));
    for candidate in (address.host.as_str(), address.port).to_socket_addrs()? {
        outcome = outcome.or_else(|_| TcpStream::connect_timeout(&candidate, CONNECT_LIMIT));
    }
    outcome.and_then(|socket| socket.set_nodelay(true).map(|()| socket))
}

/// A connection that has logged in. After an error other than the broker's refusal, it is of no more use.
pub struct Session {
    address: HostPort,
    socket: TcpStream,
    tls: Option<Box<ClientConnection>>,
    client_id: StrBytes,
    reply_limit: Duration,
    /// The options that the listener may be missing, until it has answered.
    untried: &'static str,
}

impl Session {
    fn open(address: HostPort, socket: TcpStream, login: &Login) -> anyhow::Result<Self> {
        let start_tls =
            |config| anyhow::Ok(Box::new(ClientConnection::new(config, ServerName::try_from(address.host.clone())?)?));
        let tls =
            login.tls.clone().map(start_tls).transpose().with_context(|| format!("cannot use TLS with {address}"))?;
        let untried = match (&tls, &login.sasl) {
            (None, None) => ", or it needs --tls or --sasl-user",
            (None, Some(_)) => ", or it needs --tls",
            (Some(_), None) => ", or it has no TLS, or needs --sasl-user or another --tls-cert",
            (Some(_), Some(_)) => ", or it has no TLS, or needs another --tls-cert",
        };
        let mut session =
            Self { address, socket, tls, client_id: "anabranch".into(), reply_limit: CONNECT_LIMIT, untried };
        if let Some(sasl) = &login.sasl {
            session.set_reply_limit(3 * CONNECT_LIMIT);
            session.log_in(sasl).with_context(|| format!("cannot log in as {}", sasl.user))?;
        }
        session.set_reply_limit(REPLY_LIMIT);
        Ok(session)
    }

    pub fn set_reply_limit(&mut self, limit: Duration) {
        self.reply_limit = limit;
    }

    pub fn set_client_id(&mut self, id: &str) {
        self.client_id = StrBytes::from_string(id.to_owned());
    }

    fn log_in(&mut self, Sasl { mechanism, user, password }: &Sasl) -> anyhow::Result<()> {
        let handshake = self.call(1, &SaslHandshakeRequest::default().with_mechanism(mechanism.name().into()))?;
        if handshake.error_code == ResponseError::UnsupportedSaslMechanism.code() {
            let offered: Vec<&str> = handshake.mechanisms.iter().map(|name| name.as_str()).collect();
            bail!(
                "{} has no {}; choose {} with --sasl-mechanism",
                self.address,
                mechanism.name(),
                offered.join(" or ")
            );
        }
        ensure!(handshake.error_code == 0, "the listener at {} has no SASL", self.address);
        let mut exchange = |message: String| {
            let reply = self.call(1, &SaslAuthenticateRequest::default().with_auth_bytes(message.into()))?;
            ensure!(reply.error_code == 0, "{}", reply.error_message.as_deref().unwrap_or("the broker refuses it"));
            Ok(reply.auth_bytes.to_vec())
        };
        match mechanism {
            Mechanism::Plain => exchange(format!("\0{user}\0{password}")).map(drop),
            Mechanism::Scram(hash) => scram::log_in(*hash, (user, password), &scram::nonce(), exchange),
        }
    }

    /// A refusal by the broker is an [`ApiError`].
    pub fn admin(&mut self, request: &AdminRequest) -> anyhow::Result<AdminReply> {
        let reply = self.exchange(&admin::request_frame(request))?;
        let reply: Result<AdminReply, ApiError> =
            serde_json::from_slice(&reply[4..]).with_context(|| self.unreadable())?;
        Ok(reply?)
    }

    pub fn call<R: Request>(&mut self, version: i16, request: &R) -> anyhow::Result<R::Response> {
        let header = RequestHeader::default().with_request_api_key(R::KEY).with_request_api_version(version);
        let mut frame = vec![0; 4];
        header.with_client_id(Some(self.client_id.clone())).encode(&mut frame, R::header_version(version))?;
        request.encode(&mut frame, version)?;
        let size = u32::try_from(frame.len() - 4)?;
        frame[..4].copy_from_slice(&size.to_be_bytes());
        let mut reply = self.exchange(&frame)?;
        ResponseHeader::decode(&mut reply, R::Response::header_version(version)).with_context(|| self.unreadable())?;
        R::Response::decode(&mut reply, version).with_context(|| self.unreadable())
    }

    fn unreadable(&self) -> String {
        format!("cannot read the answer of {}, which may run another version", self.address)
    }

    /// Gives the reply without its size.
    fn exchange(&mut self, frame: &[u8]) -> anyhow::Result<Bytes> {
        self.socket.set_write_timeout(Some(self.reply_limit))?;
        self.socket.set_read_timeout(Some(self.reply_limit))?;
        let reply = match &mut self.tls {
            Some(tls) => exchange(&mut rustls::Stream::new(&mut **tls, &mut self.socket), frame),
            None => exchange(&mut self.socket, frame),
        };
        let reply = reply.map_err(|error| self.explain(&error))?;
        self.untried = "";
        Ok(reply)
    }

    fn explain(&self, error: &io::Error) -> anyhow::Error {
        let Self { address, untried, .. } = self;
        match (error.get_ref().and_then(|inner| inner.downcast_ref()), error.kind()) {
            (Some(rustls::Error::InvalidCertificate(CertificateError::UnknownIssuer)), _) => {
                anyhow!("the certificate of {address} is from an unknown authority; name that with --tls-ca")
            }
            (Some(rustls::Error::AlertReceived(alert)), _) => {
                anyhow!("{address} refuses the TLS connection ({alert:?}); check --tls-cert")
            }
            (Some(other), _) => anyhow!("TLS with {address} failed: {other}"),
            (None, ErrorKind::WouldBlock | ErrorKind::TimedOut) => {
                anyhow!(
                    "{address} did not answer within {} s; a change may still take effect",
                    self.reply_limit.as_secs()
                )
            }
            (None, ErrorKind::InvalidData) => anyhow!("{address} does not answer like an Anabranch broker{untried}"),
            _ => anyhow!(
                "{address} hung up without an answer: it is not an Anabranch broker, or it stopped midway{untried}"
            ),
        }
    }
}

fn exchange(socket: &mut (impl Read + Write), frame: &[u8]) -> io::Result<Bytes> {
    socket.write_all(frame)?;
    socket.flush()?;
    let mut read_word = || {
        let mut word = [0; 4];
        socket.read_exact(&mut word).map(|()| u32::from_be_bytes(word))
    };
    // The size counts the correlation id, which is always 0: requests do not overlap.
    let size = read_word()?;
    if !(4..=MAX_REPLY_BYTES).contains(&size) || read_word()? != 0 {
        return Err(ErrorKind::InvalidData.into());
    }
    let mut reply = vec![0; size as usize];
    socket.read_exact(&mut reply[4..])?;
    Ok(reply.into())
}

/// For a reply of another kind than the request calls for.
pub fn unexpected_reply() -> anyhow::Error {
    anyhow!("the broker's answer does not fit the request; it may run another version")
}

/// An error code of a reply as an error, in the broker's words if it has any.
pub fn check(code: i16, message: &Option<StrBytes>) -> anyhow::Result<()> {
    let Some(error) = ResponseError::try_from_code(code) else { return Ok(()) };
    Err(message.as_ref().map_or_else(|| error.into(), |message| anyhow!("{message}")))
}
