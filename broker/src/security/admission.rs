//! What happens on a connection before its first request is served: the TLS handshake, and the login.
//!
//! The table of served requests is out of reach from here, so no request can be answered before login by oversight.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::{
    ApiKey, ApiVersionsRequest, RequestHeader, ResponseHeader, SaslAuthenticateRequest, SaslAuthenticateResponse,
    SaslHandshakeRequest, SaslHandshakeResponse,
};
use kafka_protocol::protocol::{Decodable, Encodable, HeaderVersion, Message, Request, StrBytes};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use super::sasl::{Exchange, Mechanism};
use super::{Listener, Principal, certificate, tls, users};
use crate::api::api_versions;
use crate::api::text;
use crate::broker::Broker;
use crate::net::bad_request;
use crate::net::guard;
use crate::net::head::Head;
use crate::net::stream::Stream;

const MAX_FRAME_BYTES: usize = 32 * 1024;
/// A client may have to ask again in an older version.
const MAX_API_VERSIONS_REQUESTS: usize = 4;
/// Connections that have begun their handshake or login and not finished it. Further ones wait their turn...
pub(super) const MAX_LOGINS: usize = 1024;
/// ...and meanwhile those that have taken longer than this are closed.
const CROWDED_LOGIN_LIMIT: Duration = Duration::from_secs(3);
/// Slows guessing down, as Kafka's `connection.failed.authentication.delay.ms` does.
const FAILURE_DELAY: Duration = Duration::from_millis(100);
/// How long a client that has been refused is given to close its end.
const FAREWELL: Duration = Duration::from_secs(2);

pub struct Admitted {
    pub stream: Stream,
    pub principal: Principal,
    /// The name of the client's library, if the login has shown it: librdkafka does not say it again.
    pub software: StrBytes,
}

/// Does the listener's TLS handshake and login, and reads no byte beyond them.
pub async fn admit(broker: &Arc<Broker>, listener: &Arc<Listener>, socket: TcpStream) -> io::Result<Admitted> {
    if listener.tls.is_none() && !listener.config.protocol.has_sasl() {
        return Ok(Admitted {
            stream: Stream::Plain(socket),
            principal: Principal::anonymous(),
            software: StrBytes::new(),
        });
    }
    // A connection that says nothing takes no turn.
    let mut first = [0];
    if socket.peek(&mut first).await? == 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    if listener.tls.is_some() != (first == [tls::HANDSHAKE_BYTE]) {
        let (name, protocol) = (&listener.config.name, listener.config.protocol);
        let speaks = if listener.tls.is_some() { "does not speak" } else { "speaks" };
        return Err(bad_request(format!("it {speaks} TLS, and the listener {name} is {protocol}")));
    }
    let logins = &broker.security.logins;
    let _turn = logins.acquire().await;
    let crowded_out = async {
        tokio::time::sleep(CROWDED_LOGIN_LIMIT).await;
        while logins.available_permits() > 0 {
            tokio::time::sleep(CROWDED_LOGIN_LIMIT / 6).await;
        }
    };
    tokio::select! {
        biased;
        // Boxed, so that connections that wait their turn stay small.
        admitted = Box::pin(authenticate(broker, listener, socket)) => admitted,
        () = crowded_out => Err(bad_request(format!("it was slow to log in, and {MAX_LOGINS} logins at once are the limit"))),
    }
}

async fn authenticate(broker: &Arc<Broker>, listener: &Listener, mut socket: TcpStream) -> io::Result<Admitted> {
    let Some(config) = &listener.tls else {
        let (principal, software) = log_in(broker, listener, &mut socket).await?;
        return Ok(Admitted { stream: Stream::Plain(socket), principal, software });
    };
    let mut stream = match TlsAcceptor::from(config.get()).accept(socket).into_fallible().await {
        Ok(stream) => stream,
        Err((error, mut socket)) if error.kind() == io::ErrorKind::InvalidData => {
            // Closing over a request that is on its way would reset the connection, and take the alert with it.
            let drain = async { (socket.shutdown().await, tokio::io::copy(&mut socket, &mut tokio::io::sink()).await) };
            let _ = tokio::time::timeout(FAREWELL, drain).await;
            return Err(bad_request(format!("the TLS handshake failed: {error}")));
        }
        Err((error, _)) => return Err(error),
    };
    let (principal, software) = match stream.get_ref().1.peer_certificates() {
        _ if listener.config.protocol.has_sasl() => log_in(broker, listener, &mut stream).await?,
        Some([certificate, ..]) => {
            let unreadable = |error| bad_request(format!("cannot read its certificate's subject: {error}"));
            (Principal { name: certificate::subject(certificate).map_err(unreadable)? }, StrBytes::new())
        }
        _ => (Principal::anonymous(), StrBytes::new()),
    };
    Ok(Admitted { stream: Stream::Tls(Box::new(stream.into())), principal, software })
}

async fn log_in(
    broker: &Arc<Broker>,
    listener: &Listener,
    socket: &mut (impl AsyncRead + AsyncWrite + Unpin),
) -> io::Result<(Principal, StrBytes)> {
    let (mut frame, mut software) = (read_frame(socket).await?, StrBytes::new());
    for _ in 0..MAX_API_VERSIONS_REQUESTS {
        let mut head = Head::of(&frame)?;
        if head.key != ApiVersionsRequest::KEY {
            break;
        }
        let reply = if head.version > ApiVersionsRequest::VERSIONS.max {
            head.version = 0;
            api_versions::unsupported()
        } else {
            software = text(decode::<ApiVersionsRequest>(frame)?.1.client_software_name);
            api_versions::supported()
        };
        answer(&head, socket, &reply).await?;
        frame = read_frame(socket).await?;
    }

    let (handshake, request) = decode::<SaslHandshakeRequest>(frame)?;
    let chosen = Mechanism::named(&request.mechanism).filter(|chosen| listener.mechanisms.contains(chosen));
    let offered = listener.mechanisms.iter().map(|mechanism| mechanism.name().into()).collect();
    let code = if chosen.is_some() { 0 } else { ResponseError::UnsupportedSaslMechanism.code() };
    answer(&handshake, socket, &SaslHandshakeResponse::default().with_error_code(code).with_mechanisms(offered))
        .await?;
    let unsupported =
        || bad_request(format!("{:?} is not in sasl.enabled.mechanisms", format!("{:.20}", &*request.mechanism)));
    let mut exchange = Exchange::new(chosen.ok_or_else(unsupported)?);

    // Every mechanism ends within two steps.
    loop {
        let frame = read_frame(socket).await?;
        // After version 0 of the handshake, the messages are frames of their own.
        let (head, message) = match handshake.version {
            0 => (None, frame),
            _ => decode::<SaslAuthenticateRequest>(frame).map(|(head, request)| (Some(head), request.auth_bytes))?,
        };
        let (challenge, principal) = match exchange.step(broker, &message).await {
            Ok(step) => step,
            Err(fault) => {
                tokio::time::sleep(FAILURE_DELAY).await;
                if let Some(head) = head {
                    let reply = SaslAuthenticateResponse::default()
                        .with_error_code(ResponseError::SaslAuthenticationFailed.code())
                        .with_error_message(Some(text(format!("Authentication failed: {fault}"))));
                    let _ = answer(&head, socket, &reply).await;
                    // kafka-python drops a reply that arrives together with the close, and would show no cause.
                    let _ = tokio::time::timeout(FAREWELL, socket.read_u8()).await;
                }
                // A name that is no user's may be a password in the wrong field.
                let is_known = !users::describe_user(broker, &exchange.user).is_empty();
                let who = if is_known { format!("{:?}", exchange.user) } else { "an unknown user".to_owned() };
                return Err(bad_request(format!("the {} login of {who} failed: {fault}", exchange.mechanism.name())));
            }
        };
        match head {
            Some(head) => {
                let reply =
                    SaslAuthenticateResponse::default().with_error_message(None).with_auth_bytes(challenge.into());
                answer(&head, socket, &reply).await?;
            }
            None => write_frame(socket, challenge.as_bytes()).await?,
        }
        if let Some(principal) = principal {
            tracing::debug!("{:?} has logged in by {}", principal.name, exchange.mechanism.name());
            return Ok((principal, software));
        }
    }
}

async fn answer<R: Encodable + HeaderVersion>(
    head: &Head,
    socket: &mut (impl AsyncWrite + Unpin),
    body: &R,
) -> io::Result<()> {
    let (mut bytes, header) = (Vec::new(), ResponseHeader::default().with_correlation_id(head.correlation_id));
    header.encode(&mut bytes, R::header_version(head.version)).map_err(bad_request)?;
    body.encode(&mut bytes, head.version).map_err(bad_request)?;
    write_frame(socket, &bytes).await
}

/// Any other request than `R` ends the connection unanswered.
fn decode<R: Request>(mut frame: Bytes) -> io::Result<(Head, R)> {
    let head = Head::of(&frame)?;
    let api = match ApiKey::try_from(head.key) {
        Ok(api) if head.key == R::KEY => api,
        Ok(other) => return Err(bad_request(format!("it sent {other:?} before it had logged in by SASL"))),
        Err(_) => return Err(bad_request("it sent a request before it had logged in by SASL")),
    };
    guard::check_request(api, head.version, &frame).map_err(|error| bad_request(format!("{api:?}: {error}")))?;
    RequestHeader::decode(&mut frame, R::header_version(head.version)).map_err(bad_request)?;
    let request = R::decode(&mut frame, head.version).map_err(bad_request)?;
    Ok((head, request))
}

async fn read_frame(socket: &mut (impl AsyncRead + Unpin)) -> io::Result<Bytes> {
    let size = socket.read_u32().await? as usize;
    if size > MAX_FRAME_BYTES {
        return Err(bad_request(format!(
            "a frame claims {size} bytes, and the limit before login is {MAX_FRAME_BYTES}"
        )));
    }
    let mut frame = vec![0; size];
    socket.read_exact(&mut frame).await?;
    Ok(frame.into())
}

async fn write_frame(socket: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    socket.write_all(&[&(bytes.len() as u32).to_be_bytes(), bytes].concat()).await?;
    socket.flush().await
}
