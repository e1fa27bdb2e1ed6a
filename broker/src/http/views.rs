//! What the console is told, as far as the visitor's ACLs allow. console/replies.d.ts has the same shapes.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::{Value, json};

use super::query::parameter;
use super::routes::Site;
use crate::access::{Operation::Describe, Resource, Rights, redact};
use crate::admin::{cluster, topics};
use crate::broker::Broker;
use crate::cluster::catalog::Topic;
use crate::error::ApiError;
use crate::groups::describe;
use crate::groups::lag::{self, Ends, Progress};
use crate::ranges::lineage::RangeMap;

/// The lag of each takes work, so groups are listed by the page.
const GROUPS_PER_PAGE: usize = 100;

/// `None` if there is no such view.
pub async fn show(site: &Site, rights: &Rights, view: &str, query: &str) -> Result<Option<String>, ApiError> {
    let (broker, name) = (&site.broker, parameter(query, "name"));
    let shown = match view {
        "nodes" => {
            rights.demand(Describe, Resource::Cluster)?;
            let mut cluster = cluster::describe(broker);
            cluster.transfers.retain(|transfer| transfer.topic.is_empty() || rights.sees(&transfer.topic));
            json!({"this_node": broker.id, "version": env!("CARGO_PKG_VERSION"), "cluster": cluster})
        }
        "topics" => {
            let mut all = topics::list(&broker.catalog());
            redact::topics(rights, &mut all);
            json!(all)
        }
        "topic" => topic(site, rights, &name).await?,
        "groups" => {
            let page = parameter(query, "page").parse().unwrap_or(0);
            groups(broker, rights, &parameter(query, "filter").to_lowercase(), page).await?
        }
        "group" => group(broker, rights, name).await?,
        _ => return Ok(None),
    };
    Ok(Some(shown.to_string()))
}

async fn topic(site: &Site, rights: &Rights, name: &str) -> Result<Value, ApiError> {
    rights.demand(Describe, Resource::Topic(name))?;
    let topic = topics::find(&site.broker, name)?;
    let mut described = topics::describe(&site.broker, &topic).await;
    redact::topic(rights, &mut described);
    let ranges = topic.ranges.as_ref().map(|map| {
        json!({
            "places": places(map),
            "limits": (!described.settings_withheld).then(|| limits(&topic)),
            "is_changing": topic.pending.is_some(),
            "changed_at_ms": site.timeline.of(topic.id),
        })
    });
    let (now_ms, shows_keys) = (crate::clock::now_ms(), !described.keys_withheld);
    Ok(json!({"now_ms": now_ms, "shows_keys": shows_keys, "ranges": ranges, "topic": described}))
}

/// Keys as text do not sort as their bytes do, and may be withheld, so their order goes along as lanes.
fn places(map: &RangeMap) -> Value {
    let mut starts: Vec<_> = map.slots().iter().filter_map(|slot| Some(&slot.range()?.start)).collect();
    starts.sort();
    starts.dedup();
    let places = map.slots().iter().map(|slot| {
        let lane = slot.range().map_or(0, |range| starts.partition_point(|start| **start < range.start));
        json!({"lane": lane, "born": slot.born, "changed": slot.changed})
    });
    places.collect()
}

fn limits(topic: &Topic) -> Value {
    let policy = &topic.config.split;
    json!({"write_rate": policy.max_write_rate, "read_rate": policy.max_read_rate, "bytes": policy.max_partition_size})
}

async fn groups(broker: &Arc<Broker>, rights: &Rights, filter: &str, page: usize) -> Result<Value, ApiError> {
    let mut all = describe::list(broker).await?;
    redact::groups(rights, &mut all);
    all.retain(|group| group.name.to_lowercase().contains(filter));
    let listed: Vec<_> = all.iter().skip(page.saturating_mul(GROUPS_PER_PAGE)).take(GROUPS_PER_PAGE).collect();
    // The right to list a group is not the right to its offsets.
    let known = listed.iter().filter(|group| rights.allows(Describe, Resource::Group(&group.name)));
    let lags = Lags::gather(broker, known.map(|group| group.name.clone()).collect()).await;
    let rows = listed.into_iter().map(|group| {
        let mut row = json!(group);
        row["progress"] = lags.of(broker, rights, &group.name, false);
        row
    });
    Ok(json!({"total": all.len(), "groups": rows.collect::<Value>()}))
}

async fn group(broker: &Arc<Broker>, rights: &Rights, name: String) -> Result<Value, ApiError> {
    rights.demand(Describe, Resource::Group(&name))?;
    let mut described = describe::describe(broker, &name).await?;
    redact::group(rights, &mut described);
    let lags = Lags::gather(broker, vec![name.clone()]).await;
    Ok(json!({"group": described, "progress": lags.of(broker, rights, &name, true)}))
}

struct Lags {
    progress: BTreeMap<String, Vec<Progress>>,
    ends: Ends,
}

impl Lags {
    async fn gather(broker: &Arc<Broker>, groups: Vec<String>) -> Self {
        let progress = lag::progress(broker, groups).await;
        Self { ends: Ends::of(broker, &progress).await, progress }
    }

    fn of(&self, broker: &Broker, rights: &Rights, group: &str, by_partition: bool) -> Value {
        let catalog = broker.catalog();
        let topics = self.progress.get(group).into_iter().flatten().filter_map(|progress| {
            let topic = catalog.topic_by_id(progress.topic).filter(|topic| rights.sees(&topic.name))?;
            let partitions = progress.positions.iter().filter(|_| by_partition).map(|(partition, position)| {
                json!({"partition": partition, "position": position, "end": self.ends.get(topic.id, *partition)})
            });
            Some(json!({
                "topic": topic.name,
                "lag": self.ends.lag(progress),
                "withheld": progress.withheld,
                "partitions": partitions.collect::<Value>(),
            }))
        });
        topics.collect()
    }
}
