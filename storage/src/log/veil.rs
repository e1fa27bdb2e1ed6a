//! What a log hides of the records that it shares with another.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Log;
use crate::{Batch, BatchError, Offset};

/// Hides records before `until`, and never a marker.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Veil {
    pub until: Offset,
    /// The keys that it shows, without `to`. If they are not all keys, records without one are hidden too.
    pub from: Bytes,
    pub to: Option<Bytes>,
    /// By producer, the first offset of a transaction that has no marker before `until`, and so never will.
    pub unfinished: BTreeMap<i64, Offset>,
}

impl Veil {
    fn has_bounds(&self) -> bool {
        !self.from.is_empty() || self.to.is_some()
    }

    pub fn hides_nothing(&self) -> bool {
        !self.has_bounds() && self.unfinished.is_empty()
    }

    /// A batch that was read from a log, with the records that none of `veils` hides. It keeps its offsets.
    pub fn apply(veils: &[Veil], batch: &Batch) -> Result<Batch, BatchError> {
        let base = batch.offsets().start;
        let over = veils.iter().filter(|veil| base < veil.until && !batch.is_control());
        let is_unfinished = |veil: &Veil| veil.unfinished.get(&batch.producer_id()).is_some_and(|first| *first <= base);
        if batch.is_transactional() && over.clone().any(is_unfinished) {
            return Ok(batch.emptied());
        }
        let bounded = over.filter(|veil| veil.has_bounds());
        let Some(from) = bounded.clone().map(|veil| &veil.from[..]).max() else { return Ok(batch.clone()) };
        let to = bounded.filter_map(|veil| veil.to.as_deref()).min();
        batch.thinned(|record| record.key.is_some_and(|key| from <= key && to.is_none_or(|to| key < to)))
    }
}

impl Log {
    /// They are not stored with the log. Compaction heeds them, and any other reader must apply them itself.
    pub fn set_veils(&mut self, veils: Vec<Veil>) {
        self.veils = veils.into();
    }

    /// `None` if nothing is hidden from `offset` on.
    pub fn veils_from(&self, offset: Offset) -> Option<Arc<[Veil]>> {
        self.veils.iter().any(|veil| offset < veil.until).then(|| self.veils.clone())
    }
}
