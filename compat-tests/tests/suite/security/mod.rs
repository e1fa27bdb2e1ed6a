//! Listeners, TLS, logins, users, and peers that authenticate each other.

pub mod authority;
mod certificates;
mod clients;
mod login;
mod peers;
mod users;

use compat_tests::Options;

use self::authority::{Authority, Identity};

const TOPIC: &str = "events";

/// Beside SASL_PLAINTEXT: SSL, SASL_SSL, and MUTUAL, which requires a client certificate.
fn every_listener(authority: &Authority, own: &Identity) -> Options {
    let listeners = ["SASL_PLAINTEXT", "SSL", "MUTUAL", "SASL_SSL"].map(|name| format!("{name}://127.0.0.1:0"));
    Options::new()
        .with_sasl()
        .set("listeners", listeners.join(","))
        .set("listener.security.protocol.map", "MUTUAL:SSL")
        .set("listener.name.mutual.ssl.client.auth", "required")
        .set("ssl.certificate.location", &own.certificate)
        .set("ssl.key.location", &own.key)
        .set("ssl.ca.location", authority.ca())
}
