//! The benchmark: one stock client drives Apache Kafka and Anabranch in turn, and the results are printed side by side.
//! With `--scenario` it measures a cluster of Anabranch instead.
//! Run it through scripts/bench, which builds and fetches what it needs.

mod plan;
mod report;
mod run;
mod scenarios;

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Parser;

use plan::Plan;

#[derive(Parser)]
#[command(override_usage = "scripts/bench [OPTIONS]", about = "Compares Anabranch with Apache Kafka")]
#[command(after_help = plan::describe())]
struct Args {
    /// Measure a cluster of three nodes instead; several may be given, separated by commas
    #[arg(long, value_name = "NAMES", value_delimiter = ',', conflicts_with_all = ["only", "all", "scale"])]
    scenario: Vec<scenarios::Scenario>,
    /// Loads and brokers to run in place of the default ones, separated by commas
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    only: Vec<String>,
    /// Take every load and broker as a default one
    #[arg(long)]
    all: bool,
    /// Runs of each load on each broker, or of each failover
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// Multiplies the number of records
    #[arg(long, default_value_t = 1.0)]
    scale: f64,
    #[arg(long, default_value_t = 16, value_parser = clap::value_parser!(i32).range(1..))]
    partitions: i32,
    /// The built compat-tests/clients/go/load
    #[arg(long, hide = true)]
    client: PathBuf,
}

fn main() -> Result<()> {
    let args = Args::parse();
    if !args.scenario.is_empty() {
        println!("{}", report::machine());
        return scenarios::run(&args.scenario, args.runs, args.partitions);
    }
    let plan = Plan::select(&args.only, args.all, args.scale, args.partitions)?;
    println!("{}", report::preamble(args.runs));
    for load in &plan.loads {
        let mut samples = vec![Vec::new(); plan.brokers.len()];
        // Brokers take turns, so that a slow spell of the machine falls on all of them.
        for round in 1..=args.runs {
            for (broker, samples) in plan.brokers.iter().zip(&mut samples) {
                eprintln!("{} on {}, run {round} of {}", load.name, broker.name, args.runs);
                let sample = run::measure(&args.client, load, broker, args.partitions);
                samples.push(sample.with_context(|| format!("{} on {} failed", load.name, broker.name))?);
            }
        }
        let rows: Vec<_> = plan.brokers.iter().map(|broker| broker.name).zip(samples).collect();
        println!("\n{}: {load}, over {} partitions\n\n{}", load.name, args.partitions, report::table(&rows));
    }
    Ok(())
}
