//! The checks that a producer's batch passes before any log sees it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anabranch_config::{Compression, TopicConfig};
use anabranch_storage::batch::{Batch, BatchError, Codec, Records, inflated_bytes};
use bytes::Bytes;
use kafka_protocol::ResponseError;

use crate::error::ApiError;

/// A batch that the topic's codec would blow up more than this is stored as sent, or a small request could fill the memory.
const MAX_GROWTH: usize = 16;
/// How many records a refusal names. librdkafka puts no more in a batch unless it is told to.
const MAX_RECORDS_AT_FAULT: usize = 10_000;

/// What the batches of one request may inflate to, all together. It bounds the time for which one keeps a thread.
const MAX_INFLATED_REQUEST_BYTES: u64 = 256 << 20;

/// How much the batches of one request have inflated to.
#[derive(Clone, Default)]
pub struct Inflation(Arc<AtomicU64>);

impl Inflation {
    /// Runs the check of a batch, unless the request is over its limit.
    pub fn count<T>(&self, check: impl FnOnce() -> Result<T, ApiError>) -> Result<T, ApiError> {
        if self.0.load(Ordering::Relaxed) >= MAX_INFLATED_REQUEST_BYTES {
            let message = format!("the request takes more than {MAX_INFLATED_REQUEST_BYTES} bytes once decompressed");
            return Err(ApiError::new(ResponseError::MessageTooLarge, message));
        }
        let before = inflated_bytes();
        let checked = check();
        self.0.fetch_add(inflated_bytes() - before, Ordering::Relaxed);
        checked
    }
}

pub fn check(config: &TopicConfig, bytes: Bytes, now_ms: i64) -> Result<Batch, ApiError> {
    if has_rules_for_records(config) {
        return Ok(check_and_open(config, bytes, now_ms)?.0);
    }
    check_size(config, &bytes)?;
    accept(config, Batch::check(bytes).map_err(refusal)?, now_ms)
}

pub fn check_and_open(config: &TopicConfig, bytes: Bytes, now_ms: i64) -> Result<(Batch, Records), ApiError> {
    check_size(config, &bytes)?;
    let (batch, records) = Batch::check_and_open(bytes).map_err(refusal)?;
    if has_rules_for_records(config) {
        check_records(config, &records, now_ms)?;
    }
    Ok((accept(config, batch, now_ms)?, records))
}

fn check_size(config: &TopicConfig, bytes: &Bytes) -> Result<(), ApiError> {
    // The length field counts from its own end. Sending such a batch again cannot help, so it is not called corrupt.
    let length = bytes.get(8..).and_then(<[u8]>::first_chunk).map(|length| i32::from_be_bytes(*length));
    if length.is_none_or(|length| i64::from(length) + 12 > bytes.len() as i64) {
        return Err(ApiError::new(ResponseError::InvalidRecord, "the request holds no whole batch"));
    }
    if bytes.len() <= config.max_message_bytes {
        return Ok(());
    }
    let message = format!("the batch has {} bytes, and max.message.bytes is {}", bytes.len(), config.max_message_bytes);
    Err(ApiError::new(ResponseError::MessageTooLarge, message))
}

/// Whether the batch's header is not enough to judge it by.
fn has_rules_for_records(config: &TopicConfig) -> bool {
    config.cleanup.compact || config.timestamp_before_max_ms < i64::MAX
}

/// As in Kafka, a wrong timestamp counts above a missing key.
fn check_records(config: &TopicConfig, records: &Records, now_ms: i64) -> Result<(), ApiError> {
    let (mut at_fault, mut untimely) = (Vec::new(), None);
    for (index, record) in (0..).zip(records.iter()) {
        if config.cleanup.compact && record.key.is_none() {
            at_fault.push(index);
        } else if let Err(error) = check_timestamp(config, record.timestamp, now_ms) {
            at_fault.push(index);
            untimely = untimely.or(Some(error));
        }
        if at_fault.len() == MAX_RECORDS_AT_FAULT {
            break;
        }
    }
    let Some(first) = at_fault.first() else { return Ok(()) };
    let error = untimely.unwrap_or_else(|| {
        let message =
            format!("a compacted topic cannot take a record without a key, as record {first} of the batch is");
        ApiError::new(ResponseError::InvalidRecord, message)
    });
    Err(ApiError { records: at_fault.into(), ..error })
}

fn check_timestamp(config: &TopicConfig, timestamp: i64, now_ms: i64) -> Result<(), ApiError> {
    const NO_TIMESTAMP: i64 = -1;
    let (side, limit) = match now_ms.saturating_sub(timestamp) {
        _ if config.log_append_time || timestamp == NO_TIMESTAMP => return Ok(()),
        age if age > config.timestamp_before_max_ms => ("before", config.timestamp_before_max_ms),
        age if age < -config.timestamp_after_max_ms => ("after", config.timestamp_after_max_ms),
        _ => return Ok(()),
    };
    let message = format!(
        "the timestamp {timestamp} lies too far {side} the broker's time, {now_ms}: message.timestamp.{side}.max.ms is {limit}"
    );
    Err(ApiError::new(ResponseError::InvalidTimestamp, message))
}

fn accept(config: &TopicConfig, batch: Batch, now_ms: i64) -> Result<Batch, ApiError> {
    if batch.producer_id() >= 0 && (batch.base_sequence() < 0 || batch.producer_epoch() < 0) {
        return Err(ApiError::new(
            ResponseError::InvalidRecord,
            "the batch has a producer id but no epoch or sequence",
        ));
    }
    if let Err(error) = check_timestamp(config, batch.max_timestamp(), now_ms) {
        return check_records(config, &batch.open().map_err(refusal)?, now_ms).and(Err(error));
    }
    let batch = convert(config, batch)?;
    Ok(if config.log_append_time { batch.with_append_time(now_ms) } else { batch })
}

fn convert(config: &TopicConfig, batch: Batch) -> Result<Batch, ApiError> {
    let codec = match config.compression {
        Compression::Producer => return Ok(batch),
        Compression::Uncompressed => Codec::None,
        Compression::Gzip => Codec::Gzip,
        Compression::Snappy => Codec::Snappy,
        Compression::Lz4 => Codec::Lz4,
        Compression::Zstd => Codec::Zstd,
    };
    let converted = batch.clone().recompressed(codec).map_err(refusal)?;
    check_size(config, converted.bytes())?;
    Ok(if converted.bytes().len() > MAX_GROWTH * batch.bytes().len() { batch } else { converted })
}

pub fn refusal(error: BatchError) -> ApiError {
    let code = match error {
        BatchError::Corrupt(..) => ResponseError::CorruptMessage,
        BatchError::TooLarge { .. } => ResponseError::MessageTooLarge,
        _ => ResponseError::InvalidRecord,
    };
    ApiError::new(code, error)
}

/// After an abort, librdkafka numbers new batches like those that it never saw acknowledged, though they may be stored.
/// Taken for retries, they would be missing from their transaction. This error makes it abort and take a new epoch.
pub fn reused_sequence() -> ApiError {
    ApiError::new(
        ResponseError::OutOfOrderSequenceNumber,
        "the batch has the sequence of one in an earlier transaction",
    )
}
