//! A router's view of its idempotent streams: lets a batch go only when nothing before it is missing.

use std::collections::HashMap;

use anabranch_storage::batch::Batch;
use kafka_protocol::ResponseError;

use super::streams::{Position, Stamp, StreamId};
use crate::error::ApiError;

/// Past this many streams on one connection all are forgotten, which costs a survey each.
const MAX_STREAMS: usize = 16_384;
const SEQUENCE_MODULUS: Position = 1 << 31;

#[derive(Clone, Copy)]
struct Known {
    epoch: i16,
    /// Everything below is stored in every range. Other routers may have got further.
    complete: Position,
    /// Everything below is stored or in the present round.
    admitted: Position,
}

pub enum Admit {
    Go(Stamp),
    /// Only the ranges can tell whether the batch is next.
    Survey,
}

#[derive(Default)]
pub struct Sequencer {
    streams: HashMap<StreamId, Known>,
    /// Batches that were turned away once because no range had heard of their stream.
    strangers: HashMap<StreamId, i32>,
    /// Set when sequence 0 turned out to be a wrap-around and not a beginning.
    distrusts_zero: bool,
}

impl Sequencer {
    pub fn admit(&mut self, stream: StreamId, batch: &Batch) -> Admit {
        let is_new = self.streams.get(&stream).is_none_or(|known| known.epoch < batch.producer_epoch());
        if is_new && batch.base_sequence() == 0 && !self.distrusts_zero {
            self.learn(stream, batch.producer_epoch(), 0);
        }
        self.stamp(stream, batch).map_or(Admit::Survey, Admit::Go)
    }

    /// Decides with what the ranges know: the stream's epoch and how far it is complete.
    pub fn admit_surveyed(
        &mut self,
        stream: StreamId,
        batch: &Batch,
        found: Option<(i16, Position)>,
    ) -> Result<Stamp, ApiError> {
        let (epoch, sequence) = (batch.producer_epoch(), batch.base_sequence());
        let known = self.streams.get(&stream).map(|known| (known.epoch, known.complete));
        match found.max(known) {
            Some((newer, _)) if newer > epoch => return Err(ResponseError::InvalidProducerEpoch.into()),
            Some((same, complete)) if same == epoch => self.learn(stream, epoch, complete),
            _ if sequence == 0 => self.learn(stream, epoch, 0),
            // Its first batch may be lost on the way to another node. A retriable error makes the producer start again
            // from its oldest batch; if that is this one, the stream really is unknown.
            None if self.strangers.insert(stream, sequence) == Some(sequence) => {
                return Err(ResponseError::UnknownProducerId.into());
            }
            None => return Err(ApiError::timed_out("no earlier batch of this producer has been stored")),
            Some(_) => {}
        }
        self.stamp(stream, batch).ok_or_else(|| {
            ApiError::new(
                ResponseError::OutOfOrderSequenceNumber,
                format!("records before sequence {sequence} are missing"),
            )
        })
    }

    fn learn(&mut self, stream: StreamId, epoch: i16, complete: Position) {
        let in_round = self.streams.get(&stream).filter(|known| known.epoch == epoch).map_or(0, |known| known.admitted);
        self.streams.insert(stream, Known { epoch, complete, admitted: complete.max(in_round) });
    }

    fn stamp(&mut self, stream: StreamId, batch: &Batch) -> Option<Stamp> {
        let known = self.streams.get_mut(&stream).filter(|known| known.epoch == batch.producer_epoch())?;
        let behind = (known.admitted - Position::from(batch.base_sequence())).rem_euclid(SEQUENCE_MODULUS);
        let first = known.admitted - behind;
        let end = first + Position::from(batch.record_count());
        // A batch that is part old and part new is no retry, and cannot be told apart record by record.
        if behind > SEQUENCE_MODULUS / 2 || first < 0 || (behind > 0 && end > known.admitted) {
            return None;
        }
        known.admitted = known.admitted.max(end);
        Some(Stamp { stream, epoch: known.epoch, first, end, complete: known.complete })
    }

    /// Notes that every part of a batch is stored. False if a batch before it is not.
    pub fn complete(&mut self, stamp: &Stamp) -> bool {
        match self.streams.get_mut(&stamp.stream) {
            Some(known) if known.epoch != stamp.epoch => true,
            Some(known) if stamp.first <= known.complete => {
                known.complete = known.complete.max(stamp.end);
                true
            }
            _ => false,
        }
    }

    pub fn end_round(&mut self) {
        if self.streams.len() + self.strangers.len() > MAX_STREAMS {
            self.streams.clear();
            self.strangers.clear();
        }
        self.streams.values_mut().for_each(|known| known.admitted = known.complete);
    }

    pub fn distrust(&mut self) {
        self.streams.clear();
        self.distrusts_zero = true;
    }
}
