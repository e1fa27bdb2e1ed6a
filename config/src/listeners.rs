//! The listeners for clients: their addresses, and how each is secured.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;

use crate::address::{HostPort, is_name_character};
use crate::broker::BrokerConfig;
use crate::broker_settings::SETTINGS;
use crate::codec::{Choice, Codec, list_items};
use crate::error::{ConfigError, quoted};
use crate::setting::{Setting, Spelling, ValueType, dotted};

/// What `listener.name.NAME.SETTING` can set for one listener.
pub(crate) const PER_LISTENER: [&str; 5] =
    ["ssl.certificate.location", "ssl.key.location", "ssl.ca.location", "ssl.client.auth", "sasl.enabled.mechanisms"];
/// Stands for all those settings, where a line of a file is to be blamed.
pub(crate) const OVERRIDES: &str = "listener.name";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SecurityProtocol {
    Plaintext,
    Ssl,
    SaslPlaintext,
    SaslSsl,
}

pub(crate) const PROTOCOLS: Choice<SecurityProtocol> = Choice(&[
    ("PLAINTEXT", SecurityProtocol::Plaintext),
    ("SSL", SecurityProtocol::Ssl),
    ("SASL_PLAINTEXT", SecurityProtocol::SaslPlaintext),
    ("SASL_SSL", SecurityProtocol::SaslSsl),
]);

impl SecurityProtocol {
    pub fn has_tls(self) -> bool {
        matches!(self, Self::Ssl | Self::SaslSsl)
    }

    pub fn has_sasl(self) -> bool {
        matches!(self, Self::SaslPlaintext | Self::SaslSsl)
    }
}

impl fmt::Display for SecurityProtocol {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&PROTOCOLS.show(self))
    }
}

/// Whether a TLS listener asks for a client's certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientAuth {
    None,
    Requested,
    Required,
}

pub(crate) const CLIENT_AUTH: Choice<ClientAuth> =
    Choice(&[("none", ClientAuth::None), ("requested", ClientAuth::Requested), ("required", ClientAuth::Required)]);

/// The settings that all listeners share, and that each may have for itself.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ListenerSecurity {
    pub certificate: Option<PathBuf>,
    /// `None` if the key is in the certificate's file.
    pub key: Option<PathBuf>,
    pub ca: Option<PathBuf>,
    pub client_auth: ClientAuth,
    /// By their SASL names.
    pub mechanisms: Vec<&'static str>,
}

const MECHANISMS: [&str; 3] = ["SCRAM-SHA-256", "SCRAM-SHA-512", "PLAIN"];

impl Default for ListenerSecurity {
    fn default() -> Self {
        Self { certificate: None, key: None, ca: None, client_auth: ClientAuth::None, mechanisms: MECHANISMS.into() }
    }
}

/// One listener, with all that the settings say about it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ListenerConfig {
    pub name: String,
    pub address: HostPort,
    pub advertise: Option<HostPort>,
    pub protocol: SecurityProtocol,
    pub security: ListenerSecurity,
}

impl ListenerConfig {
    /// The name of `listen`: the first, or the second if `listeners` has taken that.
    pub const DEFAULT_NAMES: [&str; 2] = ["PLAINTEXT", "listen"];

    /// Whether every client must prove who it is.
    pub fn needs_login(&self) -> bool {
        self.protocol.has_sasl() || (self.protocol.has_tls() && self.security.client_auth == ClientAuth::Required)
    }
}

impl BrokerConfig {
    /// `listen`, if it is served, and then `listeners`. Never fails, and is never empty, after [`BrokerConfig::load`].
    pub fn client_listeners(&self) -> Result<Vec<ListenerConfig>, ConfigError> {
        self.resolve_listeners(Spelling::Dotted)
    }

    pub(crate) fn resolve_listeners(&self, spelling: Spelling) -> Result<Vec<ListenerConfig>, ConfigError> {
        let mut all = Vec::new();
        if self.serves_listen {
            let is_taken = self.listeners.iter().any(|(name, _)| name == ListenerConfig::DEFAULT_NAMES[0]);
            all.push(ListenerConfig {
                name: ListenerConfig::DEFAULT_NAMES[usize::from(is_taken)].to_owned(),
                address: self.listen.clone(),
                advertise: self.advertise.clone(),
                protocol: SecurityProtocol::Plaintext,
                security: ListenerSecurity::default(),
            });
        } else if self.listeners.is_empty() {
            return Err(ConfigError::about(&["listen"], "listen is off, and there are no listeners".to_owned()));
        } else if self.advertise.is_some() {
            let instead = spelling.of("advertised.listeners");
            let message = format!("advertise belongs to listen, which is not served beside listeners; use {instead}");
            return Err(ConfigError::about(&["advertise"], message));
        }
        for (name, address) in &self.listeners {
            let taken =
                all.iter().map(|other| &other.address).chain(self.peer_address()).any(|other| overlap(other, address));
            if taken {
                let message = format!("the listener {name} needs a port of its own, and {address} is taken");
                return Err(ConfigError::about(&["listeners"], message));
            }
            all.push(self.resolve_listener(name, address, spelling)?);
        }
        let is_unknown = |name: &&String| self.listeners.iter().all(|(known, _)| key_of(known) != key_of(name));
        let advertised = self.advertised_listeners.iter().map(|(name, _)| name).filter(is_unknown);
        let overridden = self.listener_overrides.keys().filter(is_unknown);
        match advertised
            .map(|name| ("advertised.listeners", name))
            .chain(overridden.map(|name| (OVERRIDES, name)))
            .next()
        {
            Some((setting, name)) => {
                let message = format!("{} names {}, which is not in listeners", spelling.of(setting), quoted(name));
                Err(ConfigError::about(&[setting], message))
            }
            None => Ok(all),
        }
    }

    fn resolve_listener(
        &self,
        name: &str,
        address: &HostPort,
        spelling: Spelling,
    ) -> Result<ListenerConfig, ConfigError> {
        let lacks = |what: &str, setting: &str| {
            ConfigError::about(&["listeners"], format!("the listener {name} {what} {}", spelling.of(setting)))
        };
        let protocol = (self.listener_protocols.get(name).copied().or_else(|| PROTOCOLS.parse(name)))
            .ok_or_else(|| lacks("has no known security protocol in", "listener.security.protocol.map"))?;
        let mut own = Self { listener_security: self.listener_security.clone(), ..Self::default() };
        // As in Kafka, where the shared setting is older than SASL listeners that ask for certificates (KIP-684).
        if protocol.has_sasl() {
            own.listener_security.client_auth = ClientAuth::None;
        }
        for (setting, text) in self.listener_overrides.get(&key_of(name)).into_iter().flatten() {
            own.set(setting, text, spelling)?;
        }
        let security = own.listener_security;
        if protocol.has_tls() && security.certificate.is_none() {
            return Err(lacks("speaks TLS, and needs a PEM file as", "ssl.certificate.location"));
        }
        if protocol.has_tls() && security.client_auth != ClientAuth::None && security.ca.is_none() {
            return Err(lacks("asks for client certificates, and needs their CA as", "ssl.ca.location"));
        }
        let advertise = self.advertised_listeners.iter().find(|(each, _)| each == name).map(|(_, at)| at.clone());
        Ok(ListenerConfig { name: name.to_owned(), address: address.clone(), advertise, protocol, security })
    }

    pub(crate) fn peer_address(&self) -> Option<&HostPort> {
        self.peer_listen.as_ref().or(self.peers.get(&self.node_id))
    }
}

/// Whether the two cannot both be listened on.
pub(crate) fn overlap(a: &HostPort, b: &HostPort) -> bool {
    a.port == b.port && a.port != 0 && (a.host == b.host || a.is_wildcard() || b.is_wildcard())
}

/// A listener's name as it stands within a setting's, where dots and underscores are alike.
pub(crate) fn key_of(listener: &str) -> String {
    listener.to_ascii_lowercase().replace('.', "_")
}

/// The listener's key and the setting in `listener.name.NAME.SETTING`.
pub(crate) fn split_override(written: &str) -> Option<(String, &'static Setting<BrokerConfig>)> {
    let name = dotted(written);
    let rest = name.strip_prefix("listener.name.")?;
    SETTINGS.iter().filter(|setting| PER_LISTENER.contains(&setting.name)).find_map(|setting| {
        let listener = rest.strip_suffix(setting.name)?.strip_suffix('.')?;
        Some((key_of(&listener_name(listener)?), setting))
    })
}

fn listener_name(text: &str) -> Option<String> {
    let name = text.trim();
    (!name.is_empty() && name.chars().all(is_name_character)).then(|| name.to_ascii_uppercase())
}

/// Reads `NAME://HOST:PORT`. No host stands for every interface.
pub(crate) fn parse_listener(item: &str) -> Option<(String, HostPort)> {
    let (name, address) = item.split_once("://")?;
    let (host, port) = address.rsplit_once(':')?;
    let host = Some(host.trim()).filter(|host| !host.is_empty()).unwrap_or("0.0.0.0");
    Some((listener_name(name)?, HostPort::parse(&format!("{host}:{}", port.trim()))?))
}

pub(crate) enum Listeners {
    Local,
    Reachable,
}

impl Codec<Vec<(String, HostPort)>> for Listeners {
    fn value_type(&self) -> ValueType {
        ValueType::List
    }

    fn wanted(&self) -> String {
        let example = match self {
            Self::Local => "such as SASL_SSL://0.0.0.0:9093",
            Self::Reachable => "that clients can connect to, such as SASL_SSL://broker-1:9093",
        };
        format!("a list of NAME://HOST:PORT {example}, with no name twice")
    }

    fn parse(&self, text: &str) -> Option<Vec<(String, HostPort)>> {
        let mut all: Vec<(String, HostPort)> = Vec::new();
        for item in list_items(text) {
            let (name, address) = parse_listener(item)?;
            let is_unreachable = matches!(self, Self::Reachable) && (address.port == 0 || address.is_wildcard());
            if is_unreachable || all.iter().any(|(other, _)| key_of(other) == key_of(&name)) {
                return None;
            }
            all.push((name, address));
        }
        Some(all)
    }

    fn show(&self, all: &Vec<(String, HostPort)>) -> String {
        all.iter().map(|(name, address)| format!("{name}://{address}")).collect::<Vec<_>>().join(",")
    }
}

pub(crate) struct ProtocolMap;

impl Codec<BTreeMap<String, SecurityProtocol>> for ProtocolMap {
    fn value_type(&self) -> ValueType {
        ValueType::List
    }

    fn wanted(&self) -> String {
        format!("a list of NAME:PROTOCOL with no name twice, where PROTOCOL is {}", PROTOCOLS.wanted())
    }

    fn parse(&self, text: &str) -> Option<BTreeMap<String, SecurityProtocol>> {
        let entry = |item: &str| {
            let (name, protocol) = item.split_once(':')?;
            Some((listener_name(name)?, PROTOCOLS.parse(protocol.trim())?))
        };
        let map: BTreeMap<_, _> = list_items(text).map(entry).collect::<Option<_>>()?;
        (map.len() == list_items(text).count()).then_some(map)
    }

    fn show(&self, map: &BTreeMap<String, SecurityProtocol>) -> String {
        map.iter().map(|(name, protocol)| format!("{name}:{protocol}")).collect::<Vec<_>>().join(",")
    }
}

pub(crate) struct Mechanisms;

impl Codec<Vec<&'static str>> for Mechanisms {
    fn value_type(&self) -> ValueType {
        ValueType::List
    }

    fn wanted(&self) -> String {
        format!("one or more of {}", MECHANISMS.join(", "))
    }

    fn parse(&self, text: &str) -> Option<Vec<&'static str>> {
        let known = |item: &str| MECHANISMS.into_iter().find(|name| name.eq_ignore_ascii_case(item));
        list_items(text).map(known).collect::<Option<Vec<_>>>().filter(|names| !names.is_empty())
    }

    fn show(&self, names: &Vec<&'static str>) -> String {
        names.join(",")
    }
}
