//! Starting and stopping.

use std::net::TcpListener;
use std::process::Command;

use compat_tests::batch::Batch;
use compat_tests::requests::*;
use compat_tests::{Broker, Options, Port, anabranch_binary, run};
use kafka_protocol::messages::DeleteTopicsRequest;
use rustix::process::Signal;

use crate::support::files::{assert_no_orphans, log_dir};

#[test]
fn the_first_lines_say_where_it_listens_and_where_its_data_is() {
    let broker = Broker::start();
    broker.await_log(broker.address());
    broker.await_log(broker.data_dir().to_str().unwrap());
}

#[test]
fn sigterm_and_ctrl_c_stop_it_cleanly_and_sync_what_it_holds() {
    let mut broker = Options::new().hook("lossy-disk").start();
    broker.client().create_topic("audit", 1, &[("durability", "relaxed")]);
    for (offset, signal) in (0..).zip([Signal::TERM, Signal::INT]) {
        let mut client = broker.client();
        assert_eq!(client.produce("audit", 0, &Batch::of_values(["v"])), offset);
        // A waiting fetch must not hold up the stop.
        client.send(FETCH, &fetch_request("audit", &[(0, offset + 1)]).with_min_bytes(1).with_max_wait_ms(i32::MAX));
        broker.signal(signal);
        assert!(broker.wait_for_exit().success(), "{signal:?}");
        broker.restart();
    }
    assert_eq!(broker.client().read_values("audit", 0), ["v", "v"]);
}

#[test]
fn a_taken_port_gets_a_plain_message() {
    let mut broker = Options::new().prepare();
    let _squatter = TcpListener::bind(broker.address()).unwrap();
    broker.launch();
    assert_eq!(broker.wait_for_exit().code(), Some(1));
    let log = broker.log();
    assert!(log.contains(broker.address()) && log.contains("in use"), "{log}");
}

#[test]
fn a_locked_data_directory_gets_a_plain_message_and_its_owner_goes_on() {
    let (owner, port) = (Broker::start(), Port::reserve());
    let mut second = Command::new(anabranch_binary());
    second.args(["serve", "--listen", &port.address(), "--http-listen", "off", "--data-dir"]).arg(owner.data_dir());
    let refused = run(second, "");
    assert_eq!(refused.status.code(), Some(1));
    assert!(
        refused.stderr.contains(owner.data_dir().to_str().unwrap()) && refused.stderr.contains("another"),
        "{refused:?}"
    );
    owner.client().create_topic("audit", 1, &[]);
}

#[test]
fn a_deleted_topic_leaves_no_files_even_if_the_broker_is_killed_at_once() {
    let mut broker = Broker::start();
    for kill in [false, true] {
        let mut client = broker.client();
        client.create_dynamic_topic("events", &[]);
        broker.split("events", "m");
        client.produce("events", 0, &Batch::of_keys(["a", "z"]));
        assert!(log_dir(&broker, "events", 1).is_dir());
        let request = DeleteTopicsRequest::default().with_topic_names(vec![text("events")]).with_timeout_ms(TIMEOUT_MS);
        assert_eq!(only(client.call(5, &request).responses).error_code, 0);
        if kill {
            broker.kill();
            broker.restart();
        }
        assert_ne!(broker.client().topic_metadata("events").error_code, 0);
        assert_no_orphans(&broker);
    }
}

#[test]
fn the_state_store_is_rebuilt_from_the_logs() {
    let mut broker = Broker::start();
    let mut client = broker.client();
    client.create_dynamic_topic("events", &[]);
    broker.split("events", "m");
    client.produce("events", 0, &Batch::of_keys(["a", "z"]));
    client.coordinator("readers");
    client.commit("readers", "events", 1, 1);
    let partitions = broker.partitions("events");
    broker.stop();
    std::fs::remove_dir_all(broker.data_dir().join("state")).unwrap();
    broker.restart();
    assert_eq!(broker.partitions("events"), partitions);
    assert_eq!(broker.client().read_values("events", 1), ["z"]);
    assert_eq!(broker.client().committed_offsets("readers"), [("events".to_owned(), 1, 1)]);
}
