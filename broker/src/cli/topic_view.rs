//! Topics as text for people.

use super::output::{one_line, table};
use crate::admin::topics::{PartitionDescription, TopicDescription, TopicSummary};

pub fn list(topics: &[TopicSummary]) -> String {
    let rows = topics.iter().map(|TopicSummary { name, mode, partitions, active, replicas }| {
        [name.clone(), mode.clone(), partitions.to_string(), active.to_string(), replicas.to_string()]
    });
    table(["TOPIC", "MODE", "PARTITIONS", "ACTIVE", "REPLICAS"], rows)
}

pub fn description(topic: &TopicDescription) -> String {
    let mut facts = vec![("Topic", topic.name.clone()), ("Id", topic.id.to_string()), ("Mode", topic.mode.clone())];
    if let Some(count) = topic.pinned_count {
        facts.push(("Changes", topic.generation.to_string()));
        facts.push(("Pinned count", count.to_string()));
    }
    let idle = anabranch_config::without_effect(&topic.settings);
    for (index, (name, value)) in topic.settings.iter().enumerate() {
        let note = if idle.contains(&name.as_str()) { " (has no effect)" } else { "" };
        facts.push((if index == 0 { "Settings" } else { "" }, format!("{name}={value}{note}")));
    }
    if topic.settings_withheld {
        facts.push(("Settings", "(withheld: they need DESCRIBE_CONFIGS on the topic)".to_owned()));
    }
    let mut text: String = facts.iter().map(|(label, value)| format!("{label:14}{}\n", one_line(value))).collect();
    text.push('\n');
    text += &partitions(topic);
    text += &loads(topic);
    text += &decisions(topic);
    if !topic.unpinned_producers.is_empty() {
        let ids: Vec<_> = topic.unpinned_producers.iter().map(|id| format!("{id:?}")).collect();
        text += &format!(
            "\nUnpinned producers: {}\nThey may reorder a key when the partition count grows. Give them a client id \
             that matches producer.client.ids,\nsuch as orders-producer.\n",
            ids.join(", ")
        );
    }
    text
}

fn loads(topic: &TopicDescription) -> String {
    let rows: Vec<_> = (topic.partitions.iter())
        .filter_map(|partition| {
            let load = partition.load?;
            Some([
                partition.id.to_string(),
                load.write_rate.to_string(),
                load.read_rate.to_string(),
                load.bytes.to_string(),
            ])
        })
        .collect();
    if rows.is_empty() {
        String::new()
    } else {
        format!("\n{}", table(["PARTITION", "WRITES/S", "READS/S", "BYTES SINCE CHANGED"], rows))
    }
}

fn decisions(topic: &TopicDescription) -> String {
    const SHOWN: usize = 12;
    if topic.decisions.is_empty() {
        return String::new();
    }
    let rows = topic.decisions[topic.decisions.len().saturating_sub(SHOWN)..].iter().map(|decision| {
        let age = match (crate::clock::now_ms() - decision.at_ms).max(0) / 1000 {
            seconds @ ..120 => format!("{seconds}s"),
            seconds @ ..7200 => format!("{}m", seconds / 60),
            seconds => format!("{}h", seconds / 3600),
        };
        let repeats = if decision.times > 1 { format!(" {} times", decision.times) } else { String::new() };
        let action = format!("{:?}{repeats}", decision.action).to_lowercase();
        [format!("{age} ago"), action, joined(&decision.partitions), decision.reason.clone()]
    });
    format!("\n{}", table(["WHEN", "SCHEDULER", "PARTITIONS", "REASON"], rows))
}

pub fn partitions(topic: &TopicDescription) -> String {
    if topic.pinned_count.is_none() {
        let rows = topic.partitions.iter().map(|partition| {
            let [leader, replicas, in_sync] = placement(partition);
            [partition.id.to_string(), leader, replicas, in_sync]
        });
        return table(["PARTITION", "LEADER", "REPLICAS", "IN-SYNC"], rows);
    }
    // A topic may reserve hundreds of partitions, and there is nothing to say about them.
    let (free, used): (Vec<_>, Vec<_>) = topic.partitions.iter().partition(|partition| partition.state == "free");
    let rows = used.into_iter().map(|partition| {
        let state = match partition.sealed_at {
            Some(end) => format!("{} at {end}", partition.state),
            None => partition.state.clone(),
        };
        let range = if topic.keys_withheld { "(withheld)".to_owned() } else { keys(partition) };
        let parents = joined(partition.parents.iter().map(|parent| format!("{}@{}", parent.partition, parent.offset)));
        let [leader, replicas, in_sync] = placement(partition);

        [partition.id.to_string(), state, range, parents, leader, replicas, in_sync]
    });
    let mut text = table(["PARTITION", "STATE", "KEYS", "PARENTS", "LEADER", "REPLICAS", "IN-SYNC"], rows);
    if !free.is_empty() {
        text += &format!("\nFree partitions: {}\n", runs(&free));
    }
    if topic.keys_withheld {
        text += "\nKeys are withheld: they need READ on the topic.\n";
    }
    text
}

pub fn keys(partition: &PartitionDescription) -> String {
    // A quotation mark in a key could pass for the key's end.
    let quoted = |key: &String| format!("\"{}\"", key.replace('"', r"\x22"));
    let bound = |key: &Option<String>, open: &str| key.as_ref().map_or(open.to_owned(), quoted);
    format!("[{}, {})", bound(&partition.start, "min"), bound(&partition.end, "max"))
}

fn placement(partition: &PartitionDescription) -> [String; 3] {
    [joined(partition.leader), joined(&partition.replicas), joined(&partition.in_sync)]
}

fn joined(items: impl IntoIterator<Item: ToString>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    if items.is_empty() { "-".to_owned() } else { items.join(",") }
}

/// Ascending ids, as `1,4-7`.
fn runs(partitions: &[&PartitionDescription]) -> String {
    joined(partitions.chunk_by(|low, high| high.id.checked_sub(low.id) == Some(1)).map(|run| match run {
        [first, .., last] => format!("{}-{}", first.id, last.id),
        _ => run[0].id.to_string(),
    }))
}
