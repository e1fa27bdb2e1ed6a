//! The `anabranch` binary, and its client commands.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use serde_json::Value;

use crate::{Broker, run};

/// The binary under test: `ANABRANCH_BIN`, or else the debug one, built once per process.
pub fn anabranch_binary() -> &'static Path {
    static BINARY: LazyLock<Result<PathBuf, String>> = LazyLock::new(|| match env::var_os("ANABRANCH_BIN") {
        Some(path) => Path::new(&path).canonicalize().map_err(|error| format!("ANABRANCH_BIN={path:?}: {error}")),
        None => build(),
    });
    BINARY.as_deref().unwrap_or_else(|cause| panic!("{cause}"))
}

fn build() -> Result<PathBuf, String> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--workspace", "--bin", "anabranch", "--message-format=json-render-diagnostics"]);
    // Cargo sets these for a test. ring's build script watches them, and would have half the workspace built again.
    let is_cargos = |name: &str| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
    for (name, _) in env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_cargos)) {
        cargo.env_remove(name);
    }
    let output = cargo.current_dir(env!("CARGO_MANIFEST_DIR")).output().map_err(|error| format!("cargo: {error}"))?;
    let messages = String::from_utf8_lossy(&output.stdout);
    let executable = messages.lines().find_map(|line| {
        let message: Value = serde_json::from_str(line).ok()?;
        message["executable"].as_str().map(PathBuf::from)
    });
    executable.ok_or_else(|| format!("the broker does not build:\n{}", String::from_utf8_lossy(&output.stderr)))
}

/// Runs a client command against one address with `--json`. The error is what the command printed.
pub(crate) fn try_cli_at(address: &str, args: &[&str]) -> Result<Value, String> {
    let mut command = Command::new(anabranch_binary());
    command.args(args).args(["--bootstrap", address, "--json"]);
    run_for_json(command)
}

pub(crate) fn run_for_json(command: Command) -> Result<Value, String> {
    let args: Vec<_> = command.get_args().map(ToOwned::to_owned).collect();
    let finished = run(command, "");
    if !finished.status.success() {
        return Err(finished.stderr + &finished.stdout);
    }
    let parsed = serde_json::from_str(&finished.stdout);
    Ok(parsed.unwrap_or_else(|error| panic!("{args:?} printed no JSON ({error}): {}", finished.stdout)))
}

/// One entry of `topic describe --json`.
#[derive(Clone, Debug, PartialEq)]
pub struct Partition {
    pub id: i32,
    /// `active`, `sealed` or `free`.
    pub state: String,
    pub start: Option<String>,
    pub end: Option<String>,
    pub parents: Vec<i32>,
}

/// A boundary as keys compare with it. The scheduler puts a zero byte behind a hot key to give it a range of its own.
pub(crate) fn bound(text: &Option<String>) -> Option<String> {
    text.as_ref().map(|text| text.replace("\\x00", "\0"))
}

impl Partition {
    /// Whether a record with this key is written here now, in the raw key space.
    pub fn owns(&self, key: &str) -> bool {
        self.state == "active"
            && bound(&self.start).is_none_or(|start| *start <= *key)
            && bound(&self.end).is_none_or(|end| *key < *end)
    }
}

impl Broker {
    /// Runs a client command against this broker with `--json`. The error is what the command printed.
    pub fn try_cli(&self, args: &[&str]) -> Result<Value, String> {
        try_cli_at(self.address(), args)
    }

    #[track_caller]
    pub fn cli(&self, args: &[&str]) -> Value {
        match self.try_cli(args) {
            Ok(value) => value,
            Err(message) => panic!("`anabranch {}` failed: {message}", args.join(" ")),
        }
    }

    #[track_caller]
    pub fn split(&self, topic: &str, at: &str) {
        self.cli(&["topic", "split", topic, "--at", at]);
    }

    #[track_caller]
    pub fn merge(&self, topic: &str, left: i32, right: i32) {
        self.cli(&["topic", "merge", topic, &left.to_string(), &right.to_string()]);
    }

    /// Every partition of `topic`, by id.
    #[track_caller]
    pub fn partitions(&self, topic: &str) -> Vec<Partition> {
        let description = self.cli(&["topic", "describe", topic]);
        let parent_id = |parent: &Value| Some(parent["partition"].as_i64()? as i32);
        let parse = |entry: &Value| {
            Some(Partition {
                id: entry["id"].as_i64()? as i32,
                state: entry["state"].as_str()?.to_owned(),
                start: entry.get("start")?.as_str().map(str::to_owned),
                end: entry.get("end")?.as_str().map(str::to_owned),
                parents: entry["parents"].as_array()?.iter().map(parent_id).collect::<Option<_>>()?,
            })
        };
        let parsed = description["partitions"].as_array().and_then(|entries| entries.iter().map(parse).collect());
        let mut partitions: Vec<Partition> = parsed.unwrap_or_else(|| panic!("an odd description: {description}"));
        partitions.sort_by_key(|partition| partition.id);
        partitions
    }

    /// The active partitions of a topic with printable boundaries, in key order. Panics unless they tile the key space.
    #[track_caller]
    pub fn active_ranges(&self, topic: &str) -> Vec<Partition> {
        let mut ranges = self.partitions(topic);
        ranges.retain(|partition| partition.state == "active");
        ranges.sort_by_key(|range| bound(&range.start));
        let tiles = ranges.first().is_some_and(|first| first.start.is_none())
            && ranges.last().is_some_and(|last| last.end.is_none())
            && ranges.windows(2).all(|pair| pair[0].end.is_some() && pair[0].end == pair[1].start);
        assert!(tiles, "the active ranges of {topic} do not tile the key space: {ranges:?}");
        ranges
    }
}
