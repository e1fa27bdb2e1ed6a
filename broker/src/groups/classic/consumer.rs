//! The subscriptions and assignments that consumers wrap in the classic protocol's opaque bytes.
//!
//! kafka-protocol's decoders allocate whatever count the bytes claim, and drop the fields of versions that they do
//! not know. These allocate only for what is there, and pass on untouched all that they do not change.

use std::collections::BTreeMap;

use bytes::{Buf, BufMut, Bytes};

pub const PROTOCOL_TYPE: &str = "consumer";

/// Partition numbers by topic name.
pub type Partitions = BTreeMap<String, Vec<i32>>;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Subscription {
    version: i16,
    pub topics: Vec<String>,
    user_data: Option<Bytes>,
    /// What a cooperative member is still reading.
    pub owned: Partitions,
    /// kafka-go says version 1, leaves out that version's field, and refuses a subscription that has it.
    lists_owned: bool,
    rest: Bytes,
}

impl Subscription {
    pub fn parse(mut bytes: Bytes) -> Option<Self> {
        let version = bytes.try_get_i16().ok()?;
        let topics = get_array(&mut bytes, get_string)?;
        let user_data = get_nullable(&mut bytes)?;
        let lists_owned = version >= 1 && !bytes.is_empty();
        let owned = if lists_owned { get_partitions(&mut bytes)? } else { Partitions::new() };
        Some(Self { version, topics, user_data, owned, lists_owned, rest: bytes })
    }

    pub fn encode(&self) -> Bytes {
        let mut out = Vec::new();
        out.put_i16(self.version);
        out.put_i32(self.topics.len() as i32);
        self.topics.iter().for_each(|topic| put_string(&mut out, topic));
        put_nullable(&mut out, self.user_data.as_deref());
        if self.lists_owned {
            put_partitions(&mut out, &self.owned);
        }
        out.put_slice(&self.rest);
        out.into()
    }

    /// Removes the claims to partitions of some topics, also from a sticky assignor's user data.
    pub fn disown(&mut self, assignor: &str, hidden: impl Fn(&str) -> bool) {
        self.owned.retain(|topic, _| !hidden(topic));
        // That data is the last assignment and perhaps a generation. Java's cooperative assignor has only the latter.
        if matches!(assignor, "sticky" | "cooperative-sticky")
            && let Some(mut data) = self.user_data.clone().filter(|data| data.len() > 4)
            && let Some(mut previous) = get_partitions(&mut data)
            && matches!(data.len(), 0 | 4)
        {
            previous.retain(|topic, _| !hidden(topic));
            let mut out = Vec::new();
            put_partitions(&mut out, &previous);
            out.put_slice(&data);
            self.user_data = Some(out.into());
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Assignment {
    version: i16,
    pub partitions: Partitions,
    rest: Bytes,
}

impl Default for Assignment {
    fn default() -> Self {
        Self { version: 0, partitions: Partitions::new(), rest: Bytes::from_static(&[0; 4]) }
    }
}

impl Assignment {
    pub fn parse(mut bytes: Bytes) -> Option<Self> {
        if bytes.is_empty() {
            return Some(Self::default());
        }
        Some(Self { version: bytes.try_get_i16().ok()?, partitions: get_partitions(&mut bytes)?, rest: bytes })
    }

    pub fn encode(&self) -> Bytes {
        let mut out = Vec::new();
        out.put_i16(self.version);
        put_partitions(&mut out, &self.partitions);
        out.put_slice(&self.rest);
        out.into()
    }
}

fn take(bytes: &mut Bytes, length: usize) -> Option<Bytes> {
    (length <= bytes.len()).then(|| bytes.split_to(length))
}

fn get_string(bytes: &mut Bytes) -> Option<String> {
    let length = usize::try_from(bytes.try_get_i16().ok()?).ok()?;
    String::from_utf8(take(bytes, length)?.to_vec()).ok()
}

fn get_nullable(bytes: &mut Bytes) -> Option<Option<Bytes>> {
    match usize::try_from(bytes.try_get_i32().ok()?) {
        Ok(length) => take(bytes, length).map(Some),
        Err(_) => Some(None),
    }
}

fn get_array<T>(bytes: &mut Bytes, get: impl Fn(&mut Bytes) -> Option<T>) -> Option<Vec<T>> {
    let mut items = Vec::new();
    for _ in 0..bytes.try_get_i32().ok()? {
        items.push(get(bytes)?);
    }
    Some(items)
}

fn get_partitions(bytes: &mut Bytes) -> Option<Partitions> {
    let entry = |bytes: &mut Bytes| Some((get_string(bytes)?, get_array(bytes, |bytes| bytes.try_get_i32().ok())?));
    let mut partitions = Partitions::new();
    for (topic, numbers) in get_array(bytes, entry)? {
        partitions.entry(topic).or_default().extend(numbers);
    }
    Some(partitions)
}

fn put_string(out: &mut Vec<u8>, text: &str) {
    out.put_i16(text.len() as i16);
    out.put_slice(text.as_bytes());
}

fn put_nullable(out: &mut Vec<u8>, bytes: Option<&[u8]>) {
    out.put_i32(bytes.map_or(-1, |bytes| bytes.len() as i32));
    out.put_slice(bytes.unwrap_or_default());
}

fn put_partitions(out: &mut Vec<u8>, partitions: &Partitions) {
    out.put_i32(partitions.len() as i32);
    for (topic, numbers) in partitions {
        put_string(out, topic);
        out.put_i32(numbers.len() as i32);
        numbers.iter().for_each(|number| out.put_i32(*number));
    }
}
