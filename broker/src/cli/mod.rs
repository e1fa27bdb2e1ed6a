//! The command line: it runs a broker, checks a config file, or asks a running broker for something.

mod acl;
mod child;
mod client;
mod clone;
mod cluster;
mod config;
mod demo;
mod dev;
mod group;
mod logging;
mod output;
mod reading;
mod scan;
mod serve;
mod topic;
mod topic_view;
mod user;

use std::process::ExitCode;

use anabranch_config::Overrides;
use clap::{CommandFactory, Parser, Subcommand};

/// A Kafka-compatible broker whose topics split when hot and merge when cold.
///
/// Without a command, it runs a broker.
#[derive(Parser)]
#[command(name = "anabranch", version, args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    serve: serve::ServeArgs,
}

#[derive(Subcommand)]
enum Command {
    /// Run a broker (the default)
    Serve(serve::ServeArgs),
    /// Work with config files
    #[command(subcommand)]
    Config(config::ConfigCommand),
    /// Create, inspect, scan, clone, split, merge and delete topics
    Topic(topic::TopicArgs),
    /// Inspect consumer groups, and reset their offsets
    Group(group::GroupArgs),
    /// Inspect a cluster, plan changes to it, remove a node, or run one locally
    #[command(subcommand)]
    Cluster(cluster::ClusterCommand),
    /// Manage the users who may log in
    User(user::UserArgs),
    /// Manage what users may do
    Acl(acl::AclArgs),
    /// Watch a throwaway broker split and merge its ranges under a moving hot spot
    Demo(demo::DemoArgs),
    /// Print a script that makes a shell complete these commands
    Completions { shell: clap_complete::Shell },
}

pub fn main() -> ExitCode {
    let cli = Cli::parse();
    let outcome = match cli.command.unwrap_or(Command::Serve(cli.serve)) {
        Command::Serve(args) => serve::run(args),
        Command::Config(command) => config::run(command),
        Command::Topic(args) => topic::run(args),
        Command::Group(args) => group::run(args),
        Command::Cluster(command) => cluster::run(command),
        Command::User(args) => user::run(args),
        Command::Acl(args) => acl::run(args),
        Command::Demo(args) => demo::run(args),
        Command::Completions { shell } => completions(shell),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::complain("error", &format!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    // The generator panics if it cannot write, as into a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "anabranch", &mut script);
    output::print(&String::from_utf8(script)?)
}

/// Splits the `NAME=VALUE` that was given to `flag`.
fn name_and_value(flag: &str, text: &str) -> anyhow::Result<(String, String)> {
    let Some((name, value)) = text.split_once('=') else { anyhow::bail!("{flag} takes NAME=VALUE, not {text:?}") };
    Ok((name.trim().to_owned(), value.trim().to_owned()))
}

/// The `--config` flags of a topic command, in either spelling.
fn topic_settings(flags: &[String]) -> anyhow::Result<Overrides> {
    let settings = flags.iter().map(|text| name_and_value("--config", text));
    settings.map(|setting| setting.map(|(name, value)| (name.replace('_', "."), value))).collect()
}
