//! SCRAM (RFC 5802) as Kafka speaks it: no channel binding, and passwords as plain UTF-8. Both sides, without I/O.

use std::fmt;
use std::num::NonZeroU32;
use std::ops::RangeInclusive;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use ring::rand::{SecureRandom, SystemRandom};
use ring::{digest, hmac, pbkdf2};
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

/// Kafka's bounds. The lower is also its default, and ours.
pub const ITERATIONS: RangeInclusive<u32> = 4096..=16_384;
pub const USUAL_ITERATIONS: u32 = *ITERATIONS.start();

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Hash {
    Sha256,
    Sha512,
}

impl Hash {
    pub const ALL: [Self; 2] = [Self::Sha256, Self::Sha512];

    /// Its number in the requests that manage credentials.
    pub fn code(self) -> i8 {
        self as i8 + 1
    }

    pub fn from_code(code: i8) -> Option<Self> {
        Self::ALL.into_iter().find(|hash| hash.code() == code)
    }

    fn algorithms(self) -> (&'static digest::Algorithm, hmac::Algorithm, pbkdf2::Algorithm) {
        match self {
            Self::Sha256 => (&digest::SHA256, hmac::HMAC_SHA256, pbkdf2::PBKDF2_HMAC_SHA256),
            Self::Sha512 => (&digest::SHA512, hmac::HMAC_SHA512, pbkdf2::PBKDF2_HMAC_SHA512),
        }
    }

    pub fn output_bytes(self) -> usize {
        self.algorithms().0.output_len()
    }

    fn digest(self, bytes: &[u8]) -> Vec<u8> {
        digest::digest(self.algorithms().0, bytes).as_ref().to_vec()
    }

    pub fn hmac(self, key: &[u8], text: &str) -> Vec<u8> {
        hmac::sign(&hmac::Key::new(self.algorithms().1, key), text.as_bytes()).as_ref().to_vec()
    }

    /// Takes milliseconds, on purpose.
    pub fn salt_password(self, password: &str, salt: &[u8], iterations: u32) -> Vec<u8> {
        let (mut salted, iterations) =
            (vec![0; self.output_bytes()], NonZeroU32::new(iterations).unwrap_or(NonZeroU32::MIN));
        pbkdf2::derive(self.algorithms().2, iterations, salt, password.as_bytes(), &mut salted);
        salted
    }
}

pub fn random_bytes() -> Vec<u8> {
    let mut bytes = vec![0; 32];
    SystemRandom::new().fill(&mut bytes).expect("the kernel gives random bytes");
    bytes
}

pub fn nonce() -> String {
    random_bytes()[..18].iter().map(|byte| format!("{byte:02x}")).collect()
}

/// What is kept of a password: enough to check it, not enough to log in.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Credential {
    pub hash: Hash,
    pub iterations: u32,
    salt: Vec<u8>,
    stored_key: Vec<u8>,
    server_key: Vec<u8>,
}

impl fmt::Debug for Credential {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Credential").field("hash", &self.hash).finish_non_exhaustive()
    }
}

impl Credential {
    pub fn new(hash: Hash, salt: Vec<u8>, iterations: u32, salted_password: &[u8]) -> Self {
        let stored_key = hash.digest(&hash.hmac(salted_password, "Client Key"));
        Self { hash, iterations, salt, stored_key, server_key: hash.hmac(salted_password, "Server Key") }
    }

    /// Takes milliseconds.
    pub fn accepts(&self, password: &str) -> bool {
        let salted = self.hash.salt_password(password, &self.salt, self.iterations);
        self.accepts_key(&self.hash.hmac(&salted, "Client Key"))
    }

    fn accepts_key(&self, client_key: &[u8]) -> bool {
        self.hash.digest(client_key).ct_eq(&self.stored_key).into()
    }
}

/// None of them quotes the message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("a SASL message is malformed")]
    Malformed,
    #[error("a user cannot act as another")]
    OtherIdentity,
    #[error("the user name or the password is wrong")]
    WrongCredentials,
    #[error("the server does not prove that it knows the password")]
    UnprovenServer,
}

fn xor(a: &[u8], b: &[u8]) -> Vec<u8> {
    a.iter().zip(b).map(|(a, b)| a ^ b).collect()
}

/// The values of a message's first attributes, which must have these prefixes. Extensions may follow.
fn attributes<'a, const N: usize>(message: &'a str, prefixes: [&str; N]) -> Result<[&'a str; N], Fault> {
    let values: Option<Vec<_>> =
        message.split(',').zip(prefixes).map(|(part, prefix)| part.strip_prefix(prefix)).collect();
    values.and_then(|values| values.try_into().ok()).ok_or(Fault::Malformed)
}

fn text(message: &[u8]) -> Result<&str, Fault> {
    str::from_utf8(message).map_err(|_| Fault::Malformed)
}

fn decode(base64: &str) -> Result<Vec<u8>, Fault> {
    BASE64.decode(base64).map_err(|_| Fault::Malformed)
}

fn unescape(name: &str) -> Result<String, Fault> {
    let is_well_formed =
        !name.is_empty() && name.split('=').skip(1).all(|rest| rest.starts_with("2C") || rest.starts_with("3D"));
    is_well_formed.then(|| name.replace("=2C", ",").replace("=3D", "=")).ok_or(Fault::Malformed)
}

/// The server's side, after the client's first message.
pub struct ClientFirst {
    pub user: String,
    header: String,
    bare: String,
    nonce: String,
}

impl ClientFirst {
    pub fn parse(message: &[u8]) -> Result<Self, Fault> {
        let message = text(message)?;
        let ["n" | "y", identity, bare] = message.splitn(3, ',').collect::<Vec<_>>()[..] else {
            return Err(Fault::Malformed);
        };
        let [user, nonce] = attributes(bare, ["n=", "r="])?;
        if !identity.is_empty() && attributes(identity, ["a="])? != [user] {
            return Err(Fault::OtherIdentity);
        }
        let header = message[..message.len() - bare.len()].to_owned();
        Ok(Self { user: unescape(user)?, header, bare: bare.to_owned(), nonce: nonce.to_owned() })
    }

    pub fn challenge(self, credential: Credential, server_nonce: &str) -> Challenge {
        let nonce = format!("{}{server_nonce}", self.nonce);
        let message = format!("r={nonce},s={},i={}", BASE64.encode(&credential.salt), credential.iterations);
        Challenge { first: self, credential, nonce, message }
    }
}

/// The server's side, waiting for the proof.
pub struct Challenge {
    first: ClientFirst,
    pub credential: Credential,
    nonce: String,
    /// For the client.
    pub message: String,
}

impl Challenge {
    /// Gives the server's last message.
    pub fn verify(&self, message: &[u8]) -> Result<String, Fault> {
        let (unproven, proof) = text(message)?.rsplit_once(",p=").ok_or(Fault::Malformed)?;
        let [header, nonce] = attributes(unproven, ["c=", "r="])?;
        // librdkafka before 2.6.1 puts its own nonce in front once more.
        let is_ours = nonce == self.nonce || nonce.strip_prefix(&self.first.nonce) == Some(&self.nonce);
        let (Credential { hash, stored_key, server_key, .. }, proof) = (&self.credential, decode(proof)?);
        if !is_ours || decode(header)? != self.first.header.as_bytes() || proof.len() != hash.output_bytes() {
            return Err(Fault::Malformed);
        }
        let transcript = format!("{},{},{unproven}", self.first.bare, self.message);
        match self.credential.accepts_key(&xor(&proof, &hash.hmac(stored_key, &transcript))) {
            true => Ok(format!("v={}", BASE64.encode(hash.hmac(server_key, &transcript)))),
            false => Err(Fault::WrongCredentials),
        }
    }
}

/// The client's side. `exchange` sends a message and gives the answer.
pub fn log_in<E: From<Fault>>(
    hash: Hash,
    (user, password): (&str, &str),
    nonce: &str,
    mut exchange: impl FnMut(String) -> Result<Vec<u8>, E>,
) -> Result<(), E> {
    let bare = format!("n={},r={nonce}", user.replace('=', "=3D").replace(',', "=2C"));
    let challenge = exchange(format!("n,,{bare}"))?;
    let challenge = text(&challenge)?;
    let [both_nonces, salt, iterations] = attributes(challenge, ["r=", "s=", "i="])?;
    let iterations =
        iterations.parse().ok().filter(|count| ITERATIONS.contains(count) && both_nonces.starts_with(nonce));
    let (salt, iterations) = (decode(salt)?, iterations.ok_or(Fault::Malformed)?);
    let salted = hash.salt_password(password, &salt, iterations);
    let credential = Credential::new(hash, salt, iterations, &salted);
    let unproven = format!("c=biws,r={both_nonces}");
    let transcript = format!("{bare},{challenge},{unproven}");
    let proof = xor(&hash.hmac(&salted, "Client Key"), &hash.hmac(&credential.stored_key, &transcript));
    let last = exchange(format!("{unproven},p={}", BASE64.encode(proof)))?;
    let [signature] = attributes(text(&last)?, ["v="])?;
    match bool::from(decode(signature)?.ct_eq(&hash.hmac(&credential.server_key, &transcript))) {
        true => Ok(()),
        false => Err(Fault::UnprovenServer.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    // The example of RFC 7677.
    const CLIENT_NONCE: &str = "rOprNGfwEbeRWgbNEkqO";
    const SERVER_NONCE: &str = "%hvYDpWUa2RaTCAfuxFIlj)hNlF$k0";
    const FIRST: &str = "n,,n=user,r=rOprNGfwEbeRWgbNEkqO";
    const PROOF: &str =
        "c=biws,r=rOprNGfwEbeRWgbNEkqO%hvYDpWUa2RaTCAfuxFIlj)hNlF$k0,p=dHzbZapWIk4jUhN+Ute9ytag9zjfMHgsqmmiz7AndVQ=";
    const LAST: &str = "v=6rriTRBi23WpRR/wtup+mMhUZUn/dB5nLTJRsjl95G4=";

    fn credential() -> Credential {
        let salt = decode("W22ZaJ0SNY7soEsUEjb6gQ==").unwrap();
        let salted = Hash::Sha256.salt_password("pencil", &salt, 4096);
        Credential::new(Hash::Sha256, salt, 4096, &salted)
    }

    #[test]
    fn both_sides_follow_the_standards_example() {
        let challenge = ClientFirst::parse(FIRST.as_bytes()).unwrap().challenge(credential(), SERVER_NONCE);
        assert_eq!(challenge.verify(PROOF.as_bytes()).unwrap(), LAST);
        for (last, outcome) in [(LAST.to_owned(), Ok(())), (LAST.replace("6r", "7r"), Err(Fault::UnprovenServer))] {
            let mut script = [(FIRST, &challenge.message), (PROOF, &last)].into_iter();
            let exchange = |sent: String| {
                let (expected, answer) = script.next().unwrap();
                assert_eq!(sent, expected);
                Ok(answer.as_bytes().to_vec())
            };
            assert_eq!(log_in(Hash::Sha256, ("user", "pencil"), CLIENT_NONCE, exchange), outcome);
        }
        assert!(credential().accepts("pencil") && !credential().accepts("pencil "));
        assert_eq!(format!("{:?}", credential()), "Credential { hash: Sha256, .. }");
    }

    #[test]
    fn names_are_unescaped_and_no_one_acts_as_another() {
        let user = |message: &str| ClientFirst::parse(message.as_bytes()).map(|first| first.user);
        assert_eq!(user("y,,n=a=2Cb=3D2C,r=x,tokenauth=false").unwrap(), "a,b=2C");
        assert_eq!(user("n,a=bob,n=bob,r=x").unwrap(), "bob");
        assert_eq!(user("n,a=admin,n=bob,r=x"), Err(Fault::OtherIdentity));
        for message in ["", "n,,n=bob", "n,,n=,r=x", "n,,n=a=b,r=x", "p=tls-unique,,n=bob,r=x", "n,,m=x,n=bob,r=x"] {
            assert_eq!(user(message), Err(Fault::Malformed), "{message}");
        }
    }

    #[test]
    fn no_damaged_or_replayed_exchange_is_accepted() {
        let (mut random, credential) = (fastrand::Rng::with_seed(1), credential());
        let run = |[first, proof]: &[Vec<u8>; 2], nonce| {
            ClientFirst::parse(first)?.challenge(credential.clone(), nonce).verify(proof)
        };
        let good = [FIRST, PROOF].map(|message| message.as_bytes().to_vec());
        assert!(run(&good, SERVER_NONCE).is_ok() && run(&good, "another").is_err());
        for _ in 0..5000 {
            let mut messages = good.clone();
            let damaged = &mut messages[random.usize(..2)];
            let at = random.usize(..damaged.len());
            match random.u8(..3) {
                0 => damaged.truncate(at),
                1 => damaged.insert(at, random.choice(*b",=ny\0\xc3").unwrap()),
                _ => damaged[at] ^= random.u8(1..),
            }
            assert!(run(&messages, SERVER_NONCE).is_err(), "{messages:?}");
        }
    }
}
