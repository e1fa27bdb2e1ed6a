//! The settings in force and where each comes from, for DescribeConfigs and `config check`.

use std::fmt::Write;

use crate::broker::{BrokerConfig, DeclaredTopic};
use crate::broker_settings::{ALIASES, SETTINGS, TOPIC_DEFAULTS};
use crate::codec::list_items;
use crate::setting::{Setting, Spelling, ValueType};
use crate::topic::{Overrides, PartitioningMode, TopicConfig, without_effect};
use crate::topic_settings::{self, Scope};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Topic,
    /// Set for one node while it runs.
    Live,
    Broker,
    Default,
}

/// A value that one source gives a setting, under that source's name for it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layer {
    pub name: &'static str,
    pub value: String,
    pub source: Source,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Description {
    pub name: &'static str,
    pub value_type: ValueType,
    pub doc: &'static str,
    /// The value in force first, the built-in default last. Never empty.
    pub layers: Vec<Layer>,
}

impl Description {
    pub fn value(&self) -> &str {
        &self.layers[0].value
    }

    pub fn source(&self) -> Source {
        self.layers[0].source
    }
}

/// Every setting that applies to a topic with these overrides.
pub fn describe_topic(defaults: &Overrides, overrides: &Overrides) -> Vec<Description> {
    let mode = TopicConfig::resolve(defaults, overrides).unwrap_or_default().mode;
    topic_settings::all()
        .filter(|(scope, setting)| scope.covers(mode) || overrides.contains_key(setting.name))
        .map(|(_, setting)| describe_topic_setting(setting, defaults, overrides))
        .collect()
}

fn describe_topic_setting(setting: &Setting<TopicConfig>, defaults: &Overrides, overrides: &Overrides) -> Description {
    let name = setting.name;
    let broker_name = TOPIC_DEFAULTS.iter().find(|(_, topic_name)| *topic_name == name).map_or(name, |(name, _)| name);
    let layers = [
        overrides.get(name).map(|value| Layer { name, value: value.trim().to_owned(), source: Source::Topic }),
        defaults.get(name).map(|value| Layer { name: broker_name, value: value.clone(), source: Source::Broker }),
        Some(Layer { name: broker_name, value: (setting.show)(&TopicConfig::default()), source: Source::Default }),
    ];
    let layers = layers.into_iter().flatten().collect();
    Description { name, value_type: (setting.value_type)(), doc: setting.doc, layers }
}

impl BrokerConfig {
    /// Every broker setting. One that was set to its default is reported as the default.
    pub fn describe(&self) -> Vec<Description> {
        let built_in = Self::default();
        let own = SETTINGS.iter().map(|setting| {
            let layer = |config, source| Layer { name: setting.name, value: (setting.show)(config), source };
            let mut layers = vec![layer(self, Source::Broker), layer(&built_in, Source::Default)];
            if layers[0].value == layers[1].value {
                layers.remove(0);
            }
            Description { name: setting.name, value_type: (setting.value_type)(), doc: setting.doc, layers }
        });
        let for_topics = TOPIC_DEFAULTS.iter().filter_map(|&(name, topic_name)| {
            let (_, setting) = topic_settings::find(topic_name)?;
            Some(Description { name, ..describe_topic_setting(setting, &self.topic_defaults, &Overrides::new()) })
        });
        own.chain(for_topics).collect()
    }

    /// The same, and again under Kafka's name where that is another, since tools look settings up by it.
    pub fn describe_with_aliases(&self) -> Vec<Description> {
        let mut settings = self.describe();
        for &(alias, name, _) in ALIASES.iter().filter(|(.., factor)| *factor == 1) {
            let named = settings.iter().find(|setting| setting.name == name).cloned();
            settings.extend(named.map(|setting| Description { name: alias, ..setting }));
        }
        settings
    }

    /// The settings in force, defaults included, in the form of the config file.
    pub fn to_toml(&self) -> String {
        let mut out = String::new();
        for setting in self.describe() {
            let note = if setting.source() == Source::Default { "default" } else { "" };
            write_setting(&mut out, &Spelling::Toml.of(setting.name), &setting, note);
        }
        for (listener, settings) in &self.listener_overrides {
            for (name, value) in settings {
                let value = toml::Value::from(value.as_str());
                let _ = writeln!(out, "listener_name_{listener}_{} = {value}", Spelling::Toml.of(name));
            }
        }
        for (name, topic) in &self.topics {
            self.write_topic(&mut out, name, topic);
        }
        out
    }

    fn write_topic(&self, out: &mut String, name: &str, topic: &DeclaredTopic) {
        let header = if name.contains('.') { format!("log.\"{name}\"") } else { format!("log.{name}") };
        let _ = writeln!(out, "\n[{header}]");
        let mode = TopicConfig::resolve(&self.topic_defaults, &topic.overrides).unwrap_or_default().mode;
        if let Some(count) = topic.partitions {
            let key = if mode == PartitioningMode::Static { "partition_count" } else { "initial_partitions" };
            let _ = writeln!(out, "{key} = {count}");
        }
        if let Some(count) = topic.replication_factor {
            let _ = writeln!(out, "replication_factor = {count}");
        }
        let idle = without_effect(&topic.overrides);
        let mut rows: Vec<_> = describe_topic(&self.topic_defaults, &topic.overrides)
            .into_iter()
            .filter(|setting| {
                setting.source() == Source::Topic
                    || !matches!(topic_settings::find(setting.name), Some((Scope::Accepted, _)))
            })
            .map(|setting| (Spelling::Toml.of(setting.name), setting))
            .collect();
        // TOML wants a table's own keys before its sub-tables.
        rows.sort_by_key(|(path, _)| path.contains('.'));
        let mut open_table = "";
        for (path, setting) in &rows {
            let (table, key) = path.split_once('.').unwrap_or(("", path));
            if table != open_table {
                let _ = writeln!(out, "\n[{header}.{table}]");
                open_table = table;
            }
            // A default may cross a limit that the topic sets, and is refused only if it is written out beside it.
            if setting.source() == Source::Default {
                let mut restated = topic.overrides.clone();
                restated.insert(setting.name.to_owned(), setting.value().to_owned());
                if TopicConfig::resolve(&self.topic_defaults, &restated).is_err() {
                    out.push_str("# ");
                }
            }
            let note = match setting.name {
                _ if setting.source() == Source::Default => "default",
                _ if setting.source() == Source::Broker => "from the broker",
                name if idle.contains(&name) => "has no effect",
                _ => "",
            };
            write_setting(out, key, setting, note);
        }
    }
}

fn write_setting(out: &mut String, key: &str, setting: &Description, note: &str) {
    let string = |text: &str| toml::Value::from(text).to_string();
    let text = setting.value();
    let value = match setting.value_type {
        ValueType::List if setting.name == "guard.keys" && text.eq_ignore_ascii_case("uniform") => string(text),
        ValueType::List => format!("[{}]", list_items(text).map(string).collect::<Vec<_>>().join(", ")),
        ValueType::Boolean => text.to_ascii_lowercase(),
        ValueType::Int | ValueType::Long => {
            text.parse::<i64>().map_or_else(|_| string(text), |number| number.to_string())
        }
        ValueType::Double => text.parse::<f64>().map_or_else(|_| string(text), |number| format!("{number:?}")),
        ValueType::String => string(text),
    };
    let line = format!("{key} = {value}");
    let _ = if note.is_empty() { writeln!(out, "{line}") } else { writeln!(out, "{line:<48} # {note}") };
}
