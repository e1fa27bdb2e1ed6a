//! Splits and merges a dynamic topic through whichever node answers, as an operator's script would.

use std::time::Duration;

use fastrand::Rng;
use serde_json::Value;

use super::background::Background;
use crate::cli::try_cli_at;

const MAX_RANGES: usize = 6;

pub fn start(addresses: Vec<String>, topic: &'static str, seed: u64) -> Background<Rng> {
    Background::start(Rng::with_seed(seed), move |rng| {
        match reshape(&addresses[rng.usize(..addresses.len())], topic, rng) {
            Ok(()) => Duration::from_millis(rng.u64(..4000)),
            // The node may be down, cut off or behind. The change may be made all the same.
            Err(_) => Duration::from_millis(300),
        }
    })
}

pub fn reshape(address: &str, topic: &str, rng: &mut Rng) -> Result<(), String> {
    let description = try_cli_at(address, &["topic", "describe", topic])?;
    let partitions = description["partitions"].as_array().expect("a topic has partitions");
    let mut ranges: Vec<&Value> = partitions.iter().filter(|partition| partition["state"] == "active").collect();
    ranges.sort_by_key(|range| range["start"].as_str());
    if rng.usize(1..MAX_RANGES) < ranges.len() {
        let left = rng.usize(..ranges.len() - 1);
        let [left, right] = [left, left + 1].map(|nth| ranges[nth]["id"].to_string());
        try_cli_at(address, &["topic", "merge", topic, &left, &right]).map(drop)
    } else {
        try_cli_at(address, &["topic", "split", topic, "--at", &rng.char('b'..='z').to_string()]).map(drop)
    }
}
