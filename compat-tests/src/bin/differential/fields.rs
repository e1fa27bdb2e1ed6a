//! A reply as named fields, read from its `{:#?}` form, without what must differ between two brokers.

use std::collections::BTreeMap;
use std::str::Lines;

/// By paths such as `topics[a].partitions[0].error_code`.
pub type Fields = BTreeMap<String, String>;

/// The fields that tell the items of a list apart. Items are compared by these, and not in their order.
const KEYS: [&str; 21] = [
    "name",
    "topic",
    "topic_id",
    "index",
    "partition",
    "partition_id",
    "partition_index",
    "group_id",
    "member_id",
    "key",
    "resource_name",
    "api_key",
    "transactional_id",
    "node_id",
    "broker_id",
    "first_offset",
    "producer_id",
    "batch_index",
    "log_dir",
    "principal",
    "user",
];

enum Node<'a> {
    Value(&'a str),
    Struct(Vec<(&'a str, Node<'a>)>),
    List(Vec<Node<'a>>),
}

pub struct Normaliser<'a> {
    /// Starts every name that this run of a scenario uses.
    pub prefix: &'a str,
    /// Ids, as `Debug` prints them, and what stands for each.
    pub aliases: &'a BTreeMap<String, String>,
    pub first_epoch: i32,
    pub started_ms: i64,
}

/// The items up to the bracket that closes the present one.
fn parse<'a>(lines: &mut Lines<'a>) -> Vec<(&'a str, Node<'a>)> {
    let mut items = Vec::new();
    while let Some(line) = lines.next().map(str::trim).filter(|line| !line.starts_with(['}', ']', ')'])) {
        let is_name = |name: &str| name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        let (name, text) = line.split_once(": ").filter(|(name, _)| is_name(name)).unwrap_or(("", line));
        let node = match text.as_bytes().last() {
            Some(b'{') => Node::Struct(parse(lines)),
            Some(b'[') => Node::List(parse(lines).into_iter().map(|(_, item)| item).collect()),
            // `Some`, or a type that wraps a name or a number.
            Some(b'(') => parse(lines).remove(0).1,
            _ => Node::Value(text.trim_end_matches(',')),
        };
        items.push((name, node));
    }
    items
}

impl Normaliser<'_> {
    pub fn fields(&self, debug: &str) -> Fields {
        let mut fields = Fields::new();
        self.flatten("", "", &parse(&mut debug.lines())[0].1, &mut fields);
        fields
    }

    fn flatten(&self, path: &str, name: &str, node: &Node, out: &mut Fields) {
        let value = match node {
            Node::Value(text) => self.value(name, text),
            Node::Struct(fields) => {
                for (name, field) in fields {
                    self.flatten(format!("{path}.{name}").trim_start_matches('.'), name, field, out);
                }
                "present".to_owned()
            }
            Node::List(items) => {
                let mut values = Vec::new();
                for item in items {
                    match item {
                        Node::Value(text) => values.push(self.value(name, text)),
                        // What other runs have left behind is in the lists of all topics, groups and transactions.
                        _ if self.key(item).starts_with(crate::session::RUN) => {}
                        _ => {
                            let mut path = format!("{path}[{}]", self.key(item));
                            while out.contains_key(&path) {
                                path.push('\'');
                            }
                            self.flatten(&path, name, item, out);
                        }
                    }
                }
                if name.ends_with("partitions") || name.ends_with("names") {
                    values.sort();
                }
                format!("[{}]", values.join(", "))
            }
        };
        out.insert(path.to_owned(), value);
    }

    fn key(&self, item: &Node) -> String {
        let Node::Struct(fields) = item else { return String::new() };
        let keys = KEYS.iter().filter_map(|key| match fields.iter().find(|(name, _)| name == key)? {
            (_, Node::Value(text)) => Some(self.value(key, text).trim_matches('"').to_owned()),
            _ => None,
        });
        keys.into_iter().find(|key| !["", "None", "<no id>"].contains(&key.as_str())).unwrap_or_default()
    }

    fn value(&self, name: &str, text: &str) -> String {
        let number = text.parse::<i64>().ok();
        let is_set = !["None", "\"\"", "-1"].contains(&text);
        let stand_in = match name {
            "topic_id" if text.chars().all(|c| c == '0' || c == '-') => "<no id>",
            "topic_id" | "member_id" | "leader" | "producer_id" if is_set => {
                self.aliases.get(text).map_or("<id>", String::as_str)
            }
            "leader_epoch" | "epoch" if let Some(epoch @ 0..) = number => {
                return format!("first{:+}", epoch - i64::from(self.first_epoch));
            }
            "timestamp" | "last_timestamp" | "log_append_time_ms" | "transaction_start_time_ms"
                if number >= Some(self.started_ms) =>
            {
                "<now>"
            }
            "session_id" if number != Some(0) => "<id>",
            "error_message" | "batch_index_error_message" => "<words>",
            "port"
            | "cluster_id"
            | "log_dir"
            | "total_bytes"
            | "usable_bytes"
            | "partition_size"
            | "documentation"
            | "coordinator_epoch"
            | "finalized_features_epoch"
                if is_set =>
            {
                "<some>"
            }
            _ => return text.replace(self.prefix, ""),
        };
        stand_in.to_owned()
    }
}

/// What is missing on one side counts once, and not again for each field within it.
pub fn differences<'a>(left: &'a Fields, right: &'a Fields) -> BTreeMap<String, [&'a str; 2]> {
    let mut found = BTreeMap::<String, [&str; 2]>::new();
    for path in left.keys().chain(right.keys()) {
        let values = [left, right].map(|side| side.get(path).map_or("nothing", String::as_str));
        if values[0] != values[1] {
            found.insert(path.clone(), values);
        }
    }
    let all = found.clone();
    let is_within = |path: &str, outer: &str| {
        path != outer && (outer.is_empty() || path.strip_prefix(outer).is_some_and(|rest| rest.starts_with(['.', '['])))
    };
    found.retain(|path, _| !all.keys().any(|outer| is_within(path, outer)));
    found
}

#[cfg(test)]
mod tests {
    use compat_tests::requests::text;
    use kafka_protocol::messages::MetadataResponse;
    use kafka_protocol::messages::metadata_response::MetadataResponseTopic;

    use super::*;

    #[test]
    fn items_are_matched_by_name_and_a_missing_one_counts_once() {
        let fields = |topics: &[(&str, i16)]| {
            let topic = |&(name, code)| new!(MetadataResponseTopic { name: Some(text(name)), error_code: code });
            let reply = new!(MetadataResponse { topics: topics.iter().map(topic).collect() });
            Normaliser { prefix: "x-", aliases: &BTreeMap::new(), first_epoch: 0, started_ms: 0 }
                .fields(&format!("{reply:#?}"))
        };
        let (left, right) = (fields(&[("x-a", 0), ("x-b", 3), ("x-c", 0)]), fields(&[("x-b", 5), ("x-a", 0)]));
        let expected =
            [("topics[b].error_code".to_owned(), ["3", "5"]), ("topics[c]".to_owned(), ["present", "nothing"])];
        assert_eq!(differences(&left, &right), expected.into());
    }
}
