//! Counts clients' bytes against their quotas. Each has a bucket that drains at its rate, and waits while that overflows.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use super::quota::{self, QuotaEntity, Traffic};
use crate::broker::Broker;
use crate::cluster::catalog::Catalog;

/// A bucket holds this much time at its rate, like Kafka's window.
pub const BURST: Duration = Duration::from_secs(10);
/// What would take longer than this to drain is forgiven.
pub const MAX_PAUSE: Duration = Duration::from_secs(300);
/// Past this, the new clients of each quota share one bucket.
pub const MAX_BUCKETS: usize = 50_000;
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// One client's traffic in one direction, and the quota that applies to it.
pub struct Meter<'a> {
    pub(super) traffic: Traffic,
    pub(super) entity: &'a QuotaEntity,
    pub(super) user: &'a str,
    pub(super) client_id: &'a str,
    /// Bytes a second.
    pub rate: u64,
}

impl<'a> Meter<'a> {
    pub fn of(catalog: &'a Catalog, traffic: Traffic, user: &'a str, client_id: &'a str) -> Option<Self> {
        let (entity, rate) = quota::applicable(&catalog.quotas, traffic, user, client_id)?;
        Some(Self { traffic, entity, user, client_id, rate })
    }

    /// Gives the time for which the client must then wait.
    pub fn charge(&self, broker: &Broker, bytes: usize) -> Duration {
        broker.access.buckets.lock().charge(Instant::now(), self, bytes)
    }
}

struct Bucket {
    bytes: f64,
    rate: f64,
    at: Instant,
}

impl Bucket {
    fn bytes_at(&self, now: Instant) -> f64 {
        (self.bytes - self.rate * now.saturating_duration_since(self.at).as_secs_f64()).max(0.0)
    }
}

#[derive(Default)]
pub struct Buckets {
    /// By a hash, since a client id may be long.
    by_owner: HashMap<u64, Bucket>,
    hasher: RandomState,
    next_sweep: Option<Instant>,
}

impl Buckets {
    pub fn charge(&mut self, now: Instant, meter: &Meter<'_>, bytes: usize) -> Duration {
        if self.next_sweep.is_none_or(|due| now >= due) {
            self.by_owner.retain(|_, bucket| bucket.bytes_at(now) > 0.0);
            self.next_sweep = Some(now + SWEEP_INTERVAL);
        }
        let Meter { traffic, entity, user, client_id, rate } = *meter;
        let owner = (entity.user.as_ref().map(|_| user), entity.client_id.as_ref().map(|_| client_id));
        let mut key = self.hasher.hash_one((traffic, owner));
        if self.by_owner.len() >= MAX_BUCKETS && !self.by_owner.contains_key(&key) {
            key = self.hasher.hash_one((entity, "shared", traffic));
        }
        let rate = rate as f64;
        let bucket = self.by_owner.entry(key).or_insert(Bucket { bytes: 0.0, rate, at: now });
        let bytes = (bucket.bytes_at(now) + bytes as f64).min(rate * (BURST + MAX_PAUSE).as_secs_f64());
        *bucket = Bucket { bytes, rate, at: now.max(bucket.at) };
        // Rounded up, so that a client which has waited owes nothing.
        Duration::from_millis((1000.0 * bytes / rate).ceil() as u64).saturating_sub(BURST).min(MAX_PAUSE)
    }

    #[cfg(test)]
    pub fn count(&self) -> usize {
        self.by_owner.len()
    }
}
