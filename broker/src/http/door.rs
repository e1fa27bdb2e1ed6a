//! Who may come in: the rules about addresses, the Host header and credentials. Pure.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anabranch_config::BrokerConfig;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

pub struct Door {
    pub is_on_loopback: bool,
    pub needs_login: bool,
    /// As `http.listen` has it.
    host: String,
}

impl Door {
    /// Nobody is shown without a login what a Kafka client on this machine could not see without one.
    pub fn new(config: &BrokerConfig, bound_to: IpAddr) -> Self {
        let is_on_loopback = bound_to.to_canonical().is_loopback();
        let admits_anyone = config.client_listeners().is_ok_and(|all| all.iter().any(|each| !each.needs_login()));
        let host = config.http_listen.as_ref().map(|address| address.host.clone()).unwrap_or_default();
        Self { is_on_loopback, needs_login: !is_on_loopback || config.authorizer || !admits_anyone, host }
    }

    /// Any web page can have its own name resolve to loopback, and its requests then carry that name. Any port will
    /// do, since a tunnel has its own.
    pub fn knows_host(&self, header: &[u8]) -> bool {
        let header = String::from_utf8_lossy(header).to_ascii_lowercase();
        let with_port = header.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
        let host = with_port.map_or(header.as_str(), |(host, _)| host);
        let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
        !self.is_on_loopback
            || host == "localhost"
            || host.eq_ignore_ascii_case(&self.host)
            || host.parse::<Ipv4Addr>().is_ok_and(|address| address.is_loopback())
            || bracketed.and_then(|host| host.parse::<Ipv6Addr>().ok()).is_some_and(|address| address.is_loopback())
    }
}

/// The user and password of an Authorization header of the Basic scheme.
pub fn credentials(header: &[u8]) -> Option<(String, String)> {
    let (_, encoded) =
        str::from_utf8(header).ok()?.split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic"))?;
    let decoded = String::from_utf8(STANDARD.decode(encoded.trim()).ok()?).ok()?;
    decoded.split_once(':').map(|(user, password)| (user.to_owned(), password.to_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn door(bound_to: &str, settings: &[(&str, &str)]) -> Door {
        let settings: Vec<_> = settings.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
        Door::new(&BrokerConfig::load(None, &settings).unwrap(), bound_to.parse().unwrap())
    }

    #[test]
    fn only_loopback_can_do_without_a_login() {
        for address in ["127.0.0.1", "127.8.0.3", "::1", "::ffff:127.0.0.1"] {
            assert!(!door(address, &[]).needs_login, "{address}");
        }
        for address in ["0.0.0.0", "::", "192.0.2.7", "::ffff:192.0.2.7", "2001:db8::1"] {
            assert!(door(address, &[]).needs_login, "{address}");
        }
    }

    #[test]
    fn loopback_is_no_way_round_a_login_or_the_acls() {
        let sasl = ("listeners", "SASL_PLAINTEXT://127.0.0.1:9093");
        assert!(door("127.0.0.1", &[sasl]).needs_login);
        assert!(!door("127.0.0.1", &[sasl, ("listen", "127.0.0.1:9092")]).needs_login);
        assert!(door("127.0.0.1", &[("authorizer.enable", "true")]).needs_login);
    }

    #[test]
    fn on_loopback_only_its_own_names_are_known() {
        let local = door("127.0.0.1", &[("http.listen", "Here.test:9780")]);
        for host in ["localhost", "LOCALHOST:1", "127.0.0.1:9780", "[::1]", "[::1]:9780", "here.test:9780"] {
            assert!(local.knows_host(host.as_bytes()), "{host}");
        }
        for host in ["", "example.test", "localhost.example.test", "127.0.0.1.example.test:9780", "localhost:x", "[::]"]
        {
            assert!(!local.knows_host(host.as_bytes()), "{host}");
        }
        assert!(door("0.0.0.0", &[]).knows_host(b"example.test"));
    }

    #[test]
    fn credentials_are_split_at_the_first_colon() {
        let header = format!("bAsIc {}", STANDARD.encode("zoë:a:b"));
        assert_eq!(credentials(header.as_bytes()), Some(("zoë".into(), "a:b".into())));
        for header in [&b"Bearer YTpi"[..], b"Basic", b"Basic !", b"Basic YQ==", b"Basic /zr/", b"Basic \xff"] {
            assert_eq!(credentials(header), None);
        }
    }
}
