//! `anabranch topic`.

use std::path::Path;

use anabranch_config::{GuardKeys, Overrides, TopicConfig, guard_keys_from_sample, without_effect};
use anyhow::{bail, ensure};

use super::client::{ClientArgs, unexpected_reply};
use super::{output, topic_settings, topic_view};
use crate::admin::{AdminReply, AdminRequest};

const WAITING: &str = "Waiting for the cluster";

#[derive(clap::Args)]
pub struct TopicArgs {
    #[command(subcommand)]
    command: TopicCommand,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(clap::Subcommand)]
enum TopicCommand {
    /// Create a topic
    Create(CreateArgs),
    /// List the topics
    List,
    /// Show a topic's settings and partitions, with their key ranges and parents
    Describe { name: String },
    /// Delete a topic and its records
    Delete { name: String },
    /// Cut a key range in two
    #[command(group = clap::ArgGroup::new("place").required(true))]
    Split {
        name: String,
        /// The first key of the new range; write \xNN for a byte that is not text
        #[arg(long, value_name = "KEY", group = "place", allow_hyphen_values = true)]
        at: Option<String>,
        /// Split this partition at a key that the broker chooses
        #[arg(long, value_name = "N", group = "place")]
        partition: Option<i32>,
    },
    /// Join two adjacent key ranges in a new partition
    Merge {
        name: String,
        #[arg(value_name = "PARTITION")]
        first: i32,
        #[arg(value_name = "PARTITION")]
        second: i32,
    },
    /// Print the records of a key range, each key's in order
    Scan(super::scan::ScanArgs),
    /// Make a new topic from key ranges of others, without copying a record
    Clone(super::clone::CloneArgs),
    /// Turn a static topic into a dynamic one, while its clients run
    Convert {
        name: String,
        /// A setting to change with it, such as key.space=hash; may be repeated
        #[arg(long, value_name = "NAME=VALUE")]
        config: Vec<String>,
    },
}

#[derive(clap::Args)]
struct CreateArgs {
    name: String,
    /// The number of partitions to start with [default: the broker's num.partitions, or 1 if dynamic]
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    partitions: Option<i32>,
    /// The number of copies of each partition [default: 3, or all nodes if there are fewer]
    #[arg(long, value_name = "N")]
    replicas: Option<u16>,
    /// Give partitions key ranges that can split and merge
    #[arg(long)]
    dynamic: bool,
    /// A topic setting, such as retention.ms=3600000; may be repeated
    #[arg(long, value_name = "NAME=VALUE")]
    config: Vec<String>,
}

pub fn run(TopicArgs { command, client }: TopicArgs) -> anyhow::Result<()> {
    let (request, done) = match command {
        TopicCommand::List => return list(&client),
        TopicCommand::Clone(args) => return super::clone::run(args, &client),
        TopicCommand::Scan(args) => return super::scan::run(args, &client),
        TopicCommand::Delete { name } => return delete(&client, name),
        TopicCommand::Describe { name } => (AdminRequest::DescribeTopic { name }, None),
        TopicCommand::Create(args) => (args.into_request()?, Some("Created")),
        TopicCommand::Split { name, partition: Some(partition), .. } => {
            (AdminRequest::SplitPartition { name, partition }, Some("Split"))
        }
        TopicCommand::Split { name, at, .. } => {
            (AdminRequest::SplitAt { name, key: at.unwrap_or_default() }, Some("Split"))
        }
        TopicCommand::Convert { name, config } => {
            let AdminReply::Topic(topic) = client.call(&AdminRequest::DescribeTopic { name: name.clone() })? else {
                return Err(unexpected_reply());
            };
            let settings = settings(&config, Some(topic.partitions.len() as i32))?;
            (AdminRequest::Convert { name, settings }, Some("Converted to a"))
        }
        TopicCommand::Merge { name, first, second } => {
            (AdminRequest::Merge { name, partitions: [first, second] }, Some("Merged two ranges of"))
        }
    };
    let reply = output::during(WAITING, || client.call(&request))?;
    let AdminReply::Topic(topic) = reply else { return Err(unexpected_reply()) };
    if let AdminRequest::CreateTopic { settings, .. } | AdminRequest::Convert { settings, .. } = &request
        && let idle @ [_, ..] = &without_effect(settings)[..]
    {
        output::warn(&format!("these settings are kept but have no effect: {}", idle.join(", ")));
    }
    match done {
        _ if client.json => output::print_json(&topic),
        Some(done) => {
            output::print(&format!("{done} {} topic {}.\n\n{}", topic.mode, topic.name, topic_view::partitions(&topic)))
        }
        None => output::print(&topic_view::description(&topic)),
    }
}

fn list(client: &ClientArgs) -> anyhow::Result<()> {
    let AdminReply::Topics(topics) = client.call(&AdminRequest::ListTopics)? else { return Err(unexpected_reply()) };
    if client.json { output::print_json(&topics) } else { output::print(&topic_view::list(&topics)) }
}

fn delete(client: &ClientArgs, name: String) -> anyhow::Result<()> {
    let request = AdminRequest::DeleteTopic { name: name.clone() };
    let AdminReply::Done = output::during(WAITING, || client.call(&request))? else {
        return Err(unexpected_reply());
    };
    if client.json {
        output::print_json(&serde_json::json!({ "deleted": name }))
    } else {
        output::print(&format!("Deleted topic {name}.\n"))
    }
}

/// The `--config` flags, with a sample file of guard keys cut into `partitions` shares.
fn settings(config: &[String], partitions: Option<i32>) -> anyhow::Result<Overrides> {
    let mut settings = topic_settings(config)?;
    if let Some(value) = settings.get_mut("guard.keys")
        && let Some(path) = value.strip_prefix('@')
    {
        *value = guard_keys_from_sample(Path::new(path), partitions)?;
    }
    Ok(settings)
}

impl CreateArgs {
    fn into_request(self) -> anyhow::Result<AdminRequest> {
        let Self { name, partitions, replicas, dynamic, config } = self;
        let mut settings = settings(&config, partitions)?;
        if dynamic {
            let mode = settings.entry("partitioning.mode".to_owned()).or_insert_with(|| "dynamic".to_owned());
            ensure!(mode.eq_ignore_ascii_case("dynamic"), "--dynamic contradicts partitioning.mode={mode}");
        }
        // Settings that do not resolve are left for the broker to judge: it may be newer than this program.
        if let Ok(TopicConfig { guard_keys: GuardKeys::Keys(keys), .. }) =
            TopicConfig::resolve(&Overrides::new(), &settings)
            && let Some(count) = partitions.filter(|&count| count as usize != keys.len() + 1)
        {
            bail!(
                "--partitions is {count}, but guard.keys makes {} ranges; a sample file is named as @FILE",
                keys.len() + 1
            );
        }
        Ok(AdminRequest::CreateTopic { name, partitions, replicas, settings })
    }
}
