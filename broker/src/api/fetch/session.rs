//! Fetch sessions (KIP-227), by which a consumer names only the partitions that have changed, and hears only of those.
//!
//! A session belongs to its connection, which has one at most, so there is no cache to size or to evict from.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicUsize, Ordering};

use kafka_protocol::ResponseError;
use kafka_protocol::messages::FetchRequest;
use kafka_protocol::messages::fetch_request::{FetchPartition, FetchTopic};
use uuid::Uuid;

use super::encoding::TopicReply;
use crate::api::text;
use crate::partition::Watermarks;

/// A consumer of more partitions than this fetches without a session.
const MAX_PARTITIONS: usize = 20_000;
/// So does one whose session would take all of a node's sessions past this.
const MAX_PARTITIONS_IN_ALL: usize = 1_000_000;
const MAX_TOPIC_NAME_BYTES: usize = 249;
const OPENS: i32 = 0;
const CLOSES: i32 = -1;

static PARTITIONS_IN_ALL: AtomicUsize = AtomicUsize::new(0);

type TopicKey = (String, Uuid);

pub struct Session {
    pub id: i32,
    next_epoch: i32,
    names_by_id: bool,
    /// Those that had records last time come last, so that none starves when the reply is full.
    topics: Vec<FetchTopic>,
    told: HashMap<TopicKey, HashMap<i32, Watermarks>>,
    /// Its part of `PARTITIONS_IN_ALL`.
    counted: usize,
}

impl Drop for Session {
    fn drop(&mut self) {
        PARTITIONS_IN_ALL.fetch_sub(self.counted, Ordering::Relaxed);
    }
}

fn key(topic: &FetchTopic) -> TopicKey {
    (topic.topic.to_string(), topic.topic_id)
}

/// Makes `request` list every partition that it is about, and leaves in `slot` the session that it opens or goes on
/// with. Tells whether it has one.
pub fn resume(
    slot: &mut Option<Session>,
    request: &mut FetchRequest,
    names_by_id: bool,
) -> Result<bool, ResponseError> {
    let is_named = |session: &Session| session.id == request.session_id;
    let session = match request.session_epoch {
        CLOSES => {
            slot.take_if(|session| is_named(session));
            return Ok(false);
        }
        OPENS => {
            let (id, topics, told) = (fastrand::i32(1..), Vec::new(), HashMap::new());
            slot.insert(Session { id, next_epoch: OPENS, names_by_id, topics, told, counted: 0 })
        }
        _ => slot.as_mut().filter(|session| is_named(session)).ok_or(ResponseError::FetchSessionIdNotFound)?,
    };
    if request.session_epoch != session.next_epoch {
        return Err(ResponseError::InvalidFetchSessionEpoch);
    } else if names_by_id != session.names_by_id {
        return Err(ResponseError::FetchSessionTopicIdError);
    }
    session.next_epoch = session.next_epoch.checked_add(1).unwrap_or(1);
    if request.topics.iter().any(|topic| topic.topic.len() > MAX_TOPIC_NAME_BYTES) || !session.take_in(request) {
        *slot = None;
        return if request.session_epoch == OPENS { Ok(false) } else { Err(ResponseError::FetchSessionIdNotFound) };
    }
    request.topics = session.topics.clone();
    Ok(slot.take_if(|session| session.topics.is_empty()).is_none())
}

impl Session {
    /// Tells whether it is within the limits afterwards.
    fn take_in(&mut self, request: &FetchRequest) -> bool {
        let mut places: HashMap<TopicKey, usize> = self.topics.iter().map(key).zip(0..).collect();
        let mut changes: HashMap<usize, (Vec<&FetchPartition>, HashSet<i32>)> = HashMap::new();
        for asked in &request.topics {
            let place = *places.entry(key(asked)).or_insert_with(|| {
                // Copied, so that the session does not keep a request in memory.
                self.topics.push(
                    FetchTopic::default().with_topic(text(asked.topic.as_str()).into()).with_topic_id(asked.topic_id),
                );
                self.topics.len() - 1
            });
            changes.entry(place).or_default().0.extend(&asked.partitions);
        }
        for forgotten in request.forgotten_topics_data.iter().filter(|_| request.session_epoch != OPENS) {
            if let Some(place) = places.get(&(forgotten.topic.to_string(), forgotten.topic_id)) {
                changes.entry(*place).or_default().1.extend(&forgotten.partitions);
            }
        }
        for (place, (asked, forgotten)) in changes {
            let topic = &mut self.topics[place];
            let mut rows: HashMap<i32, usize> = topic.partitions.iter().map(|each| each.partition).zip(0..).collect();
            for asked in asked {
                let copy = asked.clone().with_unknown_tagged_fields(Default::default());
                match *rows.entry(asked.partition).or_insert(topic.partitions.len()) {
                    row if row < topic.partitions.len() => topic.partitions[row] = copy,
                    _ => topic.partitions.push(copy),
                }
            }
            topic.partitions.retain(|each| !forgotten.contains(&each.partition));
            if topic.partitions.is_empty() {
                self.told.remove(&key(topic));
            } else if let Some(told) = self.told.get_mut(&key(topic)) {
                told.retain(|partition, _| !forgotten.contains(partition));
            }
        }
        self.topics.retain(|topic| !topic.partitions.is_empty());
        let count = self.topics.iter().map(|topic| topic.partitions.len()).sum();
        if count <= MAX_PARTITIONS && count != self.counted {
            let recount = |all: usize| Some(all - self.counted + count).filter(|all| *all <= MAX_PARTITIONS_IN_ALL);
            if PARTITIONS_IN_ALL.fetch_update(Ordering::Relaxed, Ordering::Relaxed, recount).is_ok() {
                self.counted = count;
            }
        }
        count == self.counted
    }

    /// Leaves in `replies`, which are for all partitions in order, those with records, an error or new watermarks.
    pub fn keep_news(&mut self, replies: &mut Vec<TopicReply<'_>>) {
        let mut topics = Vec::with_capacity(self.topics.len());
        for (mut topic, reply) in self.topics.drain(..).zip(replies.iter_mut()) {
            let has_records = reply
                .partitions
                .iter()
                .filter(|each| each.fetched.as_ref().is_ok_and(|fetched| !fetched.records.is_empty()));
            let served: HashSet<i32> = has_records.map(|each| each.partition).collect();
            let told = self.told.entry(key(&topic)).or_default();
            reply.partitions.retain(|each| match &each.fetched {
                Ok(fetched) => {
                    told.insert(each.partition, fetched.watermarks) != Some(fetched.watermarks)
                        || !fetched.records.is_empty()
                }
                Err(_) => {
                    told.remove(&each.partition);
                    true
                }
            });
            topic.partitions.sort_by_key(|each| served.contains(&each.partition));
            topics.push((!served.is_empty(), topic));
        }
        topics.sort_by_key(|(was_served, _)| *was_served);
        self.topics = topics.into_iter().map(|(_, topic)| topic).collect();
        replies.retain(|reply| !reply.partitions.is_empty());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_grants_no_session_past_its_limit_until_one_ends() {
        let partitions = (0..MAX_PARTITIONS as i32).map(|each| FetchPartition::default().with_partition(each));
        let topic = FetchTopic::default().with_partitions(partitions.collect());
        let request = FetchRequest::default().with_session_epoch(OPENS).with_topics(vec![topic]);
        let open = || {
            let mut slot = None;
            assert_eq!(resume(&mut slot, &mut request.clone(), false), Ok(slot.is_some()));
            slot
        };
        let mut sessions: Vec<_> = std::iter::from_fn(open).take(100).collect();
        assert_eq!(sessions.len(), MAX_PARTITIONS_IN_ALL / MAX_PARTITIONS);
        sessions.pop();
        assert!(open().is_some());
    }
}
