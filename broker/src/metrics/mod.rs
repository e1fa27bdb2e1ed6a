//! Counters for Prometheus.

use std::time::Duration;

#[derive(Default)]
pub struct Metrics {}

impl Metrics {
    /// Called when a request has been answered.
    pub fn note_request(&self, _api_key: i16, _took: Duration, _received_bytes: usize, _sent_bytes: usize) {}
}
