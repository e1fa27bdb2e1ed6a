//! Holds docs/configuration.md against the settings tables.

use crate::broker_settings::{ALIASES, SETTINGS, TOPIC_DEFAULTS};
use crate::setting::{Setting, Spelling};
use crate::topic_settings::{self, Scope};
use crate::{BrokerConfig, TopicConfig};

const MANUAL: &str = include_str!("../../docs/configuration.md");

fn row<T: Default>(setting: &Setting<T>, spelling: Spelling) -> String {
    let default = match (setting.show)(&T::default()).replace('|', "\\|") {
        text if text.is_empty() => "unset".to_owned(),
        text => format!("`{text}`"),
    };
    format!("| `{}` | {default} | {} |\n", spelling.of(setting.name), setting.doc)
}

fn in_scope(wanted: Scope) -> impl Iterator<Item = &'static Setting<TopicConfig>> {
    topic_settings::all().filter(move |(scope, _)| *scope == wanted).map(|(_, setting)| setting)
}

#[test]
fn the_tables_list_exactly_the_settings_with_their_defaults() {
    let topic_rows = |scope| in_scope(scope).map(|setting| row(setting, Spelling::Toml)).collect::<String>();
    let default_row = |&(name, topic_name): &(&str, &str)| {
        let aliases = ALIASES.iter().filter(|(_, main, _)| *main == name).map(|(alias, ..)| format!(", `{alias}`"));
        format!("| `{name}`{} | `{topic_name}` |\n", aliases.collect::<String>())
    };
    let tables = [
        SETTINGS.iter().map(|setting| row(setting, Spelling::Dotted)).collect(),
        TOPIC_DEFAULTS.iter().map(default_row).collect(),
        topic_rows(Scope::All),
        topic_rows(Scope::Ranged),
        topic_rows(Scope::Dynamic),
    ];
    let missing: Vec<String> =
        tables.into_iter().filter(|rows| !MANUAL.contains(&format!("--- |\n{rows}\n"))).collect();
    assert!(missing.is_empty(), "the manual should have these rows:\n\n{}", missing.join("\n"));
}

#[test]
fn the_settings_without_effect_are_listed() {
    for setting in in_scope(Scope::Accepted) {
        let why = setting.doc.trim_start_matches("No effect here: ").trim_end_matches('.');
        let is_listed =
            |row: &str| row.contains(&format!("`{}`", setting.name)) && row.ends_with(&format!("| {why} |"));
        assert!(MANUAL.lines().any(is_listed), "the manual should list {}: {why}", setting.name);
    }
}

#[test]
fn the_examples_load() {
    let examples: Vec<_> = MANUAL.split("```toml\n").skip(1).filter_map(|rest| rest.split("```").next()).collect();
    assert!(!examples.is_empty());
    for example in examples {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, example).unwrap();
        BrokerConfig::load(Some(file.path()), &[]).unwrap();
    }
}
