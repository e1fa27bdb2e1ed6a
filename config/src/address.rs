//! Network addresses as people write them, before any name lookup.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::error::{ConfigError, quoted};

/// `HOST:PORT`. An IPv6 host is held without its brackets.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct HostPort {
    pub host: String,
    pub port: u16,
}

impl HostPort {
    /// Whether the host stands for every interface, which one can listen on but not connect to.
    pub fn is_wildcard(&self) -> bool {
        self.host.parse::<IpAddr>().is_ok_and(|address| address.is_unspecified())
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        const MAX_HOST_BYTES: usize = 253;
        let (host, port) = text.trim().rsplit_once(':')?;
        let host = match host.strip_prefix('[') {
            Some(bracketed) => bracketed.strip_suffix(']').filter(|host| host.parse::<Ipv6Addr>().is_ok())?,
            None if (1..=MAX_HOST_BYTES).contains(&host.len()) && host.chars().all(is_name_character) => host,
            None => return None,
        };
        Some(Self { host: host.to_owned(), port: port.parse().ok()? })
    }
}

/// The characters of host names, and of topic names too.
pub(crate) fn is_name_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || matches!(character, '.' | '_' | '-')
}

impl FromStr for HostPort {
    type Err = ConfigError;

    fn from_str(text: &str) -> Result<Self, ConfigError> {
        Self::parse(text).ok_or_else(|| {
            ConfigError::new(format!("{} is not HOST:PORT, such as 127.0.0.1:9092 or [::1]:9092", quoted(text)))
        })
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}
