//! Serves a member's heartbeat, and tells it when to send the next.

use std::pin::pin;
use std::time::Duration;

use kafka_protocol::ResponseError;

use super::interests::Interests;
use super::member::{Epochs, Heartbeat, JOIN_EPOCH, Reply};
use super::roster::Roster;
use crate::access::Subject;
use crate::broker::Broker;
use crate::error::ApiError;
use crate::groups::group::{Group, State};

impl Group {
    /// Gives the reply, and the time until the next heartbeat.
    pub async fn heartbeat(
        &self,
        broker: &Broker,
        beat: &Heartbeat,
        subject: Option<&Subject>,
    ) -> Result<(Reply, Duration), ApiError> {
        let usual = broker.config.group_consumer_heartbeat_interval;
        let quick = broker.config.group_consumer_quick_heartbeat_interval.min(usual);
        let planned = pin!(self.planned.notified());
        let needs_plan = self.update(|state, now| {
            if beat.epoch == JOIN_EPOCH && state.roster.is_none() && state.membership.members.is_empty() {
                let timeout = broker.config.group_consumer_session_timeout;
                state.membership.clear();
                state.roster = Some(Roster::new(now, timeout, Epochs::default(), Default::default()));
                state.interests = Interests::default();
            }
            let Some(roster) = &mut state.roster else { return Ok(Err(self.is_classic(beat))) };
            let (heard, catalog) = (roster.hear(now, beat), broker.catalog());
            if heard.is_ok() {
                state.interests.introduce(roster, &catalog, &beat.member, subject);
            }
            if state.interests.catalog_version != catalog.version {
                state.interests.refresh(roster, &catalog);
            }
            state.used_at = now;
            Ok(heard.map(|()| roster.needs_plan()))
        })??;
        if needs_plan {
            self.wake.notify_one();
            // librdkafka gives up on a reply that takes a whole interval.
            let _ = tokio::time::timeout(quick / 4, planned).await;
        }
        let (reply, interval) = self.update(|state, now| {
            let reply = state.roster.as_mut().ok_or(ResponseError::UnknownMemberId)?.reconcile(now, beat)?;
            let interval = if expects_news(state, &reply) { quick } else { usual };
            Ok((reply, interval))
        })?;
        // It may have a new deadline, or have given something up.
        if reply.assignment.is_some() || beat.owned.is_some() || beat.epoch < JOIN_EPOCH {
            self.wake.notify_one();
        }
        self.saved().await?;
        Ok((reply, interval))
    }

    fn is_classic(&self, beat: &Heartbeat) -> ApiError {
        let advice = if beat.epoch == JOIN_EPOCH { ": stop its members before changing group.protocol" } else { "" };
        ApiError::new(
            ResponseError::GroupIdNotFound,
            format!("group {:?} uses the classic protocol{advice}", self.name),
        )
    }
}

/// Heartbeats cannot be left waiting for news, as the member's commits would queue behind them. So they come often while
/// it has more to get, and on a dynamic topic, where a split and the commit that clears its child may come at any moment.
fn expects_news(state: &State, reply: &Reply) -> bool {
    reply.is_pending || state.gates.values().any(|gate| gate.value.reading.offer.is_some())
}
