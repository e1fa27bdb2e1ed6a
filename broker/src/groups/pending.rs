//! The offsets that transactions give a group. They are pending until the transaction's marker comes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use kafka_protocol::ResponseError;

use super::group::{Group, State};
use super::member::Caller;
use super::store::{self, Commit, Dated, PendingCommit};
use crate::broker::Broker;
use crate::cluster::catalog::{Catalog, LogId};
use crate::codec;
use crate::partition::Marker;
use crate::transactions::{Additions, Writer};

impl Group {
    /// `commits` are for partitions that `catalog` has.
    pub async fn commit_in_transaction(
        &self,
        broker: &Arc<Broker>,
        writer: &Writer,
        caller: Caller<'_>,
        catalog: &Catalog,
        commits: BTreeMap<LogId, Commit>,
    ) -> Result<(), ResponseError> {
        let enlisting = self.enlisting.read().await;
        let permit =
            writer.enlist(broker, Additions { groups: [self.name.clone()].into(), ..Additions::default() }).await?;
        self.update(|state, now| {
            match &state.roster {
                Some(roster) if !caller.is_anonymous() => {
                    // Producers know only the classic protocol's error.
                    match roster.allow_commit(caller.member, caller.generation, commits.keys().copied()) {
                        Err(ResponseError::StaleMemberEpoch) => return Err(ResponseError::IllegalGeneration),
                        allowed => allowed?,
                    }
                }
                _ => state.membership.allow_transactional_commit(caller)?,
            }
            state.used_at = now;
            for topic in commits.keys().filter_map(|log| catalog.topic_by_id(log.topic)) {
                state.meet(self, catalog, topic)?;
            }
            for (log, value) in commits {
                let pending = PendingCommit { log, permit, commit: Dated { catalog_version: catalog.version, value } };
                state
                    .changes
                    .push((store::pending_key(&self.name, log, permit.producer), Some(codec::encode(&pending))));
                state.pending.insert((log, permit.producer), pending);
            }
            Ok(())
        })?;
        drop(enlisting);
        self.saved().await
    }

    /// Commits or drops what a transaction left pending. May be repeated, also during the producer's next transaction.
    pub async fn settle_offsets(&self, marker: Marker) -> Result<(), ResponseError> {
        let alone = self.enlisting.write().await;
        self.update(|state, _| {
            let ended: Vec<_> = state.pending.extract_if(.., |_, pending| pending.permit == marker.ends).collect();
            for ((log, producer), pending) in ended {
                state.changes.push((store::pending_key(&self.name, log, producer), None));
                if marker.commits {
                    state.store_commit(&self.name, log, &pending.commit);
                }
            }
            Ok(())
        })?;
        drop(alone);
        self.saved().await?;
        self.wake.notify_one();
        Ok(())
    }

    /// The partitions whose commit may yet be changed by a transaction. The others' can be read once this returns.
    pub async fn unstable(&self) -> Result<BTreeSet<LogId>, ResponseError> {
        let unstable = self.update(|state, _| Ok(state.pending.keys().map(|(log, _)| *log).collect()))?;
        self.saved().await.map(|()| unstable)
    }
}

impl State {
    /// For a partition with a newer commit, which an older transaction must not undo.
    pub fn drop_pending(&mut self, group: &str, log: LogId) {
        for ((_, producer), _) in self.pending.extract_if((log, i64::MIN)..=(log, i64::MAX), |_, _| true) {
            self.changes.push((store::pending_key(group, log, producer), None));
        }
    }
}
