//! One measurement: a fresh broker, a warm-up, then the load.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use compat_tests::Options;
use serde_json::Value;

use crate::plan::{Broker, Load, Server};

/// Throughput counts the records' values, uncompressed, in millions of bytes.
#[derive(Clone, Copy, Default)]
pub struct Sample {
    pub write_mb_per_second: Option<f64>,
    pub read_mb_per_second: Option<f64>,
    pub p50_ms: Option<f64>,
    pub p99_ms: Option<f64>,
    pub broker_cpu_seconds: f64,
    pub client_cpu_seconds: f64,
    pub peak_resident_mb: f64,
}

pub fn measure(client: &Path, load: &Load, broker: &Broker, partitions: i32) -> Result<Sample> {
    let mut server = match broker.server {
        Server::ApacheKafka => Options::new().start_apache_kafka(),
        Server::Anabranch => Options::new().start(),
    };
    let (warm_up, measured) = ("warm-up", "measured");
    for topic in [warm_up, measured] {
        server.client().create_topic(topic, partitions, &broker.topic_settings.concat());
    }
    let drive = |topic| {
        let driven = Driver { client, address: server.address(), topic, load, partitions }.drive();
        driven.with_context(|| format!("the broker's log ends:\n{}", last_lines(&server.log())))
    };

    // The whole load once over, so that the JVM has compiled its hot paths.
    drive(warm_up)?;
    // Or the measured run would pay for writing back the warm-up.
    rustix::fs::sync();

    let cpu_before = cpu_seconds(server.pid())?;
    let mut sample = drive(measured)?;
    sample.broker_cpu_seconds = cpu_seconds(server.pid())? - cpu_before;
    sample.peak_resident_mb = memory_mb(server.pid(), "VmHWM")?;
    server.kill();
    Ok(sample)
}

struct Driver<'a> {
    client: &'a Path,
    address: &'a str,
    topic: &'a str,
    load: &'a Load,
    partitions: i32,
}

impl Driver<'_> {
    fn drive(&self) -> Result<Sample> {
        let mut sample = Sample::default();
        let last_report = if self.load.rate.is_some() {
            let paced = self.phase("paced")?;
            (sample.p50_ms, sample.p99_ms) = (Some(number(&paced, "p50_ms")?), Some(number(&paced, "p99_ms")?));
            paced
        } else {
            let megabytes = (self.load.records * self.load.value_bytes) as f64 / 1e6;
            let (write, read) = (self.phase("write")?, self.phase("read")?);
            sample.write_mb_per_second = Some(megabytes / number(&write, "seconds")?);
            sample.read_mb_per_second = Some(megabytes / number(&read, "seconds")?);
            sample.client_cpu_seconds = number(&write, "cpu_seconds")?;
            read
        };
        sample.client_cpu_seconds += number(&last_report, "cpu_seconds")?;
        let used = number(&last_report, "partitions")?;
        ensure!(used == f64::from(self.partitions), "the records went to {used} partitions, not {}", self.partitions);
        Ok(sample)
    }

    /// The client fails by itself if it stalls, or if a record does not come back exactly once.
    fn phase(&self, phase: &str) -> Result<Value> {
        let Load { records, value_bytes, batch_bytes, codec, linger_ms, rate, .. } = *self.load;
        let mut command = Command::new(self.client);
        command.args(["-phase", phase, "-bootstrap", self.address, "-topic", self.topic, "-codec", codec]);
        command.args([format!("-records={records}"), format!("-value-bytes={value_bytes}")]);
        command.args([format!("-batch-bytes={batch_bytes}"), format!("-linger={linger_ms}ms")]);
        command.args(rate.map(|rate| format!("-rate={rate}")));
        let output = command.output().with_context(|| format!("run {}", self.client.display()))?;
        ensure!(output.status.success(), "phase {phase}: {}", String::from_utf8_lossy(&output.stderr));
        serde_json::from_slice(&output.stdout).context("read the client's report")
    }
}

fn number(report: &Value, name: &str) -> Result<f64> {
    report[name].as_f64().with_context(|| format!("the client reported no `{name}`: {report}"))
}

fn last_lines(log: &str) -> String {
    let lines: Vec<_> = log.lines().collect();
    lines[lines.len().saturating_sub(20)..].join("\n")
}

/// User and system time of all the process's threads, past and present.
pub fn cpu_seconds(pid: u32) -> Result<f64> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).context("read the broker's CPU time")?;
    let after_name = stat.rsplit(')').next().unwrap_or_default();
    let ticks: Result<u64, _> = after_name.split_whitespace().skip(11).take(2).map(str::parse::<u64>).sum();
    Ok(ticks? as f64 / rustix::param::clock_ticks_per_second() as f64)
}

/// `VmRSS` for now, or `VmHWM` for the peak since the start. The page cache is not part of it, for either server.
pub fn memory_mb(pid: u32, field: &str) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).context("read the broker's memory use")?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')?.strip_suffix("kB"));
    Ok(kibibytes.context("the broker has ended")?.trim().parse::<f64>()? * 1024.0 / 1e6)
}
