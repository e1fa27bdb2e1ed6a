//! Random requests in the guard's shapes, and kafka-protocol's decoder for each.

use bytes::Bytes;
use fastrand::Rng;
use kafka_protocol::messages::*;
use kafka_protocol::protocol::{Decodable, Encodable};

use super::allocations::counted;
use super::push_varint;
use crate::net::guard::shapes::{self, Shape};

/// What kafka-protocol made of a frame.
pub struct Decoded {
    pub allocated_bytes: usize,
    /// The count of bytes left unread, and the request encoded again.
    pub outcome: anyhow::Result<(usize, Vec<u8>)>,
}

pub fn decode_as<R: Decodable + Encodable>(api: ApiKey, version: i16, frame: &[u8]) -> Decoded {
    let header_version = api.request_header_version(version);
    let mut frame = Bytes::copy_from_slice(frame);
    let (parts, allocated_bytes) = counted(|| {
        RequestHeader::decode(&mut frame, header_version)
            .and_then(|header| Ok((header, R::decode(&mut frame, version)?)))
    });
    let outcome = parts.and_then(|(header, request)| {
        let mut encoded = Vec::new();
        header.encode(&mut encoded, header_version)?;
        request.encode(&mut encoded, version)?;
        Ok((frame.len(), encoded))
    });
    Decoded { allocated_bytes, outcome }
}

pub type Decoder = fn(ApiKey, i16, &[u8]) -> Decoded;

pub const DECODERS: &[(ApiKey, Decoder)] = &[
    (ApiKey::ApiVersions, decode_as::<ApiVersionsRequest>),
    (ApiKey::Metadata, decode_as::<MetadataRequest>),
    (ApiKey::DescribeCluster, decode_as::<DescribeClusterRequest>),
    (ApiKey::Produce, decode_as::<ProduceRequest>),
    (ApiKey::InitProducerId, decode_as::<InitProducerIdRequest>),
    (ApiKey::Fetch, decode_as::<FetchRequest>),
    (ApiKey::ListOffsets, decode_as::<ListOffsetsRequest>),
    (ApiKey::OffsetForLeaderEpoch, decode_as::<OffsetForLeaderEpochRequest>),
    (ApiKey::FindCoordinator, decode_as::<FindCoordinatorRequest>),
    (ApiKey::JoinGroup, decode_as::<JoinGroupRequest>),
    (ApiKey::SyncGroup, decode_as::<SyncGroupRequest>),
    (ApiKey::Heartbeat, decode_as::<HeartbeatRequest>),
    (ApiKey::LeaveGroup, decode_as::<LeaveGroupRequest>),
    (ApiKey::OffsetCommit, decode_as::<OffsetCommitRequest>),
    (ApiKey::OffsetFetch, decode_as::<OffsetFetchRequest>),
    (ApiKey::ListGroups, decode_as::<ListGroupsRequest>),
    (ApiKey::DescribeGroups, decode_as::<DescribeGroupsRequest>),
    (ApiKey::DeleteGroups, decode_as::<DeleteGroupsRequest>),
    (ApiKey::CreateTopics, decode_as::<CreateTopicsRequest>),
    (ApiKey::DeleteTopics, decode_as::<DeleteTopicsRequest>),
    (ApiKey::CreatePartitions, decode_as::<CreatePartitionsRequest>),
    (ApiKey::DescribeConfigs, decode_as::<DescribeConfigsRequest>),
    (ApiKey::AlterConfigs, decode_as::<AlterConfigsRequest>),
    (ApiKey::IncrementalAlterConfigs, decode_as::<IncrementalAlterConfigsRequest>),
    (ApiKey::DeleteRecords, decode_as::<DeleteRecordsRequest>),
    (ApiKey::DescribeTopicPartitions, decode_as::<DescribeTopicPartitionsRequest>),
    (ApiKey::DescribeLogDirs, decode_as::<DescribeLogDirsRequest>),
    (ApiKey::ElectLeaders, decode_as::<ElectLeadersRequest>),
    (ApiKey::AlterPartitionReassignments, decode_as::<AlterPartitionReassignmentsRequest>),
    (ApiKey::ListPartitionReassignments, decode_as::<ListPartitionReassignmentsRequest>),
    (ApiKey::ConsumerGroupHeartbeat, decode_as::<ConsumerGroupHeartbeatRequest>),
    (ApiKey::ConsumerGroupDescribe, decode_as::<ConsumerGroupDescribeRequest>),
    (ApiKey::OffsetDelete, decode_as::<OffsetDeleteRequest>),
    (ApiKey::TxnOffsetCommit, decode_as::<TxnOffsetCommitRequest>),
    (ApiKey::AddPartitionsToTxn, decode_as::<AddPartitionsToTxnRequest>),
    (ApiKey::AddOffsetsToTxn, decode_as::<AddOffsetsToTxnRequest>),
    (ApiKey::EndTxn, decode_as::<EndTxnRequest>),
    (ApiKey::DescribeProducers, decode_as::<DescribeProducersRequest>),
    (ApiKey::DescribeTransactions, decode_as::<DescribeTransactionsRequest>),
    (ApiKey::ListTransactions, decode_as::<ListTransactionsRequest>),
    (ApiKey::SaslHandshake, decode_as::<SaslHandshakeRequest>),
    (ApiKey::SaslAuthenticate, decode_as::<SaslAuthenticateRequest>),
    (ApiKey::DescribeUserScramCredentials, decode_as::<DescribeUserScramCredentialsRequest>),
    (ApiKey::AlterUserScramCredentials, decode_as::<AlterUserScramCredentialsRequest>),
    (ApiKey::DescribeAcls, decode_as::<DescribeAclsRequest>),
    (ApiKey::CreateAcls, decode_as::<CreateAclsRequest>),
    (ApiKey::DeleteAcls, decode_as::<DeleteAclsRequest>),
    (ApiKey::DescribeClientQuotas, decode_as::<DescribeClientQuotasRequest>),
    (ApiKey::AlterClientQuotas, decode_as::<AlterClientQuotasRequest>),
];

/// Writes a random request of a given shape.
struct Writer<'a> {
    rng: &'a mut Rng,
    out: Vec<u8>,
    version: i16,
    flexible: bool,
    /// Declare any size for the tagged fields that the crate knows.
    false_sizes: bool,
}

pub fn random_request(rng: &mut Rng, api: ApiKey, version: i16) -> Vec<u8> {
    let false_sizes = rng.bool();
    let mut writer = Writer { rng, out: Vec::new(), version, flexible: false, false_sizes };
    writer.write(&shapes::HEADER);
    writer.flexible = api.request_header_version(version) >= 2;
    writer.write(&Shape::Struct(&[]));
    writer.write(&Shape::Struct(shapes::of(api).unwrap().1));
    writer.out.splice(..4, [api as i16, version].map(i16::to_be_bytes).concat());
    writer.out
}

impl Writer<'_> {
    fn write(&mut self, shape: &Shape) {
        match *shape {
            Shape::Fixed(size) => (0..size).for_each(|_| self.out.push(self.rng.u8(..))),
            Shape::Str | Shape::Blob => {
                let length = if self.rng.u8(..16) == 0 { 200 } else { self.rng.usize(..6) };
                self.length(length, if matches!(shape, Shape::Str) { 2 } else { 4 });
                (0..length).for_each(|_| self.out.push(self.rng.alphanumeric() as u8));
            }
            Shape::Array(element) => {
                let count = self.rng.usize(..4);
                self.length(count, 4);
                (0..count).for_each(|_| self.write(element));
            }
            Shape::Struct(fields) => {
                fields.iter().for_each(|field| self.write(field));
                if self.flexible {
                    self.tagged_fields(fields);
                }
            }
            Shape::Nullable(shape) if self.rng.bool() => {
                self.out.push(1);
                self.write(shape);
            }
            Shape::Nullable(_) => self.out.push(0xff),
            Shape::Since(first, shape) if self.version >= first => self.write(shape),
            Shape::Until(last, shape) if self.version <= last => self.write(shape),
            Shape::Since(..) | Shape::Until(..) | Shape::Tagged { .. } => {}
        }
    }

    fn length(&mut self, length: usize, classic_bytes: usize) {
        if self.flexible {
            push_varint(&mut self.out, length + 1);
        } else {
            self.out.extend(&(length as u32).to_be_bytes()[4 - classic_bytes..]);
        }
    }

    /// Low tags that the shapes do not list are written as unknown ones, which fails if the crate knows them.
    fn tagged_fields(&mut self, fields: &[Shape]) {
        let mut tags: Vec<usize> = (0..5).filter(|_| self.rng.u8(..4) == 0).collect();
        tags.retain(|&tag| shapes::tagged(fields, tag).is_none_or(|(since, _)| self.version >= since));
        push_varint(&mut self.out, tags.len());
        for tag in tags {
            push_varint(&mut self.out, tag);
            let known = shapes::tagged(fields, tag).map(|(_, shape)| shape);
            let start = self.out.len();
            self.write(known.unwrap_or(&Shape::Fixed(3)));
            let value = self.out.split_off(start);
            let size = if known.is_some() && self.false_sizes { self.rng.usize(..40) } else { value.len() };
            push_varint(&mut self.out, size);
            self.out.extend(value);
        }
    }
}
