//! The benchmark: one stock client drives Apache Kafka and Anabranch in turn, and the results are printed side by side.
//! With `--scenario` it measures Anabranch alone, at size or as a cluster.
//! Run it through scripts/bench, which builds and fetches what it needs.

mod floor;
mod plan;
mod report;
mod run;
mod scenarios;

use std::collections::btree_map::{BTreeMap, Entry};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Parser;

use plan::{Comparison, Server};
use run::Servers;

/// Passes of the whole load before any is counted. The JVM is still compiling during the second.
const WARM_UPS: usize = 3;

#[derive(Parser)]
#[command(override_usage = "scripts/bench [OPTIONS]", about = "Compares Anabranch with Apache Kafka")]
#[command(after_help = plan::describe())]
struct Args {
    /// Measure Anabranch alone instead; several may be given, separated by commas
    #[arg(long, value_name = "NAMES", value_delimiter = ',', conflicts_with = "only")]
    scenario: Vec<scenarios::Scenario>,
    /// The loads and brokers to run, separated by commas [default: all]
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    only: Vec<String>,
    /// Runs of each load on each broker, and of the scenarios failover, counts and stored
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// Multiplies the number of records
    #[arg(long, default_value_t = 1.0)]
    scale: f64,
    /// Partitions of the topic in each load, and in the scenarios failover, rolling and minority
    #[arg(long, default_value_t = 16, value_parser = clap::value_parser!(i32).range(1..))]
    partitions: i32,
    /// The built compat-tests/clients/go/load
    #[arg(long, hide = true)]
    client: PathBuf,
}

fn main() -> Result<()> {
    let args = Args::parse();
    let comparisons = plan::select(&args.only, args.scale, args.partitions)?;
    println!("{}", report::preamble(args.runs));
    if !args.scenario.is_empty() {
        return scenarios::run(&args);
    }
    comparisons.iter().try_for_each(|comparison| compare(&args.client, comparison, args.runs))
}

fn compare(client: &Path, Comparison { load, brokers }: &Comparison, runs: u32) -> Result<()> {
    let mut running = BTreeMap::new();
    for broker in brokers.iter().filter(|broker| broker.server != Server::Floor) {
        if let Entry::Vacant(vacant) = running.entry(broker.server) {
            eprintln!("{} on {}, warm-up", load.name, broker.name);
            let mut servers = Servers::start(client, broker);
            for _ in 0..WARM_UPS {
                servers.measure(load, broker)?;
            }
            vacant.insert(servers);
        }
    }
    let mut rows: Vec<_> = brokers.iter().map(|broker| (broker.name, Vec::new())).collect();
    // Brokers take turns, so that a slow spell of the machine falls on all of them.
    for round in 1..=runs {
        for (broker, (_, samples)) in brokers.iter().zip(&mut rows) {
            eprintln!("{} on {}, run {round} of {runs}", load.name, broker.name);
            let sample = running
                .get_mut(&broker.server)
                .map_or_else(|| floor::measure(load), |servers| servers.measure(load, broker));
            samples.push(sample.with_context(|| format!("{} on {} failed", load.name, broker.name))?);
        }
    }
    println!("\n{}: {load}, over {} partitions\n\n{}", load.name, load.partitions, report::table(&rows));
    Ok(())
}
