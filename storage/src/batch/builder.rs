//! Builds a batch from records of other batches.

use super::layout::*;
use super::{Batch, Codec, Record, codec, varint};

/// Collects records into a batch that has no sequence number. Keep [`raw_size`](Self::raw_size) within
/// [`MAX_INFLATED_BYTES`](super::MAX_INFLATED_BYTES), or a compressed result will not open again.
#[derive(Clone, Debug)]
pub struct BatchBuilder {
    codec: Codec,
    /// Room for the header, then the records.
    bytes: Vec<u8>,
    record_count: u32,
    base_timestamp: i64,
    max_timestamp: i64,
    transaction: Option<(i64, i16)>,
}

impl BatchBuilder {
    pub fn new(codec: Codec) -> Self {
        Self::with_capacity(codec, 0)
    }

    /// With room for records whose [`Record::size`]s add up to `bytes`.
    pub fn with_capacity(codec: Codec, bytes: usize) -> Self {
        let mut bytes = Vec::with_capacity(HEADER_BYTES + bytes);
        bytes.resize(HEADER_BYTES, 0);
        Self { codec, bytes, record_count: 0, base_timestamp: 0, max_timestamp: i64::MIN, transaction: None }
    }

    /// For records of `source`: the result has its codec and is part of its transaction, if any.
    pub fn like(source: &Batch) -> Self {
        Self { transaction: source.transaction(), ..Self::new(source.codec()) }
    }

    /// Whether records of `source` may share a batch with those here.
    pub fn is_like(&self, source: &Batch) -> bool {
        (self.codec, self.transaction) == (source.codec(), source.transaction())
    }

    /// Makes room for records whose [`Record::size`]s add up to `bytes`.
    pub fn reserve(&mut self, bytes: usize) {
        self.bytes.reserve(bytes);
    }

    #[inline]
    pub fn push(&mut self, record: &Record<'_>) {
        self.push_contents(record.timestamp, record.contents);
    }

    #[inline]
    fn push_contents(&mut self, timestamp: i64, contents: &[u8]) {
        if self.record_count == 0 {
            self.base_timestamp = timestamp;
        }
        let timestamp_delta = timestamp.wrapping_sub(self.base_timestamp);
        let offset_delta = i64::from(self.record_count);
        let length = 1 + varint::size(timestamp_delta) + varint::size(offset_delta) + contents.len();
        varint::put(&mut self.bytes, length as i64);
        self.bytes.push(0); // Record attributes, of which Kafka defines none.
        varint::put(&mut self.bytes, timestamp_delta);
        varint::put(&mut self.bytes, offset_delta);
        self.bytes.extend_from_slice(contents);
        self.record_count += 1;
        self.max_timestamp = self.max_timestamp.max(timestamp);
    }

    pub fn record_count(&self) -> u32 {
        self.record_count
    }

    /// The size of the batch so far, header included, before compression.
    pub fn raw_size(&self) -> usize {
        self.bytes.len()
    }

    /// # Panics
    /// If no record was pushed: Kafka has no empty batch that a producer could send.
    pub fn finish(self) -> Batch {
        self.finish_with(0)
    }

    fn finish_with(self, flags: u16) -> Batch {
        assert!(self.record_count > 0, "a batch needs at least one record");
        let mut bytes = match self.codec {
            Codec::None => self.bytes,
            codec => {
                let (header, raw) = self.bytes.split_at(HEADER_BYTES);
                codec::with_deflated(codec, raw, |body| [header, body].concat())
            }
        };
        put(&mut bytes, LEADER_EPOCH_AT, (-1i32).to_be_bytes());
        put(&mut bytes, MAGIC_AT, [MAGIC]);
        let flags = flags | self.transaction.map_or(0, |_| TRANSACTIONAL);
        let (producer, epoch) = self.transaction.unwrap_or((-1, -1));
        put(&mut bytes, ATTRIBUTES_AT, (self.codec as u16 | flags).to_be_bytes());
        put(&mut bytes, LAST_OFFSET_DELTA_AT, (self.record_count - 1).to_be_bytes());
        put(&mut bytes, BASE_TIMESTAMP_AT, self.base_timestamp.to_be_bytes());
        put(&mut bytes, MAX_TIMESTAMP_AT, self.max_timestamp.to_be_bytes());
        put(&mut bytes, PRODUCER_ID_AT, producer.to_be_bytes());
        put(&mut bytes, PRODUCER_EPOCH_AT, epoch.to_be_bytes());
        put(&mut bytes, BASE_SEQUENCE_AT, (-1i32).to_be_bytes());
        put(&mut bytes, RECORD_COUNT_AT, self.record_count.to_be_bytes());
        put_length_and_crc(&mut bytes);
        Batch { bytes: bytes.into(), codec: self.codec }
    }
}

/// Key, value and timestamp.
type PlainRecord<'a> = (Option<&'a [u8]>, &'a [u8], i64);

/// A batch of one or more records without headers, for tests and tools.
pub fn build(codec: Codec, records: &[PlainRecord<'_>]) -> Batch {
    plain(BatchBuilder::new(codec), records).finish()
}

/// The control batch that ends a producer's transaction.
pub fn marker(producer: i64, epoch: i16, commits: bool, coordinator_epoch: i32, timestamp: i64) -> Batch {
    // Each opens with its version, 0.
    let key = [0, 0, 0, u8::from(commits)];
    let value = [&[0, 0], &coordinator_epoch.to_be_bytes()[..]].concat();
    let builder = BatchBuilder { transaction: Some((producer, epoch)), ..BatchBuilder::new(Codec::None) };
    plain(builder, &[(Some(&key), &value, timestamp)]).finish_with(CONTROL)
}

fn plain(mut builder: BatchBuilder, records: &[PlainRecord<'_>]) -> BatchBuilder {
    let mut contents = Vec::new();
    for &(key, value, timestamp) in records {
        contents.clear();
        for part in [key, Some(value)] {
            varint::put(&mut contents, part.map_or(-1, |part| part.len() as i64));
            contents.extend_from_slice(part.unwrap_or_default());
        }
        varint::put(&mut contents, 0);
        builder.push_contents(timestamp, &contents);
    }
    builder
}
