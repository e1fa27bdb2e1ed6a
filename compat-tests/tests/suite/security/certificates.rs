//! Certificates: whom they name, their reload, and files that cannot be used.

use std::fs;

use compat_tests::batch::Batch;
use compat_tests::{Port, wait_until};
use rustix::process::Signal;

use super::{Authority, TOPIC, every_listener};
use crate::support::commands::{anabranch, assert_refused};

#[test]
fn the_subject_is_the_principal() {
    let authority = Authority::generate();
    let options =
        every_listener(&authority, &authority.issue("node")).set("listener.name.ssl.ssl.client.auth", "requested");
    let broker = options.set("authorizer.enable", true).set("super.users", "User:CN=alice,O=Tests").start();
    let (alice, bob) = (authority.issue("alice"), authority.issue("bob"));
    let users = |listener, more: &str| {
        anabranch(&format!("user list --bootstrap {} --tls-ca {}{more}", broker.listener(listener), authority.ca()))
    };
    users("MUTUAL", &format!(" --tls-cert {} --tls-key {}", alice.certificate, alice.key)).success();
    users("SSL", &format!(" --tls-cert {}", alice.both)).success();
    assert_refused(users("MUTUAL", &format!(" --tls-cert {}", bob.both)), "DESCRIBE on the cluster");
    assert_refused(users("SSL", ""), "DESCRIBE on the cluster");
    assert_refused(users("MUTUAL", ""), "--tls-cert");
    assert_refused(users("SASL_SSL", &format!(" --tls-cert {}", alice.both)), "--sasl-user");
    assert_refused(anabranch(&format!("user list --bootstrap {}", broker.listener("SSL"))), "--tls");
    broker.await_log("it does not speak TLS, and the listener SSL is SSL");
}

#[test]
fn new_files_are_taken_up_and_bad_ones_are_not() {
    let (old, new) = (Authority::generate(), Authority::generate());
    let (own, next) = (old.issue("node"), new.issue("node"));
    let mut broker = every_listener(&old, &own).start();
    let (address, [old_client, new_client]) =
        (broker.listener("MUTUAL"), [&old, &new].map(|ca| ca.issue("client").both));
    // The broker's file of authorities changes, so the clients get copies.
    let copies = [&old, &new].map(|authority| format!("{}.copy", authority.ca()));
    fs::copy(old.ca(), &copies[0]).and_then(|_| fs::copy(new.ca(), &copies[1])).unwrap();
    let connect = |ca: usize, client: &str| {
        anabranch(&format!("topic list --bootstrap {address} --tls-ca {} --tls-cert {client}", copies[ca]))
    };

    fs::copy(&next.certificate, &own.certificate).unwrap();
    broker.signal(Signal::HUP);
    broker.await_log("listener MUTUAL, so nothing changes: the key in");
    connect(0, &old_client).success();

    // With no signal.
    fs::copy(&next.key, &own.key).and_then(|_| fs::copy(new.ca(), old.ca())).unwrap();
    wait_until("the new certificates", || connect(1, &new_client).status.success());
    assert_refused(connect(0, &new_client), "certificate");
    assert_refused(connect(1, &old_client), "--tls-cert");

    let reloads = |log: String| log.matches("reloaded the certificates of the listener MUTUAL").count();
    let before = reloads(broker.log());
    broker.signal(Signal::HUP);
    wait_until("a reload of unchanged files", || reloads(broker.log()) > before);
}

#[test]
fn unusable_files_stop_the_start_and_are_not_quoted() {
    let (authority, home, port) = (Authority::generate(), tempfile::tempdir().unwrap(), Port::reserve());
    let own = authority.issue("node");
    let (key, data) = (fs::read_to_string(&own.key).unwrap(), home.path().join("data"));
    let serve = format!("--data-dir {} --http-listen off --set listeners=SSL://{}", data.display(), port.address());
    let serve = format!("{serve} --set ssl.certificate.location={}", own.certificate);
    let cases = [
        (key.replace('\n', " "), "has no private key in PEM form"),
        (key.replace("PRIVATE", "ENCRYPTED PRIVATE"), "is encrypted"),
        ("\0\u{2}".to_owned(), "JKS"),
        (fs::read_to_string(authority.issue("other").key).unwrap(), "is not that of the first certificate"),
    ];
    for (text, cause) in cases {
        fs::write(&own.key, text).unwrap();
        let refused = anabranch(&format!("{serve} --set ssl.key.location={}", own.key));
        assert!(!refused.stderr.contains(key.lines().nth(1).unwrap()));
        assert_refused(refused, cause);
    }
    let serve = format!("{serve} --set ssl.certificate.location={}", own.both);
    assert_refused(anabranch(&format!("{serve} --set admin.user=root")), "admin.user needs a password");
    fs::write(&own.key, "short\n").unwrap();
    assert_refused(anabranch(&format!("{serve} --set peer.secret.file={}", own.key)), "at least 32");
    assert!(!data.exists());
}

#[test]
fn a_scan_reaches_the_leaders_by_tls_too() {
    let authority = Authority::generate();
    let broker = every_listener(&authority, &authority.issue("node")).start();
    let access = format!("--bootstrap {} --tls-ca {}", broker.listener("SSL"), authority.ca());
    broker.client().create_dynamic_topic(TOPIC, &[]);
    broker.client().produce(TOPIC, 0, &Batch::of_keys(&["apple", "pear"]));
    broker.split(TOPIC, "m");
    broker.client().produce(TOPIC, 0, &Batch::of_keys(&["apple", "quince"]));
    assert_eq!(anabranch(&format!("topic scan {TOPIC} --from p {access}")).success(), "pear\tpear\nquince\tquince\n");
}
