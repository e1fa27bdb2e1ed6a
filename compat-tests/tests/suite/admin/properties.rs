//! Starting from a Kafka broker's file. The file's syntax and mistakes are tested with the config crate.

use std::fs;
use std::path::Path;
use std::process::Command;

use compat_tests::requests::*;
use compat_tests::{Client, Port, Process, anabranch_binary, run, wait_for};

use super::TOPIC;
use crate::security::authority::Authority;

fn serve(home: &Path, port: &Port, protocol: &str) -> Command {
    let properties = format!(
        "process.roles=broker,controller\nnode.id=7\nlisteners={protocol}://{},CONTROLLER://127.0.0.1:0\n\
         advertised.listeners={protocol}://localhost:{}\nlog.dirs={}\nnum.partitions=3\nssl.key.password=secret\n",
        port.address(),
        port.number(),
        home.join("logs").display()
    );
    fs::write(home.join("server.properties"), properties).unwrap();
    let mut command = Command::new(anabranch_binary());
    command.current_dir(home).args(["--config", "server.properties", "--http-listen", "off"]);
    command
}

#[test]
fn the_file_starts_a_broker_with_one_warning() {
    let (home, port) = (tempfile::tempdir().unwrap(), Port::reserve());
    let process = Process::spawn(serve(home.path(), &port, "PLAINTEXT"), "");
    let metadata = wait_for("the broker", || {
        let reply = Client::try_connect(&port.address())
            .and_then(|mut client| client.try_call(METADATA, &metadata_request(TOPIC)));
        reply.map_err(|error| format!("{error}: {}", process.stderr()))
    });
    let node = only(metadata.brokers);
    assert_eq!((node.node_id.0, node.host.as_str(), only(metadata.topics).partitions.len()), (7, "localhost", 3));
    assert!(home.path().join("logs/identity").exists());
    let log = process.stderr();
    let warning = only(log.lines().filter(|line| line.contains("WARN")).collect());
    assert!(warning.ends_with("the listener CONTROLLER://127.0.0.1:0, process.roles, ssl.key.password"), "{warning}");
}

#[test]
fn a_listener_that_cannot_be_secured_or_kafkas_own_data_stops_it_before_it_writes() {
    let (home, port) = (tempfile::tempdir().unwrap(), Port::reserve());
    let logs = home.path().join("logs");
    let refusal = run(serve(home.path(), &port, "SASL_SSL"), "");
    assert!(!refusal.status.success() && refusal.stderr.contains("needs a PEM file"), "{}", refusal.stderr);
    assert!(!logs.exists());

    fs::create_dir(&logs).unwrap();
    fs::write(logs.join("meta.properties"), "version=1\n").unwrap();
    let refusal = run(serve(home.path(), &port, "PLAINTEXT"), "");
    assert!(!refusal.status.success() && refusal.stderr.contains("holds Apache Kafka's data"), "{}", refusal.stderr);
    assert_eq!(fs::read_dir(logs).unwrap().count(), 1);
}

#[test]
fn a_secured_listener_is_served_so() {
    let (home, port, authority) = (tempfile::tempdir().unwrap(), Port::reserve(), Authority::generate());
    let (mut command, file) = (serve(home.path(), &port, "SASL_SSL"), home.path().join("server.properties"));
    let more =
        format!("ssl.keystore.type=PEM\nssl.keystore.location={}\nadmin.user=root\n", authority.issue("node").both);
    fs::write(&file, fs::read_to_string(&file).unwrap() + &more).unwrap();
    command.env("ANABRANCH_ADMIN_PASSWORD", "secret");
    let process = Process::spawn(command, "");
    wait_for("a login", || {
        let mut list = Command::new(anabranch_binary());
        list.args(["topic", "list", "--bootstrap", &port.address()]).env("ANABRANCH_TLS_CA", authority.ca());
        list.env("ANABRANCH_SASL_USER", "root").env("ANABRANCH_SASL_PASSWORD", "secret");
        let listed = run(list, "");
        listed.status.success().then_some(()).ok_or(listed.stderr + &process.stderr())
    });
    assert!(process.stdout().contains(&format!("listens on SASL_SSL://{}\n", port.address())), "{}", process.stdout());
    assert!(Client::connect(&port.address()).try_call(METADATA, &metadata_request(TOPIC)).is_err());
}
