//! The error that a request fails with: a Kafka error code and words for a person.

use kafka_protocol::ResponseError;
use kafka_protocol::protocol::StrBytes;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct ApiError {
    pub code: i16,
    pub message: String,
    /// Of a refused batch, the positions of the records at fault (KIP-467).
    pub records: Box<[i32]>,
}

/// Messages quote what a client sent, and must still fit a protocol string.
const MAX_MESSAGE_BYTES: usize = 2048;

impl ApiError {
    pub fn new(code: ResponseError, message: impl ToString) -> Self {
        let mut message = message.to_string();
        message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
        Self { code: code.code(), message, records: Box::default() }
    }

    pub fn invalid(message: impl ToString) -> Self {
        Self::new(ResponseError::InvalidRequest, message)
    }

    pub fn timed_out(message: impl ToString) -> Self {
        Self::new(ResponseError::RequestTimedOut, message)
    }

    pub fn unknown_topic(name: &str) -> Self {
        Self::new(ResponseError::UnknownTopicOrPartition, format!("there is no topic named {name:?}"))
    }

    pub fn is(&self, code: ResponseError) -> bool {
        self.code == code.code()
    }

    pub fn wire_message(&self) -> Option<StrBytes> {
        Some(StrBytes::from_string(self.message.clone()))
    }
}

impl From<ResponseError> for ApiError {
    fn from(code: ResponseError) -> Self {
        Self::new(code, code)
    }
}
