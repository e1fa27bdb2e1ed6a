//! `anabranch acl`.

use anyhow::{Context, bail};
use clap::ValueEnum;
use kafka_protocol::messages::create_acls_request::AclCreation;
use kafka_protocol::messages::delete_acls_request::DeleteAclsFilter;
use kafka_protocol::messages::{CreateAclsRequest, DeleteAclsRequest, DescribeAclsRequest};

use super::client::{ClientArgs, check, unexpected_reply};
use super::output::{self, table};
use crate::access::acl::{ANY, Acl, MATCH, Operation, PatternType, Permission, Resource, WILDCARD};
use crate::api::text;

const VERSION: i16 = 3;

#[derive(clap::Args)]
pub struct AclArgs {
    #[command(subcommand)]
    command: AclCommand,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(clap::Subcommand)]
enum AclCommand {
    /// List the ACLs, or those that bear on a resource or name a user
    List {
        /// A user's name, or User:NAME
        #[arg(long, value_name = "USER", value_parser = parse_principal)]
        principal: Option<String>,
        #[command(flatten)]
        resource: ResourceArgs,
    },
    /// Allow or deny a user some operations on a resource
    Add(Rule),
    /// Remove the ACLs that `add` makes from the same arguments
    Remove(Rule),
}

#[derive(clap::Args)]
#[group(multiple = false)]
struct ResourceArgs {
    /// A topic, or * for all
    #[arg(long, value_name = "NAME")]
    topic: Option<String>,
    /// A consumer group, or * for all
    #[arg(long, value_name = "NAME")]
    group: Option<String>,
    /// A transactional id, or * for all
    #[arg(long, value_name = "ID")]
    transactional_id: Option<String>,
    /// The cluster itself
    #[arg(long)]
    cluster: bool,
}

#[derive(clap::Args)]
struct Rule {
    /// A user's name, User:NAME, or * for all
    #[arg(long, value_name = "USER", value_parser = parse_principal)]
    principal: String,
    /// One or more, between commas
    #[arg(long = "operation", value_name = "OPERATION", required = true, value_delimiter = ',', ignore_case = true)]
    operations: Vec<Operation>,
    #[command(flatten)]
    resource: ResourceArgs,
    /// For every resource whose name starts with the one given
    #[arg(long, conflicts_with = "cluster")]
    prefixed: bool,
    /// Only from this IP address or network
    #[arg(long, value_name = "ADDRESS", default_value = WILDCARD)]
    host: String,
    /// Deny the operations, whatever other ACLs allow
    #[arg(long)]
    deny: bool,
}

fn parse_principal(text: &str) -> Result<String, &'static str> {
    match text.strip_prefix("User:").unwrap_or(text) {
        "" => Err("a user's name cannot be empty"),
        name => Ok(format!("User:{name}")),
    }
}

impl ResourceArgs {
    fn get(&self) -> Option<Resource<'_>> {
        (self.topic.as_deref().map(Resource::Topic))
            .or(self.group.as_deref().map(Resource::Group))
            .or(self.transactional_id.as_deref().map(Resource::TransactionalId))
            .or(self.cluster.then_some(Resource::Cluster))
    }
}

impl Rule {
    fn acls(&self) -> anyhow::Result<Vec<Acl>> {
        let resource = self.resource.get().context("give --topic, --group, --transactional-id or --cluster")?;
        let (resource_type, name) = resource.parts();
        let acl = |operation: &Operation| Acl {
            resource_type,
            pattern_type: if self.prefixed { PatternType::Prefixed } else { PatternType::Literal },
            resource_name: name.to_owned(),
            principal: self.principal.clone(),
            host: self.host.clone(),
            operation: *operation,
            permission: if self.deny { Permission::Deny } else { Permission::Allow },
        };
        Ok(self.operations.iter().map(|operation| acl(operation).checked()).collect::<Result<_, _>>()?)
    }
}

pub fn run(AclArgs { command, client }: AclArgs) -> anyhow::Result<()> {
    let acls = match command {
        AclCommand::List { principal, resource } => list(&client, principal, resource.get())?,
        AclCommand::Add(rule) => add(&client, rule.acls()?)?,
        AclCommand::Remove(rule) => remove(&client, rule.acls()?)?,
    };
    if client.json {
        return output::print_json(&acls);
    }
    let rows = acls.into_iter().map(|acl| {
        let Acl { resource_type, pattern_type, resource_name, principal, host, operation, permission } = acl;
        [word(resource_type), word(pattern_type), resource_name, principal, host, word(operation), word(permission)]
    });
    output::print(&table(["RESOURCE", "PATTERN", "NAME", "PRINCIPAL", "HOST", "OPERATION", "PERMISSION"], rows))
}

fn word(value: impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

fn list(client: &ClientArgs, principal: Option<String>, resource: Option<Resource<'_>>) -> anyhow::Result<Vec<Acl>> {
    let (resource_type, name) = resource.map(Resource::parts).unzip();
    let request = DescribeAclsRequest::default()
        .with_resource_type_filter(resource_type.map_or(ANY, |kind| kind as i8))
        .with_pattern_type_filter(MATCH)
        .with_resource_name_filter(name.map(text))
        .with_principal_filter(principal.map(text))
        .with_host_filter(None)
        .with_operation(ANY)
        .with_permission_type(ANY);
    let reply = client.connect()?.call(VERSION, &request)?;
    check(reply.error_code, &reply.error_message)?;
    let entries = reply.resources.iter().flat_map(|resource| resource.acls.iter().map(move |entry| (resource, entry)));
    let acls = entries.map(|(resource, entry)| {
        Ok(Acl {
            resource_type: resource.resource_type.try_into()?,
            pattern_type: resource.pattern_type.try_into()?,
            resource_name: resource.resource_name.to_string(),
            principal: entry.principal.to_string(),
            host: entry.host.to_string(),
            operation: entry.operation.try_into()?,
            permission: entry.permission_type.try_into()?,
        })
    });
    acls.collect()
}

fn add(client: &ClientArgs, acls: Vec<Acl>) -> anyhow::Result<Vec<Acl>> {
    let creations = acls.iter().map(|acl| {
        AclCreation::default()
            .with_resource_type(acl.resource_type as i8)
            .with_resource_pattern_type(acl.pattern_type as i8)
            .with_resource_name(text(&acl.resource_name))
            .with_principal(text(&acl.principal))
            .with_host(text(&acl.host))
            .with_operation(acl.operation as i8)
            .with_permission_type(acl.permission as i8)
    });
    let reply = client.connect()?.call(VERSION, &CreateAclsRequest::default().with_creations(creations.collect()))?;
    reply.results.iter().try_for_each(|result| check(result.error_code, &result.error_message))?;
    if reply.results.len() == acls.len() { Ok(acls) } else { Err(unexpected_reply()) }
}

/// Gives those that there were.
fn remove(client: &ClientArgs, acls: Vec<Acl>) -> anyhow::Result<Vec<Acl>> {
    let filters = acls.iter().map(|acl| {
        DeleteAclsFilter::default()
            .with_resource_type_filter(acl.resource_type as i8)
            .with_pattern_type_filter(acl.pattern_type as i8)
            .with_resource_name_filter(Some(text(&acl.resource_name)))
            .with_principal_filter(Some(text(&acl.principal)))
            .with_host_filter(Some(text(&acl.host)))
            .with_operation(acl.operation as i8)
            .with_permission_type(acl.permission as i8)
    });
    let reply = client.connect()?.call(VERSION, &DeleteAclsRequest::default().with_filters(filters.collect()))?;
    reply.filter_results.iter().try_for_each(|result| check(result.error_code, &result.error_message))?;
    let found = acls.into_iter().zip(reply.filter_results).filter(|(_, result)| !result.matching_acls.is_empty());
    let removed: Vec<Acl> = found.map(|(acl, _)| acl).collect();
    if removed.is_empty() {
        bail!("there is no such ACL; `anabranch acl list` shows those that there are");
    }
    Ok(removed)
}
