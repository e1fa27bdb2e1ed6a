//! Turns samples into Markdown tables of medians, spreads and ratios.

use std::fs;

use crate::run::Sample;

struct Column {
    title: &'static str,
    decimals: usize,
    with_ratio: bool,
    value: fn(&Sample) -> Option<f64>,
}

const COLUMNS: [Column; 9] = [
    Column { title: "write MB/s", decimals: 0, with_ratio: true, value: |s| s.write_mb_per_second },
    Column { title: "read MB/s", decimals: 0, with_ratio: true, value: |s| s.read_mb_per_second },
    Column { title: "p50 ms", decimals: 2, with_ratio: false, value: |s| s.p50_ms },
    Column { title: "p99 ms", decimals: 2, with_ratio: true, value: |s| s.p99_ms },
    Column { title: "broker CPU s", decimals: 2, with_ratio: true, value: |s| Some(s.broker_cpu_seconds) },
    Column { title: "peak resident MB", decimals: 0, with_ratio: true, value: |s| s.peak_resident_mb },
    Column { title: "start ms", decimals: 0, with_ratio: true, value: |s| s.start_ms },
    Column { title: "disk MB", decimals: 0, with_ratio: false, value: |s| s.disk_mb },
    Column { title: "client CPU s", decimals: 2, with_ratio: false, value: |s| s.client_cpu_seconds },
];

fn machine() -> String {
    let field = |file: &str, name: &str| {
        let text = fs::read_to_string(file).unwrap_or_default();
        let line = text.lines().find(|line| line.starts_with(name)).and_then(|line| line.split_once(':'));
        line.map_or("unknown", |(_, value)| value.trim()).to_owned()
    };
    let cores = std::thread::available_parallelism().map_or(0, usize::from);
    let (processor, memory) = (field("/proc/cpuinfo", "model name"), field("/proc/meminfo", "MemTotal"));
    format!("Machine: {cores} cores of {processor}, {memory} of memory, shared by brokers and clients.")
}

pub fn preamble(runs: u32) -> String {
    let legend = "Cells show the median (lowest-highest); × is the ratio of medians to the first row.";
    format!("{}\nRuns of each: {runs}. {legend}", machine())
}

/// One row per broker. Columns that the load does not measure are left out.
pub fn table(rows: &[(&str, Vec<Sample>)]) -> String {
    let baseline = rows.first().filter(|_| rows.len() > 1);
    let mut columns: Vec<Vec<String>> = vec![titled("broker", rows.iter().map(|(name, _)| name.to_string()))];
    for column in &COLUMNS {
        let spread = |samples: &[Sample]| Spread::of(samples.iter().filter_map(column.value).collect());
        let spreads: Vec<Option<Spread>> = rows.iter().map(|(_, samples)| spread(samples)).collect();
        if spreads.iter().all(Option::is_none) {
            continue;
        }
        let cells = |text: &dyn Fn(&Spread) -> String| {
            spreads.iter().map(|spread| spread.as_ref().map(text).unwrap_or_default()).collect::<Vec<_>>().into_iter()
        };
        columns.push(titled(column.title, cells(&|spread| spread.text(column.decimals))));
        if let Some(base) = baseline.and_then(|(_, samples)| spread(samples)).filter(|_| column.with_ratio) {
            columns.push(titled("×", cells(&|spread| format!("{:.2}", spread.median / base.median))));
        }
    }
    lay_out(&columns)
}

pub fn markdown(titles: &[&str], rows: &[Vec<String>]) -> String {
    let columns = titles.iter().enumerate().map(|(nth, title)| titled(title, rows.iter().map(|row| row[nth].clone())));
    lay_out(&columns.collect::<Vec<_>>())
}

fn lay_out(columns: &[Vec<String>]) -> String {
    let widths = columns.iter().map(|cells| cells.iter().map(|cell| cell.chars().count()).max().unwrap_or(0));
    let widths: Vec<usize> = widths.collect();
    let line = |cells: Vec<String>| format!("| {} |", cells.join(" | "));
    let row =
        |nth: usize| columns.iter().zip(&widths).map(|(cells, &width)| format!("{:width$}", cells[nth])).collect();
    let mut lines: Vec<String> = (0..columns[0].len()).map(|nth| line(row(nth))).collect();
    lines.insert(1, line(widths.iter().map(|&width| "-".repeat(width)).collect()));
    lines.join("\n")
}

fn titled(title: &str, cells: impl Iterator<Item = String>) -> Vec<String> {
    std::iter::once(title.to_owned()).chain(cells).collect()
}

pub struct Spread {
    median: f64,
    /// Lowest and highest, if they differ.
    range: Option<(f64, f64)>,
}

impl Spread {
    pub fn of(mut values: Vec<f64>) -> Option<Spread> {
        values.sort_by(f64::total_cmp);
        let last = values.len().checked_sub(1)?;
        let median = (values[last / 2] + values[values.len() / 2]) / 2.0;
        Some(Spread { median, range: (values[0] < values[last]).then_some((values[0], values[last])) })
    }

    pub fn text(&self, decimals: usize) -> String {
        let range = self.range.map(|(lowest, highest)| format!(" ({lowest:.decimals$}-{highest:.decimals$})"));
        format!("{:.decimals$}{}", self.median, range.unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_has_medians_spreads_and_ratios_of_what_was_measured() {
        let samples = |cpu: &[f64], peak_resident_mb| {
            let sample = |&broker_cpu_seconds| Sample {
                broker_cpu_seconds,
                peak_resident_mb: Some(peak_resident_mb),
                ..Sample::default()
            };
            cpu.iter().map(sample).collect::<Vec<_>>()
        };
        let text = table(&[("kafka", samples(&[9.0, 4.0, 5.0], 1000.0)), ("ours", samples(&[2.0, 1.0], 50.0))]);
        let expected = "\
            | broker | broker CPU s     | ×    | peak resident MB | ×    |\n\
            | ------ | ---------------- | ---- | ---------------- | ---- |\n\
            | kafka  | 5.00 (4.00-9.00) | 1.00 | 1000             | 1.00 |\n\
            | ours   | 1.50 (1.00-2.00) | 0.30 | 50               | 0.05 |";
        assert_eq!(text, expected);
    }
}
