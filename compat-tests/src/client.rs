//! A blocking connection that speaks the Kafka protocol at any version, pipelined, or in raw bytes.

use std::io::{self, ErrorKind, Read, Write};
use std::marker::PhantomData;
use std::net::TcpStream;
use std::time::Duration;

use bytes::{BufMut, Bytes};
use kafka_protocol::messages::{
    RequestHeader, ResponseHeader, SaslAuthenticateRequest, SaslAuthenticateResponse, SaslHandshakeRequest,
};
use kafka_protocol::protocol::{Decodable, Encodable, HeaderVersion, Request};

use crate::PATIENCE;
use crate::requests::text;

#[derive(Debug)]
pub struct Client {
    stream: TcpStream,
    client_id: String,
    last_correlation_id: i32,
}

/// A request that was sent and whose reply has not been read.
#[derive(Debug)]
pub struct Pending<R> {
    pub correlation_id: i32,
    version: i16,
    request: PhantomData<R>,
}

impl Client {
    pub fn try_connect(address: &str) -> io::Result<Client> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Client { stream, client_id: "raw".to_owned(), last_correlation_id: 0 })
    }

    pub fn connect(address: &str) -> Client {
        Client::try_connect(address).unwrap_or_else(|error| panic!("cannot connect to {address}: {error}"))
    }

    pub fn with_client_id(self, client_id: &str) -> Client {
        Client { client_id: client_id.to_owned(), ..self }
    }

    #[track_caller]
    pub fn call<R: Request>(&mut self, version: i16, request: &R) -> R::Response {
        let pending = self.send(version, request);
        self.receive(pending)
    }

    pub fn try_call<R: Request>(&mut self, version: i16, request: &R) -> io::Result<R::Response> {
        let pending = self.try_send_body::<R>(version, &encode(request, version))?;
        self.try_receive(pending)
    }

    /// Logs in by SASL PLAIN.
    #[track_caller]
    pub fn log_in_plain(&mut self, user: &str, password: &str) {
        let reply = self.try_log_in_plain(user, password);
        assert_eq!(reply.error_code, 0, "{user} cannot log in: {:?}", reply.error_message);
    }

    #[track_caller]
    pub fn try_log_in_plain(&mut self, user: &str, password: &str) -> SaslAuthenticateResponse {
        assert_eq!(self.call(1, &SaslHandshakeRequest::default().with_mechanism(text("PLAIN"))).error_code, 0);
        self.call(2, &SaslAuthenticateRequest::default().with_auth_bytes(format!("\0{user}\0{password}").into()))
    }

    /// Sends a request without waiting for its reply.
    #[track_caller]
    pub fn send<R: Request>(&mut self, version: i16, request: &R) -> Pending<R> {
        self.send_body(version, &encode(request, version))
    }

    /// Sends any bytes behind a proper header for `R`.
    #[track_caller]
    pub fn send_body<R: Request>(&mut self, version: i16, body: &[u8]) -> Pending<R> {
        self.try_send_body(version, body).expect("send a request")
    }

    fn try_send_body<R: Request>(&mut self, version: i16, body: &[u8]) -> io::Result<Pending<R>> {
        self.last_correlation_id += 1;
        let header = RequestHeader::default()
            .with_request_api_key(R::KEY)
            .with_request_api_version(version)
            .with_correlation_id(self.last_correlation_id)
            .with_client_id(Some(text(&self.client_id)));
        let header = encode(&header, R::header_version(version));
        let mut frame = Vec::new();
        frame.put_i32((header.len() + body.len()) as i32);
        frame.put_slice(&header);
        frame.put_slice(body);
        self.send_bytes(&frame)?;
        Ok(Pending { correlation_id: self.last_correlation_id, version, request: PhantomData })
    }

    /// Writes bytes to the socket as they are.
    pub fn send_bytes(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.write_all(bytes)
    }

    /// Reads the next reply, which must be the one to `pending`.
    #[track_caller]
    pub fn receive<R: Request>(&mut self, pending: Pending<R>) -> R::Response {
        let version = pending.version;
        match self.try_receive(pending) {
            Ok(response) => response,
            Err(error) => panic!("no proper reply to {} v{version}: {error}", std::any::type_name::<R>()),
        }
    }

    pub fn try_receive<R: Request>(&mut self, pending: Pending<R>) -> io::Result<R::Response> {
        let mut frame = self.read_frame()?;
        let header_version = R::Response::header_version(pending.version);
        let header = ResponseHeader::decode(&mut frame, header_version).map_err(io::Error::other)?;
        assert_eq!(header.correlation_id, pending.correlation_id, "a reply came out of turn");
        let response = R::Response::decode(&mut frame, pending.version).map_err(io::Error::other)?;
        assert!(frame.is_empty(), "{} stray bytes behind the reply to API key {}", frame.len(), R::KEY);
        Ok(response)
    }

    /// The next frame, without its length.
    pub fn read_frame(&mut self) -> io::Result<Bytes> {
        let mut length = [0; 4];
        self.stream.read_exact(&mut length)?;
        let mut frame = vec![0; u32::from_be_bytes(length) as usize];
        self.stream.read_exact(&mut frame)?;
        Ok(frame.into())
    }

    /// Whether nothing at all arrives for this long. A slow broker passes, so this never fails by chance.
    pub fn stays_silent_for(&mut self, time: Duration) -> bool {
        self.stream.set_read_timeout(Some(time)).expect("set a timeout");
        let peeked = self.stream.peek(&mut [0]);
        self.stream.set_read_timeout(Some(PATIENCE)).expect("set a timeout");
        peeked.is_err_and(|error| matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut))
    }

    /// Waits for the broker's next move, and tells whether it was to close the connection.
    pub fn gets_closed(&mut self) -> bool {
        match self.stream.read(&mut [0]) {
            Ok(count) => count == 0,
            Err(error) => error.kind() == ErrorKind::ConnectionReset,
        }
    }
}

#[track_caller]
fn encode(message: &impl Encodable, version: i16) -> Vec<u8> {
    let mut bytes = Vec::new();
    message.encode(&mut bytes, version).expect("encode a request");
    bytes
}
