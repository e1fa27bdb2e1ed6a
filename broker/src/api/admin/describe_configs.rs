//! DescribeConfigs, for topics, groups and this node. A topic lists the settings that apply to its partitioning mode.

use std::collections::BTreeSet;

use anabranch_config::{Description, Overrides, Source, ValueType, check_topic_name, describe_topic};
use kafka_protocol::ResponseError;
use kafka_protocol::messages::create_topics_response::CreatableTopicConfigs;
use kafka_protocol::messages::describe_configs_request::DescribeConfigsResource;
use kafka_protocol::messages::describe_configs_response::{
    DescribeConfigsResourceResult, DescribeConfigsResult, DescribeConfigsSynonym,
};
use kafka_protocol::messages::{DescribeConfigsRequest, DescribeConfigsResponse};
use kafka_protocol::protocol::StrBytes;

use crate::access::redact::{GUARD_KEYS, WITHHELD, lists_keys};
use crate::access::{Operation, Resource};
use crate::api::{RequestContext, text};
use crate::cluster::throttles;
use crate::cluster::topics::TopicSpec;
use crate::error::ApiError;

pub const TOPIC: i8 = 2;
pub const BROKER: i8 = 4;
const BROKER_LOGGER: i8 = 8;
pub const GROUP: i8 = 32;

/// A few bytes ask for kilobytes, so a request that named one topic over and over could fill the memory.
const MAX_REPEATED_RESOURCES: usize = 100;

pub async fn handle(cx: &RequestContext, request: DescribeConfigsRequest) -> DescribeConfigsResponse {
    let mut seen = BTreeSet::new();
    let results = request.resources.iter().enumerate().map(|(index, resource)| {
        let is_repeat = !seen.insert((resource.resource_type, &resource.resource_name));
        let settings = if is_repeat && index + 1 - seen.len() > MAX_REPEATED_RESOURCES {
            Err(ApiError::invalid("the resource is named too often"))
        } else {
            settings_of(cx, resource)
        };
        let result = DescribeConfigsResult::default()
            .with_resource_type(resource.resource_type)
            .with_resource_name(resource.resource_name.clone());
        match settings {
            Ok(settings) => {
                let entries = settings.iter().filter(|setting| is_asked_for(resource, setting));
                let entries = entries.map(|setting| entry(&request, setting, resource.resource_type));
                result.with_error_message(None).with_configs(entries.collect())
            }
            Err(error) => result.with_error_code(error.code).with_error_message(error.wire_message()),
        }
    });
    DescribeConfigsResponse::default().with_results(results.collect())
}

/// A new topic's settings, for the reply to CreateTopics.
pub fn topic_entries(cx: &RequestContext, spec: &TopicSpec) -> Vec<CreatableTopicConfigs> {
    let entries = topic_settings(cx, &spec.name, &spec.overrides).into_iter().map(|setting| {
        CreatableTopicConfigs::default()
            .with_name(StrBytes::from_static_str(setting.name))
            .with_value(wire_value(setting.value(), setting.value_type))
            .with_is_sensitive(is_withheld(&setting))
            .with_config_source(wire_source(setting.source()))
    });
    entries.collect()
}

fn topic_settings(cx: &RequestContext, topic: &str, overrides: &Overrides) -> Vec<Description> {
    let mut settings = describe_topic(&cx.broker.config.topic_defaults, overrides);
    if !cx.rights().allows(Operation::Read, Resource::Topic(topic)) {
        let layers = settings.iter_mut().filter(|setting| setting.name == GUARD_KEYS).flat_map(|keys| &mut keys.layers);
        layers.filter(|layer| lists_keys(&layer.value)).for_each(|layer| layer.value = WITHHELD.to_owned());
    }
    settings
}

fn is_withheld(setting: &Description) -> bool {
    setting.name == GUARD_KEYS && setting.value() == WITHHELD
}

/// What one needs rights on to see or change these settings.
pub fn resource_of(resource_type: i8, name: &str) -> Resource<'_> {
    match resource_type {
        TOPIC => Resource::Topic(name),
        GROUP => Resource::Group(name),
        _ => Resource::Cluster,
    }
}

fn settings_of(cx: &RequestContext, resource: &DescribeConfigsResource) -> Result<Vec<Description>, ApiError> {
    let (broker, name) = (&cx.broker, resource.resource_name.as_str());
    cx.rights().demand(Operation::DescribeConfigs, resource_of(resource.resource_type, name))?;
    match resource.resource_type {
        TOPIC => {
            check_topic_name(name).map_err(|error| ApiError::new(ResponseError::InvalidTopicException, error))?;
            let catalog = broker.catalog();
            let topic = catalog.topic(name).ok_or_else(|| ApiError::unknown_topic(name))?;
            Ok(topic_settings(cx, name, &topic.overrides))
        }
        // No name asks for the defaults that were set for the whole cluster while it ran, and there are none.
        BROKER if name.is_empty() => Ok(Vec::new()),
        BROKER if name == broker.id.to_string() => {
            let settings = broker.config.describe_with_aliases().into_iter();
            Ok(settings.chain(throttles::describe(&broker.catalog(), broker.id)).collect())
        }
        BROKER => Err(ApiError::invalid(format!("this is node {}, and it knows only its own settings", broker.id))),
        GROUP if name.is_empty() => Err(ApiError::invalid("a group's name cannot be empty")),
        GROUP => {
            let for_groups = |setting: Description| {
                let name = setting.name.strip_prefix("group.").filter(|name| name.starts_with("consumer."))?;
                Some(Description { name, ..setting })
            };
            Ok(broker.config.describe().into_iter().filter_map(for_groups).collect())
        }
        other => Err(no_settings(other)),
    }
}

pub fn no_settings(resource_type: i8) -> ApiError {
    match resource_type {
        BROKER_LOGGER => ApiError::invalid("log levels are set at start-up, by the variable ANABRANCH_LOG"),
        other => ApiError::invalid(format!("resources of type {other} have no settings here")),
    }
}

/// As in Kafka, an empty list asks for everything, like a null one.
fn is_asked_for(resource: &DescribeConfigsResource, setting: &Description) -> bool {
    let keys = resource.configuration_keys.as_deref().unwrap_or_default();
    keys.is_empty() || keys.iter().any(|key| key.as_str() == setting.name)
}

fn entry(request: &DescribeConfigsRequest, setting: &Description, resource_type: i8) -> DescribeConfigsResourceResult {
    let synonyms = setting.layers.iter().filter(|_| request.include_synonyms).map(|layer| {
        DescribeConfigsSynonym::default()
            .with_name(StrBytes::from_static_str(layer.name))
            .with_value(wire_value(&layer.value, setting.value_type))
            .with_source(wire_source(layer.source))
    });
    DescribeConfigsResourceResult::default()
        .with_name(StrBytes::from_static_str(setting.name))
        .with_value(wire_value(setting.value(), setting.value_type))
        .with_read_only(resource_type != TOPIC && setting.source() != Source::Live)
        .with_config_source(wire_source(setting.source()))
        .with_is_sensitive(is_withheld(setting))
        .with_synonyms(synonyms.collect())
        .with_config_type(wire_type(setting.value_type))
        .with_documentation(request.include_documentation.then(|| StrBytes::from_static_str(setting.doc)))
}

/// A setting that is not set is null, but an empty list is empty text.
fn wire_value(value: &str, value_type: ValueType) -> Option<StrBytes> {
    (!value.is_empty() || value_type == ValueType::List).then(|| text(value))
}

fn wire_source(source: Source) -> i8 {
    match source {
        Source::Topic => 1,
        Source::Live => 2,
        Source::Broker => 4,
        Source::Default => 5,
    }
}

fn wire_type(value_type: ValueType) -> i8 {
    match value_type {
        ValueType::Boolean => 1,
        ValueType::String => 2,
        ValueType::Int => 3,
        ValueType::Long => 5,
        ValueType::Double => 6,
        ValueType::List => 7,
    }
}
