//! What a principal may do, and how fast: ACLs and quotas.

use serde::{Deserialize, Serialize};

use crate::cluster::catalog::Catalog;
use crate::error::ApiError;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Acl {}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct QuotaEntity {}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Quota {}

/// This node's state for ACLs and quotas.
#[derive(Default)]
pub struct Access {}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Change {}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Changed {}

pub fn apply(_catalog: &mut Catalog, change: Change) -> Result<Changed, ApiError> {
    match change {}
}
