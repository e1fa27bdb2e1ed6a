//! What a replica does when the disk has no room, or the process no file descriptor.
//!
//! Any error that openraft sees ends the group, and a new one must write before it can serve a read. So what the log can
//! do without is put off, and a leader's append waits, without its records, until it can be written.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anabranch_storage::StorageError;
use kafka_protocol::ResponseError;

use super::Replica;
use super::command::{Note, Outcome, WriteError};
use super::core::{Core, State, Unapplied, replay};
use crate::codec::encode;
use crate::error::ApiError;

pub const RETRY_INTERVAL: Duration = Duration::from_millis(200);

pub fn refusal(cause: String) -> Outcome {
    Outcome::Refused(ApiError::new(ResponseError::KafkaStorageError, cause))
}

impl Core {
    /// For work that will be asked for again: `None` if it has met a shortage, and has left the log in order.
    pub fn or_later<T>(&self, result: Result<T, StorageError>) -> io::Result<Option<T>> {
        match result.map_err(io::Error::from) {
            Err(error) if self.room.is_shortage(&error) && !self.state.lock().log.has_stopped() => Ok(None),
            result => result.map(Some),
        }
    }

    /// A follower serves no reads, so it may as well fail and be opened again.
    fn may_wait_out(&self, state: &State, error: &io::Error) -> bool {
        self.room.is_shortage(error)
            && state.vote.node == self.me
            && state.failure.is_none()
            && !state.log.has_stopped()
            && !self.is_closed.load(Ordering::Relaxed)
    }

    /// Undoes the last `count` entries, whose append has failed, and returns what is to be written in their place.
    pub fn take_back(&self, state: &mut State, count: usize, error: io::Error) -> io::Result<VecDeque<Unapplied>> {
        if !self.may_wait_out(state, &error) {
            return Err(error);
        }
        let mut taken = state.unapplied.split_off(state.unapplied.len() - count);
        state.head = replay(&state.log, &state.log.checkpoint()?)?;
        let stores = |outcome: &Outcome| matches!(outcome, Outcome::Appended(_) | Outcome::Routed(_));
        if taken.iter().flat_map(|each| &each.reply).any(|(_, outcome)| stores(outcome)) {
            // No one has seen these entries. The other commands were decided behind the records, and so go with them.
            for Unapplied { entry, reply, .. } in &mut taken {
                let Some((reply, outcome)) = reply.take() else { continue };
                (entry.note, entry.batches) = (encode(&Note::Nothing), Vec::new());
                if stores(&outcome) {
                    let _ = reply.send(refusal(format!("the disk of node {} is full: {error}", self.me)));
                }
            }
        }
        Ok(taken)
    }

    /// Makes one attempt, and returns whether all of `waiting` are written.
    pub fn write_waiting(&self, state: &mut State, waiting: &mut VecDeque<Unapplied>) -> io::Result<bool> {
        while let Some(mut next) = waiting.pop_front() {
            if let Err(error) = state.log.append(std::slice::from_ref(&next.entry)).map_err(io::Error::from) {
                if !self.may_wait_out(state, &error) {
                    return Err(error);
                }
                waiting.push_front(next);
                waiting.iter_mut().for_each(|each| each.reply = None);
                if state.stall.replace(format!("the disk of node {} is full: {error}", self.me)).is_none() {
                    state.abandon_replies();
                    self.news.notify_one();
                }
                return Ok(false);
            }
            state.head.apply(&next.entry)?;
            next.watermarks = state.head.watermarks();
            state.unapplied.push_back(next);
        }
        (state.stall, state.must_sync) = (None, true);
        Ok(true)
    }
}

impl Replica {
    /// The answer to a command that there is no room for, here or on a majority.
    pub(super) fn refusal(&self, has_records: bool) -> Option<Result<Outcome, WriteError>> {
        let (room, me) = (&self.core.room, self.core.me);
        let is_full = room.is_full();
        let state = self.core.state.lock();
        let cause = match &state.stall {
            stall if !has_records => return stall.as_ref().map(|_| Err(WriteError::Storage)),
            Some(stall) => stall.clone(),
            None if is_full => room.complaint(me),
            None => {
                let members = state.head.members()?;
                let full = members.voters.iter().flatten().find(|node| room.is_full_at(**node))?;
                if members.is_majority(|node| node == me || (self.peers.is_live(node) && !room.is_full_at(node))) {
                    return None;
                }
                format!("the disk of node {full} is full, and the partition has no majority without it")
            }
        };
        Some(Ok(refusal(cause)))
    }

    pub fn is_stalled(&self) -> bool {
        self.core.state.lock().stall.is_some()
    }

    /// For a stalled leader, which cannot hand over: lets the others elect one of them.
    pub fn step_aside(&self) {
        self.core.fail(&io::Error::other("its disk is full, and other nodes can lead it"));
    }
}
