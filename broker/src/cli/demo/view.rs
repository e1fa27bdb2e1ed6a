//! What the demo says. Pure.

use std::path::Path;
use std::time::Duration;

use anabranch_config::{HostPort, parse_key};

use super::producer::{RECORDS_A_SECOND, hot_city};
use super::{GROUP, MEMBERS, TOPIC};
use crate::admin::topics::TopicDescription;
use crate::cli::output::{one_line, table};
use crate::cli::topic_view;
use crate::scaling::Millis;
use crate::scaling::journal::Action;

/// The ranges are shown once their rates have had this long to follow a change.
const SETTLE: Duration = Duration::from_secs(2);
const RECORDS_A_MARK: f64 = 25.0;

pub fn greeting(address: &HostPort, console: Option<&str>, home: &Path) -> String {
    let console = console.map(|url| format!("Console: {url}\n")).unwrap_or_default();
    format!(
        "{console}Broker:  {address}\nFiles:   {}, removed at the end\n\n\
         A producer writes {RECORDS_A_SECOND} records a second to the dynamic topic {TOPIC}, most of them for one city.\n\
         The group {GROUP} has {MEMBERS} members, and checks that it gets each key's records once and in order.\n\
         Ctrl-C ends the demo. Until then you can join in:\n  \
         anabranch topic scan {TOPIC} --from oslo --to p --follow --bootstrap {address}\n\n",
        home.display()
    )
}

#[derive(Default)]
pub struct View {
    hot_city: &'static str,
    last_decision: Millis,
    changed_at: Option<Duration>,
    splits: usize,
    merges: usize,
}

impl View {
    /// What has happened since the last call.
    pub fn news(&mut self, elapsed: Duration, topic: &TopicDescription, handled: u64) -> String {
        let line = |words: String| format!("{:>4}s  {}\n", elapsed.as_secs(), one_line(&words));
        let mut text = String::new();
        if std::mem::replace(&mut self.hot_city, hot_city(elapsed)) != self.hot_city {
            text += &line(format!("The hot spot is at {}.", self.hot_city));
        }
        let told = self.last_decision;
        for decision in topic.decisions.iter().filter(|decision| decision.at_ms > told) {
            self.last_decision = self.last_decision.max(decision.at_ms);
            let (count, verb) = match decision.action {
                Action::Split => (&mut self.splits, "Split partition"),
                Action::Merge => (&mut self.merges, "Merged partitions"),
                Action::Refused | Action::Failed => continue,
            };
            *count += 1;
            let partitions: Vec<_> = decision.partitions.iter().map(i32::to_string).collect();
            text += &line(format!("{verb} {}: {}.", partitions.join(" and "), decision.reason));
            self.changed_at.get_or_insert(elapsed);
        }
        if self.changed_at.take_if(|at| elapsed >= *at + SETTLE).is_some() {
            text += &line(format!("The group has handled {handled} records in order. The ranges are now:"));
            text.extend(ranges(topic).lines().map(|row| format!("         {row}\n")));
        }
        text
    }

    pub fn summary(&self, handled: u64) -> String {
        let Self { splits, merges, .. } = self;
        format!(
            "\nThe check passed: the group handled all {handled} records once and in order, across {splits} split(s) \
             and {merges} merge(s).\n"
        )
    }
}

fn ranges(topic: &TopicDescription) -> String {
    let mut active: Vec<_> = topic.partitions.iter().filter(|partition| partition.state == "active").collect();
    active.sort_by_cached_key(|partition| partition.start.as_deref().and_then(|start| parse_key(start).ok()));
    let rows = active.into_iter().map(|partition| {
        let rate = partition.load.map_or(0.0, |load| load.write_rate);
        let bar = "#".repeat((rate / RECORDS_A_MARK).round().min(60.0) as usize);
        [partition.id.to_string(), topic_view::keys(partition), format!("{rate:>4.0} {bar}")]
    });
    table(["PARTITION", "KEYS", "WRITES/S"], rows)
}
