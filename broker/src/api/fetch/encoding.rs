//! Writes a Fetch reply. The protocol crate would need the records in memory; here they stay in their files.

use anabranch_storage::Slice;
use bytes::{BufMut, BytesMut};
use kafka_protocol::ResponseError;
use uuid::Uuid;

use crate::net::response::Response;
use crate::partition::{Fetched, Isolation, Watermarks};

pub struct TopicReply<'a> {
    pub name: &'a str,
    pub id: Uuid,
    pub partitions: Vec<PartitionReply>,
}

pub struct PartitionReply {
    pub partition: i32,
    pub fetched: Result<Fetched, ResponseError>,
}

pub fn is_flexible(version: i16) -> bool {
    version >= 12
}

/// The length of an array or of bytes, or `None` for null.
fn put_length(out: &mut BytesMut, version: i16, length: Option<usize>) {
    if !is_flexible(version) {
        return out.put_i32(length.map_or(-1, |length| length as i32));
    }
    let mut rest = length.map_or(0, |length| length + 1);
    while rest >= 0x80 {
        out.put_u8(rest as u8 | 0x80);
        rest >>= 7;
    }
    out.put_u8(rest as u8);
}

fn end_struct(out: &mut BytesMut, version: i16) {
    if is_flexible(version) {
        out.put_u8(0); // tagged fields
    }
}

/// `session` is its id, 0 for none, or the error of the whole request.
pub fn encode(
    response: &mut Response,
    version: i16,
    isolation: Isolation,
    session: Result<i32, ResponseError>,
    topics: Vec<TopicReply<'_>>,
) {
    response.bytes.put_i32(0); // throttle time
    if version >= 7 {
        response.bytes.put_i16(session.err().map_or(0, |error| error.code()));
        response.bytes.put_i32(session.unwrap_or(0));
    }
    put_length(&mut response.bytes, version, Some(topics.len()));
    for topic in topics {
        let out = &mut response.bytes;
        match version {
            13.. => {}
            12 => put_length(out, version, Some(topic.name.len())),
            _ => out.put_i16(topic.name.len() as i16),
        }
        out.put_slice(if version >= 13 { topic.id.as_bytes() } else { topic.name.as_bytes() });
        put_length(out, version, Some(topic.partitions.len()));
        topic.partitions.into_iter().for_each(|partition| encode_partition(response, version, isolation, partition));
        end_struct(&mut response.bytes, version);
    }
    end_struct(&mut response.bytes, version);
}

/// It depends on the size of the reply, so it is filled in afterwards.
pub fn set_throttle_time(mut body: &mut [u8], ms: i32) {
    body.put_i32(ms);
}

fn encode_partition(response: &mut Response, version: i16, isolation: Isolation, reply: PartitionReply) {
    let failed = |error: ResponseError| {
        // Kafka's list is empty, not null, where it refuses before it looks for a log.
        let is_early = matches!(
            error,
            ResponseError::UnknownTopicOrPartition
                | ResponseError::UnknownTopicId
                | ResponseError::TopicAuthorizationFailed
        );
        (error.code(), Watermarks { start: -1, stable: -1, end: -1 }, Slice::Empty, is_early.then(Vec::new))
    };
    let (error_code, Watermarks { start, stable, end }, records, aborted) = match reply.fetched {
        Ok(fetched) => {
            (0, fetched.watermarks, fetched.records, (isolation == Isolation::Committed).then_some(fetched.aborted))
        }
        // Older clients do not know the storage error.
        Err(ResponseError::KafkaStorageError) if version < 6 => failed(ResponseError::NotLeaderOrFollower),
        Err(error) => failed(error),
    };
    let out = &mut response.bytes;
    out.put_i32(reply.partition);
    out.put_i16(error_code);
    out.put_i64(end); // high watermark
    out.put_i64(stable);
    if version >= 5 {
        out.put_i64(start);
    }
    put_length(out, version, aborted.as_ref().map(Vec::len));
    for transaction in aborted.iter().flatten() {
        out.put_i64(transaction.producer);
        out.put_i64(transaction.first);
        end_struct(out, version);
    }
    if version >= 11 {
        out.put_i32(-1); // preferred read replica
    }
    put_length(out, version, Some(records.len()));
    response.put_records(records);
    end_struct(&mut response.bytes, version);
}

#[cfg(test)]
mod tests {
    use kafka_protocol::messages::fetch_response::{FetchableTopicResponse, PartitionData};
    use kafka_protocol::messages::{FetchRequest, FetchResponse};
    use kafka_protocol::protocol::{Encodable, Message, StrBytes};

    use super::*;

    #[test]
    fn gives_the_bytes_that_the_protocol_crate_gives() {
        let (id, records) = (Uuid::from_u128(77), bytes::Bytes::from(vec![9; 300]));
        for version in 4..=FetchRequest::VERSIONS.max {
            let fetched = Fetched {
                records: Slice::Memory(records.clone()),
                next_offset: 0,
                watermarks: Watermarks { start: 3, stable: 6, end: 8 },
                aborted: Vec::new(),
            };
            let partitions = vec![PartitionReply { partition: 2, fetched: Ok(fetched) }];
            let mut ours = Response::new(0, false);
            encode(&mut ours, version, Isolation::Uncommitted, Ok(0), vec![TopicReply { name: "t", id, partitions }]);

            let partition =
                PartitionData::default().with_partition_index(2).with_high_watermark(8).with_last_stable_offset(6);
            let partition =
                partition.with_log_start_offset(3).with_aborted_transactions(None).with_records(Some(records.clone()));
            let topic = FetchableTopicResponse::default().with_topic(StrBytes::from("t").into()).with_topic_id(id);
            let mut theirs = BytesMut::new();
            FetchResponse::default()
                .with_responses(vec![topic.with_partitions(vec![partition])])
                .encode(&mut theirs, version)
                .unwrap();
            assert_eq!(ours.bytes[8..], theirs, "version {version}");
        }
    }
}
