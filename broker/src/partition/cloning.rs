//! A replica as the source of a clone: the leader says where the clone ends, and each replica shares its own files.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use anabranch_storage::{EntryId, Offset};
use serde::{Deserialize, Serialize};

use super::{Replica, raft};
use crate::cluster::catalog::NodeId;

const COMMIT_WAIT: Duration = Duration::from_secs(5);
/// A follower that is further behind is left to copy the clone from its leader.
const CATCH_UP_WAIT: Duration = Duration::from_secs(3);
const CATCH_UP_POLL: Duration = Duration::from_millis(5);

/// A committed entry, and the offsets that the log had there.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Point {
    pub last: EntryId,
    pub start: Offset,
    pub end: Offset,
}

/// A point, and the transactions there by producer.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Sighting {
    pub point: Point,
    /// The first offset, and the serial if the leader knows it.
    pub open: BTreeMap<i64, (Offset, Option<u64>)>,
    /// The serial of the last that has ended.
    pub ended: BTreeMap<i64, u64>,
}

/// How a partition of a clone begins.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Seed {
    pub point: Point,
    /// That at which its keys count as last changed.
    pub generation: u64,
    pub founders: Vec<NodeId>,
}

impl Replica {
    /// The end of the log, once that is committed. `None` if this node does not lead it until then.
    pub async fn sight(&self) -> Option<Sighting> {
        let term = self.leading_term()?;
        let sighting = {
            let state = self.core.state.lock();
            let head = &state.head;
            let with_serial = |(producer, first)| (producer, (first, state.serials.get(&producer).copied()));
            Sighting {
                point: Point { last: head.last?, start: head.log_start, end: head.next_offset },
                open: head.transactions.open().map(with_serial).collect(),
                ended: head.transactions.ended(),
            }
        };
        let last = Some(raft::log_id(sighting.point.last));
        self.raft.wait(Some(COMMIT_WAIT)).metrics(|metrics| metrics.last_applied >= last, "clone").await.ok()?;
        (self.leading_term() == Some(term)).then_some(sighting)
    }

    /// Makes a whole replica of the clone's partition in `dir`. A failure does this one no harm.
    pub async fn share(&self, seed: Seed, dir: PathBuf) -> io::Result<()> {
        let last = seed.point.last;
        let caught_up = async {
            while self.core.state.lock().head.id_at(last.index) != Some(last) {
                tokio::time::sleep(CATCH_UP_POLL).await;
            }
        };
        tokio::time::timeout(CATCH_UP_WAIT, caught_up).await.map_err(|_| io::Error::other("its replica is behind"))?;
        let core = self.core.clone();
        let share = move || {
            let (_alone, _open) = (core.housekeeping.lock(), core.while_open()?);
            let mut state = core.state.lock();
            if state.failure.is_some() {
                return Err(io::Error::other("its replica is offline"));
            } else if state.head.log_start.max(state.leaders_start) > seed.point.start {
                return Err(io::Error::other("records were deleted meanwhile"));
            }
            // Each replica has forgotten only the aborted transactions that its own compaction has removed.
            let start = state.head.clone_checkpoint(&seed);
            let share = state.log.share(seed.point.start, start)?;
            drop(state);
            share.write(&dir)?;
            core.write_first_vote(&dir, last.term)
        };
        tokio::task::spawn_blocking(share).await?
    }
}
