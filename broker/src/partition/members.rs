//! The nodes that make up one Raft group.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::cluster::catalog::NodeId;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Members {
    /// One set, or the old and the new one in the middle of a change.
    pub voters: Vec<BTreeSet<NodeId>>,
    pub learners: BTreeSet<NodeId>,
}

impl Members {
    pub fn of(voters: &[NodeId]) -> Self {
        Self { voters: vec![voters.iter().copied().collect()], learners: BTreeSet::new() }
    }

    pub fn is_voter(&self, node: NodeId) -> bool {
        self.voters.iter().any(|set| set.contains(&node))
    }

    pub fn all_voters(&self) -> BTreeSet<NodeId> {
        self.voters.iter().flatten().copied().collect()
    }

    pub fn is_majority(&self, counts: impl Fn(NodeId) -> bool) -> bool {
        let has_majority = |set: &BTreeSet<NodeId>| set.iter().filter(|node| counts(**node)).count() * 2 > set.len();
        !self.voters.is_empty() && self.voters.iter().all(has_majority)
    }
}
