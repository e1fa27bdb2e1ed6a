//! `anabranch user`. A password is salted here, and never leaves this machine.

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use anyhow::{Context, ensure};
use kafka_protocol::ResponseError;
use kafka_protocol::messages::alter_user_scram_credentials_request::{
    ScramCredentialDeletion, ScramCredentialUpsertion,
};
use kafka_protocol::messages::describe_user_scram_credentials_request::UserName;
use kafka_protocol::messages::{AlterUserScramCredentialsRequest, DescribeUserScramCredentialsRequest};
use serde_json::json;

use super::client::{ClientArgs, Session, check, prompt, unexpected_reply};
use super::output::{self, table};
use crate::api::text;
use crate::security::files;
use crate::security::sasl::Mechanism;
use crate::security::scram::{self, Hash, USUAL_ITERATIONS};

#[derive(clap::Args)]
pub struct UserArgs {
    #[command(subcommand)]
    command: UserCommand,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(clap::Subcommand)]
enum UserCommand {
    /// Add a user, who can then log in by SCRAM and PLAIN
    Add(PasswordArgs),
    /// Replace a user's password
    SetPassword(PasswordArgs),
    /// List the users
    List,
    /// Delete a user. Open connections stay open, and the user's ACLs stay too
    Delete { name: String },
}

#[derive(clap::Args)]
struct PasswordArgs {
    name: String,
    /// Read the new password from this file [default: ANABRANCH_NEW_PASSWORD, a prompt, or standard input]
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
}

pub fn run(UserArgs { command, client }: UserArgs) -> anyhow::Result<()> {
    let mut session = client.connect()?;
    let (name, request, done) = match &command {
        UserCommand::List => return list(&mut session, client.json),
        UserCommand::Add(args) => {
            let is_new = describe(&mut session, Some(&args.name))?.is_empty();
            ensure!(is_new, "there is already a user {:?}; `user set-password` replaces a password", args.name);
            (&args.name, upsertion(args)?, "Added")
        }
        UserCommand::SetPassword(args) => {
            hashes_of(&mut session, &args.name)?;
            (&args.name, upsertion(args)?, "Changed the password of")
        }
        UserCommand::Delete { name } => {
            let delete =
                |hash: Hash| ScramCredentialDeletion::default().with_name(text(name)).with_mechanism(hash.code());
            let deletions = hashes_of(&mut session, name)?.into_iter().map(delete).collect();
            (name, AlterUserScramCredentialsRequest::default().with_deletions(deletions), "Deleted")
        }
    };
    let result = session.call(0, &request)?.results.pop().ok_or_else(unexpected_reply)?;
    check(result.error_code, &result.error_message)?;
    match client.json {
        true => output::print_json(&to_json(name, &describe(&mut session, Some(name))?.pop().unwrap_or_default().1)),
        false => output::print(&format!("{done} user {}.\n", output::one_line(name))),
    }
}

/// One user, if there is one of that name, or all.
fn describe(session: &mut Session, name: Option<&str>) -> anyhow::Result<Vec<(String, Vec<Hash>)>> {
    let asked = name.map(|name| vec![UserName::default().with_name(text(name))]);
    let reply = session.call(0, &DescribeUserScramCredentialsRequest::default().with_users(asked))?;
    check(reply.error_code, &reply.error_message)?;
    let found = reply.results.into_iter().filter(|user| user.error_code != ResponseError::ResourceNotFound.code());
    let users = found.map(|user| {
        check(user.error_code, &user.error_message)?;
        Ok((
            user.user.to_string(),
            user.credential_infos.iter().filter_map(|info| Hash::from_code(info.mechanism)).collect(),
        ))
    });
    users.collect()
}

fn hashes_of(session: &mut Session, name: &str) -> anyhow::Result<Vec<Hash>> {
    Ok(describe(session, Some(name))?.pop().with_context(|| format!("there is no user {name:?}"))?.1)
}

fn mechanisms(hashes: &[Hash]) -> Vec<&'static str> {
    hashes.iter().map(|hash| Mechanism::Scram(*hash).name()).collect()
}

fn to_json(name: &str, hashes: &[Hash]) -> serde_json::Value {
    json!({"name": name, "mechanisms": mechanisms(hashes)})
}

fn list(session: &mut Session, as_json: bool) -> anyhow::Result<()> {
    let users = describe(session, None)?;
    if as_json {
        return output::print_json(&users.iter().map(|(name, hashes)| to_json(name, hashes)).collect::<Vec<_>>());
    }
    output::print(&table(
        ["USER", "MECHANISMS"],
        users.into_iter().map(|(name, hashes)| [name, mechanisms(&hashes).join(", ")]),
    ))
}

fn upsertion(PasswordArgs { name, password_file }: &PasswordArgs) -> anyhow::Result<AlterUserScramCredentialsRequest> {
    let password = match password_file {
        Some(file) => files::read_password(file)?,
        None => files::password_from_env("ANABRANCH_NEW_PASSWORD")?.map_or_else(|| ask_for_password(name), Ok)?,
    };
    let upsert = |hash: Hash| {
        let salt = scram::random_bytes();
        ScramCredentialUpsertion::default()
            .with_name(text(name))
            .with_mechanism(hash.code())
            .with_iterations(USUAL_ITERATIONS as i32)
            .with_salted_password(hash.salt_password(&password, &salt, USUAL_ITERATIONS).into())
            .with_salt(salt.into())
    };
    Ok(AlterUserScramCredentialsRequest::default().with_upsertions(Hash::ALL.map(upsert).into()))
}

fn ask_for_password(name: &str) -> anyhow::Result<String> {
    if !io::stdin().is_terminal() {
        return files::read_from(io::stdin()).and_then(|text| files::password(&text)).context("standard input");
    }
    let password = prompt(&format!("New password of {name}"))?;
    ensure!(prompt("Once more")? == password, "the two passwords differ");
    Ok(password)
}
