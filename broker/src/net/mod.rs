//! The Kafka listener.

pub mod guard;
