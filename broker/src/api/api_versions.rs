//! ApiVersions.

use kafka_protocol::ResponseError;
use kafka_protocol::messages::api_versions_response::ApiVersion;
use kafka_protocol::messages::api_versions_response::{FinalizedFeatureKey, SupportedFeatureKey};
use kafka_protocol::messages::{ApiKey, ApiVersionsRequest, ApiVersionsResponse};

use super::{RequestContext, all_served};

/// Clients turn to the newer protocols of groups (KIP-848) and transactions (KIP-890) at these levels.
const FEATURES: [(&str, i16); 2] = [("group.version", 1), ("transaction.version", 2)];

fn advertised() -> impl Iterator<Item = ApiVersion> {
    all_served().map(|served| {
        // librdkafka before 2.11 turns compression off unless Produce starts at 0. Kafka does the same, and refuses 0-2.
        let min = if served.key == ApiKey::Produce as i16 { 0 } else { *served.versions.start() };
        ApiVersion::default().with_api_key(served.key).with_min_version(min).with_max_version(*served.versions.end())
    })
}

pub async fn handle(cx: &RequestContext, request: ApiVersionsRequest) -> ApiVersionsResponse {
    cx.connection.reads.note_software(&request.client_software_name);
    supported()
}

pub fn supported() -> ApiVersionsResponse {
    let supported = FEATURES.map(|(name, level)| {
        SupportedFeatureKey::default().with_name(name.into()).with_min_version(1).with_max_version(level)
    });
    let finalized = FEATURES.map(|(name, level)| {
        FinalizedFeatureKey::default()
            .with_name(name.into())
            .with_min_version_level(level)
            .with_max_version_level(level)
    });
    ApiVersionsResponse::default()
        .with_api_keys(advertised().collect())
        .with_supported_features(supported.into())
        .with_finalized_features(finalized.into())
        .with_finalized_features_epoch(1)
}

/// For a version newer than ours. Sent as version 0, it tells the client which to try instead.
pub fn unsupported() -> ApiVersionsResponse {
    let own = advertised().filter(|api| api.api_key == ApiKey::ApiVersions as i16);
    ApiVersionsResponse::default()
        .with_error_code(ResponseError::UnsupportedVersion.code())
        .with_api_keys(own.collect())
}
