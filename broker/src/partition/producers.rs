//! Kafka's idempotence rules for a static partition: the last five batches of each producer.

use std::collections::{BTreeMap, VecDeque};

use anabranch_storage::Offset;
use anabranch_storage::batch::Batch;
use kafka_protocol::ResponseError;
use serde::{Deserialize, Serialize};

use crate::error::ApiError;
use crate::ranges::streams::{Position, Receipt, Stamp, Stream, StreamId, Streams};

/// Past this many producers a partition forgets the least recently seen tenth.
const MAX_PRODUCERS: usize = 16_384;
const BATCHES_KEPT: usize = 5;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Recent {
    sequence: i32,
    records: u32,
    offset: Offset,
}

impl Recent {
    fn next_sequence(&self) -> i32 {
        self.sequence.wrapping_add_unsigned(self.records) & i32::MAX
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct Producer {
    epoch: i16,
    recent: VecDeque<Recent>,
    /// By the producer's own clock, so it decides nothing.
    last_timestamp: i64,
    /// When the first expiry after its last batch took place.
    idle_since_ms: Option<i64>,
}

/// What DescribeProducers shows.
#[derive(Debug, Clone, Copy, Default)]
pub struct ActiveProducer {
    pub id: i64,
    pub epoch: i16,
    pub last_sequence: Option<i32>,
    pub last_timestamp: i64,
    pub open_since: Option<Offset>,
    pub coordinator_epoch: Option<i32>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Producers(BTreeMap<i64, Producer>);

impl Producers {
    /// The offset that the batch already has, if it is a resend.
    pub fn check(&self, batch: &Batch) -> Result<Option<Offset>, ApiError> {
        let Some(producer) = self.0.get(&batch.producer_id()) else { return Ok(None) };
        let sequence = batch.base_sequence();
        let mut expected = 0;
        if batch.producer_epoch() < producer.epoch {
            return Err(ResponseError::InvalidProducerEpoch.into());
        } else if batch.producer_epoch() == producer.epoch {
            let is_same = |recent: &&Recent| (recent.sequence, recent.records) == (sequence, batch.record_count());
            if let Some(original) = producer.recent.iter().find(is_same) {
                return Ok(Some(original.offset));
            }
            expected = producer.recent.back().map_or(0, Recent::next_sequence);
        }
        if sequence != expected {
            let message = format!("the batch has sequence {sequence}, and {expected} comes next");
            return Err(ApiError::new(ResponseError::OutOfOrderSequenceNumber, message));
        }
        Ok(None)
    }

    /// Restates what this partition holds for the ranges that take over when its topic is converted.
    pub fn pass_on(&self, partition: i32, now_ms: i64, streams: &mut Streams) {
        for (id, producer) in &self.0 {
            let stream = StreamId { producer: *id, ingress: partition };
            for &Recent { sequence, records, offset } in &producer.recent {
                let (first, end) = (Position::from(sequence), Position::from(sequence) + Position::from(records));
                let stamp = Stamp { stream, epoch: producer.epoch, first, end, complete: end };
                if first < streams.entry(stream).complete() {
                    // The sequence has wrapped, and positions start again.
                    *streams.entry(stream) = Stream::default();
                }
                streams.entry(stream).record(&stamp, Receipt { first, end, records, partition, offset }, now_ms);
            }
        }
    }

    pub fn active(&self) -> impl Iterator<Item = ActiveProducer> {
        self.0.iter().map(|(id, producer)| ActiveProducer {
            id: *id,
            epoch: producer.epoch,
            last_sequence: producer.recent.back().map(|last| last.next_sequence().wrapping_sub(1) & i32::MAX),
            last_timestamp: producer.last_timestamp,
            ..ActiveProducer::default()
        })
    }

    pub fn needs_expiry(&self, before_ms: i64) -> bool {
        self.0.values().any(|producer| producer.idle_since_ms.is_none_or(|since| since < before_ms))
    }

    pub fn expire(&mut self, now_ms: i64, idle_ms: i64, is_busy: impl Fn(i64) -> bool) {
        self.0.retain(|id, producer| *producer.idle_since_ms.get_or_insert(now_ms) >= now_ms - idle_ms || is_busy(*id));
    }

    /// A marker with a newer epoch fences the batches of older ones.
    pub fn note_marker(&mut self, id: i64, epoch: i16, now_ms: i64) {
        self.heard(id, epoch, now_ms);
    }

    fn heard(&mut self, id: i64, epoch: i16, timestamp: i64) -> &mut Producer {
        if self.0.len() >= MAX_PRODUCERS && !self.0.contains_key(&id) {
            super::forget_oldest_tenth(&mut self.0, |producer| producer.recent.back().map_or(0, |last| last.offset));
        }
        let producer = self.0.entry(id).or_default();
        if producer.epoch < epoch {
            *producer = Producer { epoch, ..Producer::default() };
        }
        (producer.last_timestamp, producer.idle_since_ms) = (timestamp, None);
        producer
    }

    pub fn record(&mut self, batch: &Batch, offset: Offset) {
        if batch.producer_id() < 0 {
            return;
        }
        let producer = self.heard(batch.producer_id(), batch.producer_epoch(), batch.max_timestamp());
        if producer.recent.len() == BATCHES_KEPT {
            producer.recent.pop_front();
        }
        producer.recent.push_back(Recent { sequence: batch.base_sequence(), records: batch.record_count(), offset });
    }
}
