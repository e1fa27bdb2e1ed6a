//! The cleaner: one task that compacts this node's replicas, one at a time and each on its own, leader or not.
//! docs/compaction.md describes the whole.

mod lineage;
mod plan;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anabranch_storage::Offset;
use anabranch_storage::compaction::KeyMap;

pub use self::lineage::{Answer, Question, answer};
use self::plan::Rules;
use crate::broker::Broker;
use crate::clock::now_ms;
use crate::cluster::catalog::{LogId, Topic};
use crate::partition::cleaning::Orders;
use crate::partition::{Command, Replica};
use crate::ranges::lineage::SlotState;

/// After a pass for its descendants' sake a replica rests this many times as long, since busy ones always have news.
const LINEAGE_REST: u32 = 10;
const TRIM_WAIT: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Memory {
    /// The active segment's base offset, and when it was first seen with records: timestamps may be anything.
    active: Option<(Offset, i64)>,
    rests_until: Option<Instant>,
}

pub async fn run(broker: Arc<Broker>) {
    let mut memories: HashMap<LogId, Memory> = HashMap::new();
    loop {
        let mut has_more = false;
        for replica in broker.replicas.all() {
            let topic = broker.catalog().topic_of(replica.id()).cloned();
            if let Some(topic) = topic.filter(|topic| topic.config.cleanup.compact && !replica.id().is_table()) {
                let memory = memories.entry(replica.id()).or_default();
                has_more |= clean(&broker, &topic, &replica, memory).await.unwrap_or(false);
                settle(&broker, &topic, &replica).await;
                trim_if_emptied(&topic, &replica).await;
            }
        }
        memories.retain(|log, _| broker.replicas.get(*log).is_some());
        if !has_more {
            tokio::time::sleep(broker.config.cleaner_backoff).await;
        }
    }
}

/// Runs a pass if one is due. Returns whether its keys did not all fit in memory.
async fn clean(broker: &Arc<Broker>, topic: &Topic, replica: &Replica, memory: &mut Memory) -> Option<bool> {
    let (rules, began) = (Rules { config: &topic.config, now_ms: now_ms() }, Instant::now());
    // A clone must not lose a record to a newer one that it will not have.
    let may_compact = || replica.may_compact() && !broker.catalog().is_being_cloned(topic.id);
    let mut survey = replica.survey().filter(|_| may_compact())?;
    let is_rested = memory.rests_until.is_none_or(|until| began >= until);
    let mut news = if is_rested { lineage::news(broker, topic, replica.id(), &survey).await } else { Vec::new() };
    let cuts: Vec<Offset> = news.iter().map(|each| each.cut).collect();

    let active = survey.active;
    memory.active = memory.active.filter(|(base, _)| *base == active.base_offset);
    if active.next_offset > active.base_offset {
        let (_, seen_ms) = *memory.active.get_or_insert((active.base_offset, rules.now_ms));
        if rules.must_roll(&active, seen_ms, &cuts) {
            replica.roll().await.ok()?;
            survey = replica.survey()?;
        }
    }
    if let Some(offset) = rules.retire_before(&survey, &cuts).filter(|_| may_compact()) {
        replica.retire_before(offset).await;
        survey = replica.survey()?;
    }
    let end = survey.kept_end();
    news.retain(|each| each.cut <= end);
    if !rules.is_pass_due(&survey, !news.is_empty()) {
        return None;
    }

    let own = end - survey.progress.cleaned_to.max(survey.committed.start).min(end);
    let records = news.iter().map(|each| each.offsets.end - each.offsets.start).fold(own, Offset::saturating_add);
    let mut orders = Orders {
        keys: KeyMap::new(records as u64, broker.config.cleaner_buffer_bytes),
        superseded_before: 0,
        heard: BTreeMap::new(),
        horizon: rules.horizon(&survey),
        max_span_ms: rules.max_span_ms(),
    };
    let own_room = (own as usize).min(orders.keys.room() / 2);
    let has_more_news = lineage::hear(broker, topic, &news, &mut orders, own_room).await;
    may_compact().then_some(())?;
    let passed = replica.compact(orders).await;
    if !news.is_empty() && !has_more_news {
        memory.rests_until = Some(Instant::now() + LINEAGE_REST * began.elapsed());
    }
    passed?;
    let after = replica.survey()?;
    let [before_bytes, after_bytes] =
        [&survey, &after].map(|each| each.kept.iter().map(|info| info.bytes).sum::<u64>());
    let cleaned_to = after.progress.cleaned_to;
    tracing::debug!("compacted log {} to offset {cleaned_to}: {before_bytes} bytes became {after_bytes}", replica.id());
    Some(has_more_news || cleaned_to < end)
}

/// A tombstone's `delete.retention.ms` begins when nothing that it deletes is left, here or in an ancestor.
async fn settle(broker: &Arc<Broker>, topic: &Topic, replica: &Replica) -> Option<()> {
    let survey = replica.survey().filter(|survey| survey.progress.settled() < survey.progress.cleaned_to)?;
    let heard = lineage::heard_by_ancestors(broker, topic, replica.id(), survey.generation).await?;
    replica.settle(&survey.progress, heard, now_ms()).await
}

/// Moves the log start of a sealed partition with no record left to its end, by which the controller frees it.
async fn trim_if_emptied(topic: &Topic, replica: &Arc<Replica>) -> Option<()> {
    let SlotState::Sealed { end, .. } = topic.ranges.as_ref()?.slot(replica.id().partition)?.state else { return None };
    replica.leading_term()?;
    let (watermarks, reader) = (replica.watermarks(), replica.clone());
    if watermarks.start < end
        && watermarks.stable >= end
        && tokio::task::spawn_blocking(move || reader.first_deliverable(0..end)).await.ok()? == Ok(None)
    {
        // If it is lost, the next round asks again.
        let _ = tokio::time::timeout(TRIM_WAIT, replica.propose(Command::Trim(end), Vec::new())).await;
    }
    Some(())
}
