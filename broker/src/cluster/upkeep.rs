//! The slow rounds over this node's replicas: retention and checkpoints, idle producers, and the search for damage.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;

use super::replicas::PARALLEL_FILE_WORK;
use crate::broker::Broker;

/// Between two readings of all that is stored.
const SCRUB_REST: Duration = Duration::from_secs(7 * 24 * 3600);

/// Checks all that this node has stored, one log at a time: when it starts, and then now and again.
pub async fn scrub(broker: Arc<Broker>) {
    loop {
        scrub_once(&broker).await;
        tokio::time::sleep(SCRUB_REST).await;
    }
}

async fn scrub_once(broker: &Broker) {
    let mut logs: Vec<_> = (broker.replicas.all().iter())
        .filter_map(|replica| Some((replica.standing().last?.index + 1, Arc::downgrade(replica))))
        .collect();
    logs.sort_by_key(|(end, _)| *end);
    for (end, replica) in logs {
        let Some(replica) = replica.upgrade() else { continue };
        let is_open = || broker.replicas.get(replica.id()).is_some_and(|open| Arc::ptr_eq(&open, &replica));
        replica.scrub(end, || is_open() && replica.failure().is_none()).await;
    }
    tracing::debug!("every stored log has been checked");
}

/// Retention and checkpoints.
pub async fn run(broker: Arc<Broker>) {
    let unconfigured = anabranch_config::TopicConfig::default();
    loop {
        tokio::time::sleep(broker.config.retention_check_interval).await;
        let catalog = broker.catalog();
        let each =
            futures_util::stream::iter(broker.replicas.all()).for_each_concurrent(PARALLEL_FILE_WORK, |replica| {
                let config = catalog.topic_of(replica.id()).map(|topic| &topic.config);
                // Its replicas must all give the clone the same records.
                let config = config.filter(|_| !broker.catalog().is_being_cloned(replica.id().topic));
                let config = config.or(replica.id().is_table().then_some(&unconfigured));
                let leaders_start = broker.leaders.log_start(replica.id());
                async move {
                    if let Some(config) = config {
                        // A failure has taken the replica offline, and has been logged.
                        let _ = replica.upkeep(config, leaders_start).await;
                    }
                }
            });
        each.await;
    }
}

pub async fn expire_producers(broker: Arc<Broker>) {
    let idle = broker.config.producer_id_expiration;
    loop {
        tokio::time::sleep(broker.config.producer_id_expiration_check_interval).await;
        let replicas = futures_util::stream::iter(broker.replicas.all());
        replicas
            .for_each_concurrent(PARALLEL_FILE_WORK, |replica| async move { replica.expire_producers(idle).await })
            .await;
    }
}
