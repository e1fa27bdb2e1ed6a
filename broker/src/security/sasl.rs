//! The SASL mechanisms, and the server's steps through one of them.

use std::sync::Arc;

use super::scram::{self, Challenge, ClientFirst, Fault, Hash};
use super::{Principal, users};
use crate::broker::Broker;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mechanism {
    Plain,
    Scram(Hash),
}

impl Mechanism {
    pub fn name(self) -> &'static str {
        match self {
            Self::Plain => "PLAIN",
            Self::Scram(Hash::Sha256) => "SCRAM-SHA-256",
            Self::Scram(Hash::Sha512) => "SCRAM-SHA-512",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        [Self::Plain, Self::Scram(Hash::Sha256), Self::Scram(Hash::Sha512)].into_iter().find(|each| each.name() == name)
    }
}

/// The user and the password in PLAIN's one message (RFC 4616).
pub fn parse_plain(message: &[u8]) -> Result<(&str, &str), Fault> {
    match str::from_utf8(message).map_err(|_| Fault::Malformed)?.splitn(4, '\0').collect::<Vec<_>>()[..] {
        [identity, user, password] if identity.is_empty() || identity == user => Ok((user, password)),
        [_, _, _] => Err(Fault::OtherIdentity),
        _ => Err(Fault::Malformed),
    }
}

/// One attempt to log in.
pub(super) struct Exchange {
    pub mechanism: Mechanism,
    /// Who the client says it is.
    pub user: String,
    challenge: Option<Challenge>,
}

impl Exchange {
    pub fn new(mechanism: Mechanism) -> Self {
        Self { mechanism, user: String::new(), challenge: None }
    }

    /// The answer to a client's message, and with the last one who the client is.
    pub async fn step(&mut self, broker: &Arc<Broker>, message: &[u8]) -> Result<(String, Option<Principal>), Fault> {
        match (self.mechanism, &self.challenge) {
            (Mechanism::Plain, _) => {
                let (user, password) = parse_plain(message)?;
                self.user = user.to_owned();
                let principal = users::verify_password(broker, user, password).await.ok_or(Fault::WrongCredentials)?;
                Ok((String::new(), Some(principal)))
            }
            (Mechanism::Scram(hash), None) => {
                let first = ClientFirst::parse(message)?;
                self.user = first.user.clone();
                let credential = users::credential_or_decoy(broker, &self.user, hash);
                Ok((self.challenge.insert(first.challenge(credential, &scram::nonce())).message.clone(), None))
            }
            (Mechanism::Scram(_), Some(challenge)) => {
                let last = challenge.verify(message)?;
                // The user may have been deleted since the challenge.
                let is_current = users::describe_user(broker, &self.user).contains(&challenge.credential);
                is_current.then(|| (last, Some(Principal { name: self.user.clone() }))).ok_or(Fault::WrongCredentials)
            }
        }
    }
}
