//! Kafka record batches, format 2: checked in place, opened for routing, and built anew from records.

mod builder;
mod codec;
pub(crate) mod layout;
mod records;
mod thinning;
mod varint;

use std::fmt;
use std::ops::Range;

use bytes::Bytes;
use crc_fast::crc32_iscsi;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub use builder::{BatchBuilder, build, marker};
pub use codec::{Codec, inflated_bytes};
pub use records::{Record, Records};

use crate::{Offset, field};
use layout::*;

/// The most that the records of a compressed batch may inflate to.
pub const MAX_INFLATED_BYTES: usize = 64 << 20;
/// The largest batch as stored. It bounds what a damaged length field can make a reader allocate.
pub const MAX_BATCH_BYTES: usize = 128 << 20;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BatchError {
    /// A bad checksum, framing or compressed stream: Kafka's CORRUPT_MESSAGE.
    #[error("corrupt record batch: {0}")]
    Corrupt(&'static str),
    /// Arrived intact, but breaks a rule: Kafka's INVALID_RECORD.
    #[error("invalid record batch: {0}")]
    Invalid(&'static str),
    #[error("message format {0} is not supported, only format 2 (Kafka 0.11 and later)")]
    UnsupportedMagic(i8),
    #[error("the record batch takes more than {limit} bytes once decompressed")]
    TooLarge { limit: usize },
}

/// One whole batch whose header and checksum are sound. Cloning shares the bytes.
#[derive(Clone, PartialEq, Eq)]
pub struct Batch {
    bytes: Bytes,
    codec: Codec,
}

impl Batch {
    /// Checks what a producer sent: exactly one batch, and every record in it. The bytes are kept as they are, unless
    /// the header's max timestamp is not that of the records.
    pub fn check(bytes: Bytes) -> Result<Batch, BatchError> {
        let batch = Self::from_producer(bytes)?;
        let max_timestamp = codec::with_inflated(batch.codec, batch.body(), |raw| records::check(&batch, raw))??;
        Ok(batch.with_max_timestamp(max_timestamp))
    }

    /// [`check`](Self::check) and [`open`](Self::open) for the price of one inflation.
    pub fn check_and_open(bytes: Bytes) -> Result<(Batch, Records), BatchError> {
        let batch = Self::from_producer(bytes)?;
        let (records, max_timestamp) = Records::open(&batch)?;
        Ok((batch.with_max_timestamp(max_timestamp), records))
    }

    /// Takes back a batch that was checked before, looking only at its framing, header and checksum.
    pub fn from_stored(bytes: Bytes) -> Result<Batch, BatchError> {
        if bytes.is_empty() {
            return Err(BatchError::Invalid("there is no batch"));
        }
        match bytes.get(MAGIC_AT) {
            Some(&MAGIC) | None => {}
            Some(&other) => return Err(BatchError::UnsupportedMagic(other as i8)),
        }
        if bytes.len() < HEADER_BYTES {
            return Err(BatchError::Corrupt("it is shorter than a batch header"));
        }
        let size = u32::from_be_bytes(field(&bytes, LENGTH_AT)) as u64 + LENGTH_END as u64;
        if size < HEADER_BYTES as u64 || size > bytes.len() as u64 {
            return Err(BatchError::Corrupt("its length field does not match its size"));
        }
        if size > MAX_BATCH_BYTES as u64 {
            return Err(BatchError::TooLarge { limit: MAX_BATCH_BYTES });
        }
        if crc32_iscsi(&bytes[CRC_END..size as usize]) != u32::from_be_bytes(field(&bytes, CRC_AT)) {
            return Err(BatchError::Corrupt("its checksum does not match"));
        }
        if size < bytes.len() as u64 {
            return Err(BatchError::Invalid("more follows the first batch"));
        }
        let attributes = u16::from_be_bytes(field(&bytes, ATTRIBUTES_AT));
        let codec = Codec::from_id(attributes & CODEC_MASK).ok_or(BatchError::Invalid("its codec is unknown"))?;
        let batch = Batch { bytes, codec };
        if batch.last_offset_delta() < 0 || batch.record_count() > batch.offset_count().min(i32::MAX as u32) {
            return Err(BatchError::Invalid("its record count does not fit its offset range"));
        }
        Ok(batch)
    }

    fn from_producer(bytes: Bytes) -> Result<Batch, BatchError> {
        let batch = Self::from_stored(bytes)?;
        let broken_rule = if batch.record_count() != batch.offset_count() {
            "its record count does not fit its offset range"
        } else if batch.attributes() & CONTROL != 0 {
            "clients may not write control batches"
        } else if batch.attributes() & LOG_APPEND_TIME != 0 {
            "clients may not set the timestamp type to LogAppendTime"
        } else if batch.producer_id() >= 0 && batch.base_sequence() < 0 {
            "it has a producer id but no sequence number"
        } else {
            return Ok(batch);
        };
        Err(BatchError::Invalid(broken_rule))
    }

    /// Inflates and checks the records.
    pub fn open(&self) -> Result<Records, BatchError> {
        Ok(Records::open(self)?.0)
    }

    /// The batch as a LogAppendTime topic stores it: readers see `ms` as every record's timestamp.
    pub fn with_append_time(self, ms: i64) -> Batch {
        let attributes = self.attributes() | LOG_APPEND_TIME;
        self.rewritten(attributes, ms)
    }

    /// The same batch under another codec.
    pub fn recompressed(self, codec: Codec) -> Result<Batch, BatchError> {
        if codec == self.codec {
            return Ok(self);
        }
        let raw = codec::with_inflated(self.codec, self.body(), <[u8]>::to_vec)?;
        Ok(self.refilled(codec, &raw, self.record_count(), self.max_timestamp()))
    }

    fn with_max_timestamp(self, ms: i64) -> Batch {
        let attributes = self.attributes();
        if self.max_timestamp() == ms { self } else { self.rewritten(attributes, ms) }
    }

    fn rewritten(self, attributes: u16, max_timestamp: i64) -> Batch {
        let mut bytes = Vec::from(self.bytes);
        put(&mut bytes, ATTRIBUTES_AT, attributes.to_be_bytes());
        put(&mut bytes, MAX_TIMESTAMP_AT, max_timestamp.to_be_bytes());
        put_length_and_crc(&mut bytes);
        Batch { bytes: bytes.into(), codec: self.codec }
    }

    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// The offsets that a batch takes up in the log that it was read from.
    pub fn offsets(&self) -> Range<Offset> {
        let base = i64::from_be_bytes(field(&self.bytes, BASE_OFFSET_AT));
        base..base.saturating_add(self.offset_count().into())
    }

    pub(crate) fn leader_epoch(&self) -> i32 {
        i32::from_be_bytes(field(&self.bytes, LEADER_EPOCH_AT))
    }

    pub fn record_count(&self) -> u32 {
        u32::from_be_bytes(field(&self.bytes, RECORD_COUNT_AT))
    }

    pub fn codec(&self) -> Codec {
        self.codec
    }

    /// -1 unless the producer is idempotent.
    pub fn producer_id(&self) -> i64 {
        i64::from_be_bytes(field(&self.bytes, PRODUCER_ID_AT))
    }

    pub fn producer_epoch(&self) -> i16 {
        i16::from_be_bytes(field(&self.bytes, PRODUCER_EPOCH_AT))
    }

    pub fn base_sequence(&self) -> i32 {
        i32::from_be_bytes(field(&self.bytes, BASE_SEQUENCE_AT))
    }

    pub fn is_transactional(&self) -> bool {
        self.attributes() & TRANSACTIONAL != 0
    }

    /// Whether a batch that was read from a log is part of a transaction that `is_aborted`, given a producer id and an offset.
    pub fn was_aborted(&self, is_aborted: impl Fn(i64, Offset) -> bool) -> bool {
        self.is_transactional() && is_aborted(self.producer_id(), self.offsets().start)
    }

    /// The producer id and epoch of a batch that is part of a transaction, or ends one.
    pub fn transaction(&self) -> Option<(i64, i16)> {
        transaction_of_header(&self.bytes)
    }

    /// Whether it is a transaction's marker, which consumers do not hand to the application.
    pub fn is_control(&self) -> bool {
        self.attributes() & CONTROL != 0
    }

    pub fn max_timestamp(&self) -> i64 {
        i64::from_be_bytes(field(&self.bytes, MAX_TIMESTAMP_AT))
    }

    pub fn append_time(&self) -> Option<i64> {
        (self.attributes() & LOG_APPEND_TIME != 0).then(|| self.max_timestamp())
    }

    /// How many offsets the batch takes up in a log.
    pub fn offset_count(&self) -> u32 {
        self.last_offset_delta() as u32 + 1
    }

    fn last_offset_delta(&self) -> i32 {
        i32::from_be_bytes(field(&self.bytes, LAST_OFFSET_DELTA_AT))
    }

    fn base_timestamp(&self) -> i64 {
        i64::from_be_bytes(field(&self.bytes, BASE_TIMESTAMP_AT))
    }

    fn attributes(&self) -> u16 {
        u16::from_be_bytes(field(&self.bytes, ATTRIBUTES_AT))
    }

    fn body(&self) -> &[u8] {
        &self.bytes[HEADER_BYTES..]
    }
}

/// [`Batch::transaction`], before anything about the batch has been checked.
pub fn transaction_of_header(batch: &[u8]) -> Option<(i64, i16)> {
    let header = batch.get(..HEADER_BYTES).filter(|header| header[MAGIC_AT] == MAGIC)?;
    let producer = i64::from_be_bytes(field(header, PRODUCER_ID_AT));
    let epoch = i16::from_be_bytes(field(header, PRODUCER_EPOCH_AT));
    (u16::from_be_bytes(field(header, ATTRIBUTES_AT)) & TRANSACTIONAL != 0).then_some((producer, epoch))
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Batch({} records, {} bytes, {:?})", self.record_count(), self.bytes.len(), self.codec)
    }
}

impl Serialize for Batch {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.bytes)
    }
}

impl<'de> Deserialize<'de> for Batch {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Batch::from_stored(Bytes::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}
