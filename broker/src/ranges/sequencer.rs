//! A router's view of its idempotent streams: lets a batch go only when nothing before it is missing.

use std::collections::HashMap;

use anabranch_storage::batch::Batch;
use kafka_protocol::ResponseError;

use super::streams::{Position, Stamp, StreamId};
use crate::error::ApiError;

/// Past this many streams on one connection all are forgotten, which costs a survey each.
const MAX_STREAMS: usize = 16_384;
const SEQUENCE_MODULUS: Position = 1 << 31;

/// Where a batch stands in its stream, by its producer's count.
#[derive(Clone, Copy)]
pub struct Numbering {
    epoch: i16,
    sequence: i32,
    records: u32,
}

impl Numbering {
    pub fn of(batch: &Batch) -> Self {
        Self { epoch: batch.producer_epoch(), sequence: batch.base_sequence(), records: batch.record_count() }
    }
}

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
    /// The batch before it has just failed here, and the producer must send that one again first.
    ///
    /// That batch may be partly stored. A sequence error would make librdkafka send it again under a new epoch, in which
    /// no range could recognise it.
    Behind,
}

#[derive(Default)]
pub struct Sequencer {
    streams: HashMap<StreamId, Known>,
    /// The epoch and sequence that follow each stream's last batch on this connection, whatever became of it.
    in_turn: HashMap<StreamId, (i16, i32)>,
    /// Batches that were turned away once because no range had heard of their stream.
    strangers: HashMap<StreamId, i32>,
    /// Set when sequence 0 turned out to be a wrap-around and not a beginning.
    distrusts_zero: bool,
}

impl Sequencer {
    pub fn admit(&mut self, stream: StreamId, batch: Numbering) -> Admit {
        let Numbering { epoch, sequence, .. } = batch;
        let following = sequence.wrapping_add_unsigned(batch.records) & i32::MAX;
        let is_in_turn = self.in_turn.insert(stream, (epoch, following)) == Some((epoch, sequence));
        let is_new = self.streams.get(&stream).is_none_or(|known| known.epoch < epoch);
        if is_new && sequence == 0 && !self.distrusts_zero {
            self.learn(stream, epoch, 0);
        }
        self.stamp(stream, batch).map_or(if is_in_turn { Admit::Behind } else { Admit::Survey }, Admit::Go)
    }

    /// Decides with what the ranges know: the stream's epoch and how far it is complete.
    pub fn admit_surveyed(
        &mut self,
        stream: StreamId,
        batch: Numbering,
        found: Option<(i16, Position)>,
    ) -> Result<Stamp, ApiError> {
        let Numbering { epoch, sequence, .. } = batch;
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

    fn stamp(&mut self, stream: StreamId, batch: Numbering) -> Option<Stamp> {
        let known = self.streams.get_mut(&stream).filter(|known| known.epoch == batch.epoch)?;
        let behind = (known.admitted - Position::from(batch.sequence)).rem_euclid(SEQUENCE_MODULUS);
        let first = known.admitted - behind;
        let end = first + Position::from(batch.records);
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
        if self.in_turn.len() > MAX_STREAMS {
            self.streams.clear();
            self.in_turn.clear();
            self.strangers.clear();
        }
        self.streams.values_mut().for_each(|known| known.admitted = known.complete);
    }

    pub fn distrust(&mut self) {
        self.streams.clear();
        self.in_turn.clear();
        self.distrusts_zero = true;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STREAM: StreamId = StreamId { producer: 7, ingress: 0 };

    /// Offers a batch of one record, in a round that stores nothing, to ranges that have `found`.
    fn refusal(sequencer: &mut Sequencer, sequence: i32, found: Option<(i16, Position)>) -> Option<ResponseError> {
        let batch = Numbering { epoch: 0, sequence, records: 1 };
        let refused = match sequencer.admit(STREAM, batch) {
            Admit::Go(_) => None,
            Admit::Behind => Some(ResponseError::RequestTimedOut.into()),
            Admit::Survey => sequencer.admit_surveyed(STREAM, batch, found).err(),
        };
        sequencer.end_round();
        ResponseError::try_from_code(refused?.code)
    }

    #[test]
    fn batches_behind_one_that_failed_get_a_retriable_error_every_time() {
        for (first, found) in [(0, None), (40, Some((0, 40)))] {
            let mut sequencer = Sequencer::default();
            for behind in [1, 1, 4] {
                assert_eq!(refusal(&mut sequencer, first, found), None);
                for sequence in first + 1..=first + behind {
                    assert_eq!(refusal(&mut sequencer, sequence, found), Some(ResponseError::RequestTimedOut));
                }
            }
        }
    }

    #[test]
    fn a_batch_goes_when_it_is_sent_again_and_another_node_has_stored_the_one_before() {
        let mut sequencer = Sequencer::default();
        assert_eq!(refusal(&mut sequencer, 40, Some((0, 40))), None);
        assert_eq!(refusal(&mut sequencer, 41, Some((0, 41))), Some(ResponseError::RequestTimedOut));
        assert_eq!(refusal(&mut sequencer, 41, Some((0, 41))), None);
    }

    #[test]
    fn a_producer_that_skips_a_batch_is_told_so() {
        let (mut sequencer, found) = (Sequencer::default(), Some((0, 40)));
        assert_eq!(refusal(&mut sequencer, 41, found), Some(ResponseError::OutOfOrderSequenceNumber));

        let mut sequencer = Sequencer::default();
        assert_eq!(refusal(&mut sequencer, 41, None), Some(ResponseError::RequestTimedOut));
        assert_eq!(refusal(&mut sequencer, 41, None), Some(ResponseError::UnknownProducerId));
    }
}
