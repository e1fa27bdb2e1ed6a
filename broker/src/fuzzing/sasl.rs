//! SASL's messages. For SCRAM an input is both of the client's, with a line end between them.

use fastrand::Rng;

use super::allocations::{allowance, within};
use super::pick;
use crate::security::sasl::parse_plain;
use crate::security::scram::{ClientFirst, Credential, Fault, Hash};

const SERVER_NONCE: &str = "server";

pub fn check(input: &[u8]) -> bool {
    within(allowance(input), || plain(input) | scram(input))
}

fn plain(message: &[u8]) -> bool {
    let Ok((user, password)) = parse_plain(message) else { return false };
    let forms = ["", user].map(|identity| format!("{identity}\0{user}\0{password}").into_bytes());
    assert!(forms.iter().any(|form| form == message), "{user:?} was read from a message that says more");
    true
}

/// No input knows the password, so the furthest that it may get is to be told so.
fn scram(input: &[u8]) -> bool {
    let mut messages = input.splitn(2, |byte| *byte == b'\n');
    let (first, last) = (messages.next().unwrap_or_default(), messages.next().unwrap_or_default());
    let Ok(parsed) = ClientFirst::parse(first) else { return false };
    let name = format!("n={}", parsed.user.replace('=', "=3D").replace(',', "=2C"));
    assert_eq!(first.split(|byte| *byte == b',').nth(2), Some(name.as_bytes()));
    let credential = Credential::new(Hash::Sha256, b"salt".to_vec(), 4096, b"a salted password");
    let verdict = parsed.challenge(credential, SERVER_NONCE).verify(last);
    verdict.expect_err("a client has logged in without the password") == Fault::WrongCredentials
}

pub fn seed(rng: &mut Rng) -> Vec<u8> {
    let (user, proof) = (pick(rng, &["alice", "a=2Cb=3D", "é"]), "A".repeat(43));
    let extension = pick(rng, &["", ",tokenauth=false"]);
    let message = match rng.u8(..3) {
        0 => format!("{}\0{user}\0password", pick(rng, &["", user])),
        1 => format!("n,,n={user},r=client{extension}\nc=biws,r=client{SERVER_NONCE}{extension},p={proof}="),
        _ => format!("y,a=bob,n=bob,r=client\nc=eSxhPWJvYiw=,r=clientclient{SERVER_NONCE},p={proof}="),
    };
    message.into_bytes()
}
