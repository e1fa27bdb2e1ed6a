//! The login on the wire: its versions, its limits, and what is answered before it.

use std::io::Write;
use std::net::TcpStream;

use compat_tests::clients::security::{ADMIN, ADMIN_PASSWORD};
use compat_tests::requests::*;
use compat_tests::{Broker, Client, Options};
use kafka_protocol::ResponseError;
use kafka_protocol::messages::{ApiKey, ApiVersionsRequest, SaslAuthenticateRequest, SaslHandshakeRequest};

use super::TOPIC;
use crate::support::commands::{anabranch, assert_refused};

fn connect(broker: &Broker) -> Client {
    Client::connect(&broker.listener("SASL_PLAINTEXT"))
}

fn handshake(mechanism: &str) -> SaslHandshakeRequest {
    SaslHandshakeRequest::default().with_mechanism(text(mechanism))
}

fn token(message: &str) -> SaslAuthenticateRequest {
    SaslAuthenticateRequest::default().with_auth_bytes(message.to_owned().into())
}

fn framed(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

#[test]
fn every_version_logs_in_once() {
    let broker = Options::new().with_sasl().start();
    let plain = format!("{ADMIN}\0{ADMIN}\0{ADMIN_PASSWORD}");
    let full = broker.client().call(3, &ApiVersionsRequest::default());
    for version in 0..=2 {
        let mut client = connect(&broker);
        let too_new = client.send_body::<ApiVersionsRequest>(99, &[]);
        assert_eq!(client.read_frame().unwrap()[..6], [&too_new.correlation_id.to_be_bytes()[..], &[0, 35]].concat());
        assert_eq!(client.call(3, &ApiVersionsRequest::default()), full);
        assert_eq!(client.call(1, &handshake("PLAIN")).mechanisms.len(), 3);
        // A request right behind the login is not lost.
        let (login, metadata) = (client.send(version, &token(&plain)), client.send(METADATA, &metadata_request(TOPIC)));
        let reply = client.receive(login);
        assert_eq!((reply.error_code, reply.session_lifetime_ms), (0, 0));
        let node = only(client.receive(metadata).brokers);
        assert_eq!(format!("{}:{}", node.host, node.port), broker.listener("SASL_PLAINTEXT"));
        for mut client in [client, broker.client()] {
            let codes = [
                client.call(version.min(1), &handshake("PLAIN")).error_code,
                client.call(version, &token(&plain)).error_code,
            ];
            assert_eq!(codes.map(error), [Some(ResponseError::IllegalSaslState); 2]);
        }
    }

    let [mut right, mut wrong] = [plain.clone(), format!("{plain}!")].map(|message| {
        let mut client = connect(&broker);
        assert_eq!(client.call(0, &handshake("PLAIN")).error_code, 0);
        client.send_bytes(&framed(message.as_bytes())).unwrap();
        client
    });
    assert!(right.read_frame().unwrap().is_empty() && wrong.gets_closed());
    assert_eq!(right.partition_count(TOPIC), 1);
}

#[test]
fn nothing_else_is_answered_before_it() {
    let broker = Options::new().with_sasl().set("sasl.enabled.mechanisms", "SCRAM-SHA-256").start();
    for steps in 0..3 {
        let mut client = connect(&broker);
        if steps > 0 {
            assert_eq!(client.call(1, &handshake("SCRAM-SHA-256")).error_code, 0);
        }
        if steps > 1 {
            assert_eq!(client.call(2, &token("n,,n=admin,r=abc")).error_code, 0);
        }
        client.send(METADATA, &metadata_request(TOPIC));
        assert!(client.gets_closed(), "after {steps} steps");
    }
    broker.await_log(&format!("it sent {:?} before it had logged in", ApiKey::Metadata));
    assert_refused(anabranch(&format!("topic list --bootstrap {}", broker.listener("SASL_PLAINTEXT"))), "--sasl-user");

    let mut client = connect(&broker);
    let refusal = client.call(1, &handshake("PLAIN"));
    assert_eq!(
        (error(refusal.error_code), only(refusal.mechanisms).as_str()),
        (Some(ResponseError::UnsupportedSaslMechanism), "SCRAM-SHA-256")
    );
    assert!(client.gets_closed());

    let mut client = connect(&broker);
    assert_eq!((0..10).take_while(|_| client.try_call(0, &ApiVersionsRequest::default()).is_ok()).count(), 4);

    // A flood of refusals takes a few lines of the log.
    for _ in 0..100 {
        let mut client = connect(&broker);
        client.send_bytes(&32_769_u32.to_be_bytes()).unwrap();
        assert!(client.gets_closed());
    }
    broker.await_log("a frame claims 32769 bytes, and the limit before login is 32768");
    assert!(broker.log().matches("a frame claims").count() < 100);
}

#[test]
fn an_unknown_user_looks_like_a_wrong_password() {
    let mut broker = Options::new().with_sasl().start();
    broker.add_user("alice", "secret");
    let refusals = ["alice", "nobody"].map(|user| connect(&broker).try_log_in_plain(user, "wrong"));
    assert_eq!(
        (error(refusals[0].error_code), &refusals[0]),
        (Some(ResponseError::SaslAuthenticationFailed), &refusals[1])
    );

    let salts = |broker: &Broker| {
        ["alice", ADMIN, "nobody", "no one"].map(|user| {
            let mut client = connect(broker);
            client.call(1, &handshake("SCRAM-SHA-512"));
            let challenge = client.call(2, &token(&format!("n,,n={user},r=abc"))).auth_bytes;
            str::from_utf8(&challenge).unwrap().split_once(",s=").unwrap().1.to_owned()
        })
    };
    let before = salts(&broker);
    assert!(
        before.iter().all(|salt| salt.len() == before[0].len() && salt.ends_with(",i=4096")) && before[2] != before[3]
    );
    broker.restart();
    assert_eq!(salts(&broker), before);
}

#[test]
fn logins_that_stall_make_way_for_others() {
    let files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: files.maximum, ..files },
    )
    .unwrap();
    let broker = Options::new().with_sasl().start();
    let address = broker.listener("SASL_PLAINTEXT");
    let stall =
        |_| TcpStream::connect(&address).and_then(|mut socket| socket.write_all(&[0]).map(|()| socket)).unwrap();
    let _stalled: Vec<_> = (0..1100).map(stall).collect();
    broker.await_log("1024 logins at once are the limit");
    broker.client_as(ADMIN, ADMIN_PASSWORD).create_topic(TOPIC, 1, &[]);
}

#[test]
fn a_listener_beyond_loopback_says_if_it_lets_anyone_in() {
    let everywhere = "OPEN://0.0.0.0:0,CLEAR://0.0.0.0:0,SCRAM://0.0.0.0:0";
    let broker = Options::new()
        .set("listeners", everywhere)
        .set("listener.security.protocol.map", "OPEN:PLAINTEXT,CLEAR:SASL_PLAINTEXT,SCRAM:SASL_PLAINTEXT")
        .set("listener.name.scram.sasl.enabled.mechanisms", "SCRAM-SHA-512")
        .set("peer.listen", "0.0.0.0:0")
        .start();
    let log = broker.log();
    let warning = |name, what| format!("the listener on {} is open to the network, and {what}", broker.listener(name));
    let expected = [
        warning("OPEN", "lets clients in with no authentication"),
        warning("CLEAR", "takes PLAIN passwords without TLS"),
    ];
    assert!(expected.iter().all(|line| log.contains(line)) && log.contains("set peer.secret.file"), "{log}");
    assert!(log.matches("open to the network").count() == 3 && log.contains("no one can log in"), "{log}");
}
