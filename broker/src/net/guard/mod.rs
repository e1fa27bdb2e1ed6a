//! Checks a request's counts and lengths before kafka-protocol decodes it.
//!
//! The crate reserves memory for as many elements as an array claims, so four bytes could abort the process. The
//! guard walks the frame exactly as the crate will, allocating nothing, and passes it only if every element is there.

pub mod shapes;
#[cfg(test)]
mod tests;

use kafka_protocol::messages::ApiKey;

use self::shapes::Shape;
use super::head::Head;

/// The most array elements and tagged fields in one request. A byte on the wire can decode to a few hundred.
const MAX_ELEMENTS: usize = 250_000;

/// Kafka's limit in every version. A longer string could not be sent on to a client that speaks an older one.
const MAX_STRING_BYTES: usize = i16::MAX as usize;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum GuardError {
    #[error("the layout of {0:?} version {1} is not known")]
    Unsupported(ApiKey, i16),
    #[error("the request ends in the middle of a field")]
    Truncated,
    #[error("the request claims {claimed} elements where {remaining} bytes remain")]
    UnbackedCount { claimed: usize, remaining: usize },
    #[error("the request has more than {MAX_ELEMENTS} elements")]
    TooManyElements,
    #[error("the request has a string of {0} bytes, and the limit is {MAX_STRING_BYTES}")]
    LongString(usize),
    #[error("the request has a length that is negative or does not fit in 32 bits")]
    BadLength,
}

#[cfg(test)]
pub fn knows(api: ApiKey) -> bool {
    shapes::of(api).is_some()
}

/// `frame` starts at the API key. Bytes after the body are ignored, as Kafka ignores them.
pub fn check_request(api: ApiKey, version: i16, frame: &[u8]) -> Result<(), GuardError> {
    walk_request(api, version, frame).map(drop)
}

#[cfg(any(test, fuzzing))]
pub fn unread_bytes(api: ApiKey, version: i16, frame: &[u8]) -> Result<usize, GuardError> {
    walk_request(api, version, frame).map(|walker| walker.rest.len())
}

/// The array elements and tagged fields of a request, or none if it will be refused.
pub fn count_elements(frame: &[u8]) -> usize {
    let Some(head) = Head::peek(frame) else { return 0 };
    let Ok(api) = ApiKey::try_from(head.key) else { return 0 };
    walk_request(api, head.version, frame).map_or(0, |walker| MAX_ELEMENTS - walker.elements_left)
}

fn walk_request(api: ApiKey, version: i16, frame: &[u8]) -> Result<Walker<'_>, GuardError> {
    let (_, body) = shapes::of(api)
        .filter(|(versions, _)| (versions.min..=versions.max).contains(&version))
        .ok_or(GuardError::Unsupported(api, version))?;
    let mut walker = Walker { rest: frame, version, flexible: false, elements_left: MAX_ELEMENTS };
    // The client id keeps its two-byte length even in flexible versions.
    walker.walk(&shapes::HEADER)?;
    walker.flexible = api.request_header_version(version) >= 2;
    walker.tagged_fields(&[])?;
    walker.walk(&Shape::Struct(body))?;
    Ok(walker)
}

struct Walker<'a> {
    rest: &'a [u8],
    version: i16,
    /// Lengths are varints, and structs end in tagged fields.
    flexible: bool,
    elements_left: usize,
}

impl Walker<'_> {
    fn walk(&mut self, shape: &Shape) -> Result<(), GuardError> {
        match *shape {
            Shape::Fixed(size) => self.skip(size),
            Shape::Str => match self.length(|walker| Ok(i16::from_be_bytes(walker.take()?).into()))? {
                length @ 0..=MAX_STRING_BYTES => self.skip(length),
                length => Err(GuardError::LongString(length)),
            },
            Shape::Blob => {
                let length = self.length(Self::int32)?;
                self.skip(length)
            }
            Shape::Array(element) => {
                let count = self.length(Self::int32)?;
                self.admit(count)?;
                (0..count).try_for_each(|_| self.walk(element))
            }
            Shape::Struct(fields) => {
                fields.iter().try_for_each(|field| self.walk(field))?;
                self.tagged_fields(fields)
            }
            Shape::Nullable(shape) => {
                if self.take()? == [1] {
                    self.walk(shape)
                } else {
                    Ok(())
                }
            }
            Shape::Since(first, shape) if self.version >= first => self.walk(shape),
            Shape::Until(last, shape) if self.version <= last => self.walk(shape),
            Shape::Since(..) | Shape::Until(..) | Shape::Tagged { .. } => Ok(()),
        }
    }

    fn tagged_fields(&mut self, fields: &[Shape]) -> Result<(), GuardError> {
        if !self.flexible {
            return Ok(());
        }
        let count = self.varint()?;
        self.admit(count)?;
        for _ in 0..count {
            let (tag, size) = (self.varint()?, self.varint()?);
            match shapes::tagged(fields, tag) {
                // The crate reads a tag that it knows by its type, whatever size is declared. Skipping by that size
                // would leave the guard checking other bytes than the crate goes on to read.
                Some((since, shape)) if self.version >= since => self.walk(shape)?,
                _ => self.skip(size)?,
            }
        }
        Ok(())
    }

    /// Every element takes a byte at the least.
    fn admit(&mut self, count: usize) -> Result<(), GuardError> {
        if count > self.rest.len() {
            return Err(GuardError::UnbackedCount { claimed: count, remaining: self.rest.len() });
        }
        self.elements_left = self.elements_left.checked_sub(count).ok_or(GuardError::TooManyElements)?;
        Ok(())
    }

    /// A length or count, with null as 0. `classic` reads it in versions that are not flexible.
    fn length(&mut self, classic: impl Fn(&mut Self) -> Result<i32, GuardError>) -> Result<usize, GuardError> {
        if self.flexible {
            return Ok(self.varint()?.saturating_sub(1));
        }
        match classic(self)? {
            -1 => Ok(0),
            length => usize::try_from(length).map_err(|_| GuardError::BadLength),
        }
    }

    /// The crate stops after five bytes and drops the bits beyond 32. No client sends those, so they are refused.
    fn varint(&mut self) -> Result<usize, GuardError> {
        let mut value = 0u64;
        for shift in [0, 7, 14, 21, 28] {
            let [byte] = self.take()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return u32::try_from(value).map(|value| value as usize).map_err(|_| GuardError::BadLength);
            }
        }
        Err(GuardError::BadLength)
    }

    fn int32(&mut self) -> Result<i32, GuardError> {
        self.take().map(i32::from_be_bytes)
    }

    fn take<const N: usize>(&mut self) -> Result<[u8; N], GuardError> {
        let (bytes, rest) = self.rest.split_first_chunk().ok_or(GuardError::Truncated)?;
        self.rest = rest;
        Ok(*bytes)
    }

    fn skip(&mut self, size: usize) -> Result<(), GuardError> {
        self.rest = self.rest.get(size..).ok_or(GuardError::Truncated)?;
        Ok(())
    }
}
