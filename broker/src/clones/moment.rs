//! Finds a point in each source partition such that no transaction has ended before some of them and not before others.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;

use super::{Step, ask};
use crate::broker::Broker;
use crate::cluster::catalog::LogId;
use crate::cluster::controller::ControlReply;
use crate::error::ApiError;
use crate::partition::cloning::Sighting;

const SEARCH_LIMIT: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(10);

pub type Sightings = BTreeMap<LogId, Sighting>;

pub async fn find(broker: &Arc<Broker>, logs: BTreeSet<LogId>) -> Result<Sightings, ApiError> {
    let give_up_at = Instant::now() + SEARCH_LIMIT;
    let sight_all = || async {
        let all = try_join_all(logs.iter().map(|log| sight(broker, *log, give_up_at))).await?;
        Ok::<Sightings, ApiError>(all.into_iter().collect())
    };
    while Instant::now() < give_up_at {
        let found = sight_all().await?;
        if found.values().all(|each| each.ended.is_empty()) || splits_none(&found, &sight_all().await?) {
            return Ok(found);
        }
        tokio::time::sleep(PAUSE).await;
    }
    Err(ApiError::timed_out(format!(
        "for {SEARCH_LIMIT:?} some transaction had always ended in only some of the sources' partitions; \
         pause the transactional producers, and try again"
    )))
}

async fn sight(broker: &Arc<Broker>, log: LogId, give_up_at: Instant) -> Result<(LogId, Sighting), ApiError> {
    loop {
        if let Some((leader, _)) = broker.leaders.node_of(log)
            && let Ok(ControlReply::Sighted(sighting)) = ask(broker, leader, Step::Sight(log)).await
        {
            return Ok((log, sighting));
        }
        let topic = broker.catalog().topic_of(log).map(|topic| topic.name.clone());
        let topic = topic.ok_or_else(|| ApiError::invalid("a source has been deleted meanwhile"))?;
        if Instant::now() >= give_up_at {
            return Err(ApiError::timed_out(format!("partition {} of {topic} has no leader", log.partition)));
        }
        tokio::time::sleep(PAUSE).await;
    }
}

/// A transaction that had ended anywhere in `found` had written all its records before `later` was begun. So a partition
/// where it had not ended has none of them, unless it is open there in `later`, or has ended since.
fn splits_none(found: &Sightings, later: &Sightings) -> bool {
    let mut newest: BTreeMap<i64, u64> = BTreeMap::new();
    for (producer, serial) in found.values().flat_map(|each| &each.ended) {
        newest.entry(*producer).and_modify(|newest| *newest = *serial.max(newest)).or_insert(*serial);
    }
    found.values().zip(later.values()).all(|(found, later)| {
        let is_behind = |producer: &i64| found.ended.get(producer) < newest.get(producer);
        let has_ended_since = |(producer, serial)| is_behind(producer) && found.ended.get(producer) != Some(serial);
        let may_be_open = |(producer, (_, serial)): (&i64, &(_, Option<u64>))| {
            is_behind(producer) && serial.as_ref() <= newest.get(producer)
        };
        !later.ended.iter().any(has_ended_since) && !later.open.iter().any(may_be_open)
    })
}

#[cfg(test)]
mod tests {
    use anabranch_storage::EntryId;

    use super::*;
    use crate::partition::cloning::Point;

    /// For each partition, the serial of one producer that has ended, and the one that is open.
    fn sightings(partitions: [(Option<u64>, Option<Option<u64>>); 2]) -> Sightings {
        let sighting = |(ended, open): (Option<u64>, Option<Option<u64>>)| Sighting {
            point: Point { last: EntryId::default(), start: 0, end: 0 },
            open: open.map(|serial| (7, (0, serial))).into_iter().collect(),
            ended: ended.map(|serial| (7, serial)).into_iter().collect(),
        };
        (0..).map(LogId::group_shard).zip(partitions.map(sighting)).collect()
    }

    #[test]
    fn a_transaction_that_has_ended_in_one_partition_must_not_be_under_way_in_another() {
        let ended = (Some(5), None);
        let is_whole = |found, later| splits_none(&sightings([ended, found]), &sightings([ended, later]));
        let steady = |other| is_whole(other, other);
        assert!(steady(ended) && steady((Some(4), None)) && steady((None, None)), "it has ended there, or never came");
        assert!(steady((Some(5), Some(None))) && steady((Some(4), Some(Some(6)))), "the open one is the next");
        assert!(!steady((Some(4), Some(Some(5)))) && !steady((None, Some(None))), "its marker is late, or may be");
        assert!(!is_whole((Some(4), None), ended), "all of it came after the point");
        assert!(is_whole(ended, (Some(6), None)));
    }
}
