//! The Kafka listener: framing, the check of a request's counts, and replies in request order.

pub mod arenas;
pub mod connection;
pub mod frames;
pub mod guard;
pub mod response;
