//! The users who can log in: those in the catalog, and the administrator of this node's config.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock};

use anabranch_config::BrokerConfig;
use anyhow::Context;
use kafka_protocol::ResponseError;
use serde::{Deserialize, Serialize};

use super::scram::{Credential, Hash, USUAL_ITERATIONS, random_bytes};
use super::{Principal, files};
use crate::broker::Broker;
use crate::error::ApiError;

const PASSWORD_VARIABLE: &str = "ANABRANCH_ADMIN_PASSWORD";
const MAX_USERS: usize = 100_000;
/// Passwords that are hashed at one time. Other logins wait, so that they never take all the cores.
pub(super) const MAX_HASHING: usize = 2;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum User {
    /// At least one, and no two with the same hash.
    V1(Vec<Credential>),
}

/// Made whole or not at all.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct UserChange {
    pub name: String,
    pub delete: Vec<Hash>,
    pub set: Vec<Credential>,
}

impl UserChange {
    pub(super) fn apply(self, users: &mut BTreeMap<String, User>) -> Result<(), ApiError> {
        let mut credentials = match users.get(&self.name) {
            Some(User::V1(credentials)) => credentials.clone(),
            None if users.len() >= MAX_USERS && !self.set.is_empty() => {
                let message = format!("the cluster has reached its limit of {MAX_USERS} users");
                return Err(ApiError::new(ResponseError::PolicyViolation, message));
            }
            None => Vec::new(),
        };
        if !self.delete.iter().all(|hash| credentials.iter().any(|held| held.hash == *hash)) {
            return Err(ApiError::new(ResponseError::ResourceNotFound, "the credential to delete does not exist"));
        }
        credentials
            .retain(|held| !self.delete.contains(&held.hash) && self.set.iter().all(|new| new.hash != held.hash));
        credentials.extend(self.set);
        credentials.sort_by_key(|credential| credential.hash);
        match credentials.is_empty() {
            true => users.remove(&self.name),
            false => users.insert(self.name, User::V1(credentials)),
        };
        Ok(())
    }
}

/// Never stored, so that editing the config always gets an operator back in.
pub struct Administrator {
    name: String,
    password: String,
    credentials: OnceLock<[Credential; 2]>,
}

impl Administrator {
    pub fn from_config(config: &BrokerConfig) -> anyhow::Result<Option<Self>> {
        let Some(name) = config.admin_user.clone() else { return Ok(None) };
        let password = match &config.admin_password_file {
            Some(path) => files::read_password(path).context("admin.password.file")?,
            None => files::password_from_env(PASSWORD_VARIABLE)?.with_context(|| {
                format!("admin.user needs a password: set admin.password.file or {PASSWORD_VARIABLE}")
            })?,
        };
        Ok(Some(Self { name, password, credentials: OnceLock::new() }))
    }
}

pub fn is_administrator(broker: &Broker, principal: &Principal) -> bool {
    broker.config.admin_user.as_ref() == Some(&principal.name)
}

/// A salt for a name that is not stored. Like a stored one, it is the same on every node and after every restart.
fn steady_salt(broker: &Broker, name: &str, hash: Hash) -> Option<Vec<u8>> {
    Some(Hash::Sha256.hmac(broker.peers.cluster.get()?.as_bytes(), &format!("{}{name}", hash.code())))
}

/// Empty if there is no such user.
pub fn describe_user(broker: &Broker, name: &str) -> Vec<Credential> {
    let Some(administrator) = broker.security.administrator.get().filter(|each| each.name == name) else {
        return broker.catalog().users.get(name).map_or_else(Vec::new, |User::V1(credentials)| credentials.clone());
    };
    let [Some(first), Some(second)] = Hash::ALL.map(|hash| Some((hash, steady_salt(broker, name, hash)?))) else {
        return Vec::new();
    };
    let derive = |(hash, salt): (Hash, Vec<u8>)| {
        let salted = hash.salt_password(&administrator.password, &salt, USUAL_ITERATIONS);
        Credential::new(hash, salt, USUAL_ITERATIONS, &salted)
    };
    administrator.credentials.get_or_init(|| [first, second].map(derive)).to_vec()
}

pub fn user_names(broker: &Broker) -> BTreeSet<String> {
    broker.catalog().users.keys().chain(&broker.config.admin_user).cloned().collect()
}

/// The user's credential, or else one that looks the same and that no password fits.
pub(super) fn credential_or_decoy(broker: &Broker, name: &str, hash: Hash) -> Credential {
    let decoy =
        Credential::new(hash, steady_salt(broker, name, hash).unwrap_or_default(), USUAL_ITERATIONS, &random_bytes());
    describe_user(broker, name).into_iter().find(|held| held.hash == hash).unwrap_or(decoy)
}

/// Checks a password against each of the user's credentials. A refusal takes as long if there is no such user.
pub async fn verify_password(broker: &Arc<Broker>, user: &str, password: &str) -> Option<Principal> {
    let turn = broker.security.hashing.clone().acquire_owned().await.ok()?;
    let (broker, name, password) = (broker.clone(), user.to_owned(), password.to_owned());
    let check = move || {
        let _turn = turn;
        let fits = |hash| credential_or_decoy(&broker, &name, hash).accepts(&password);
        Hash::ALL.into_iter().any(fits).then_some(Principal { name })
    };
    tokio::task::spawn_blocking(check).await.ok()?
}
