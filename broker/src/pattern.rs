//! A regular expression from a client. As in Kafka, it must match a whole name.

use regex_lite::{Error, Regex, RegexBuilder};

/// Bounds the memory of one expression, and with it the time of one match.
const MAX_COMPILED_BYTES: usize = 256 * 1024;

#[derive(Debug, Clone)]
pub struct Pattern(Regex);

impl Pattern {
    pub fn new(pattern: &str) -> Result<Self, Error> {
        let compile = |pattern: &str| RegexBuilder::new(pattern).size_limit(MAX_COMPILED_BYTES).build();
        // By itself first, or `a)|(b` would pass.
        compile(pattern)?;
        compile(&format!("^(?:{pattern})$")).map(Self)
    }

    pub fn matches(&self, name: &str) -> bool {
        self.0.is_match(name)
    }
}
