//! Managing users: by `anabranch user`, by the raw requests, and by Kafka's own tool.

use std::fs;

use compat_tests::clients::kafka_tool;
use compat_tests::clients::security::{ADMIN, ADMIN_PASSWORD};
use compat_tests::requests::*;
use compat_tests::{Broker, Options, run};
use kafka_protocol::ResponseError::{self, *};
use kafka_protocol::messages::alter_user_scram_credentials_request::{
    ScramCredentialDeletion, ScramCredentialUpsertion,
};
use kafka_protocol::messages::describe_user_scram_credentials_request::UserName;
use kafka_protocol::messages::{AlterUserScramCredentialsRequest, DescribeUserScramCredentialsRequest};
use serde_json::json;

use crate::support::commands::assert_refused;

/// Whether SCRAM-SHA-256, SCRAM-SHA-512 and PLAIN let the user in.
fn logins(broker: &Broker, user: &str, password: &str) -> [bool; 3] {
    ["SCRAM-SHA-256", "SCRAM-SHA-512", "PLAIN"].map(|mechanism| {
        let outcome = broker.try_cli_as(user, password, &["topic", "list", "--sasl-mechanism", mechanism]);
        outcome.inspect_err(|error| assert!(error.contains("the password is wrong"), "{error}")).is_ok()
    })
}

#[test]
fn users_are_added_changed_listed_and_deleted() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut broker = Options::new().with_sasl().set("authorizer.enable", true).start();
    let user = |broker: &Broker, args: &[&str]| broker.command_as(ADMIN, ADMIN_PASSWORD, &[&["user"], args].concat());
    let name = "zoë, x=1";
    run(user(&broker, &["add", name]), "first pässword\n").success();
    assert_eq!(logins(&broker, name, "first pässword"), [true; 3]);
    assert_refused(run(user(&broker, &["add", name]), "other"), "there is already a user");
    assert_refused(run(user(&broker, &["add", "bob"]), ""), "the password is empty");
    assert_refused(run(user(&broker, &["set-password", "bob"]), "other"), "there is no user \"bob\"");
    assert_refused(run(user(&broker, &["delete", ADMIN]), ""), "admin.user");
    let unprivileged = broker.try_cli_as(name, "first pässword", &["user", "list"]);
    assert!(unprivileged.unwrap_err().contains("DESCRIBE on the cluster"));

    fs::write(&file, "\u{feff}second password\r\n").unwrap();
    run(user(&broker, &["set-password", name, "--password-file", file.path().to_str().unwrap()]), "").success();
    let mut add = user(&broker, &["add", "bob"]);
    add.env("ANABRANCH_NEW_PASSWORD", "third password");
    run(add, "").success();

    // The administrator's password is whatever the config says now.
    broker.reconfigure(|options| options.set("admin.password.file", file.path().display()));
    broker.restart();
    let admin = |args: &[&str]| broker.try_cli_as(ADMIN, "second password", args).unwrap();
    assert_eq!([logins(&broker, ADMIN, ADMIN_PASSWORD), logins(&broker, name, "first pässword")], [[false; 3]; 2]);
    assert_eq!([logins(&broker, "bob", "third password"), logins(&broker, name, "second password")], [[true; 3]; 2]);
    admin(&["user", "delete", "bob"]);
    assert_eq!(logins(&broker, "bob", "third password"), [false; 3]);
    let listed = [ADMIN, name].map(|name| json!({"name": name, "mechanisms": ["SCRAM-SHA-256", "SCRAM-SHA-512"]}));
    assert_eq!(admin(&["user", "list"]), json!(listed));
}

#[test]
fn each_user_of_a_request_fails_alone() {
    let broker = Options::new().with_sasl().set("authorizer.enable", true).start();
    let upsert = |name: &str, mechanism, iterations, bytes| {
        let upsertion = ScramCredentialUpsertion::default().with_name(text(name)).with_mechanism(mechanism);
        upsertion.with_iterations(iterations).with_salt("salt".into()).with_salted_password(vec![7; bytes].into())
    };
    let cases: [(_, Option<ResponseError>); 8] = [
        (upsert("", 1, 4096, 32), Some(UnacceptableCredential)),
        (upsert("a-good", 2, 16_384, 64), None),
        (upsert("b-few", 1, 4095, 32), Some(UnacceptableCredential)),
        (upsert("c-many", 1, 16_385, 32), Some(UnacceptableCredential)),
        (upsert("d-short", 2, 4096, 32), Some(UnacceptableCredential)),
        (upsert("e-unknown", 3, 4096, 32), Some(UnsupportedSaslMechanism)),
        (upsert("f-twice", 1, 4096, 32), Some(DuplicateResource)),
        (upsert("g-absent", 2, 4096, 64), Some(ResourceNotFound)),
    ];
    let deletions =
        ["f-twice", "g-absent"].map(|name| ScramCredentialDeletion::default().with_name(text(name)).with_mechanism(1));
    let request = AlterUserScramCredentialsRequest::default()
        .with_upsertions(cases.iter().map(|(upsertion, _)| upsertion.clone()).collect())
        .with_deletions(deletions.into());
    let anonymous = broker.client().call(0, &request).results;
    assert_eq!(
        anonymous.iter().map(|user| error(user.error_code)).collect::<Vec<_>>(),
        [Some(ClusterAuthorizationFailed); 8]
    );
    let mut client = broker.client_as(ADMIN, ADMIN_PASSWORD);
    let results: Vec<_> =
        client.call(0, &request).results.into_iter().map(|user| (user.user, error(user.error_code))).collect();
    assert_eq!(results, cases.map(|(upsertion, error)| (upsertion.name, error)));

    let asked = ["a-good", "admin", "admin", "g-absent"].map(|name| UserName::default().with_name(text(name)));
    let results =
        client.call(0, &DescribeUserScramCredentialsRequest::default().with_users(Some(asked.into()))).results;
    let errors: Vec<_> = results.iter().map(|user| error(user.error_code)).collect();
    assert_eq!(errors, [None, Some(DuplicateResource), Some(ResourceNotFound)]);
    let info = only(results[0].credential_infos.clone());
    assert_eq!((info.mechanism, info.iterations), (2, 16_384));
}

#[test]
fn kafka_configs_adds_a_user() {
    let broker = Options::new().with_sasl().start();
    let mut command = kafka_tool("org.apache.kafka.tools.ConfigCommand");
    command.args([
        "--bootstrap-server",
        broker.address(),
        "--alter",
        "--entity-type",
        "users",
        "--entity-name",
        "alice",
    ]);
    command.args(["--add-config", "SCRAM-SHA-512=[iterations=8192,password=secret]"]);
    run(command, "").success();
    assert_eq!(logins(&broker, "alice", "secret"), [false, true, true]);
}
