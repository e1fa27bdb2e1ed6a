//! The rules for changing a live topic's settings.

use anabranch_config::{Overrides, PartitioningMode, TopicConfig, ValueType, describe_topic};
use kafka_protocol::ResponseError;
use serde::{Deserialize, Serialize};

use super::catalog::Topic;
use super::{placement, topics};
use crate::error::ApiError;

/// What a replacement of all settings leaves alone, unless it names them.
const SHAPING: [&str; 4] = ["partitioning.mode", "key.space", "guard.keys", "reserved.partitions"];

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Edit {
    Set(String),
    Delete,
    /// These two take items between commas, for a setting that is a list.
    Append(String),
    Subtract(String),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Alteration {
    /// Whether the settings that it does not name go back to their defaults.
    pub replaces: bool,
    pub edits: Vec<(String, Edit)>,
}

fn refusal(message: impl ToString) -> ApiError {
    ApiError::new(ResponseError::InvalidConfig, message)
}

/// Changes the topic's settings alone. Turning a static topic's partitions into ranges is up to the caller.
pub fn alter(topic: &mut Topic, defaults: &Overrides, alteration: &Alteration) -> Result<(), ApiError> {
    let mut overrides = topic.overrides.clone();
    overrides.retain(|name, _| !alteration.replaces || SHAPING.contains(&name.as_str()));
    for (name, edit) in &alteration.edits {
        match edit {
            Edit::Set(value) => overrides.insert(name.clone(), value.clone()),
            Edit::Delete => overrides.remove(name),
            Edit::Append(items) | Edit::Subtract(items) => {
                let list = edit_list(defaults, &overrides, name, items, matches!(edit, Edit::Append(_)))?;
                overrides.insert(name.clone(), list)
            }
        };
    }
    let config = TopicConfig::resolve(defaults, &overrides).map_err(refusal)?;
    if config.min_in_sync_replicas != topic.config.min_in_sync_replicas {
        let usual = topic.replication_factor.map_or(placement::USUAL_REPLICAS, usize::from);
        for replicas in topic.partitions.iter().map(|placement| placement.goal().len()).chain([usual]) {
            topics::check_min_in_sync(&config, replicas, ResponseError::InvalidConfig)?;
        }
    }
    if topic.ranges.is_some() || topic.pending.is_some() {
        if config.mode == PartitioningMode::Static {
            return Err(refusal(
                "a topic of key ranges cannot become static again; \"guarded\" stops its ranges from changing",
            ));
        } else if config.key_space != topic.config.key_space {
            return Err(refusal("key.space cannot change once a topic has key ranges"));
        } else if config.reserved_partitions != topic.config.reserved_partitions {
            return Err(refusal("reserved.partitions cannot change once a topic has key ranges"));
        } else if config.guard_keys != topic.config.guard_keys
            && config.guard_keys == anabranch_config::GuardKeys::Uniform
        {
            return Err(refusal("guard.keys can be \"uniform\" only from the start; list the keys instead"));
        }
    }
    (topic.overrides, topic.config) = (overrides, config);
    Ok(())
}

fn edit_list(
    defaults: &Overrides,
    overrides: &Overrides,
    name: &str,
    items: &str,
    adds: bool,
) -> Result<String, ApiError> {
    let settings = describe_topic(defaults, overrides);
    let list = settings.iter().find(|setting| setting.name == name && setting.value_type == ValueType::List);
    let list =
        list.ok_or_else(|| refusal(format!("{name} is not a list, so nothing can be appended to it or subtracted")))?;
    let split = |text| str::split(text, ',').map(str::trim).filter(|item| !item.is_empty()).collect::<Vec<_>>();
    let (mut list, items) = (split(list.value()), split(items));
    if adds {
        list.extend(items.into_iter().filter(|item| !list.contains(item)).collect::<Vec<_>>());
    } else {
        list.retain(|item| !items.contains(item));
    }
    Ok(list.join(","))
}
