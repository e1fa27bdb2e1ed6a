//! The records inside a batch: checking them, and walking them without copying.

use bytes::Bytes;

use super::layout::HEADER_BYTES;
use super::{Batch, BatchError, Codec, codec, varint};

/// The inflated, checked records of one batch. Cloning shares the bytes.
#[derive(Clone, Debug)]
pub struct Records {
    pub(super) raw: Bytes,
    base_timestamp: i64,
    append_time: Option<i64>,
}

#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    pub key: Option<&'a [u8]>,
    pub timestamp: i64,
    /// From the batch's base offset.
    pub offset_delta: i32,
    /// Key, value and headers as encoded: the part that does not depend on the batch around it.
    pub(super) contents: &'a [u8],
    size: usize,
}

impl Records {
    /// Also returns the highest timestamp.
    pub(super) fn open(batch: &Batch) -> Result<(Records, i64), BatchError> {
        let raw = match batch.codec {
            Codec::None => batch.bytes.slice(HEADER_BYTES..),
            codec => codec::with_inflated(codec, batch.body(), Bytes::copy_from_slice)?,
        };
        let max_timestamp = check(batch, &raw)?;
        Ok((Records { raw, base_timestamp: batch.base_timestamp(), append_time: batch.append_time() }, max_timestamp))
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Record<'_>> {
        let mut rest = &self.raw[..];
        std::iter::from_fn(move || {
            let (record, _) = take_record(&mut rest, self.base_timestamp)?;
            Some(Record { timestamp: self.append_time.unwrap_or(record.timestamp), ..record })
        })
    }
}

impl<'a> Record<'a> {
    /// Encoded size, before compression.
    #[inline]
    pub fn size(&self) -> usize {
        self.size
    }

    /// `None` for a tombstone.
    pub fn value(&self) -> Option<&'a [u8]> {
        let mut rest = self.contents;
        take_nullable(&mut rest)?;
        take_nullable(&mut rest)?
    }

    /// Names and values, in the producer's order.
    pub fn headers(&self) -> impl Iterator<Item = (&'a [u8], Option<&'a [u8]>)> + use<'a> {
        let mut rest = self.contents;
        let _key_value_and_count = (take_nullable(&mut rest), take_nullable(&mut rest), varint::take_int(&mut rest));
        std::iter::from_fn(move || Some((take_nullable(&mut rest)??, take_nullable(&mut rest)?)))
    }
}

/// Walks `raw`, the inflated body of `batch`, to its last byte and returns the highest timestamp.
pub(super) fn check(batch: &Batch, mut raw: &[u8]) -> Result<i64, BatchError> {
    const MALFORMED: BatchError = BatchError::Invalid("a record's fields do not add up to its length");
    let (base_timestamp, last_delta) = (batch.base_timestamp(), batch.last_offset_delta());
    let mut max_timestamp = i64::MIN;
    let mut previous_delta = -1;
    for _ in 0..batch.record_count() {
        if raw.is_empty() {
            return Err(BatchError::Invalid("it holds fewer records than its header says"));
        }
        let (record, after_key) = take_record(&mut raw, base_timestamp).ok_or(MALFORMED)?;
        check_value_and_headers(after_key).ok_or(MALFORMED)?;
        // A producer's batch has as many records as offsets, so for it this means 0, 1, 2 and so on.
        if record.offset_delta <= previous_delta || record.offset_delta > last_delta {
            return Err(BatchError::Invalid("its records' offsets are out of sequence"));
        }
        previous_delta = record.offset_delta;
        max_timestamp = max_timestamp.max(record.timestamp);
    }
    if !raw.is_empty() {
        return Err(BatchError::Invalid("it holds more records than its header says"));
    }
    Ok(max_timestamp)
}

/// Takes a record off the front of `input`, parsing as far as its key. Also returns what follows the key.
#[inline(always)]
fn take_record<'a>(input: &mut &'a [u8], base_timestamp: i64) -> Option<(Record<'a>, &'a [u8])> {
    let before = input.len();
    let (_attributes, mut rest) = take_nullable(input)??.split_first()?;
    let timestamp = base_timestamp.wrapping_add(varint::take_long(&mut rest)?);
    let offset_delta = varint::take_int(&mut rest)?;
    let contents = rest;
    let key = take_nullable(&mut rest)?;
    Some((Record { key, timestamp, offset_delta, contents, size: before - input.len() }, rest))
}

#[inline]
fn check_value_and_headers(mut rest: &[u8]) -> Option<()> {
    take_nullable(&mut rest)?;
    for _ in 0..u32::try_from(varint::take_int(&mut rest)?).ok()? {
        let _name = take_nullable(&mut rest)??;
        take_nullable(&mut rest)?;
    }
    rest.is_empty().then_some(())
}

/// Takes a length and that many bytes. The outer `None` is malformed input, the inner one a null.
#[inline(always)]
fn take_nullable<'a>(input: &mut &'a [u8]) -> Option<Option<&'a [u8]>> {
    match varint::take_int(input)? {
        -1 => Some(None),
        length => input.split_off(..usize::try_from(length).ok()?).map(Some),
    }
}
