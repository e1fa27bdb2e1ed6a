//! Decides what is left of each batch, given them all in order from the start of the log.

use std::collections::BTreeSet;

use super::Pass;
use crate::{Batch, BatchError, Offset};

#[derive(Clone)]
pub struct Sieve<'a> {
    pass: &'a Pass<'a>,
    /// The producers of which records have been kept since their last marker.
    unmarked: BTreeSet<i64>,
    /// The first tombstone or marker that was kept only because its time has not come.
    pub first_waiting: Option<Offset>,
}

impl<'a> Sieve<'a> {
    pub fn new(pass: &'a Pass<'a>) -> Self {
        Self { pass, unmarked: BTreeSet::new(), first_waiting: None }
    }

    pub fn sift(&mut self, batch: &Batch) -> Result<Option<Batch>, BatchError> {
        let (pass, offsets) = (self.pass, batch.offsets());
        // It stays, even emptied, so that a reader's position reaches the end.
        let is_last = offsets.end >= pass.offsets.end;
        if batch.is_control() {
            let stays = self.unmarked.remove(&batch.producer_id()) || is_last || self.waits(offsets.start);
            return Ok(stays.then(|| batch.clone()));
        }
        if batch.was_aborted(pass.is_aborted) {
            return Ok(is_last.then(|| batch.emptied()));
        }
        let left = batch.thinned(|record| {
            let offset = offsets.start + Offset::from(record.offset_delta);
            offset >= pass.offsets.start
                && record.key.is_some_and(|key| pass.keys.get(key).is_none_or(|newest| newest <= offset))
                && (record.value().is_some() || self.waits(offset))
        })?;
        if left.record_count() > 0 && left.is_transactional() {
            self.unmarked.insert(left.producer_id());
        }
        Ok((left.record_count() > 0 || is_last).then_some(left))
    }

    fn waits(&mut self, offset: Offset) -> bool {
        let waits = offset >= self.pass.horizon;
        self.first_waiting = self.first_waiting.or(waits.then_some(offset));
        waits
    }
}
