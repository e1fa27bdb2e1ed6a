//! Topics made from other topics' key ranges, without copying a record.

use std::sync::Arc;

use anabranch_config::Overrides;
use serde::{Deserialize, Serialize};

use crate::broker::Broker;
use crate::error::ApiError;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CloneSpec {
    pub name: String,
    pub sources: Vec<Source>,
    pub settings: Overrides,
}

/// Keys are text, as `format_key` writes them.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Source {
    pub topic: String,
    pub from: Option<String>,
    pub to: Option<String>,
}

pub async fn create(_broker: &Arc<Broker>, _spec: CloneSpec) -> Result<(), ApiError> {
    Err(ApiError::invalid("clones are not built yet"))
}
