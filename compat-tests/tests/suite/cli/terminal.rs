//! What reaches a terminal: nothing of a client's that steers it, progress, and completions.

use std::process::Command;

use compat_tests::batch::{Batch, Record};
use compat_tests::requests::*;
use compat_tests::{Broker, anabranch_binary, run};
use kafka_protocol::messages::JoinGroupRequest;
use kafka_protocol::messages::join_group_request::JoinGroupRequestProtocol;

use super::topic;
use crate::support::commands::{anabranch, assert_refused, command};
use crate::support::options;

/// Clears the screen in two ways, rings, returns, deletes, and turns text around in two ways.
const HOSTILE: &str = "x\u{1b}[2J\u{9b}2J\u{7}\r\u{7f}\u{202e}\u{2067}y";
const SHOWN: &str = r"x\x1b[2J\xc2\x9b2J\x07\x0d\x7f\xe2\x80\xae\xe2\x81\xa7y";

#[test]
fn keys_names_and_client_ids_stay_text() {
    let broker = options().start();
    let mut client = broker.client().with_client_id(HOSTILE);
    client.create_dynamic_topic("t", &[]);
    let headers = vec![(HOSTILE.to_owned(), Some(HOSTILE.into()))];
    client.produce("t", 0, &Batch::new([Record { headers, ..Record::new(Some(HOSTILE), HOSTILE) }]));
    broker.split("t", HOSTILE);
    client.coordinator(HOSTILE);
    let protocol = JoinGroupRequestProtocol::default().with_name(text(HOSTILE));
    let join = JoinGroupRequest::default().with_group_id(text(HOSTILE)).with_protocol_type(text(HOSTILE));
    let join = join.with_session_timeout_ms(TIMEOUT_MS).with_rebalance_timeout_ms(TIMEOUT_MS);
    assert_eq!(error(client.call(3, &join.with_protocols(vec![protocol])).error_code), None);

    let lines = ["topic describe t", "topic scan t", "group list", "group describe NAME", "topic split t --at NAME"];
    for (line, json) in lines.into_iter().flat_map(|line| [(line, ""), (line, " --json")]) {
        let finished = anabranch(&format!("{}{json} --bootstrap {}", line.replace("NAME", HOSTILE), broker.address()));
        let printed = finished.stdout + &finished.stderr;
        assert!(printed.bytes().all(|byte| matches!(byte, b'\t' | b'\n' | b' '..=b'~')), "{line}{json}: {printed:?}");
        assert!(printed.contains(SHOWN) || printed.contains(r"\u202e\u2067y"), "{line}{json}: {printed}");
    }
    assert_eq!(broker.cli(&["group", "list"])[0]["name"], HOSTILE);
}

#[test]
fn progress_goes_to_a_terminal_and_nowhere_else() {
    let broker = Broker::start();
    broker.client().create_topic("t", 1, &[]);
    broker.client().produce("t", 0, &Batch::of_keys(["k"]));
    let file = tempfile::NamedTempFile::new().unwrap();
    let (binary, address) = (anabranch_binary().display(), broker.address());
    let line = format!("'{binary}' topic scan t --bootstrap {address} >'{}'", file.path().display());
    // `script` gives it a terminal.
    let mut script = Command::new("script");
    script.args(["--quiet", "--return", "--command", &line, "/dev/null"]).env("TERM", "xterm").env("SHELL", "sh");
    let screen = run(script, "").success();
    assert!(screen.contains("Scanning") || screen.contains("printed 1 records"), "{screen:?}");
    assert_eq!(std::fs::read_to_string(file).unwrap(), "k\tk\n");
    assert_eq!(topic(&broker, "scan t").stderr, "");
}

#[test]
fn bash_completes_commands_and_flags() {
    let script = anabranch("completions bash").success();
    for (typed, completed) in [("topic sc", "scan"), ("topic scan --fo", "--follow"), ("dem", "demo")] {
        let ask = format!(
            "COMP_WORDS=(anabranch {typed}); COMP_CWORD={}; _anabranch anabranch {} ''; echo \"${{COMPREPLY[*]}}\"",
            typed.split(' ').count(),
            typed.split(' ').next_back().unwrap()
        );
        assert_eq!(run(Command::new("bash"), &format!("{script}\n{ask}")).success().trim(), completed);
    }
    for shell in ["zsh", "fish"] {
        assert!(anabranch(&format!("completions {shell}")).success().contains("remove-node"));
    }
}

#[test]
fn a_user_without_read_is_told_that_keys_are_withheld_and_cannot_scan() {
    let broker = options().with_sasl().set("authorizer.enable", true).set("super.users", "User:ANONYMOUS").start();
    broker.add_user("alice", "correct horse");
    broker.client().create_dynamic_topic("t", &[]);
    broker.client().produce("t", 0, &Batch::of_keys(["secret"]));
    broker.split("t", "secret");
    let allow =
        |operation| broker.cli(&["acl", "add", "--principal", "alice", "--operation", operation, "--topic", "t"]);
    let as_alice = |verb: &str| {
        let mut command =
            command(&format!("topic {verb} t --sasl-user alice --bootstrap {}", broker.listener("SASL_PLAINTEXT")));
        command.env("ANABRANCH_SASL_PASSWORD", "correct horse");
        run(command, "")
    };
    allow("describe");
    let described = as_alice("describe").success();
    assert!(described.contains("Keys are withheld: they need READ") && !described.contains("secret"), "{described}");
    assert!(described.contains("need DESCRIBE_CONFIGS"), "{described}");
    assert_refused(as_alice("scan"), "alice is not allowed Read");
    allow("read");
    assert_eq!(as_alice("scan").success(), "secret\tsecret\n");
}
