//! Client connections: their limits, framing, the check of a request's counts, and replies in request order.

pub mod arenas;
pub mod census;
pub mod connection;
pub mod frames;
pub mod guard;
pub mod pool;
mod requests;
pub mod response;
pub mod stream;
