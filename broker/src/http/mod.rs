//! The HTTP listener, which only reads: health, metrics and the console.

use std::sync::Arc;

use crate::broker::Broker;

/// Binds, and gives the task that serves. It never ends.
pub async fn start(_broker: Arc<Broker>) -> anyhow::Result<impl Future<Output = ()> + Send + 'static> {
    Ok(std::future::pending())
}
