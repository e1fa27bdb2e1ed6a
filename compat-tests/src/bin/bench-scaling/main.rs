//! Measures dynamic topics as they change: the scheduler's reaction, the cost of a cut, consumers' hand-overs, and
//! clones. Run it through scripts/bench-scaling.

mod after_commit;
mod clone;
mod cut;
mod hand_over;
mod reaction;

use std::time::Duration;

use clap::{Parser, ValueEnum};
use compat_tests::{Cluster, Options};

const TOPIC: &str = "events";

#[derive(Clone, Copy, ValueEnum)]
enum Scenario {
    /// Zipf keys at sixteen times max_write_rate, with default timing
    Reaction,
    /// A producer's pause at a split, and the whole split, with a small and a large parent
    Cut,
    /// The delay of moved keys in a live group, and a replay of twenty generations
    HandOver,
    /// The delay of moved keys in a KIP-848 group, beyond its own commit
    AfterCommit,
    /// The time and the disk that a clone of a large topic takes, and whether it holds just its range
    Clone,
}

#[derive(Parser)]
#[command(
    override_usage = "scripts/bench-scaling [OPTIONS] [SCENARIOS]...",
    about = "Measures splits, hand-overs and clones"
)]
struct Args {
    /// All of them by default
    scenarios: Vec<Scenario>,
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    nodes: u8,
    /// The size of the large parent, on each node
    #[arg(long, default_value_t = 10_000)]
    megabytes: u64,
    /// The size of the topic that is cloned, on each node
    #[arg(long, default_value_t = 5000, value_parser = clap::value_parser!(u64).range(4..))]
    clone_megabytes: u64,
}

fn main() {
    let args = Args::parse();
    let start = || Cluster::start(args.nodes.into(), &Options::new());
    for scenario in if args.scenarios.is_empty() { Scenario::value_variants() } else { &args.scenarios } {
        match scenario {
            Scenario::Reaction => reaction::measure(&start()),
            Scenario::Cut => [10, args.megabytes].into_iter().for_each(|megabytes| cut::measure(&start(), megabytes)),
            Scenario::AfterCommit => {
                for (child, settings) in after_commit::TOPICS {
                    after_commit::measure(&start(), child, settings);
                }
            }
            Scenario::Clone => {
                for durability in ["sync", "relaxed"] {
                    clone::measure(&start(), args.clone_megabytes, durability);
                }
            }
            Scenario::HandOver => {
                for (name, settings) in hand_over::TIMINGS {
                    hand_over::measure(&start(), name, settings);
                }
            }
        }
    }
}

/// The median, and the range behind it.
fn spread(mut times: Vec<Duration>) -> String {
    times.sort();
    format!(
        "median {:.1?} ({:.1?} to {:.1?}, {} runs)",
        times[times.len() / 2],
        times[0],
        times[times.len() - 1],
        times.len()
    )
}
