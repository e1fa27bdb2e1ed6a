//! What can be asked of a log, what it answers, and what it writes down.

use anabranch_storage::Offset;
use bytes::Bytes;
use kafka_protocol::ResponseError;
use serde::{Deserialize, Serialize};

use super::members::Members;
use super::transactions::{Marker, Permit};
use crate::error::ApiError;
use crate::ranges::admission::PartOutcome;
use crate::ranges::key::Space;
use crate::ranges::splitter::Part;
use crate::ranges::streams::{Receipt, Stamp, Stream, StreamId, Streams};

/// Rows to set, or with `None` to remove.
pub type TableChanges = Vec<(Bytes, Option<Bytes>)>;

/// Proposed to a log's leader, beside the batches that it is about.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Command {
    /// Stores one batch of a static topic as it was sent. It has a permit if it is part of a transaction.
    Append(Option<Permit>),
    /// Stores routed batches, if the partition's keys are still those of `generation`.
    Route {
        generation: u64,
        space: Space,
        parts: Vec<Part>,
        permit: Option<Permit>,
    },
    /// Reads what the range holds of a stream. It goes through the log so as to report committed facts only.
    Survey {
        generation: u64,
        stream: StreamId,
    },
    /// Refuses writes routed by any earlier map from here on. May be repeated.
    Cut {
        generation: u64,
    },
    /// Starts a range with what its parents knew. May be repeated.
    Open {
        generation: u64,
        streams: Streams,
    },
    /// Moves the log start forward.
    Trim(Offset),
    Table(TableChanges),
    /// May be repeated.
    EndTransaction(Marker),
    /// Forgets the producers that have been idle for this long.
    ExpireProducers {
        idle_ms: i64,
    },
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Outcome {
    Done,
    Appended(Offset),
    Routed(Vec<PartOutcome>),
    Surveyed(Option<Stream>),
    Cut {
        offset: Offset,
        streams: Streams,
    },
    Opened(Offset),
    /// The partition's keys have changed since the command was made.
    Moved,
    Refused(ApiError),
}

impl Outcome {
    /// For an outcome that the caller has no use for.
    pub fn into_error(self) -> ApiError {
        match self {
            Self::Refused(error) => error,
            Self::Moved => ApiError::new(ResponseError::NotLeaderOrFollower, "the partition's keys have changed"),
            _ => ApiError::new(ResponseError::UnknownServerError, "the partition gave an answer of the wrong kind"),
        }
    }
}

/// Stored beside an entry's batches. A static topic's batch has no note.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Note {
    /// A new leader's first entry, or a command that changed nothing.
    Nothing,
    Members(Members),
    Table(TableChanges),
    Trim(Offset),
    Routed {
        at_ms: i64,
        /// Of the transaction, or 0.
        serial: u64,
        receipts: Vec<(Stamp, Receipt)>,
    },
    Cut {
        generation: u64,
    },
    Open {
        generation: u64,
        streams: Streams,
    },
    Marker {
        marker: Marker,
        at_ms: i64,
    },
    ExpireProducers {
        at_ms: i64,
        idle_ms: i64,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum WriteError {
    /// Nothing was written.
    #[error("the partition has no leader here just now")]
    NotLeader,
    #[error("the partition lost its leader or its majority before the write was confirmed")]
    Uncertain,
    #[error("the partition's files cannot be used; the broker's log says why")]
    Storage,
}

impl From<WriteError> for ApiError {
    fn from(error: WriteError) -> Self {
        let code = match error {
            WriteError::NotLeader | WriteError::Uncertain => ResponseError::NotLeaderOrFollower,
            WriteError::Storage => ResponseError::KafkaStorageError,
        };
        Self::new(code, error)
    }
}

/// What a producer is told of a stored batch.
#[derive(Debug, Clone, Copy)]
pub struct Stored {
    /// Unknown if the batch did not stay whole in the partition that it was sent to.
    pub base_offset: Option<Offset>,
    pub append_time: Option<i64>,
}
