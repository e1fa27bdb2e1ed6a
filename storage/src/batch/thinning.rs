//! Takes records out of a stored batch, and leaves its offsets and its producer's fields as they are.

use super::layout::*;
use super::{Batch, BatchError, Codec, Record, codec};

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

    pub(super) fn refilled(&self, codec: Codec, raw: &[u8], count: u32, max_timestamp: i64) -> Batch {
        let mut bytes = codec::with_deflated(codec, raw, |body| [&self.bytes[..HEADER_BYTES], body].concat());
        put(&mut bytes, ATTRIBUTES_AT, (self.attributes() & !CODEC_MASK | codec as u16).to_be_bytes());
        put(&mut bytes, MAX_TIMESTAMP_AT, max_timestamp.to_be_bytes());
        put(&mut bytes, RECORD_COUNT_AT, count.to_be_bytes());
        put_length_and_crc(&mut bytes);
        Batch { bytes: bytes.into(), codec }
    }
}
