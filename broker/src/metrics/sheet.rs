//! The figures of one scrape, and their text in the OpenMetrics format.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use super::histogram::Distribution;

pub type Labels = Vec<(&'static str, String)>;

#[derive(Debug, Default)]
pub struct Sheet(Vec<Family>);

#[derive(Debug)]
struct Family {
    name: &'static str,
    help: &'static str,
    kind: MetricType,
    series: Vec<(Labels, Value)>,
}

#[derive(Debug)]
enum Value {
    Gauge(f64),
    Counter(f64),
    Histogram(Distribution),
}

/// The library writes a label's value as it is given, and clients choose the names of groups.
pub fn label(name: &'static str, value: &str) -> (&'static str, String) {
    (name, value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}

impl Sheet {
    pub fn gauge(&mut self, name: &'static str, help: &'static str, value: f64) {
        self.gauges(name, help, [(Labels::new(), value)]);
    }

    pub fn gauges(&mut self, name: &'static str, help: &'static str, series: impl IntoIterator<Item = (Labels, f64)>) {
        let series = series.into_iter().map(|(labels, value)| (labels, Value::Gauge(value))).collect();
        self.0.push(Family { name, help, kind: MetricType::Gauge, series });
    }

    /// The series are named `name` and `_total`.
    pub fn counters(
        &mut self,
        name: &'static str,
        help: &'static str,
        series: impl IntoIterator<Item = (Labels, f64)>,
    ) {
        let series = series.into_iter().map(|(labels, value)| (labels, Value::Counter(value))).collect();
        self.0.push(Family { name, help, kind: MetricType::Counter, series });
    }

    pub fn histograms(
        &mut self,
        name: &'static str,
        help: &'static str,
        series: impl IntoIterator<Item = (Labels, Distribution)>,
    ) {
        let series = series.into_iter().map(|(labels, value)| (labels, Value::Histogram(value))).collect();
        self.0.push(Family { name, help, kind: MetricType::Histogram, series });
    }

    pub fn into_text(self) -> String {
        let (mut registry, mut written) = (Registry::default(), String::new());
        registry.register_collector(Box::new(self));
        text::encode(&mut written, &registry).expect("a string takes any text");
        written
    }
}

impl Collector for Sheet {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for Family { name, help, kind, series } in &self.0 {
            let mut family = encoder.encode_descriptor(name, help, None, *kind)?;
            for (labels, value) in series {
                match labels.is_empty() {
                    true => value.encode(&mut family)?,
                    false => value.encode(&mut family.encode_family(labels)?)?,
                }
            }
        }
        Ok(())
    }
}

impl Value {
    fn encode(&self, encoder: &mut MetricEncoder) -> fmt::Result {
        match self {
            Self::Gauge(value) => encoder.encode_gauge(value),
            Self::Counter(value) => encoder.encode_counter::<NoLabelSet, _, f64>(value, None),
            Self::Histogram(Distribution { sum, count, buckets }) => {
                encoder.encode_histogram::<NoLabelSet>(*sum, *count, buckets, None)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::metrics::histogram::Histogram;

    #[test]
    fn a_label_cannot_start_a_series_of_its_own() {
        let mut sheet = Sheet::default();
        sheet.gauges("lag", "Lag.", [(vec![label("group", "a\\\"} 1\nup 0")], 2.0)]);
        let expected = "# HELP lag Lag.\n# TYPE lag gauge\nlag{group=\"a\\\\\\\"} 1\\nup 0\"} 2.0\n# EOF\n";
        assert_eq!(sheet.into_text(), expected);
    }

    #[test]
    fn buckets_include_their_bound_and_add_up() {
        let (histogram, mut sheet) = (Histogram::default(), Sheet::default());
        [1000, 1001, 60_000_000].into_iter().for_each(|micros| histogram.observe(Duration::from_micros(micros)));
        sheet.histograms("took", "Took.", [(Labels::new(), histogram.distribution())]);
        let text = sheet.into_text();
        for (bound, count) in [("0.0005", 0), ("0.001", 1), ("0.0025", 2), ("30.0", 2), ("+Inf", 3)] {
            assert!(text.contains(&format!("took_bucket{{le=\"{bound}\"}} {count}\n")), "{bound} in {text}");
        }
        assert!(text.contains("took_sum 60.002001\ntook_count 3\n"), "{text}");
    }
}
