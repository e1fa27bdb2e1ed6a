//! One measurement: a load written to a new topic on running servers, and read back.

use std::fmt::Display;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use compat_tests::requests::{creatable_topic, create_request, only, text};
use compat_tests::{Cluster, Options, wait_until};
use kafka_protocol::messages::DeleteTopicsRequest;
use serde_json::Value;

use crate::plan::{Broker, Load, Server};

/// Throughput counts the records' values, uncompressed, in millions of bytes. CPU and memory add up over the nodes.
#[derive(Clone, Copy, Default)]
pub struct Sample {
    pub write_mb_per_second: Option<f64>,
    pub read_mb_per_second: Option<f64>,
    pub p50_ms: Option<f64>,
    pub p99_ms: Option<f64>,
    pub broker_cpu_seconds: f64,
    pub client_cpu_seconds: Option<f64>,
    pub peak_resident_mb: Option<f64>,
    pub disk_mb: Option<f64>,
    pub start_ms: Option<f64>,
}

/// One or more nodes of one kind, and the client to drive them with.
pub struct Servers<'a> {
    pub cluster: Cluster,
    client: &'a Path,
    topics_made: usize,
}

impl<'a> Servers<'a> {
    pub fn start(client: &'a Path, broker: &Broker) -> Servers<'a> {
        let cluster = match broker.server {
            // Or deleted topics would be written back, and fill the disk.
            Server::ApacheKafka => {
                Cluster::start_apache_kafka(broker.nodes, &Options::new().set("log.segment.delete.delay.ms", 0))
            }
            _ => Cluster::start(broker.nodes, &Options::new()),
        };
        Servers { cluster, client, topics_made: 0 }
    }

    /// Measures the load on a topic that is deleted afterwards.
    pub fn measure(&mut self, load: &Load, broker: &Broker) -> Result<Sample> {
        let (topic, sample) = self.measure_and_keep(load, broker)?;
        let before = self.disk_mb();
        let request = DeleteTopicsRequest::default().with_topic_names(vec![text(&topic)]).with_timeout_ms(60_000);
        ensure!(
            only(self.cluster.nodes[0].client().call(5, &request).responses).error_code == 0,
            "cannot delete {topic}"
        );
        wait_until("the topic's files to go", || self.disk_mb() <= before - 0.9 * sample.disk_mb.unwrap_or(0.0));
        Ok(sample)
    }

    pub fn measure_and_keep(&mut self, load: &Load, broker: &Broker) -> Result<(String, Sample)> {
        self.topics_made += 1;
        let topic = format!("topic-{}", self.topics_made);
        let asked = creatable_topic(&topic, load.partitions, &broker.topic_settings.concat());
        let request = create_request(asked.with_replication_factor(broker.nodes as i16));
        let created = only(self.cluster.nodes[0].client().call(7, &request).topics);
        ensure!(created.error_code == 0, "cannot create {topic}: {:?}", created.error_message);
        // Or this run would pay for writing back the last.
        rustix::fs::sync();

        let pids: Vec<u32> = self.cluster.nodes.iter().map(|node| node.pid()).collect();
        let cpu = || pids.iter().map(cpu_seconds).sum::<Result<f64>>();
        pids.iter()
            .try_for_each(|pid| fs::write(format!("/proc/{pid}/clear_refs"), "5"))
            .context("reset the peak of memory")?;
        let (cpu_before, disk_before) = (cpu()?, self.disk_mb());
        let driven = Driver { client: self.client, address: &self.cluster.bootstrap(), topic: &topic, load }.drive();
        let mut sample =
            driven.with_context(|| format!("the broker's log ends:\n{}", last_lines(&self.cluster.nodes[0].log())))?;
        sample.broker_cpu_seconds = cpu()? - cpu_before;
        sample.peak_resident_mb = Some(pids.iter().map(|pid| memory_mb(*pid, "VmHWM")).sum::<Result<f64>>()?);
        sample.disk_mb = Some(self.disk_mb() - disk_before);
        sample.start_ms = (broker.nodes == 1).then(|| self.cluster.nodes[0].start_time().as_secs_f64() * 1000.0);
        Ok((topic, sample))
    }

    /// Both servers keep their records in files that end in `.log`.
    pub fn segment_files(&self) -> Vec<std::path::PathBuf> {
        let mut paths: Vec<_> = self.cluster.nodes.iter().map(|node| node.data_dir()).collect();
        let mut files = Vec::new();
        while let Some(path) = paths.pop() {
            paths.extend(fs::read_dir(&path).into_iter().flatten().flatten().map(|entry| entry.path()));
            files.extend(path.extension().is_some_and(|extension| extension == "log").then_some(path));
        }
        files
    }

    fn disk_mb(&self) -> f64 {
        self.segment_files().iter().filter_map(|path| Some(path.metadata().ok()?.len())).sum::<u64>() as f64 / 1e6
    }
}

struct Driver<'a> {
    client: &'a Path,
    address: &'a str,
    topic: &'a str,
    load: &'a Load,
}

impl Driver<'_> {
    fn drive(&self) -> Result<Sample> {
        let (mut sample, mut client_cpu_seconds) = (Sample::default(), 0.0);
        let last_report = if self.load.rate.is_some() {
            let paced = self.phase("paced")?;
            (sample.p50_ms, sample.p99_ms) = (Some(number(&paced, "p50_ms")?), Some(number(&paced, "p99_ms")?));
            paced
        } else {
            let megabytes = (self.load.records * self.load.value_bytes) as f64 / 1e6;
            let (write, read) = (self.phase("write")?, self.phase("read")?);
            sample.write_mb_per_second = Some(megabytes / number(&write, "seconds")?);
            sample.read_mb_per_second = Some(megabytes / number(&read, "seconds")?);
            client_cpu_seconds = number(&write, "cpu_seconds")?;
            read
        };
        sample.client_cpu_seconds = Some(client_cpu_seconds + number(&last_report, "cpu_seconds")?);
        let (used, partitions) = (number(&last_report, "partitions")?, self.load.partitions);
        ensure!(used == f64::from(partitions), "the records went to {used} partitions, not {partitions}");
        Ok(sample)
    }

    /// The client fails by itself if it stalls, or if a record does not come back exactly once.
    fn phase(&self, phase: &str) -> Result<Value> {
        let Load { records, value_bytes, batch_bytes, codec, linger_ms, rate, producers, .. } = *self.load;
        let mut command = Command::new(self.client);
        command.args(["-phase", phase, "-bootstrap", self.address, "-topic", self.topic, "-codec", codec]);
        command.args([
            format!("-records={records}"),
            format!("-value-bytes={value_bytes}"),
            format!("-producers={producers}"),
        ]);
        command.args([format!("-batch-bytes={batch_bytes}"), format!("-linger={linger_ms}ms")]);
        command.args(rate.map(|rate| format!("-rate={rate}")));
        command.args(self.load.whole_batches.then(|| format!("-fill-in-turn={}", self.load.partitions)));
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

/// User and system time of all the process's threads, past and present. `process` is a name under /proc.
pub fn cpu_seconds(process: impl Display) -> Result<f64> {
    let stat = fs::read_to_string(format!("/proc/{process}/stat")).context("read the broker's CPU time")?;
    let after_name = stat.rsplit(')').next().unwrap_or_default();
    let ticks: Result<u64, _> = after_name.split_whitespace().skip(11).take(2).map(str::parse::<u64>).sum();
    Ok(ticks? as f64 / rustix::param::clock_ticks_per_second() as f64)
}

/// `VmRSS` for now, or `VmHWM` for the peak. The page cache is not part of it, for either server.
pub fn memory_mb(pid: u32, field: &str) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).context("read the broker's memory use")?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')?.strip_suffix("kB"));
    Ok(kibibytes.context("the broker has ended")?.trim().parse::<f64>()? * 1024.0 / 1e6)
}
