//! The text forms of values. A codec reads one, writes it back, and says in words what it accepts.

use std::time::Duration;

use crate::setting::ValueType;

pub(crate) trait Codec<V> {
    fn value_type(&self) -> ValueType {
        ValueType::String
    }
    /// Completes "it must be ...".
    fn wanted(&self) -> String;
    /// `text` comes trimmed.
    fn parse(&self, text: &str) -> Option<V>;
    fn show(&self, value: &V) -> String;
}

pub(crate) const INT_MAX: i64 = i32::MAX as i64;

/// A whole number from the first bound to the second.
pub(crate) struct Whole(pub i64, pub i64);

impl Whole {
    fn kafka_type(&self) -> ValueType {
        if self.1 > INT_MAX { ValueType::Long } else { ValueType::Int }
    }

    fn bounds(&self) -> String {
        match *self {
            Self(i64::MIN, i64::MAX) => String::new(),
            Self(min, i64::MAX) => format!(", {min} or more"),
            Self(min, max) => format!(" from {min} to {max}"),
        }
    }

    fn read(&self, text: &str) -> Option<i64> {
        text.parse().ok().filter(|number| (self.0..=self.1).contains(number))
    }
}

impl<V: TryFrom<i64> + ToString> Codec<V> for Whole {
    fn value_type(&self) -> ValueType {
        self.kafka_type()
    }
    fn wanted(&self) -> String {
        format!("a whole number{}", self.bounds())
    }
    fn parse(&self, text: &str) -> Option<V> {
        self.read(text)?.try_into().ok()
    }
    fn show(&self, value: &V) -> String {
        value.to_string()
    }
}

/// A duration in Kafka's manner: a bare number of milliseconds.
pub(crate) struct Millis(pub Whole);

impl Codec<Duration> for Millis {
    fn value_type(&self) -> ValueType {
        self.0.kafka_type()
    }
    fn wanted(&self) -> String {
        format!("a whole number of milliseconds{}", self.0.bounds())
    }
    fn parse(&self, text: &str) -> Option<Duration> {
        self.0.read(text)?.try_into().ok().map(Duration::from_millis)
    }
    fn show(&self, value: &Duration) -> String {
        value.as_millis().to_string()
    }
}

/// A finite number from the first bound to the second.
pub(crate) struct Number(pub f64, pub f64);

impl Codec<f64> for Number {
    fn value_type(&self) -> ValueType {
        ValueType::Double
    }
    fn wanted(&self) -> String {
        match *self {
            Self(min, f64::MAX) => format!("a number, {min} or more"),
            Self(min, max) => format!("a number from {min} to {max}"),
        }
    }
    fn parse(&self, text: &str) -> Option<f64> {
        text.parse().ok().filter(|number| (self.0..=self.1).contains(number))
    }
    fn show(&self, value: &f64) -> String {
        format!("{value:?}")
    }
}

pub(crate) struct Flag;

impl Codec<bool> for Flag {
    fn value_type(&self) -> ValueType {
        ValueType::Boolean
    }
    fn wanted(&self) -> String {
        "true or false".to_owned()
    }
    fn parse(&self, text: &str) -> Option<bool> {
        text.to_ascii_lowercase().parse().ok()
    }
    fn show(&self, value: &bool) -> String {
        value.to_string()
    }
}

/// One of a few words, in any case.
pub(crate) struct Choice<V: 'static>(pub &'static [(&'static str, V)]);

impl<V: Copy + PartialEq> Codec<V> for Choice<V> {
    fn wanted(&self) -> String {
        format!("one of {}", self.0.iter().map(|(word, _)| *word).collect::<Vec<_>>().join(", "))
    }
    fn parse(&self, text: &str) -> Option<V> {
        self.0.iter().find(|(word, _)| word.eq_ignore_ascii_case(text)).map(|(_, value)| *value)
    }
    fn show(&self, value: &V) -> String {
        self.0.iter().filter(|(_, choice)| choice == value).map(|(word, _)| *word).take(1).collect()
    }
}

/// A value, or the word that stands for its absence.
pub(crate) struct Optional<C>(pub &'static str, pub C);

impl<V, C: Codec<V>> Codec<Option<V>> for Optional<C> {
    fn value_type(&self) -> ValueType {
        self.1.value_type()
    }
    fn wanted(&self) -> String {
        match self.0 {
            "" => self.1.wanted(),
            absent => format!("{}, or {absent}", self.1.wanted()),
        }
    }
    fn parse(&self, text: &str) -> Option<Option<V>> {
        if text.eq_ignore_ascii_case(self.0) { Some(None) } else { self.1.parse(text).map(Some) }
    }
    fn show(&self, value: &Option<V>) -> String {
        value.as_ref().map_or_else(|| self.0.to_owned(), |value| self.1.show(value))
    }
}

/// A duration with units, such as `90s` or `1h30m`, no shorter than the one given.
pub(crate) struct Span(pub Duration);

/// Short name, long name and milliseconds, the largest first.
pub(crate) const TIME_UNITS: [(&str, &str, u64); 5] = [
    ("d", "day", 86_400_000),
    ("h", "hour", 3_600_000),
    ("m", "minute", 60_000),
    ("s", "second", 1000),
    ("ms", "millisecond", 1),
];

/// Keeps sums of a clock reading and a setting far from overflow.
const MAX_SPAN_DAYS: u64 = 36_500;

pub(crate) fn unit_millis(word: &str) -> Option<u64> {
    let word = word.to_ascii_lowercase();
    let singular = word.strip_suffix('s').unwrap_or(&word);
    let names = |short: &str, long: &str| {
        word == short || singular == long || (singular.len() == 3 && long.starts_with(singular))
    };
    TIME_UNITS.iter().find(|(short, long, _)| names(short, long)).map(|(_, _, millis)| *millis)
}

impl Codec<Duration> for Span {
    fn wanted(&self) -> String {
        format!("a duration with its unit (ms, s, m, h or d), from {} to {MAX_SPAN_DAYS}d", self.show(&self.0))
    }

    fn parse(&self, text: &str) -> Option<Duration> {
        let mut rest = if text == "0" { "0s" } else { text };
        let mut millis = 0.0;
        loop {
            let (number, tail) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit() && c != '.')?);
            let tail = tail.trim_start();
            let (unit, tail) = tail.split_at(tail.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(tail.len()));
            millis += number.parse::<f64>().ok()? * unit_millis(unit)? as f64;
            rest = tail.trim_start();
            if rest.is_empty() {
                let span = Duration::from_millis(millis.round() as u64);
                return (self.0..=Duration::from_secs(MAX_SPAN_DAYS * 86_400)).contains(&span).then_some(span);
            }
        }
    }

    fn show(&self, value: &Duration) -> String {
        let millis = value.as_millis() as u64;
        match TIME_UNITS.iter().find(|(_, _, unit)| millis >= *unit && millis.is_multiple_of(*unit)) {
            Some((short, _, unit)) => format!("{}{short}", millis / unit),
            None => "0s".to_owned(),
        }
    }
}

/// The items of a comma-separated list. Empty text is the empty list.
pub(crate) fn list_items(text: &str) -> impl Iterator<Item = &str> {
    text.split_terminator(',').map(str::trim)
}
