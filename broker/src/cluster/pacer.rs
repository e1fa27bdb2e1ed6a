//! Paces what this node sends to replicas that are being moved.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;

pub struct MovePacer {
    /// `move.bytes.per.second`.
    configured: u64,
    /// That, or the throttle that the catalog has for this node.
    rate: watch::Sender<u64>,
    /// When the bytes let through so far will have been paid for.
    paid_at: Mutex<Instant>,
}

impl MovePacer {
    pub fn new(bytes_per_second: u64) -> Self {
        let configured = bytes_per_second.max(1);
        Self { configured, rate: watch::Sender::new(configured), paid_at: Mutex::new(Instant::now()) }
    }

    pub fn set_throttle(&self, bytes_per_second: Option<u64>) {
        let rate = bytes_per_second.unwrap_or(self.configured);
        if *self.rate.borrow() != rate {
            *self.paid_at.lock() = Instant::now();
            self.rate.send_replace(rate);
        }
    }

    pub async fn wait_for_turn(&self, bytes: usize) {
        let mut rate = self.rate.subscribe();
        let cost = Duration::from_secs_f64(bytes as f64 / *rate.borrow() as f64);
        let turn = {
            let mut paid_at = self.paid_at.lock();
            let turn = Instant::now().max(*paid_at);
            *paid_at = turn + cost;
            turn
        };
        // A new rate cancels the debts run up under the old one.
        let _ = tokio::time::timeout_at(turn.into(), rate.changed()).await;
    }
}
