//! The memory for all requests and replies under way: `queued.max.request.bytes`.
//!
//! A request waits for its share, the smallest first. A reply takes its share unasked, because it exists already.
//! While memory is short, connections close themselves if their clients sit on theirs.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

/// Requests up to this size may go an eighth over the limit, so that heartbeats pass while large writes wait.
const SMALL_BYTES: usize = 16 * 1024;
/// While memory is short, a client has this long to send a request or take a reply...
const PATIENCE: Duration = Duration::from_secs(3);
/// ...and a second more for each of these that it does move.
const BYTES_A_SECOND: f64 = 256.0 * 1024.0;
const LEAST_REPLY_BYTES: usize = 64 * 1024;

pub struct Pool {
    limit: usize,
    state: Mutex<State>,
    is_short: watch::Sender<bool>,
}

#[derive(Default)]
struct State {
    used: usize,
    is_short: bool,
    arrivals: u64,
    /// By size, and then by arrival.
    waiting: BTreeMap<(usize, u64), Arc<Notify>>,
}

/// Memory that counts as used until this is dropped.
pub struct Lease {
    pool: Arc<Pool>,
    bytes: usize,
}

/// A place among those who wait.
struct Place<'a>(&'a Pool, (usize, u64));

impl Pool {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, state: Mutex::default(), is_short: watch::Sender::new(false) })
    }

    pub fn used_bytes(&self) -> usize {
        self.state.lock().used
    }

    /// How many bytes of records a reply may hold, so that many replies made at once still fit.
    pub fn room_for_reply(&self) -> usize {
        (self.limit.saturating_sub(self.used_bytes()) / 4).max(LEAST_REPLY_BYTES)
    }

    /// Safe to cancel.
    pub async fn take(self: &Arc<Self>, bytes: usize) -> Lease {
        // Whatever its size, a request must fit once the others have gone.
        let bytes = bytes.min(self.limit / 2);
        if let Some(lease) = self.try_take(bytes) {
            return lease;
        }
        let turn = Arc::new(Notify::new());
        let _place = self.change(|state| {
            state.arrivals += 1;
            state.waiting.insert((bytes, state.arrivals), turn.clone());
            Place(self, (bytes, state.arrivals))
        });
        loop {
            turn.notified().await;
            if let Some(lease) = self.try_take(bytes) {
                return lease;
            }
        }
    }

    pub fn take_unasked(self: &Arc<Self>, bytes: usize) -> Lease {
        self.change(|state| state.used += bytes);
        Lease { pool: self.clone(), bytes }
    }

    fn try_take(self: &Arc<Self>, bytes: usize) -> Option<Lease> {
        let taken = self.change(|state| self.fits(state, bytes).then(|| state.used += bytes));
        taken.map(|()| Lease { pool: self.clone(), bytes })
    }

    fn fits(&self, state: &State, bytes: usize) -> bool {
        (state.used + bytes).saturating_sub(if bytes <= SMALL_BYTES { self.limit / 8 } else { 0 }) <= self.limit
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state);
        if let Some((_, turn)) = state.waiting.first_key_value().filter(|((bytes, _), _)| self.fits(&state, *bytes)) {
            turn.notify_one();
        }
        if state.is_short != (state.used > self.limit / 2) {
            state.is_short = !state.is_short;
            self.is_short.send_replace(state.is_short);
        }
        result
    }

    /// Returns once `deadline` has passed and memory is short.
    pub async fn short_after(&self, deadline: Instant) {
        let mut is_short = self.is_short.subscribe();
        loop {
            let _ = is_short.wait_for(|is_short| *is_short).await;
            if Instant::now() >= deadline {
                return;
            }
            tokio::time::sleep_until(deadline).await;
        }
    }

    pub fn refusal(&self) -> io::Error {
        let cause =
            format!("it stalled while memory for requests was short: queued.max.request.bytes is {}", self.limit);
        io::Error::new(io::ErrorKind::InvalidData, cause)
    }
}

/// When a client counts as stalled that has moved so many bytes of one request or reply.
pub fn stalls_at(started: Instant, moved_bytes: usize) -> Instant {
    started + PATIENCE + Duration::from_secs_f64(moved_bytes as f64 / BYTES_A_SECOND)
}

impl Lease {
    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.pool.change(|state| state.used -= self.bytes);
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.0.change(|state| state.waiting.remove(&self.1));
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    const MIB: usize = 1 << 20;

    #[tokio::test]
    async fn the_smallest_goes_first_and_one_who_gives_up_passes_on_its_turn() {
        let pool = Pool::new(8 * MIB);
        let (first, _second) = (pool.take(4 * MIB).await, pool.take(usize::MAX).await);
        let (mut large, mut medium, mut small) =
            (pin!(pool.take(4 * MIB)), pin!(pool.take(2 * MIB)), Box::pin(pool.take(MIB)));
        assert!(
            [large.as_mut(), medium.as_mut(), small.as_mut()].into_iter().all(|take| take.now_or_never().is_none())
        );
        assert!(pool.take(SMALL_BYTES).now_or_never().is_some());

        drop((first, small));
        assert!(large.as_mut().now_or_never().is_none());
        let lease = medium.now_or_never().unwrap();
        assert!(large.as_mut().now_or_never().is_none());
        drop(lease);
        assert!(large.now_or_never().is_some());
        assert_eq!(pool.used_bytes(), 4 * MIB);
    }

    #[tokio::test]
    async fn replies_make_memory_short_and_hold_back_requests() {
        let (pool, past) = (Pool::new(8 * MIB), Instant::now());
        assert_eq!(pool.room_for_reply(), 2 * MIB);
        assert!(pool.short_after(past).now_or_never().is_none());
        let reply = pool.take_unasked(10 * MIB);
        assert_eq!(pool.room_for_reply(), LEAST_REPLY_BYTES);
        assert!(pool.take(1).now_or_never().is_none());
        assert!(pool.short_after(past).now_or_never().is_some());
        assert!(pool.short_after(past + Duration::from_hours(1)).now_or_never().is_none());
        drop(reply);
        assert!(pool.short_after(past).now_or_never().is_none());
    }
}
