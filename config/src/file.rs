//! Reads the TOML file: broker settings at the top, then a `[log.NAME]` table for each topic.
//!
//! A key's path is flattened before it is looked up, so `retention_ms`, `"retention.ms"` and `retention.ms` are
//! one setting.

use std::collections::BTreeMap;
use std::path::Path;

use toml::de::{DeTable, DeValue};

use crate::broker::{BrokerConfig, DeclaredTopic};
use crate::codec::Codec;
use crate::error::{ConfigError, quoted};
use crate::keys::{GuardKeys, KeyList, guard_keys_from_sample, parse_key};
use crate::setting::{POLICY_TABLES, Setting, Spelling, ValueType, dotted, field};
use crate::topic::{PartitioningMode, TopicConfig, check_topic_name};
use crate::{broker_settings, codec::Optional, listeners, text_file, topic_settings};

pub(crate) const MAX_FILE_BYTES: u64 = 16 << 20;

/// The line on which each setting was given.
pub(crate) type Lines = BTreeMap<&'static str, usize>;

type Target = DeclaredTopic;

/// What the Kafka protocol carries beside a topic's settings, and the file among them.
#[rustfmt::skip]
static LAYOUT: &[Setting<Target>] = &[
    field!("partition.count", partitions, Optional("", topic_settings::PARTITION_COUNT), "The partition count."),
    field!("initial.partitions", partitions, Optional("", topic_settings::PARTITION_COUNT), "The first ranges' count."),
    field!("replication.factor", replication_factor, Optional("", topic_settings::REPLICA_COUNT), "The replica count."),
];

/// Every name that a topic's table may hold.
pub(crate) fn topic_keys() -> impl Iterator<Item = &'static str> {
    LAYOUT.iter().map(|setting| setting.name).chain(topic_settings::names())
}

/// A value or an empty table, with the keys that lead to it.
struct Entry<'a> {
    path: Vec<&'a str>,
    value: &'a DeValue<'a>,
    line: usize,
}

pub(crate) fn read(path: &Path) -> Result<(BrokerConfig, Lines), ConfigError> {
    let mut text = text_file::read(path, MAX_FILE_BYTES)?;
    if DeTable::parse(&text).is_err() {
        text = text.split_inclusive('\n').map(with_plain_spaces).collect();
    }
    let line_ends: Vec<usize> = text.match_indices('\n').map(|(at, _)| at).collect();
    let line_of = |offset: usize| line_ends.partition_point(|&end| end < offset) + 1;
    let document = DeTable::parse(&text).map_err(|error| {
        let line = error.span().map(|span| line_of(span.start));
        let source = line.and_then(|line| text.lines().nth(line - 1)).unwrap_or_default();
        ConfigError::new(format!("{} is not valid TOML: {}", quoted(&without_secret(source.trim())), error.message()))
            .in_file(path, line)
    })?;
    let mut entries = Vec::new();
    flatten(document.get_ref(), &[], &line_of, &mut entries);
    entries.sort_by_key(|entry| entry.line);

    let mut config = BrokerConfig::default();
    let mut lines = Lines::new();
    let mut topics = BTreeMap::<&str, TopicTable>::new();
    for entry in &entries {
        let written = entry.path.join(".");
        let names_broker_setting = resembles_broker_setting(entry);
        let outcome = match entry.path[..] {
            ["log"] if entry.value.is_table() => Ok(()),
            ["log", topic, ref keys @ ..] if !names_broker_setting && (entry.value.is_table() || !keys.is_empty()) => {
                check_topic_name(topic).and_then(|()| topics.entry(topic).or_default().add(topic, keys, entry))
            }
            [table, _, _, ..] if !names_broker_setting && topic_keys().any(|key| dotted(&written).ends_with(key)) => {
                Err(ConfigError::new(format!("unknown table {}; a topic is declared as [log.NAME]", quoted(table))))
            }
            _ => set_on_broker(&mut config, &written, entry).and_then(|name| note_line(&mut lines, name, entry)),
        };
        outcome.map_err(|error| error.in_file(path, Some(entry.line)))?;
    }
    for (name, table) in topics {
        let lines = table.lines.clone();
        let topic = table.finish(&config, path.parent().unwrap_or(path)).map_err(|error| {
            let line = error.settings.iter().find_map(|setting| lines.get(setting).copied());
            ConfigError::new(format!("topic {name}: {error}")).in_file(path, line)
        })?;
        config.topics.insert(name.to_owned(), topic);
    }
    Ok((config, lines))
}

/// No setting takes a secret, but a line that tries to give one must not be repeated in a message.
fn without_secret(line: &str) -> String {
    let lower = line.to_ascii_lowercase();
    let word_end = ["password", "secret", "jaas", "private key"]
        .iter()
        .filter_map(|word| Some(lower.find(word)? + word.len()))
        .min();
    word_end.map_or_else(|| line.to_owned(), |end| format!("{}...", &line[..end]))
}

/// A line pasted from a web page may have no-break spaces, which TOML refuses. Those between quotes are data.
fn with_plain_spaces(line: &str) -> String {
    const QUOTES: [char; 2] = ['"', '\''];
    let plain = |part: &str| part.replace(|c: char| c.is_whitespace() && !c.is_ascii(), " ");
    let (start, end) = line.find(QUOTES).zip(line.rfind(QUOTES)).unwrap_or_default();
    plain(&line[..start]) + &line[start..end] + &plain(&line[end..])
}

/// Kafka's `log.retention.ms`, unquoted, looks like the setting `ms` of a topic `retention`.
fn resembles_broker_setting(entry: &Entry) -> bool {
    let name = dotted(&entry.path.join("."));
    let within_topic = dotted(&entry.path.get(2..).unwrap_or_default().join("."));
    let is_near = |known: &str| known.len().abs_diff(name.len()) <= 2 && strsim::damerau_levenshtein(known, &name) <= 2;
    !entry.value.is_table() && !topic_keys().any(|key| key == within_topic) && broker_settings::names().any(is_near)
}

// The parser limits nesting, and with it this recursion.
fn flatten<'a>(
    table: &'a DeTable<'a>,
    parent: &[&'a str],
    line_of: &impl Fn(usize) -> usize,
    out: &mut Vec<Entry<'a>>,
) {
    for (key, value) in table {
        let path = [parent, &[key.get_ref().trim()]].concat();
        match value.get_ref() {
            DeValue::Table(inner) if !inner.is_empty() => flatten(inner, &path, line_of, out),
            value => out.push(Entry { path, value, line: line_of(key.span().start) }),
        }
    }
}

fn set_on_broker(config: &mut BrokerConfig, written: &str, entry: &Entry) -> Result<&'static str, ConfigError> {
    if entry.value.is_table() {
        return Err(ConfigError::new(format!("unknown table {}; a topic is declared as [log.NAME]", quoted(written))));
    }
    let name = dotted(written);
    let own = broker_settings::SETTINGS.iter().find(|setting| setting.name == name);
    let setting = own.or_else(|| listeners::split_override(written).map(|(_, setting)| setting));
    let is_known = setting.is_some() || broker_settings::names().any(|known| known == name);
    let is_list =
        name == "log.cleanup.policy" || setting.is_some_and(|setting| (setting.value_type)() == ValueType::List);
    let text = if is_known { text_of(written, entry.value, is_list)? } else { String::new() };
    config.set(written, &text, Spelling::Toml)
}

fn note_line(lines: &mut Lines, name: &'static str, entry: &Entry) -> Result<(), ConfigError> {
    match lines.insert(name, entry.line) {
        Some(first) if name != listeners::OVERRIDES => {
            Err(ConfigError::new(format!("{} repeats what line {first} sets", entry.path.join("."))))
        }
        _ => Ok(()),
    }
}

/// A TOML value in the text form that settings have everywhere else.
fn text_of(written: &str, value: &DeValue, is_list: bool) -> Result<String, ConfigError> {
    match value {
        DeValue::String(text) => Ok(text.trim().to_owned()),
        DeValue::Integer(number) => Ok(i128::from_str_radix(number.as_str(), number.radix())
            .map_or_else(|_| number.to_string(), |number| number.to_string())),
        DeValue::Float(number) => Ok(number.as_str().to_owned()),
        DeValue::Boolean(flag) => Ok(flag.to_string()),
        DeValue::Datetime(time) => Ok(time.to_string()),
        DeValue::Array(items) if is_list => {
            let items = items.iter().map(|item| text_of(written, item.get_ref(), false));
            Ok(items.collect::<Result<Vec<_>, _>>()?.join(","))
        }
        DeValue::Array(_) => Err(ConfigError::new(format!("{written} has a list where it takes a single value"))),
        DeValue::Table(_) => Err(ConfigError::new(format!("{written} has a table where it takes a value"))),
    }
}

/// One `[log.NAME]` table, as far as it has been read.
#[derive(Default)]
struct TopicTable {
    topic: DeclaredTopic,
    lines: Lines,
    /// Read last, since its quantiles depend on the partition count.
    sample_file: Option<String>,
}

impl TopicTable {
    fn add(&mut self, topic: &str, keys: &[&str], entry: &Entry) -> Result<(), ConfigError> {
        let written = keys.join(".");
        let name = dotted(&written);
        if entry.value.is_table() && (keys.is_empty() || POLICY_TABLES.iter().any(|table| dotted(table) == name)) {
            return Ok(());
        }
        if let Some(setting) = LAYOUT.iter().find(|setting| setting.name == name) {
            let name = if setting.name == "initial.partitions" { "partition.count" } else { setting.name };
            note_line(&mut self.lines, name, entry)?;
            self.lines.insert(setting.name, entry.line);
            return setting.set(&mut self.topic, &text_of(&written, entry.value, false)?, &written);
        }
        let Some((_, setting)) = topic_settings::find(&name) else { return Err(unknown_key(topic, keys, entry)) };
        note_line(&mut self.lines, setting.name, entry)?;
        let text = match (setting.name, entry.value) {
            ("guard.keys", DeValue::Array(items)) => {
                let keys = items.iter().map(|item| match item.get_ref() {
                    DeValue::String(key) if !key.is_empty() => parse_key(key),
                    _ => Err(ConfigError::new(format!("each of {written} must be a string in quotes, and not empty"))),
                });
                KeyList.show(&GuardKeys::Keys(keys.collect::<Result<_, _>>()?))
            }
            ("guard.keys", DeValue::String(text))
                if !["", "uniform"].contains(&text.trim().to_lowercase().as_str()) =>
            {
                self.sample_file = Some(text.trim().to_owned());
                return Ok(());
            }
            (_, value) => text_of(&written, value, (setting.value_type)() == ValueType::List)?,
        };
        setting.set(&mut TopicConfig::default(), &text, &written)?;
        self.topic.overrides.insert(name, text);
        Ok(())
    }

    fn finish(mut self, broker: &BrokerConfig, directory: &Path) -> Result<DeclaredTopic, ConfigError> {
        if let Some(sample_file) = self.sample_file {
            let refuse = |cause: ConfigError| {
                let message = format!("guard_keys must be \"uniform\", a list of keys or a sample file: {cause}");
                ConfigError::about(&["guard.keys"], message)
            };
            let keys = guard_keys_from_sample(&directory.join(sample_file), self.topic.partitions).map_err(refuse)?;
            self.topic.overrides.insert("guard.keys".to_owned(), keys);
        }
        let config = TopicConfig::resolve_spelled(&broker.topic_defaults, &self.topic.overrides, Spelling::Toml)?;
        if config.mode == PartitioningMode::Static && self.lines.contains_key("initial.partitions") {
            let fault = "initial_partitions does not apply to a static topic: write partition_count, or set \
                         partitioning_mode to dynamic or guarded";
            return Err(ConfigError::about(&["initial.partitions"], fault.to_owned()));
        }
        let fault = match (self.topic.partitions.map(|count| count as usize), &config.guard_keys) {
            (Some(count), GuardKeys::Keys(keys)) if count != keys.len() + 1 => {
                format!("{count} partitions are asked for, but guard_keys makes {} ranges", keys.len() + 1)
            }
            (Some(count), _) if config.mode != PartitioningMode::Static && count > config.max_partitions as usize => {
                format!("{count} partitions are more than max_partitions ({})", config.max_partitions)
            }
            _ => return Ok(self.topic),
        };
        Err(ConfigError::about(&["partition.count"], fault))
    }
}

/// Explains a key that no topic has: TOML makes it easy to put a right name in a wrong place.
fn unknown_key(topic: &str, keys: &[&str], entry: &Entry) -> ConfigError {
    let written = keys.join(".");
    let is_topic_key = |keys: &[&str]| topic_keys().any(|known| known == dotted(&keys.join(".")));
    let resembles_policy_table =
        |key: &str| POLICY_TABLES.iter().any(|table| strsim::damerau_levenshtein(table, key) <= 3);
    let leaf = keys.last().copied().unwrap_or_default();
    if !is_topic_key(&[leaf]) && broker_settings::names().any(|name| name == dotted(leaf) || name == dotted(&written)) {
        let for_topic = broker_settings::TOPIC_DEFAULTS.iter().find(|(name, _)| *name == dotted(leaf));
        let other_way =
            for_topic.map(|(_, name)| format!(", or write {}", Spelling::Toml.of(name))).unwrap_or_default();
        return ConfigError::new(format!(
            "{} is a broker setting: move it above the first table{other_way}",
            quoted(leaf)
        ));
    }
    if !keys.first().is_some_and(|key| resembles_policy_table(key)) {
        let name_parts =
            (1..keys.len()).find(|&at| is_topic_key(&keys[at..])).or(entry.value.is_table().then_some(keys.len()));
        if let Some(name_parts) = name_parts {
            return ConfigError::new(format!(
                "topic {topic} has no table {}; a topic name with dots needs quotes, as in [log.{}]",
                quoted(&keys[..name_parts].join(".")),
                quoted(&format!("{topic}.{}", keys[..name_parts].join("."))),
            ));
        }
    }
    Spelling::Toml.unknown("topic", &written, topic_keys())
}
