//! Anabranch at ten times the usual size and more: partitions, connections and stored bytes, against its own small case.

use std::fs::{self, File};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use compat_tests::Client;
use compat_tests::requests::{fetch_request, only};

use crate::floor;
use crate::plan::{BULK, Broker, Load, PACED, SMALL, STATIC_RELAXED, STATIC_SYNC};
use crate::report;
use crate::run::{Sample, Servers};

const FULL_BATCHES: Load = Load { name: "16 partitions", records: 6_000_000, whole_batches: true, ..SMALL };
const COUNTS: [Load; 5] = [
    FULL_BATCHES,
    Load { name: "160 partitions", partitions: 160, ..FULL_BATCHES },
    Load { name: "1,600 partitions", partitions: 1600, ..FULL_BATCHES },
    Load { name: "100 producers", producers: 100, ..FULL_BATCHES },
    Load { name: "1,000 producers", producers: 1000, ..FULL_BATCHES },
];

pub fn counts(client: &Path, runs: u32, scale: f64) -> Result<String> {
    let mut rows = COUNTS.map(|load| (load.name, Vec::new()));
    for _ in 0..runs {
        for (load, (_, samples)) in COUNTS.iter().zip(&mut rows) {
            eprintln!("{}", load.name);
            let load = Load { records: (load.records as f64 * scale) as u64, ..*load };
            samples.push(Servers::start(client, &STATIC_RELAXED).measure(&load, &STATIC_RELAXED)?);
        }
    }
    Ok(format!("counts: {}, every batch full, on {}\n\n{}", FULL_BATCHES, STATIC_RELAXED.name, report::table(&rows)))
}

/// Stores ten times the bulk load, restarts after `kill -9`, and replays it from disk beside the paced load.
pub fn stored(client: &Path, runs: u32, scale: f64) -> Result<String> {
    let bulk = |times: f64| Load { records: (BULK.records as f64 * scale * times) as u64, ..BULK };
    let mut servers = Servers::start(client, &STATIC_RELAXED);
    let small = (0..runs).map(|_| servers.measure(&bulk(1.0), &STATIC_RELAXED)).collect::<Result<Vec<Sample>>>()?;
    let mut floors = [floor::measure(&bulk(1.0))?, floor::measure(&bulk(10.0))?];
    floors[1].broker_cpu_seconds /= 10.0;
    let (topic, mut large) = servers.measure_and_keep(&bulk(10.0), &STATIC_RELAXED)?;
    large.broker_cpu_seconds /= 10.0;
    large.client_cpu_seconds = None;
    let mut text = format!("stored: {}, and ten times that with CPU per tenth\n\n", bulk(1.0));
    text += &report::table(&[
        ("once", small),
        ("ten times", vec![large]),
        ("floor, once", vec![floors[0]]),
        ("floor, ten times", vec![floors[1]]),
    ]);

    // Each restart follows a further write, killed the moment that it has been read back.
    let restarts = [STATIC_RELAXED, STATIC_SYNC].iter().map(|broker| restart(&mut servers, &bulk(1.0), broker));
    let restarts = restarts.collect::<Result<Vec<_>>>()?;
    text += &format!(
        "\n\n{}",
        report::markdown(&["kill -9 after", "stored MB", "read at restart MB", "restart ms"], &restarts)
    );

    let (mut alone, mut beside, mut rates) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..runs {
        alone.push(servers.measure(&PACED, &STATIC_RELAXED)?);
        rustix::fs::sync();
        for path in servers.segment_files() {
            rustix::fs::fadvise(File::open(path)?, 0, None, rustix::fs::Advice::DontNeed)?;
        }
        let (stop, reader) = (AtomicBool::new(false), servers.cluster.nodes[0].client());
        std::thread::scope(|scope| {
            let replay = scope.spawn(|| replay(reader, &topic, &stop));
            let sample = servers.measure(&PACED, &STATIC_RELAXED);
            stop.store(true, Ordering::Relaxed);
            beside.push(sample?);
            rates.push(replay.join().ok().context("the replay panicked")??);
            anyhow::Ok(())
        })?;
    }
    let rates = report::Spread::of(rates).context("there was no run")?.text(0);
    let table = report::table(&[("paced", alone), ("beside a replay", beside)]);
    Ok(format!("{text}\n\nreplay: one reader takes {rates} MB/s from the disk\n\n{table}"))
}

fn restart(servers: &mut Servers<'_>, load: &Load, broker: &Broker) -> Result<Vec<String>> {
    servers.measure_and_keep(load, broker)?;
    let stored: u64 = servers.segment_files().iter().filter_map(|path| Some(path.metadata().ok()?.len())).sum();
    let node = &mut servers.cluster.nodes[0];
    node.kill();
    node.restart();
    let io = fs::read_to_string(format!("/proc/{}/io", node.pid()))?;
    let read: u64 =
        io.lines().find_map(|line| line.strip_prefix("rchar: ")).context("no count of bytes read")?.parse()?;
    let cells =
        [stored / 1_000_000, read / 1_000_000, node.start_time().as_millis() as u64].map(|cell| cell.to_string());
    Ok([format!("{} on {}", load.name, broker.name)].into_iter().chain(cells).collect())
}

/// Fetches all partitions from their start as fast as they come, without looking into the batches. Gives MB a second.
fn replay(mut client: Client, topic: &str, stop: &AtomicBool) -> Result<f64> {
    let mut positions: Vec<(i32, i64)> = (0..BULK.partitions).map(|partition| (partition, 0)).collect();
    let (started, mut bytes) = (Instant::now(), 0);
    while !stop.load(Ordering::Relaxed) {
        let before = bytes;
        let fetched = only(client.call(12, &fetch_request(topic, &positions).with_max_bytes(50 << 20)).responses);
        for (partition, (_, offset)) in fetched.partitions.iter().zip(&mut positions) {
            ensure!(partition.error_code == 0, "a fetch failed with error {}", partition.error_code);
            let mut batches = partition.records.as_deref().unwrap_or_default();
            bytes += batches.len();
            while let Some(header) = batches.first_chunk::<27>() {
                let number =
                    |at: usize| i32::from_be_bytes([header[at], header[at + 1], header[at + 2], header[at + 3]]);
                *offset += i64::from(number(23)) + 1;
                batches = batches.get(12 + number(8) as usize..).unwrap_or_default();
            }
        }
        if bytes == before {
            break;
        }
    }
    Ok(bytes as f64 / 1e6 / started.elapsed().as_secs_f64())
}
