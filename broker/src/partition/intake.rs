//! The checks that a producer's batch passes before any log sees it.

use anabranch_config::TopicConfig;
use anabranch_storage::batch::{Batch, BatchError, Records};
use bytes::Bytes;
use kafka_protocol::ResponseError;

use crate::error::ApiError;

pub fn check(config: &TopicConfig, bytes: Bytes, now_ms: i64) -> Result<Batch, ApiError> {
    check_size(config, &bytes)?;
    accept(config, Batch::check(bytes).map_err(refusal)?, now_ms)
}

pub fn check_and_open(config: &TopicConfig, bytes: Bytes, now_ms: i64) -> Result<(Batch, Records), ApiError> {
    check_size(config, &bytes)?;
    let (batch, records) = Batch::check_and_open(bytes).map_err(refusal)?;
    Ok((accept(config, batch, now_ms)?, records))
}

fn check_size(config: &TopicConfig, bytes: &Bytes) -> Result<(), ApiError> {
    if bytes.len() <= config.max_message_bytes {
        return Ok(());
    }
    let message = format!("the batch has {} bytes, and max.message.bytes is {}", bytes.len(), config.max_message_bytes);
    Err(ApiError::new(ResponseError::MessageTooLarge, message))
}

fn accept(config: &TopicConfig, batch: Batch, now_ms: i64) -> Result<Batch, ApiError> {
    if batch.producer_id() >= 0 && (batch.base_sequence() < 0 || batch.producer_epoch() < 0) {
        return Err(ApiError::new(
            ResponseError::InvalidRecord,
            "the batch has a producer id but no epoch or sequence",
        ));
    }
    Ok(if config.log_append_time { batch.with_append_time(now_ms) } else { batch })
}

pub fn refusal(error: BatchError) -> ApiError {
    let code = match error {
        BatchError::Corrupt(..) => ResponseError::CorruptMessage,
        BatchError::TooLarge { .. } => ResponseError::MessageTooLarge,
        _ => ResponseError::InvalidRecord,
    };
    ApiError::new(code, error)
}
