//! Record batches, written and read without the broker's code, so that the two can check each other.

use std::io::{Read, Write};
use std::time::{SystemTime, UNIX_EPOCH};

use bytes::{Buf, BufMut, Bytes};

/// Where the header's fields lie, for tests that spoil them.
pub mod position {
    pub const LENGTH: usize = 8;
    pub const MAGIC: usize = 16;
    pub const CRC: usize = 17;
    pub const ATTRIBUTES: usize = 21;
    pub const LAST_OFFSET_DELTA: usize = 23;
    pub const MAX_TIMESTAMP: usize = 35;
    pub const RECORD_COUNT: usize = 57;
    pub const RECORDS: usize = 61;
}

const LOG_APPEND_TIME: i16 = 1 << 3;
const TRANSACTIONAL: i16 = 1 << 4;
const CONTROL: i16 = 1 << 5;
const XERIAL_HEADER: &[u8] = b"\x82SNAPPY\0\0\0\0\x01\0\0\0\x01";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Codec {
    #[default]
    None,
    Gzip,
    /// One raw block, as librdkafka writes it.
    Snappy,
    /// Blocks behind a header, as Java writes it.
    XerialSnappy,
    Lz4,
    Zstd,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Record {
    /// Ignored when writing.
    pub offset: i64,
    pub timestamp: i64,
    pub key: Option<Bytes>,
    pub value: Option<Bytes>,
    pub headers: Vec<(String, Option<Bytes>)>,
}

/// Who wrote an idempotent batch, and its first sequence number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Producer {
    pub id: i64,
    pub epoch: i16,
    pub sequence: i32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Batch {
    pub records: Vec<Record>,
    pub codec: Codec,
    pub producer: Option<Producer>,
    pub is_transactional: bool,
    /// Ignored when writing.
    pub is_control: bool,
    /// Ignored when writing.
    pub leader_epoch: i32,
    /// Ignored when writing.
    pub max_timestamp: i64,
}

pub fn now_ms() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).expect("the clock is past 1970").as_millis() as i64
}

impl Record {
    /// A record stamped with the present time.
    pub fn new(key: Option<&str>, value: &str) -> Record {
        let bytes = |text: &str| Bytes::copy_from_slice(text.as_bytes());
        Record { timestamp: now_ms(), key: key.map(bytes), value: Some(bytes(value)), ..Record::default() }
    }

    pub fn key_text(&self) -> String {
        String::from_utf8_lossy(self.key.as_deref().unwrap_or_default()).into_owned()
    }

    pub fn value_text(&self) -> String {
        String::from_utf8_lossy(self.value.as_deref().unwrap_or_default()).into_owned()
    }
}

impl Producer {
    pub fn at(self, sequence: i32) -> Producer {
        Producer { sequence, ..self }
    }
}

impl Batch {
    pub fn new(records: impl IntoIterator<Item = Record>) -> Batch {
        Batch { records: records.into_iter().collect(), ..Batch::default() }
    }

    /// Records without keys.
    pub fn of_values(values: impl IntoIterator<Item: AsRef<str>>) -> Batch {
        Batch::new(values.into_iter().map(|value| Record::new(None, value.as_ref())))
    }

    /// Records whose value is their key.
    pub fn of_keys(keys: impl IntoIterator<Item: AsRef<str>>) -> Batch {
        Batch::new(keys.into_iter().map(|key| Record::new(Some(key.as_ref()), key.as_ref())))
    }

    pub fn compressed(self, codec: Codec) -> Batch {
        Batch { codec, ..self }
    }

    pub fn by(self, producer: Producer) -> Batch {
        Batch { producer: Some(producer), ..self }
    }

    pub fn in_transaction_of(self, producer: Producer) -> Batch {
        Batch { is_transactional: true, ..self.by(producer) }
    }

    /// Whether a transaction's marker commits. `None` for any other batch.
    pub fn commits(&self) -> Option<bool> {
        Some(self.records.first().filter(|_| self.is_control)?.key.as_deref()? == [0, 0, 0, 1])
    }

    pub fn encode(&self) -> Vec<u8> {
        let base_timestamp = self.records.first().map_or(-1, |record| record.timestamp);
        let mut records = Vec::new();
        for (offset_delta, record) in (0..).zip(&self.records) {
            let mut body = vec![0];
            put_varint(&mut body, record.timestamp - base_timestamp);
            put_varint(&mut body, offset_delta);
            put_field(&mut body, record.key.as_deref());
            put_field(&mut body, record.value.as_deref());
            put_varint(&mut body, record.headers.len() as i64);
            for (name, value) in &record.headers {
                put_field(&mut body, Some(name.as_bytes()));
                put_field(&mut body, value.as_deref());
            }
            put_field(&mut records, Some(&body));
        }
        let producer = self.producer.unwrap_or(Producer { id: -1, epoch: -1, sequence: -1 });
        let mut bytes = vec![0; position::LENGTH + 4];
        bytes.put_i32(-1);
        bytes.put_i8(2);
        bytes.put_u32(0);
        bytes.put_i16(self.codec.attribute() | if self.is_transactional { TRANSACTIONAL } else { 0 });
        bytes.put_i32(self.records.len() as i32 - 1);
        bytes.put_i64(base_timestamp);
        bytes.put_i64(self.records.iter().map(|record| record.timestamp).max().unwrap_or(-1));
        bytes.put_i64(producer.id);
        bytes.put_i16(producer.epoch);
        bytes.put_i32(producer.sequence);
        bytes.put_i32(self.records.len() as i32);
        bytes.extend(self.codec.compress(&records));
        seal(&mut bytes);
        bytes
    }

    /// The whole batches in a fetch reply, which may end in part of one. Panics on a wrong checksum.
    pub fn decode_all(mut bytes: &[u8]) -> Vec<Batch> {
        let mut batches = Vec::new();
        while let Some(mut length) = bytes.get(position::LENGTH..position::LENGTH + 4)
            && let Some((batch, rest)) = bytes.split_at_checked(position::LENGTH + 4 + length.get_u32() as usize)
        {
            batches.push(Batch::decode(batch));
            bytes = rest;
        }
        batches
    }

    fn decode(mut bytes: &[u8]) -> Batch {
        let (base_offset, _length, leader_epoch) = (bytes.get_i64(), bytes.get_i32(), bytes.get_i32());
        assert_eq!(bytes.get_i8(), 2, "the magic byte of the batch at offset {base_offset}");
        assert_eq!(bytes.get_u32(), checksum(bytes), "the checksum of the batch at offset {base_offset}");
        let (attributes, _last_offset_delta) = (bytes.get_i16(), bytes.get_i32());
        let (base_timestamp, max_timestamp) = (bytes.get_i64(), bytes.get_i64());
        let producer = Producer { id: bytes.get_i64(), epoch: bytes.get_i16(), sequence: bytes.get_i32() };
        let record_count = bytes.get_i32();
        let codec = Codec::of(attributes, bytes);
        let mut rest = Bytes::from(codec.decompress(bytes));
        let mut records = Vec::new();
        for _ in 0..record_count {
            let mut body = get_field(&mut rest).expect("a record has a length");
            body.advance(1);
            let create_time = base_timestamp + get_varint(&mut body);
            records.push(Record {
                timestamp: if attributes & LOG_APPEND_TIME == 0 { create_time } else { max_timestamp },
                offset: base_offset + get_varint(&mut body),
                key: get_field(&mut body),
                value: get_field(&mut body),
                headers: (0..get_varint(&mut body)).map(|_| get_header(&mut body)).collect(),
            });
        }
        assert!(rest.is_empty(), "stray bytes in the batch at offset {base_offset}");
        let (is_transactional, is_control) = (attributes & TRANSACTIONAL != 0, attributes & CONTROL != 0);
        Batch {
            records,
            codec,
            producer: (producer.id >= 0).then_some(producer),
            is_transactional,
            is_control,
            leader_epoch,
            max_timestamp,
        }
    }
}

/// Sets the length and checksum of an encoded batch to fit its bytes.
pub fn seal(batch: &mut [u8]) {
    let (length, crc) = (batch.len() - position::LENGTH - 4, checksum(&batch[position::ATTRIBUTES..]));
    (&mut batch[position::LENGTH..]).put_u32(length as u32);
    (&mut batch[position::CRC..]).put_u32(crc);
}

fn checksum(bytes: &[u8]) -> u32 {
    crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32Iscsi, bytes) as u32
}

impl Codec {
    fn attribute(self) -> i16 {
        match self {
            Codec::None => 0,
            Codec::Gzip => 1,
            Codec::Snappy | Codec::XerialSnappy => 2,
            Codec::Lz4 => 3,
            Codec::Zstd => 4,
        }
    }

    fn of(attributes: i16, payload: &[u8]) -> Codec {
        match attributes & 7 {
            0 => Codec::None,
            1 => Codec::Gzip,
            2 if payload.starts_with(&XERIAL_HEADER[..8]) => Codec::XerialSnappy,
            2 => Codec::Snappy,
            3 => Codec::Lz4,
            4 => Codec::Zstd,
            other => panic!("a batch with the unknown codec {other}"),
        }
    }

    pub fn compress(self, plain: &[u8]) -> Vec<u8> {
        match self {
            Codec::None => plain.to_vec(),
            Codec::Gzip => {
                let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
                encoder.write_all(plain).and_then(|()| encoder.finish()).expect("gzip")
            }
            Codec::Snappy => snap::raw::Encoder::new().compress_vec(plain).expect("snappy"),
            Codec::XerialSnappy => {
                let mut packed = XERIAL_HEADER.to_vec();
                for block in plain.chunks(32 * 1024).map(|chunk| Codec::Snappy.compress(chunk)) {
                    packed.put_u32(block.len() as u32);
                    packed.extend(block);
                }
                packed
            }
            Codec::Lz4 => {
                let mut encoder = lz4_flex::frame::FrameEncoder::new(Vec::new());
                encoder.write_all(plain).expect("lz4");
                encoder.finish().expect("lz4")
            }
            Codec::Zstd => zstd::encode_all(plain, 1).expect("zstd"),
        }
    }

    fn decompress(self, packed: &[u8]) -> Vec<u8> {
        fn read_all(mut reader: impl Read) -> Vec<u8> {
            let mut plain = Vec::new();
            reader.read_to_end(&mut plain).expect("a batch decompresses");
            plain
        }
        match self {
            Codec::None => packed.to_vec(),
            Codec::Gzip => read_all(flate2::read::GzDecoder::new(packed)),
            Codec::Snappy => snap::raw::Decoder::new().decompress_vec(packed).expect("a batch decompresses"),
            Codec::XerialSnappy => {
                let (mut blocks, mut plain) = (&packed[XERIAL_HEADER.len()..], Vec::new());
                while !blocks.is_empty() {
                    let length = blocks.get_u32() as usize;
                    plain.extend(Codec::Snappy.decompress(&blocks.copy_to_bytes(length)));
                }
                plain
            }
            Codec::Lz4 => read_all(lz4_flex::frame::FrameDecoder::new(packed)),
            Codec::Zstd => zstd::decode_all(packed).expect("a batch decompresses"),
        }
    }
}

fn put_varint(bytes: &mut Vec<u8>, value: i64) {
    let mut zigzag = ((value << 1) ^ (value >> 63)) as u64;
    while zigzag >= 0x80 {
        bytes.push(zigzag as u8 | 0x80);
        zigzag >>= 7;
    }
    bytes.push(zigzag as u8);
}

fn get_varint(bytes: &mut Bytes) -> i64 {
    let mut zigzag = 0;
    for shift in (0..64).step_by(7) {
        let byte = bytes.get_u8();
        zigzag |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            break;
        }
    }
    (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64)
}

fn put_field(bytes: &mut Vec<u8>, field: Option<&[u8]>) {
    put_varint(bytes, field.map_or(-1, |field| field.len() as i64));
    bytes.extend_from_slice(field.unwrap_or_default());
}

fn get_field(bytes: &mut Bytes) -> Option<Bytes> {
    usize::try_from(get_varint(bytes)).ok().map(|length| bytes.split_to(length))
}

fn get_header(bytes: &mut Bytes) -> (String, Option<Bytes>) {
    let name = get_field(bytes).expect("a header has a name");
    (String::from_utf8_lossy(&name).into_owned(), get_field(bytes))
}
