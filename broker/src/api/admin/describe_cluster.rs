//! DescribeCluster. There are no controller endpoints: any node passes admin requests on.

use kafka_protocol::ResponseError;
use kafka_protocol::messages::describe_cluster_response::DescribeClusterBroker;
use kafka_protocol::messages::{DescribeClusterRequest, DescribeClusterResponse};

use crate::api::metadata::{cluster_id, cluster_operations, controller_id};
use crate::api::{RequestContext, text};

const BROKER_ENDPOINTS: i8 = 1;
const CONTROLLER_ENDPOINTS: i8 = 2;

pub async fn handle(cx: &RequestContext, request: DescribeClusterRequest) -> DescribeClusterResponse {
    let response = DescribeClusterResponse::default();
    let refusal = match request.endpoint_type {
        BROKER_ENDPOINTS => None,
        CONTROLLER_ENDPOINTS => Some(ResponseError::MismatchedEndpointType),
        _ => Some(ResponseError::UnsupportedEndpointType),
    };
    if let Some(refusal) = refusal {
        return response
            .with_error_code(refusal.code())
            .with_error_message(Some(text("only broker endpoints are served")));
    }
    let catalog = cx.broker.catalog();
    let brokers = catalog.nodes.iter().filter_map(|(id, node)| Some((id, node, cx.address_of(&catalog, *id)?)));
    let brokers = brokers.map(|(id, node, address)| {
        DescribeClusterBroker::default()
            .with_broker_id((*id).into())
            .with_host(text(address.host))
            .with_port(address.port.into())
            .with_rack(node.rack.as_ref().map(text))
            .with_is_fenced(!cx.broker.peers.is_live(*id))
    });
    response
        .with_error_message(None)
        .with_cluster_id(cluster_id(&cx.broker))
        .with_controller_id(controller_id(cx, &catalog))
        .with_cluster_authorized_operations(cluster_operations(cx, request.include_cluster_authorized_operations))
        .with_brokers(brokers.filter(|broker| request.include_fenced_brokers || !broker.is_fenced).collect())
}
