//! `anabranch group`.

use super::client::{ClientArgs, unexpected_reply};
use super::output::{self, one_line, table};
use crate::admin::{AdminReply, AdminRequest};
use crate::groups::describe::{CommittedOffset, GroupDescription, GroupSummary, MemberDescription};
use crate::groups::reset::{Position, Reset};

#[derive(clap::Args)]
pub struct GroupArgs {
    #[command(subcommand)]
    command: GroupCommand,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(clap::Subcommand)]
enum GroupCommand {
    /// List the consumer groups
    List,
    /// Show a group's members and offsets, and the partitions withheld from it
    Describe { name: String },
    /// Set the offsets of a group that has no members
    Reset {
        name: String,
        /// May be repeated. By default, every topic that the group has offsets on
        #[arg(long = "topic", value_name = "TOPIC[:PARTITION]", value_parser = parse_topic)]
        topics: Vec<(String, Option<i32>)>,
        #[command(flatten)]
        to: Destination,
        /// Show the offsets without setting them
        #[arg(long)]
        dry_run: bool,
    },
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct Destination {
    /// To each partition's oldest record
    #[arg(long)]
    to_earliest: bool,
    /// To each partition's end
    #[arg(long)]
    to_latest: bool,
    /// To this offset, or the nearest that a partition has
    #[arg(long, value_name = "OFFSET", value_parser = clap::value_parser!(i64).range(0..))]
    to_offset: Option<i64>,
    /// To the first record at or after a time: 2030-01-31T12:00:00Z, or milliseconds since 1970
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    to_time: Option<i64>,
}

impl Destination {
    fn position(&self) -> Position {
        let end = if self.to_earliest { Position::Earliest } else { Position::Latest };
        self.to_offset.map(Position::Offset).or(self.to_time.map(Position::Time)).unwrap_or(end)
    }
}

fn parse_topic(text: &str) -> Result<(String, Option<i32>), String> {
    let Some((topic, partition)) = text.split_once(':') else { return Ok((text.to_owned(), None)) };
    Ok((topic.to_owned(), Some(partition.parse().map_err(|_| format!("{partition:?} is not a partition number"))?)))
}

fn parse_time(text: &str) -> Result<i64, &'static str> {
    let time = text.parse().or_else(|_| chrono::DateTime::parse_from_rfc3339(text).map(|time| time.timestamp_millis()));
    time.map_err(|_| "expected a time with its zone, such as 2030-01-31T12:00:00Z, or milliseconds since 1970")
}

pub fn run(GroupArgs { command, client }: GroupArgs) -> anyhow::Result<()> {
    let is_dry_run = matches!(command, GroupCommand::Reset { dry_run: true, .. });
    let request = match command {
        GroupCommand::List => AdminRequest::ListGroups,
        GroupCommand::Describe { name } => AdminRequest::DescribeGroup { name },
        GroupCommand::Reset { name, topics, to, dry_run } => {
            AdminRequest::ResetGroup(Reset { group: name, topics, to: to.position(), dry_run })
        }
    };
    match client.call(&request)? {
        AdminReply::Groups(groups) if client.json => output::print_json(&groups),
        AdminReply::Groups(groups) => output::print(&list(groups)),
        AdminReply::Group(group) if client.json => output::print_json(&group),
        AdminReply::Group(group) => output::print(&description(*group)),
        AdminReply::Offsets(offsets) if client.json => output::print_json(&offsets),
        AdminReply::Offsets(offsets) => {
            output::print(&offset_table(if is_dry_run { "WOULD COMMIT" } else { "COMMITTED" }, offsets))
        }
        _ => Err(unexpected_reply()),
    }
}

fn list(groups: Vec<GroupSummary>) -> String {
    let row = |group: GroupSummary| [group.name, group.kind, group.state, group.members.to_string()];
    table(["GROUP", "TYPE", "STATE", "MEMBERS"], groups.into_iter().map(row))
}

fn description(group: GroupDescription) -> String {
    let GroupDescription { name, state, generation, coordinator, .. } = &group;
    let protocol = group.protocol.as_ref().map(|protocol| format!(", assignor {protocol}")).unwrap_or_default();
    let count = if group.kind == "classic" { "generation" } else { "epoch" };
    let heading = format!("Group {name}: {state}, {count} {generation}{protocol}, on node {coordinator}");
    let mut sections = vec![one_line(&heading) + "\n"];
    if !group.members.is_empty() {
        sections.push(table(["MEMBER", "HOST", "PARTITIONS"], group.members.into_iter().map(member_row)));
    }
    if !group.offsets.is_empty() {
        sections.push(offset_table("COMMITTED", group.offsets));
    }
    if !group.withheld.is_empty() {
        let rows = group.withheld.into_iter().map(|each| {
            let (parent, from, to) = (each.parent, each.parent_position, each.parent_cut);
            [each.topic, each.partition.to_string(), format!("partition {parent} to get from offset {from} to {to}")]
        });
        sections.push(table(["TOPIC", "WITHHELD", "WAITS FOR"], rows));
    }
    if group.stalls > 0 {
        sections.push(format!("Gates opened by handoff_timeout: {}. Keys may have been out of order.\n", group.stalls));
    }
    sections.join("\n")
}

fn offset_table(heading: &str, offsets: Vec<CommittedOffset>) -> String {
    let rows = offsets.into_iter().map(|each| [each.topic, each.partition.to_string(), each.offset.to_string()]);
    table(["TOPIC", "PARTITION", heading], rows)
}

fn member_row(member: MemberDescription) -> [String; 3] {
    let share = |(topic, partitions): (&String, &Vec<i32>)| {
        format!("{topic}:{}", partitions.iter().map(i32::to_string).collect::<Vec<_>>().join(","))
    };
    [member.id, member.host, member.assignment.iter().map(share).collect::<Vec<_>>().join(" ")]
}
