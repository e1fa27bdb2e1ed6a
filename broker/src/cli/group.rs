//! `anabranch group`.

use super::client::{ClientArgs, unexpected_reply};
use super::output::{self, one_line, table};
use crate::admin::{AdminReply, AdminRequest};
use crate::groups::describe::{GroupDescription, GroupSummary, MemberDescription};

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
}

pub fn run(GroupArgs { command, client }: GroupArgs) -> anyhow::Result<()> {
    let request = match command {
        GroupCommand::List => AdminRequest::ListGroups,
        GroupCommand::Describe { name } => AdminRequest::DescribeGroup { name },
    };
    match client.call(&request)? {
        AdminReply::Groups(groups) if client.json => output::print_json(&groups),
        AdminReply::Groups(groups) => output::print(&list(groups)),
        AdminReply::Group(group) if client.json => output::print_json(&group),
        AdminReply::Group(group) => output::print(&description(*group)),
        _ => Err(unexpected_reply()),
    }
}

fn list(groups: Vec<GroupSummary>) -> String {
    let row = |group: GroupSummary| [one_line(&group.name), group.kind, group.state, group.members.to_string()];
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
        let rows =
            group.offsets.into_iter().map(|each| [each.topic, each.partition.to_string(), each.offset.to_string()]);
        sections.push(table(["TOPIC", "PARTITION", "COMMITTED"], rows));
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

fn member_row(member: MemberDescription) -> [String; 3] {
    let share = |(topic, partitions): (&String, &Vec<i32>)| {
        format!("{topic}:{}", partitions.iter().map(i32::to_string).collect::<Vec<_>>().join(","))
    };
    [one_line(&member.id), member.host, member.assignment.iter().map(share).collect::<Vec<_>>().join(" ")]
}
