//! One row of a settings table, and the two spellings of its name.

use crate::error::{ConfigError, quoted};

/// The longest string that every version of the Kafka protocol can carry.
pub(crate) const MAX_VALUE_BYTES: usize = i16::MAX as usize;

/// The kinds of value that Kafka's DescribeConfigs tells apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ValueType {
    Boolean,
    String,
    Int,
    Long,
    Double,
    List,
}

/// A setting of `T`.
pub(crate) struct Setting<T> {
    pub name: &'static str,
    pub doc: &'static str,
    pub value_type: fn() -> ValueType,
    pub wanted: fn() -> String,
    pub read: fn(&mut T, &str) -> Option<()>,
    pub show: fn(&T) -> String,
}

/// The row for a field of the table's struct: name, field, codec and description.
macro_rules! field {
    ($name:literal, $($field:ident).+, $codec:expr, $doc:literal) => {{
        use $crate::codec::Codec;
        $crate::setting::Setting::<Target> {
            name: $name,
            doc: $doc,
            value_type: || $crate::setting::value_type_of(&$codec, |target: &Target| &target.$($field).+),
            wanted: || $crate::setting::wanted_by(&$codec, |target: &Target| &target.$($field).+),
            read: |target, text| $codec.parse(text).map(|value| target.$($field).+ = value),
            show: |target| $codec.show(&target.$($field).+),
        }
    }};
}
pub(crate) use field;

// A codec may serve several types; the unused argument tells the compiler which one the field has.
pub(crate) fn value_type_of<T, V>(codec: &impl crate::codec::Codec<V>, _field: fn(&T) -> &V) -> ValueType {
    codec.value_type()
}

pub(crate) fn wanted_by<T, V>(codec: &impl crate::codec::Codec<V>, _field: fn(&T) -> &V) -> String {
    codec.wanted()
}

impl<T> Setting<T> {
    /// `shown_as` is the setting's name as the user knows it.
    pub fn set(&self, target: &mut T, text: &str, shown_as: &str) -> Result<(), ConfigError> {
        if text.len() <= MAX_VALUE_BYTES && (self.read)(target, text.trim()).is_some() {
            return Ok(());
        }
        Err(bad_value(shown_as, text, &(self.wanted)()))
    }
}

pub(crate) fn bad_value(shown_as: &str, text: &str, wanted: &str) -> ConfigError {
    // A key that is pasted where its file's path belongs.
    let shown = if text.contains("PRIVATE KEY") { "a private key".to_owned() } else { quoted(text) };
    ConfigError::new(format!("{shown_as} cannot be {shown}: it must be {wanted}"))
}

/// How messages name settings: as the user did.
#[derive(Clone, Copy)]
pub(crate) enum Spelling {
    /// `split.policy.max.write.rate`
    Dotted,
    /// `split_policy.max_write_rate`
    Toml,
}

/// The tables that a topic has in the file.
pub(crate) const POLICY_TABLES: [&str; 3] = ["split_policy", "merge_policy", "scheduler"];

impl Spelling {
    pub fn of(self, name: &str) -> String {
        match self {
            Self::Dotted => name.to_owned(),
            Self::Toml => {
                let flat = name.replace('.', "_");
                let in_table =
                    |table: &&str| Some(format!("{table}.{}", flat.strip_prefix(*table)?.strip_prefix('_')?));
                POLICY_TABLES.iter().find_map(in_table).unwrap_or(flat)
            }
        }
    }

    /// Refuses `written`, and offers the nearest of the `known` names.
    pub fn unknown<'a>(self, kind: &str, written: &str, known: impl Iterator<Item = &'a str>) -> ConfigError {
        const COMPARED_CHARS: usize = 100;
        let name: String =
            dotted(written).to_ascii_lowercase().replace('-', ".").chars().take(COMPARED_CHARS).collect();
        // The right name in the wrong table, or in none, is nearer than any misspelling.
        let leaf = dotted(written.rsplit('.').next().unwrap_or_default());
        let likeness = |known: &str| {
            let misplaced = leaf.contains('.') && known.ends_with(&leaf);
            f64::from(misplaced) + strsim::normalized_damerau_levenshtein(&name, known)
        };
        let nearest = known.max_by(|a, b| likeness(a).total_cmp(&likeness(b))).unwrap_or_default();
        ConfigError::new(format!("unknown {kind} setting {}; did you mean {}?", quoted(written), self.of(nearest)))
    }
}

/// The name of a setting, from either spelling.
pub(crate) fn dotted(written: &str) -> String {
    written.trim().replace('_', ".")
}
