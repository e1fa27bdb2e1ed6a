//! The Debian package and the compose file, as far as they can be tried without root or a container engine.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::process::Command;

use compat_tests::batch::Batch;
use compat_tests::{Client, Port, Process, anabranch_binary, run, wait_until};

use super::pages::run_readme;
use crate::support::in_repository;

fn output_of(program: impl AsRef<OsStr>, args: &[&str]) -> String {
    let mut command = Command::new(program);
    command.args(args).env("ANABRANCH_BIN", anabranch_binary()).env("DPKG_DEB_COMPRESSOR_TYPE", "none");
    run(command, "").success()
}

#[test]
fn the_deb_is_whole_and_runs_the_readme_outside_the_checkout() {
    let home = tempfile::tempdir().unwrap();
    let package = output_of(in_repository("scripts/package-deb"), &[home.path().to_str().unwrap()]);
    let (package, root) = (package.trim(), home.path().join("root"));
    output_of("dpkg-deb", &["--raw-extract", package, root.to_str().unwrap()]);
    let read = |path: &str| fs::read_to_string(root.join(path.trim().trim_start_matches('/'))).expect(path);

    let control = read("DEBIAN/control");
    assert!(
        control.contains(concat!("Version: ", env!("CARGO_PKG_VERSION"), "\n")) && !control.contains('@'),
        "{control}"
    );
    assert!(control.contains("Depends: libc6"), "{control}");
    let listing = output_of("dpkg-deb", &["--contents", package]);
    assert!(
        listing
            .lines()
            .all(|line| line.contains(" root/root ") && (line.starts_with('l') || !line[5..9].contains('w'))),
        "{listing}"
    );
    for completions in ["bash-completion/completions/anabranch", "zsh/vendor-completions/_anabranch"] {
        assert!(read(&format!("usr/share/{completions}")).contains("--follow"));
    }

    // The unit, the conffile and the script that makes the user must agree with each other.
    let unit = read("lib/systemd/system/anabranch.service");
    let setting = |name: &str| unit.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('=')).unwrap();
    let [program, "serve", "--config", config] = setting("ExecStart").split(' ').collect::<Vec<_>>()[..] else {
        panic!("{unit}")
    };
    assert_eq!(read("DEBIAN/conffiles").trim(), config);
    assert!(read("DEBIAN/postinst").contains(&format!("--no-create-home {}", setting("User"))));
    assert!(read(setting("Documentation").trim_start_matches("file://")).starts_with("# Operations"));
    let program = root.join(&program[1..]);
    let settings = output_of(&program, &["config", "check", root.join(&config[1..]).to_str().unwrap()]);
    assert!(settings.contains(&format!("\"/var/lib/{}\"", setting("StateDirectory"))), "{settings}");

    run_readme(&program);
}

#[test]
fn the_command_lines_of_the_compose_file_make_a_cluster() {
    let compose = fs::read_to_string(in_repository("packaging/compose.yaml")).unwrap();
    let ports: BTreeMap<_, _> = [9092, 9093, 9094, 9101, 9102, 9103].map(|port| (port, Port::reserve())).into();
    let start = |service: &str| {
        let (line, rest) = service.split_once("ports:").unwrap();
        let advertised = line.split_whitespace().find_map(|flag| flag.strip_prefix("--advertise=")).unwrap();
        assert!(rest.trim_start().starts_with(&format!("[\"{advertised}:{}\"]", &advertised[10..])), "{rest}");
        let hosts = ["0.0.0.0", "node1", "node2", "node3"];
        let line =
            hosts.iter().fold(line.replace("/var/lib/anabranch", "."), |line, host| line.replace(host, "127.0.0.1"));
        let line =
            ports.iter().fold(line, |line, (old, new)| line.replace(&format!(":{old}"), &format!(":{}", new.number())));
        assert!(!line.contains(":9") && line.contains("--http-listen=off"), "{line} has a port that is not the test's");
        let (home, mut command) = (tempfile::tempdir().unwrap(), Command::new(anabranch_binary()));
        command.args(line.split_whitespace()).current_dir(&home).env("ANABRANCH_TEST_HOOKS", "patient-peers");
        (Process::spawn(command, ""), home)
    };
    let mut nodes: Vec<_> = compose.split("command: >-").skip(1).map(start).collect();
    for (node, _) in &mut nodes {
        wait_until("the node to be ready", || {
            assert_eq!(node.exit_status(), None, "{}", node.stderr());
            node.stderr().contains("is ready")
        });
    }
    let mut client = Client::connect(&ports[&9094].address());
    client.create_topic("t", 1, &[]);
    assert_eq!(client.topic_metadata("t").partitions[0].replica_nodes.len(), 3);
    let mut leader = client.connect_to_leader("t", 0);
    leader.produce("t", 0, &Batch::of_values(["kept"]));
    assert_eq!(leader.read_values("t", 0), ["kept"]);
}
