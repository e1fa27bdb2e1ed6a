//! `anabranch demo`.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use compat_tests::batch::{Batch, Record};
use compat_tests::{Client, Process, run, wait_for};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::support::commands::{assert_refused, command};

/// With the directory that it takes for temporary files.
fn start() -> (Process, TempDir) {
    let (mut demo, temporary) = (command("demo"), tempfile::tempdir().unwrap());
    demo.env("TMPDIR", temporary.path());
    (Process::spawn(demo, ""), temporary)
}

/// What follows `words` on the first line that has them.
fn await_line(demo: &mut Process, words: &str) -> String {
    wait_for(&format!("a line with {words:?}"), || {
        assert_eq!(demo.exit_status(), None, "{}{}", demo.stdout(), demo.stderr());
        let printed = demo.stdout();
        printed.lines().find_map(|line| Some(line.split_once(words)?.1.trim().to_owned())).ok_or(printed)
    })
}

#[test]
fn it_splits_merges_passes_its_check_and_leaves_nothing_behind() {
    let (mut demo, temporary) = start();
    let mut console = TcpStream::connect(await_line(&mut demo, "Console: http://").trim_end_matches('/')).unwrap();
    console.write_all(b"GET / HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: close\r\n\r\n").unwrap();
    let mut page = String::new();
    console.read_to_string(&mut page).unwrap();
    assert!(page.starts_with("HTTP/1.1 200"), "{page}");

    await_line(&mut demo, "Split partition");
    await_line(&mut demo, "Merged partitions");
    assert_eq!(temporary.path().read_dir().unwrap().count(), 1);
    demo.signal(Signal::INT);
    assert!(demo.wait().success() && demo.stdout().contains("The check passed"), "{}", demo.stderr());
    assert_eq!(temporary.path().read_dir().unwrap().count(), 0);
}

#[test]
fn a_record_out_of_its_order_fails_the_check() {
    let (mut demo, temporary) = start();
    let mut client = Client::connect(&await_line(&mut demo, "Broker:"));
    let first = wait_for("a record", || client.read_records("orders", 0).into_iter().next().ok_or_else(String::new));
    client.produce("orders", 0, &Batch::new([Record::new(Some(&first.key_text()), "0")]));
    assert_eq!(demo.wait().code(), Some(1));
    assert!(demo.stderr().contains(&format!("the check failed: of the key {}", first.key_text())), "{}", demo.stderr());
    assert_eq!(temporary.path().read_dir().unwrap().count(), 0);
}

#[test]
fn it_ends_by_itself_if_told_to_and_says_why_it_cannot_start() {
    assert!(run(command("demo --seconds 1 --http-listen off"), "").success().contains("The check passed"));
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    assert_refused(run(command(&format!("demo --listen {}", taken.local_addr().unwrap())), ""), "already in use");
}
