//! Every metric, by name. A node reports what it serves, hosts, leads and coordinates, so the nodes' series add up.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;
use kafka_protocol::messages::ApiKey;
use tokio::task::{JoinError, spawn_blocking};

use super::sheet::{Labels, Sheet, label};
use super::{ADMIN_SLOT, Metrics, Tally, process};
use crate::broker::Broker;
use crate::cluster::catalog::{Catalog, GROUP_SHARDS, Topic};
use crate::groups::describe::{self, GroupSummary};
use crate::groups::lag::{self, Ends, Progress};

/// Past these, series are left out, and counted in `anabranch_metrics_omitted`.
const MAX_TOPICS: usize = 2000;
const MAX_GROUPS: usize = 1000;
const MAX_GROUP_TOPICS: usize = 4000;
/// A group's name may be far longer than is of any use as a label.
const MAX_GROUP_NAME_BYTES: usize = 512;

/// Those of the groups that this node coordinates that get series.
struct Groups {
    shown: Vec<GroupSummary>,
    total: usize,
    progress: BTreeMap<String, Vec<Progress>>,
    ends: Ends,
}

pub async fn scrape(broker: Arc<Broker>) -> Result<String, JoinError> {
    let groups = Groups::gather(&broker).await;
    // A replica's lock may be held for as long as a write to the disk takes.
    spawn_blocking(move || {
        let (mut sheet, catalog) = (Sheet::default(), broker.catalog());
        node(&mut sheet, &broker, &catalog);
        requests(&mut sheet, &broker.metrics);
        replication(&mut sheet, &broker, &catalog);
        let omitted_topics = topics(&mut sheet, &broker, &catalog);
        let omitted_lags = groups.describe(&mut sheet, &catalog);
        let omitted =
            [("topics", omitted_topics), ("groups", groups.total - groups.shown.len()), ("lags", omitted_lags)];
        let omitted = omitted.map(|(kind, count)| (vec![label("kind", kind)], count as f64));
        sheet.gauges("anabranch_metrics_omitted", "What has no series, for being too many.", omitted);
        process::describe(&mut sheet, broker.metrics.started_ms);
        sheet.into_text()
    })
    .await
}

fn node(sheet: &mut Sheet, broker: &Broker, catalog: &Catalog) {
    let identity = vec![label("node", &broker.id.to_string()), label("version", env!("CARGO_PKG_VERSION"))];
    sheet.gauges("anabranch_build_info", "Always 1.", [(identity, 1.0)]);
    sheet.gauge("anabranch_ready", "Whether /ready says so.", crate::http::readiness(broker).is_ok().into());
    let is_controller = broker.leaders.controller() == Some(broker.id);
    sheet.gauge("anabranch_controller", "Whether this node is the controller.", is_controller.into());
    sheet.gauge("anabranch_nodes", "Nodes in the cluster.", catalog.nodes.len() as f64);
    let live = catalog.nodes.keys().filter(|node| broker.peers.is_live(**node)).count();
    sheet.gauge("anabranch_live_nodes", "Nodes that this one hears from, itself included.", live as f64);
    sheet.gauge("anabranch_connections", "Open connections of Kafka clients.", broker.connections.open() as f64);
    let memory = broker.request_memory.used_bytes() as f64;
    sheet.gauge("anabranch_request_memory_bytes", "Memory held by requests and replies.", memory);
    sheet.gauge("anabranch_disk_full", "Whether writes are refused for lack of room.", broker.data.is_full().into());
    let free = broker.data.free_bytes().map(|bytes| (Labels::new(), bytes as f64));
    sheet.gauges("anabranch_disk_free_bytes", "Room on the data directory's file system.", free);
}

fn requests(sheet: &mut Sheet, metrics: &Metrics) {
    let used = metrics.requests.iter().enumerate().filter(|(_, api)| api.received_bytes.load(Relaxed) > 0);
    let named = used.filter_map(|(slot, api)| {
        let name =
            if slot == ADMIN_SLOT { "Admin".into() } else { format!("{:?}", ApiKey::try_from(slot as i16).ok()?) };
        Some((vec![label("api", &name)], api))
    });
    let apis: Vec<_> = named.collect();
    let each = || apis.iter().cloned();
    sheet.histograms(
        "anabranch_request_duration_seconds",
        "From reading a request until its reply is ready, with any wait that it asks for.",
        each().map(|(labels, api)| (labels, api.durations.distribution())),
    );
    let received = each().map(|(labels, api)| (labels, api.received_bytes.load(Relaxed) as f64));
    sheet.counters("anabranch_request_bytes", "Bytes of requests.", received);
    let sent = each().map(|(labels, api)| (labels, api.sent_bytes.load(Relaxed) as f64));
    sheet.counters("anabranch_response_bytes", "Bytes of replies.", sent);
    sheet.histograms(
        "anabranch_producer_pause_seconds",
        "How long writes to a dynamic topic were held for a split, a merge or a new leader.",
        [(Labels::new(), metrics.producer_pauses.distribution())],
    );
    sheet.histograms(
        "anabranch_cut_duration_seconds",
        "The part of a split, merge or conversion in which writes are held.",
        [(Labels::new(), metrics.cuts.distribution())],
    );
}

fn replication(sheet: &mut Sheet, broker: &Broker, catalog: &Catalog) {
    let [mut hosted, mut offline, mut led, mut short, mut moving, mut leaderless] = [0.0; 6];
    for (log, placement) in catalog.logs() {
        if placement.hosts().any(|node| node == broker.id) {
            hosted += 1.0;
            offline += f64::from(broker.replicas.failure(log).is_some());
        }
        match broker.leaders.get(log) {
            None => leaderless += 1.0,
            Some(leader) if leader.node == broker.id => {
                led += 1.0;
                short += f64::from(leader.in_sync.len() < placement.replicas.len());
                moving += f64::from(placement.moving.is_some());
            }
            Some(_) => {}
        }
    }
    sheet.gauge("anabranch_replicas", "Replicas on this node.", hosted);
    sheet.gauge("anabranch_offline_replicas", "Those out of service, for damage or a failing disk.", offline);
    sheet.gauge("anabranch_led_partitions", "Partitions that this node leads.", led);
    sheet.gauge("anabranch_under_replicated_partitions", "Those with a replica that is not in sync.", short);
    sheet.gauge("anabranch_moving_partitions", "Those whose replicas are moving.", moving);
    sheet.gauge("anabranch_leaderless_partitions", "Partitions of the cluster with no known leader.", leaderless);
}

/// Says how many topics it left out.
fn topics(sheet: &mut Sheet, broker: &Broker, catalog: &Catalog) -> usize {
    let all: Vec<&Topic> = catalog.topics().take(MAX_TOPICS).map(Arc::as_ref).collect();
    let dynamic: Vec<&Topic> = all.iter().copied().filter(|topic| topic.ranges.is_some()).collect();
    let each = |topics: &[&Topic], measure: &dyn Fn(&Topic) -> u64| -> Vec<_> {
        topics.iter().map(|topic| (vec![label("topic", &topic.name)], measure(topic) as f64)).collect()
    };

    for (topics, tally, name, help) in [
        (&all, Tally::ProducedRecords, "anabranch_topic_produced_records", "Records stored for this node's clients."),
        (&all, Tally::ProducedBytes, "anabranch_topic_produced_bytes", "Their bytes, as sent."),
        (&all, Tally::FetchedBytes, "anabranch_topic_fetched_bytes", "Bytes of records handed to consumers."),
        (&dynamic, Tally::Splits, "anabranch_topic_splits", "Ranges split by this node as controller."),
        (&dynamic, Tally::Merges, "anabranch_topic_merges", "Pairs of ranges merged by this node as controller."),
        (&dynamic, Tally::SchedulerRefusals, "anabranch_topic_refusals", "Splits and merges refused, or failed."),
        (&dynamic, Tally::StalledGates, "anabranch_topic_stalled_gates", "Gates opened by handoff_timeout."),
    ] {
        sheet.counters(name, help, each(topics, &|topic| broker.metrics.tally(topic.id, tally)));
    }
    let stored = |topic: &Topic| -> u64 {
        topic.logs().filter_map(|(log, _)| broker.replicas.get(log)).map(|replica| replica.growth().stored_bytes).sum()
    };
    sheet.gauges("anabranch_topic_stored_bytes", "The size of this node's replicas.", each(&all, &stored));
    let partitions = each(&all, &|topic| topic.partition_count() as u64);
    sheet.gauges("anabranch_topic_partitions", "The count that consumers see.", partitions);
    let ranges = each(&dynamic, &|topic| topic.ranges.as_ref().map_or(0, |map| map.active().len() as u64));
    sheet.gauges("anabranch_topic_ranges", "Active key ranges.", ranges);
    let unpinned = each(&dynamic, &|topic| broker.unpinned.connections(topic.id));
    sheet.counters("anabranch_topic_unpinned_producers", "Connections of producers that may reorder a key.", unpinned);
    catalog.topics().count() - all.len()
}

impl Groups {
    async fn gather(broker: &Arc<Broker>) -> Self {
        let shards = join_all((0..GROUP_SHARDS).map(|shard| describe::list_shard(broker, shard))).await;
        let mut shown: Vec<GroupSummary> = shards.into_iter().flatten().flatten().collect();
        let total = shown.len();
        shown.retain(|group| group.name.len() <= MAX_GROUP_NAME_BYTES);
        shown.sort_by(|left, right| Self::rank(left).cmp(&Self::rank(right)));
        shown.truncate(MAX_GROUPS);
        let progress = lag::progress_here(broker, shown.iter().map(|group| group.name.clone()).collect()).await;
        let ends = Ends::of(broker, &progress).await;
        Self { shown, total, progress, ends }
    }

    /// Those with members come first.
    fn rank(group: &GroupSummary) -> impl Ord {
        (Reverse(group.members > 0), &group.name)
    }

    /// Says how many pairs of a group and a topic it left out.
    fn describe(&self, sheet: &mut Sheet, catalog: &Catalog) -> usize {
        sheet.gauge("anabranch_groups", "Groups that this node coordinates.", self.total as f64);
        let members = self.shown.iter().map(|group| (vec![label("group", &group.name)], group.members as f64));
        sheet.gauges("anabranch_group_members", "Members of the group.", members);

        let pairs = self.shown.iter().flat_map(|group| {
            let progress = self.progress.get(&group.name).into_iter().flatten();
            progress.filter_map(move |progress| Some((group, catalog.topic_by_id(progress.topic)?, progress)))
        });
        let (mut lags, mut withheld) = (Vec::new(), Vec::new());
        for (group, topic, progress) in pairs.clone().take(MAX_GROUP_TOPICS) {
            let labels = vec![label("group", &group.name), label("topic", &topic.name)];
            lags.extend(self.ends.lag(progress).map(|lag| (labels.clone(), lag as f64)));
            withheld.extend(topic.ranges.is_some().then_some((labels, progress.withheld.len() as f64)));
        }
        sheet.gauges("anabranch_group_lag_records", "From the group's commits to the ends of the partitions.", lags);
        sheet.gauges("anabranch_group_withheld_partitions", "Held until the group has read their parents.", withheld);
        pairs.count().saturating_sub(MAX_GROUP_TOPICS)
    }
}
