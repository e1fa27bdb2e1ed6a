//! The long fault test. `scripts/soak` builds and runs it.

use std::collections::BTreeMap;
use std::panic::catch_unwind;
use std::process::ExitCode;

use clap::Parser;
use compat_tests::faults::run_seed;

/// Puts a cluster through seeded faults under load, and checks its whole history. Events go to standard error.
#[derive(Parser)]
#[command(bin_name = "scripts/soak")]
struct Args {
    /// The first seed [default: a random one]
    #[arg(long)]
    seed: Option<u32>,
    /// How many consecutive seeds to run, each on a new cluster
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    seeds: u32,
    /// The number of faults for each seed
    #[arg(long, default_value_t = 44)]
    faults: usize,
    /// A bug to put into the nodes, to see the test fail
    #[arg(long, value_parser = ["ack-before-commit", "skip-inherited-producers", "abort-one-partition"])]
    bug: Option<String>,
}

fn main() -> ExitCode {
    let args = Args::parse();
    let first = u64::from(args.seed.unwrap_or_else(|| fastrand::u32(..1_000_000)));
    let (mut counts, mut failed) = (BTreeMap::<&str, usize>::new(), Vec::new());
    for seed in first..first + u64::from(args.seeds) {
        let Ok(report) = catch_unwind(|| run_seed(seed, args.faults, args.bug.as_deref().as_slice())) else {
            println!("seed {seed}: did not finish; the cause is on standard error");
            failed.push(seed);
            continue;
        };
        println!("seed {seed}: slowest recovery {:.1?}, {}", report.slowest_recovery, report.verdict);
        report.faults.iter().for_each(|(kind, count)| *counts.entry(kind).or_default() += count);
        failed.extend((!report.verdict.findings.is_empty()).then_some(seed));
    }
    counts.iter().for_each(|(kind, count)| println!("{count:5}  {kind}"));
    println!("{:5}  faults in all", counts.values().sum::<usize>());
    if failed.is_empty() {
        println!("No violation.");
        return ExitCode::SUCCESS;
    }
    println!("FAILED with the seeds {failed:?}.");
    ExitCode::FAILURE
}
