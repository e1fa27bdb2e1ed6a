//! Client connections, from the listening socket to the reply.
//!
//! `sockets` accepts, within the limits of `census`. `connection` takes `requests` from `frames`, as `pool` and `arenas`
//! have memory for them, and sends each `response` in turn. `guard` checks a request's counts before it is decoded.

pub mod arenas;
pub mod census;
pub mod connection;
pub mod frames;
pub mod guard;
pub mod head;
pub mod pool;
mod requests;
pub mod response;
pub mod sockets;
pub mod stream;

use std::io;

/// An error that closes the connection, and is logged as the client's fault.
pub fn bad_request(cause: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.to_string())
}
