//! The layout of each request, reduced to what it takes to step over it. The tests hold it against kafka-protocol.

use kafka_protocol::messages::*;
use kafka_protocol::protocol::{Message, VersionRange};

use self::Shape::{Array, Blob, Fixed, Nullable, Since, Str, Struct, Tagged, Until};

pub enum Shape {
    /// This many bytes.
    Fixed(usize),
    Str,
    Blob,
    Array(&'static Shape),
    Struct(&'static [Shape]),
    /// A struct behind a byte that is 1 if it is there.
    Nullable(&'static Shape),
    /// Present from this version on.
    Since(i16, &'static Shape),
    /// Present up to and including this version.
    Until(i16, &'static Shape),
    /// A tagged field of the enclosing struct that kafka-protocol knows.
    Tagged {
        tag: usize,
        since: i16,
        shape: &'static Shape,
    },
}

const BOOL: Shape = Fixed(1);
const I8: Shape = Fixed(1);
const I16: Shape = Fixed(2);
const I32: Shape = Fixed(4);
const I64: Shape = Fixed(8);
const F64: Shape = Fixed(8);
const UUID: Shape = Fixed(16);
const I32S: Shape = Array(&I32);
const STRS: Shape = Array(&Str);

/// API key, version, correlation id and client id.
pub const HEADER: Shape = Struct(&[I16, I16, I32, Str]);

/// An array of structs with these fields.
macro_rules! rows {
    ($($field:expr),+ $(,)?) => { Array(&Struct(&[$($field),+])) };
}

macro_rules! request {
    ($request:ty: $($field:expr),+ $(,)?) => { (<$request>::VERSIONS, &[$($field),+]) };
}

/// The versions that kafka-protocol decodes, and the fields of the body.
#[rustfmt::skip]
pub fn of(api: ApiKey) -> Option<(VersionRange, &'static [Shape])> {
    Some(match api {
        ApiKey::ApiVersions => request!(ApiVersionsRequest: Since(3, &Str), Since(3, &Str)),
        ApiKey::Metadata => request!(MetadataRequest:
            rows![Since(10, &UUID), Str], Since(4, &BOOL), Since(8, &Until(10, &BOOL)), Since(8, &BOOL)),
        ApiKey::DescribeCluster => request!(DescribeClusterRequest: BOOL, Since(1, &I8), Since(2, &BOOL)),
        ApiKey::Produce => request!(ProduceRequest:
            Str, I16, I32, rows![Until(12, &Str), Since(13, &UUID), rows![I32, Blob]]),
        ApiKey::InitProducerId => request!(InitProducerIdRequest: Str, I32, Since(3, &I64), Since(3, &I16)),
        ApiKey::Fetch => request!(FetchRequest:
            Until(14, &I32), I32, I32, I32, I8, Since(7, &I32), Since(7, &I32),
            rows![Until(12, &Str), Since(13, &UUID), rows![
                I32, Since(9, &I32), I64, Since(12, &I32), Since(5, &I64), I32,
                Tagged { tag: 0, since: 17, shape: &UUID },
                Tagged { tag: 1, since: 18, shape: &I64 },
            ]],
            Since(7, &rows![Until(12, &Str), Since(13, &UUID), I32S]),
            Since(11, &Str),
            Tagged { tag: 0, since: 12, shape: &Str },
            Tagged { tag: 1, since: 15, shape: &Struct(&[I32, I64]) }),
        ApiKey::ListOffsets => request!(ListOffsetsRequest:
            I32, Since(2, &I8), rows![Str, rows![I32, Since(4, &I32), I64]], Since(10, &I32)),
        ApiKey::OffsetForLeaderEpoch => request!(OffsetForLeaderEpochRequest:
            Since(3, &I32), rows![Str, rows![I32, I32, I32]]),
        ApiKey::FindCoordinator => request!(FindCoordinatorRequest: Until(3, &Str), Since(1, &I8), Since(4, &STRS)),
        ApiKey::JoinGroup => request!(JoinGroupRequest:
            Str, I32, Since(1, &I32), Str, Since(5, &Str), Str, rows![Str, Blob], Since(8, &Str)),
        ApiKey::SyncGroup => request!(SyncGroupRequest:
            Str, I32, Str, Since(3, &Str), Since(5, &Str), Since(5, &Str), rows![Str, Blob]),
        ApiKey::Heartbeat => request!(HeartbeatRequest: Str, I32, Str, Since(3, &Str)),
        ApiKey::LeaveGroup => request!(LeaveGroupRequest:
            Str, Until(2, &Str), Since(3, &rows![Str, Str, Since(5, &Str)])),
        ApiKey::OffsetCommit => request!(OffsetCommitRequest:
            Str, I32, Str, Since(7, &Str), Until(4, &I64), rows![Str, rows![I32, I64, Since(6, &I32), Str]]),
        ApiKey::OffsetFetch => request!(OffsetFetchRequest:
            Until(7, &Str), Until(7, &rows![Str, I32S]),
            Since(8, &rows![Str, Since(9, &Str), Since(9, &I32), rows![Str, I32S]]),
            Since(7, &BOOL)),
        ApiKey::ListGroups => request!(ListGroupsRequest: Since(4, &STRS), Since(5, &STRS)),
        ApiKey::DescribeGroups => request!(DescribeGroupsRequest: STRS, Since(3, &BOOL)),
        ApiKey::DeleteGroups => request!(DeleteGroupsRequest: STRS),
        ApiKey::CreateTopics => request!(CreateTopicsRequest:
            rows![Str, I32, I16, rows![I32, I32S], rows![Str, Str]], I32, BOOL),
        ApiKey::DeleteTopics => request!(DeleteTopicsRequest: Since(6, &rows![Str, UUID]), Until(5, &STRS), I32),
        ApiKey::CreatePartitions => request!(CreatePartitionsRequest: rows![Str, I32, rows![I32S]], I32, BOOL),
        ApiKey::DescribeConfigs => request!(DescribeConfigsRequest: rows![I8, Str, STRS], BOOL, Since(3, &BOOL)),
        ApiKey::AlterConfigs => request!(AlterConfigsRequest: rows![I8, Str, rows![Str, Str]], BOOL),
        ApiKey::IncrementalAlterConfigs => request!(IncrementalAlterConfigsRequest:
            rows![I8, Str, rows![Str, I8, Str]], BOOL),
        ApiKey::DeleteRecords => request!(DeleteRecordsRequest: rows![Str, rows![I32, I64]], I32),
        ApiKey::DescribeTopicPartitions => request!(DescribeTopicPartitionsRequest:
            rows![Str], I32, Nullable(&Struct(&[Str, I32]))),
        ApiKey::DescribeLogDirs => request!(DescribeLogDirsRequest: rows![Str, I32S]),
        ApiKey::ElectLeaders => request!(ElectLeadersRequest: Since(1, &I8), rows![Str, I32S], I32),
        ApiKey::AlterPartitionReassignments => request!(AlterPartitionReassignmentsRequest:
            I32, Since(1, &BOOL), rows![Str, rows![I32, I32S]]),
        ApiKey::ListPartitionReassignments => request!(ListPartitionReassignmentsRequest: I32, rows![Str, I32S]),

        ApiKey::ConsumerGroupHeartbeat => request!(ConsumerGroupHeartbeatRequest:
            Str, Str, I32, Str, Str, I32, STRS, Since(1, &Str), Str, rows![UUID, I32S]),
        ApiKey::ConsumerGroupDescribe => request!(ConsumerGroupDescribeRequest: STRS, BOOL),
        ApiKey::OffsetDelete => request!(OffsetDeleteRequest: Str, rows![Str, rows![I32]]),
        ApiKey::TxnOffsetCommit => request!(TxnOffsetCommitRequest:
            Str, Str, I64, I16, Since(3, &I32), Since(3, &Str), Since(3, &Str),
            rows![Str, rows![I32, I64, Since(2, &I32), Str]]),

        ApiKey::AddPartitionsToTxn => request!(AddPartitionsToTxnRequest:
            Since(4, &rows![Str, I64, I16, BOOL, rows![Str, I32S]]),
            Until(3, &Str), Until(3, &I64), Until(3, &I16), Until(3, &rows![Str, I32S])),
        ApiKey::AddOffsetsToTxn => request!(AddOffsetsToTxnRequest: Str, I64, I16, Str),
        ApiKey::EndTxn => request!(EndTxnRequest: Str, I64, I16, BOOL),
        ApiKey::DescribeProducers => request!(DescribeProducersRequest: rows![Str, I32S]),
        ApiKey::DescribeTransactions => request!(DescribeTransactionsRequest: STRS),
        ApiKey::ListTransactions => request!(ListTransactionsRequest: STRS, Array(&I64), Since(1, &I64), Since(2, &Str)),

        ApiKey::SaslHandshake => request!(SaslHandshakeRequest: Str),
        ApiKey::SaslAuthenticate => request!(SaslAuthenticateRequest: Blob),
        ApiKey::DescribeUserScramCredentials => request!(DescribeUserScramCredentialsRequest: rows![Str]),
        ApiKey::AlterUserScramCredentials => request!(AlterUserScramCredentialsRequest:
            rows![Str, I8], rows![Str, I8, I32, Blob, Blob]),
        ApiKey::DescribeAcls => request!(DescribeAclsRequest: I8, Str, I8, Str, Str, I8, I8),
        ApiKey::CreateAcls => request!(CreateAclsRequest: rows![I8, Str, I8, Str, Str, I8, I8]),
        ApiKey::DeleteAcls => request!(DeleteAclsRequest: rows![I8, Str, I8, Str, Str, I8, I8]),
        ApiKey::DescribeClientQuotas => request!(DescribeClientQuotasRequest: rows![Str, I8, Str], BOOL),
        ApiKey::AlterClientQuotas => request!(AlterClientQuotasRequest:
            rows![rows![Str, Str], rows![Str, F64, BOOL]], BOOL),
        _ => return None,
    })
}

/// The first version and the shape of a struct's tagged field, if kafka-protocol knows the tag.
pub fn tagged(fields: &[Shape], wanted: usize) -> Option<(i16, &'static Shape)> {
    fields.iter().find_map(|field| match *field {
        Tagged { tag, since, shape } if tag == wanted => Some((since, shape)),
        _ => None,
    })
}
