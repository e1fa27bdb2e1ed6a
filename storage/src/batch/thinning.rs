//! Takes records out of a stored batch, and leaves its offsets and its producer's fields as they are.

use super::layout::*;
use super::{Batch, BatchError, Codec, Record, codec, marker};
use crate::Offset;

impl Batch {
    /// The batch with only the records that `keeps`, which may be none.
    pub(crate) fn thinned(&self, mut keeps: impl FnMut(&Record<'_>) -> bool) -> Result<Batch, BatchError> {
        let records = self.open()?;
        let (mut raw, mut count, mut max_timestamp, mut at) = (Vec::new(), 0, i64::MIN, 0);
        for record in records.iter() {
            if keeps(&record) {
                raw.extend_from_slice(&records.raw[at..at + record.size()]);
                (count, max_timestamp) = (count + 1, max_timestamp.max(record.timestamp));
            }
            at += record.size();
        }
        Ok(match count {
            _ if count == self.record_count() => self.clone(),
            0 => self.emptied(),
            _ => self.refilled(self.codec, &raw, count, max_timestamp),
        })
    }

    /// The header alone. It has no timestamp, as a lookup by time must not be led to it.
    pub(crate) fn emptied(&self) -> Batch {
        self.refilled(Codec::None, &[], 0, -1)
    }

    /// What to send a reader at `from` that has nothing to be handed up to the end of this batch, to take it there.
    ///
    /// It is a marker of no producer, just before `from`, in a batch that spans the rest. Given an empty batch alone,
    /// kafka-go starts over at offset 1, and librdkafka reports a record too large from the eleventh time on. kafka-go
    /// would also hand the application a marker that came any later.
    pub fn passed_over(&self, from: Offset) -> Batch {
        if from <= 0 {
            return self.emptied();
        }
        let last_delta = i32::try_from(self.offsets().end - from).unwrap_or(i32::MAX);
        let mut bytes = Vec::from(marker(-1, -1, true, 0, self.base_timestamp()).bytes);
        put(&mut bytes, BASE_OFFSET_AT, (from - 1).to_be_bytes());
        put(&mut bytes, LEADER_EPOCH_AT, self.leader_epoch().to_be_bytes());
        put(&mut bytes, LAST_OFFSET_DELTA_AT, last_delta.to_be_bytes());
        put_length_and_crc(&mut bytes);
        Batch { bytes: bytes.into(), codec: Codec::None }
    }

    pub(super) fn refilled(&self, codec: Codec, raw: &[u8], count: u32, max_timestamp: i64) -> Batch {
        let mut bytes = codec::with_deflated(codec, raw, |body| [&self.bytes[..HEADER_BYTES], body].concat());
        put(&mut bytes, ATTRIBUTES_AT, (self.attributes() & !CODEC_MASK | codec as u16).to_be_bytes());
        put(&mut bytes, MAX_TIMESTAMP_AT, max_timestamp.to_be_bytes());
        put(&mut bytes, RECORD_COUNT_AT, count.to_be_bytes());
        put_length_and_crc(&mut bytes);
        Batch { bytes: bytes.into(), codec }
    }
}
