//! Brings failed replicas back into service, and tells the other nodes while this one's disk is full.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::future::join_all;

use super::catalog::LogId;
use super::messages::PeerRequest;
use super::replicas::{self, PARALLEL_FILE_WORK};
use crate::broker::Broker;
use crate::data_dir::room::NOTICE_LIFE;
use crate::partition::Failure;
use crate::partition::replication::RaftRequest;

const INTERVAL: Duration = Duration::from_millis(500);
/// The pause before a replica is opened again doubles with each failure, up to the first of these, or while the disk is
/// full up to the second. A replica that holds out for twice that starts afresh.
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
const LONGEST_PAUSE_WHILE_FULL: Duration = Duration::from_secs(30);

struct Attempts {
    count: u32,
    last_at: Instant,
    /// Each cause is logged once.
    cause: String,
}

pub async fn run(broker: Arc<Broker>) {
    let broker = &broker;
    let mut attempts: HashMap<LogId, Attempts> = HashMap::new();
    loop {
        tokio::time::sleep(INTERVAL).await;
        attempts.retain(|_, each| each.last_at.elapsed() < 2 * LONGEST_PAUSE_WHILE_FULL);
        let mut undeleted = broker.replicas.turn.lock().await;
        *undeleted = replicas::delete(broker, undeleted.clone()).await;
        let failures = broker.replicas.failures();
        let longest = if broker.data.is_full() { LONGEST_PAUSE_WHILE_FULL } else { LONGEST_PAUSE };
        let is_due = |each: &Attempts| each.last_at.elapsed() >= longest.min(INTERVAL * (1 << each.count.min(8)));
        let due =
            failures.iter().filter(|(log, failure)| *failure == Failure::Io && attempts.get(log).is_none_or(is_due));
        let due: Vec<LogId> = due.map(|(log, _)| *log).collect();
        let reopened = futures_util::stream::iter(due).map(|log| async move { (log, reopen(broker, log).await) });
        for (log, outcome) in reopened.buffer_unordered(PARALLEL_FILE_WORK).collect::<Vec<_>>().await {
            let (before, cause) =
                (attempts.remove(&log), outcome.err().map(|error| error.to_string()).unwrap_or_default());
            if cause.is_empty() {
                tracing::info!("log {log} is open again");
            } else if before.as_ref().is_none_or(|before| before.cause != cause) {
                tracing::warn!("log {log} stays offline for now: {cause}");
            }
            let count = before.map_or(0, |before| before.count.saturating_add(1));
            attempts.insert(log, Attempts { count, last_at: Instant::now(), cause });
        }
        drop(undeleted);
        if failures.iter().any(|(_, failure)| *failure == Failure::Damaged) {
            rebuild_damaged(broker).await;
        }
    }
}

/// Rebuilds the damaged replicas that can be.
pub async fn rebuild_damaged(broker: &Arc<Broker>) {
    let _turn = broker.replicas.turn.lock().await;
    for (log, _) in broker.replicas.failures().into_iter().filter(|(_, failure)| *failure == Failure::Damaged) {
        // A leader elsewhere is the proof that whole copies exist.
        if broker.leaders.node_of(log).is_some_and(|(leader, _)| leader != broker.id)
            && let Err(error) = replicas::rebuild(broker, log).await
        {
            tracing::error!("cannot rebuild log {log}: {error}");
        }
    }
}

/// As a restart would: nothing is taken over from memory.
async fn reopen(broker: &Arc<Broker>, log: LogId) -> std::io::Result<()> {
    replicas::close(broker, log, Some(Failure::Io)).await;
    let founders = broker.catalog().placement(log).map(|placement| placement.founders.clone());
    replicas::open(broker, log, founders.unwrap_or_default(), true).await
}

/// Leaders must know which followers have room, or they would take records that can never be committed.
pub async fn watch_room(broker: Arc<Broker>) {
    let room = &broker.data.room;
    room.set_reserve(broker.config.disk_reserve_bytes);
    loop {
        if room.is_full() {
            let tell = |node| broker.peers.send(node, PeerRequest::Raft(LogId::METADATA, RaftRequest::NoRoom));
            let _ =
                tokio::time::timeout(INTERVAL, join_all(broker.peers.connected_nodes().into_iter().map(tell))).await;
        }
        let _ = tokio::time::timeout(NOTICE_LIFE / 4, room.filled.notified()).await;
    }
}
