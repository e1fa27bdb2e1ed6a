//! Clears a parent whose last offsets before a cut hold nothing to hand over: only markers, aborted records or the
//! holes that compaction leaves. Most clients never commit past those, so the parent's leader is asked.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use anabranch_storage::Offset;
use futures_util::future::join_all;
use kafka_protocol::ResponseError;
use uuid::Uuid;

use crate::broker::Broker;
use crate::cluster::catalog::{LogId, NodeId, Topic};
use crate::groups::group::Group;
use crate::groups::peer::{self, PeerReply, PeerRequest};

/// Offsets by partition.
pub type Spans = BTreeMap<i32, Range<Offset>>;

/// For those of the partitions that this node leads, how much of the start of each span is empty.
pub async fn find_gaps(broker: &Broker, topic: Uuid, spans: Spans) -> Spans {
    let led = spans.into_iter().filter_map(|(partition, span)| {
        let replica = broker.replicas.get(LogId { topic, partition }).filter(|each| each.leading_term().is_some())?;
        Some((partition, replica, span))
    });
    let led: Vec<_> = led.collect();
    let search = move || {
        let gaps = led.into_iter().filter_map(|(partition, replica, span)| {
            let end = span.end.min(replica.watermarks().end);
            Some((partition, span.start..replica.first_deliverable(span.start..end).ok()?.unwrap_or(end)))
        });
        gaps.collect()
    };
    tokio::task::spawn_blocking(search).await.unwrap_or_default()
}

impl Group {
    /// What lies between the group and the cuts that it waits for now.
    pub fn tails(&self, broker: &Broker, topic: &Topic) -> Result<Spans, ResponseError> {
        let Some(facts) = self.facts(broker, topic)? else { return Ok(Spans::new()) };
        self.update(|state, _| Ok(state.gates.get(&topic.id).map(|gate| gate.value.tails(&facts)).unwrap_or_default()))
    }

    /// Takes the group past those of `tails` that are empty, and then past any that this uncovers.
    pub async fn skip_gaps(&self, broker: &Arc<Broker>, topic: &Topic, mut tails: Spans) -> Result<(), ResponseError> {
        let Some(map) = &topic.ranges else { return Ok(()) };
        while !tails.is_empty() {
            let mut by_leader: BTreeMap<NodeId, Spans> = BTreeMap::new();
            for (partition, span) in tails {
                let Some(leader) = broker.leaders.get(topic.log(partition)) else { continue };
                by_leader.entry(leader.node).or_default().insert(partition, span);
            }
            let ask = |(node, spans)| peer::call(broker, node, PeerRequest::FindGaps { topic: topic.id, spans });
            let gaps = join_all(by_leader.into_iter().map(ask)).await.into_iter().flat_map(|reply| match reply {
                Some(PeerReply::Gaps(gaps)) => gaps,
                _ => Spans::new(),
            });
            let has_moved = self.update(|state, _| {
                Ok(state.gates.get_mut(&topic.id).is_some_and(|gate| gate.value.reading.note_gaps(map, gaps)))
            })?;
            tails = if has_moved { self.tails(broker, topic)? } else { Spans::new() };
        }
        Ok(())
    }
}
