//! How many connections there may be, and for how long they may do nothing.

use compat_tests::batch::Batch;
use compat_tests::requests::{FETCH, fetch_request};
use compat_tests::{Broker, Client, Options, Port, wait_for, wait_until};

use super::is_served;

/// The connections of the harness's own start may not have been seen to close yet.
fn served_client(broker: &Broker) -> Client {
    wait_for("a connection to be served", || {
        let mut client = broker.client();
        is_served(&mut client).then_some(client).ok_or("it was refused".to_owned())
    })
}

#[test]
fn a_connection_beyond_a_limit_is_closed_until_another_goes() {
    for limit in ["max.connections", "max.connections.per.ip"] {
        let broker = Options::new().set(limit, 3).start();
        let mut clients: Vec<Client> = (0..3).map(|_| served_client(&broker)).collect();
        assert!(broker.client().gets_closed());
        broker.await_log(&format!("{limit} is 3"));
        clients.pop();
        clients.push(served_client(&broker));
        assert!(clients.iter_mut().all(is_served));
    }
}

#[test]
fn a_client_is_idle_when_it_neither_sends_nor_reads_but_not_while_it_waits() {
    let broker = Options::new().set("connections.max.idle.ms", 1000).start();
    let mut client = broker.client();
    client.create_topic("audit", 1, &[]);
    let batch = Batch::of_values(["x".repeat(900_000)]);
    broker.client().produce("audit", 0, &batch);

    let (mut silent, mut halting, mut deaf) = (broker.client(), broker.client(), broker.client());
    halting.send_bytes(b"\0\0\x01\0\0").unwrap();
    (0..50).for_each(|_| _ = deaf.send(FETCH, &fetch_request("audit", &[(0, 0)])));
    let long_poll = fetch_request("audit", &[(0, 1)]).with_min_bytes(1).with_max_wait_ms(2500);
    assert_eq!(broker.client().call(FETCH, &long_poll).error_code, 0);
    assert!(silent.gets_closed() && halting.gets_closed());
    wait_until("the client that does not read to be closed", || deaf.send_bytes(&[0]).is_err());
    broker.await_log("connections.max.idle.ms is 1000");
}

#[test]
fn strangers_on_the_peer_port_give_way_to_newer_ones() {
    let port = Port::reserve();
    let broker = Options::new().hook("patient-peers").set("peers", format!("1@{}", port.address())).start();
    let _strangers: Vec<Client> = (0..600).map(|_| Client::connect(&port.address())).collect();
    broker.await_log("it had not said who it is when 512 more had come");
}
