//! What a node asks of a transaction's coordinator, wherever that is, before it stores records or offsets for it.

use std::sync::Arc;
use std::time::Duration;

use kafka_protocol::ResponseError::{self, *};
use serde::{Deserialize, Serialize};

use super::{Additions, ProducerEpoch, coordinator_of};
use crate::broker::Broker;
use crate::cluster::catalog::LogId;
use crate::cluster::messages::{PeerReply, PeerRequest};
use crate::error::ApiError;
use crate::groups::shard_of;
use crate::partition::Permit;

/// Long enough for a coordinator's failover, so that the client does not hear of it.
const COORDINATOR_WAIT: Duration = Duration::from_secs(4);
const RETRY_INTERVAL: Duration = Duration::from_millis(50);

/// A transactional producer, as one request shows it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Writer {
    pub id: String,
    pub producer: ProducerEpoch,
    /// Whether it leaves it to its writes to begin a transaction and to name what that touches (KIP-890).
    pub may_add: bool,
    pub knows_abortable: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Enlistment {
    writer: Writer,
    more: Additions,
}

impl Enlistment {
    /// On the coordinator.
    pub async fn carry_out(self, broker: &Arc<Broker>) -> Result<Permit, ResponseError> {
        let Writer { id, producer, may_add, .. } = self.writer;
        coordinator_of(broker, &id).await?.enlist(broker, &id, producer, &self.more, may_add).await
    }
}

impl Writer {
    pub async fn enlist(&self, broker: &Arc<Broker>, more: Additions) -> Result<Permit, ResponseError> {
        let enlistment = Enlistment { writer: self.clone(), more };
        let ask = async {
            loop {
                if let Some((node, _)) = broker.leaders.node_of(LogId::group_shard(shard_of(&self.id)))
                    && let Ok(PeerReply::Enlisted(answer)) =
                        broker.call(node, PeerRequest::Enlist(enlistment.clone())).await
                {
                    match answer.map_err(|code| ResponseError::try_from_code(code).unwrap_or(UnknownServerError)) {
                        Err(NotCoordinator | CoordinatorLoadInProgress | CoordinatorNotAvailable) => {}
                        Err(TransactionAbortable) if !self.knows_abortable => return Err(InvalidTxnState),
                        Err(ConcurrentTransactions) if !self.may_add => return Err(CoordinatorNotAvailable),
                        Err(ProducerFenced) => return Err(InvalidProducerEpoch),
                        answer => return answer,
                    }
                }
                tokio::time::sleep(RETRY_INTERVAL).await;
            }
        };
        tokio::time::timeout(COORDINATOR_WAIT, ask).await.unwrap_or(Err(CoordinatorNotAvailable))
    }

    pub async fn enlist_for_produce(
        &self,
        broker: &Arc<Broker>,
        named: Vec<LogId>,
        marked: Vec<LogId>,
    ) -> Result<Permit, ApiError> {
        let (named, marked) = (named.into_iter().collect(), marked.into_iter().collect());
        let more = Additions { named, marked, catalog_version: broker.catalog().version, ..Additions::default() };
        self.enlist(broker, more).await.map_err(|error| match error {
            // The one error that every producer retries without further ado.
            CoordinatorNotAvailable => ApiError::new(NotEnoughReplicas, "the transaction's coordinator is not ready"),
            InvalidTxnState | TransactionAbortable => {
                ApiError::new(error, "the partition was not added to an open transaction")
            }
            error => error.into(),
        })
    }
}
