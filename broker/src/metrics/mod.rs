//! Counters for Prometheus.

use std::time::Duration;

#[derive(Default)]
pub struct Metrics {}

impl Metrics {
    /// Called when a request has been answered.
    pub fn note_request(&self, _api_key: i16, _took: Duration, _received_bytes: usize, _sent_bytes: usize) {}

    /// Called when a producer's batch has been stored.
    pub fn note_produced(&self, _topic: uuid::Uuid, _records: u32, _bytes: usize) {}

    /// Called with the bytes of records that a Fetch is answered with.
    pub fn note_fetched(&self, _topic: uuid::Uuid, _bytes: usize) {}
}
