//! The records that go with a snapshot. Those from before a log's first entry cannot be sent as entries, so a follower
//! copies them from the leader first, and they replace all that it had in the same step as the snapshot.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anabranch_storage::compaction::Progress;
use anabranch_storage::{Batch, Checkpoint, EntryId, Offset, Rewriter, Rewritten, SharedLog, StorageError};
use serde::{Deserialize, Serialize};

use super::Replica;
use super::core::Core;
use super::replication::{RaftReply, RaftRequest};
use crate::cluster::catalog::NodeId;
use crate::cluster::messages::{PeerReply, PeerRequest};

const PART_BYTES: usize = 900 * 1024;
/// How long the leader's compaction waits for the follower to ask for the next part, or for the entries.
const PATIENCE: Duration = Duration::from_secs(3);
const CLOSE_CHECK_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Copy {
    /// The snapshot that it is for, once it is complete.
    pub before: Option<EntryId>,
    pub segments: Vec<Rewritten>,
    pub progress: Progress,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct CopyRequest {
    term: u64,
    /// That of the first part. Parts of two editions could hold a record and lack the tombstone that deleted it.
    edition: Option<u64>,
    from: Offset,
    until: Offset,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct CopyReply {
    edition: u64,
    progress: Progress,
    /// None when the copy is complete.
    batches: Vec<Batch>,
    /// They begin a segment, and the copy does likewise so that retention finds the same ages.
    begin_segment: bool,
}

impl Replica {
    /// [`Self::answer`], which must not be given a snapshot before its records are here.
    pub async fn answer_from(&self, leader: NodeId, request: RaftRequest) -> Option<RaftReply> {
        if matches!(request, RaftRequest::NoRoom) {
            self.core.room.note_full(leader);
        }
        let RaftRequest::Snapshot { vote, snapshot } = &request else { return self.answer(request).await };
        let _turn = self.core.rewriting.lock().await;
        let is_needed = {
            let (mut state, last) = (self.core.state.lock(), snapshot.start.last);
            let has_it = state.applied >= last || last.is_some_and(|last| state.head.id_at(last.index) == Some(last));
            let is_needed = self.core.table.is_none() && !has_it && vote.term >= state.vote.term;
            state.copy = is_needed.then(Copy::default);
            is_needed
        };
        let copy =
            if is_needed { self.copy_from(leader, vote.term, &snapshot.start).await.map(Some) } else { Some(None) };
        let reply = match copy {
            Some(copy) => {
                self.core.state.lock().copy = copy;
                self.answer(request).await
            }
            None => None,
        };
        let unused = self.core.state.lock().copy.take();
        drop(unused);
        reply
    }

    async fn copy_from(&self, leader: NodeId, term: u64, start: &Checkpoint) -> Option<Copy> {
        let mut request = CopyRequest { term, edition: None, from: 0, until: start.next_offset };
        let (mut copy, mut rewriter) = (Copy { before: start.last, ..Copy::default() }, None);
        loop {
            let part = self.ask_for_part(leader, request).await?;
            let next = part.batches.last().map(|last| last.offsets().end);
            if next.is_some() && self.core.room.is_spent() {
                self.core.fail(&io::Error::other("the disk has no room for a copy of the leader's records"));
                return None;
            }
            (request.edition, copy.progress) = (Some(part.edition), part.progress.clone());
            let core = self.core.clone();
            match tokio::task::spawn_blocking(move || store(&core, rewriter, part)).await.ok()? {
                Ok((used, finished)) => {
                    rewriter = used;
                    copy.segments.extend(finished);
                }
                Err(error) => {
                    // Trying again and again would keep the leader from compacting.
                    if !error.is_overtaken() {
                        self.core.fail(&error.into());
                    }
                    return None;
                }
            }
            crate::hooks::crash_if("copy-after-first-part");
            let Some(next) = next else { return Some(copy) };
            request.from = next;
        }
    }

    async fn ask_for_part(&self, leader: NodeId, request: CopyRequest) -> Option<CopyReply> {
        let mut call = std::pin::pin!(self.peers.call(leader, PeerRequest::Copy(self.id(), request)));
        // A throttled part may be long in coming, and closing the replica waits for this.
        while self.failure().is_none() && !self.core.is_closed.load(Ordering::Relaxed) {
            match tokio::time::timeout(CLOSE_CHECK_INTERVAL, &mut call).await {
                Ok(Ok(PeerReply::Copied(part))) => return Some(part),
                Ok(_) => break,
                Err(_) => {}
            }
        }
        None
    }

    pub async fn serve_copy(&self, follower: NodeId, request: CopyRequest) -> Option<CopyReply> {
        let copier = Arc::clone(&self.core.copiers);
        let part = self.in_background(move |core| read_part(core, request)).await.flatten()?;
        if !part.batches.is_empty() && !self.members().is_voter(follower) {
            self.peers.moves.wait_for_turn(part.batches.iter().map(|batch| batch.bytes().len()).sum()).await;
        }
        tokio::spawn(async move {
            tokio::time::sleep(PATIENCE).await;
            drop(copier);
        });
        Some(part)
    }
}

/// `None` if the copy must start over, with a new snapshot.
fn read_part(core: &Core, request: CopyRequest) -> Result<Option<CopyReply>, StorageError> {
    let state = core.state.lock();
    let (log, from) = (&state.log, request.from.max(state.watermarks.start));
    // Editions are counted in memory, and a term is never led across a restart.
    if state.vote.term != request.term
        || !state.vote.won
        || request.edition.is_some_and(|edition| edition != log.edition())
        || log.start().next_offset > request.until
    {
        return Ok(None);
    }
    let (edition, progress) = (log.edition(), log.progress().clone());
    let mut part = CopyReply { edition, progress, batches: Vec::new(), begin_segment: false };
    let Some(source) = log.sources(from..request.until).next() else { return Ok(Some(part)) };
    let batches = source.batches()?;
    drop(state);
    part.begin_segment = from <= source.info.base_offset;
    let mut bytes = 0;
    for batch in batches {
        let batch = batch?;
        if batch.offsets().start >= request.until {
            break;
        }
        bytes += batch.bytes().len();
        // What a clone hides stays behind. The last batch goes even emptied, since the next part begins after it.
        part.batches.pop_if(|last| last.record_count() == 0);
        part.batches.push(source.shown(&batch)?);
        if bytes >= PART_BYTES {
            break;
        }
    }
    Ok(Some(part))
}

/// Also returns the segment that the part has shown to be complete.
fn store(
    core: &Core,
    rewriter: Option<Rewriter>,
    part: CopyReply,
) -> Result<(Option<Rewriter>, Option<Rewritten>), StorageError> {
    let mut rewriter = match rewriter {
        Some(rewriter) => rewriter,
        None if part.batches.is_empty() => return Ok((None, None)),
        None => core.rewriter()?,
    };
    let finished = if part.begin_segment || part.batches.is_empty() { rewriter.finish()? } else { None };
    part.batches.iter().try_for_each(|batch| rewriter.push(batch))?;
    Ok((Some(rewriter), finished))
}
