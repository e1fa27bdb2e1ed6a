//! The listeners of a Kafka broker's file. One that is secured is served so, or the file is refused.

use super::Reader;
use crate::address::HostPort;
use crate::broker::BrokerConfig;
use crate::codec::{Codec, list_items};
use crate::error::{ConfigError, quoted};
use crate::listeners::{
    CLIENT_AUTH, ClientAuth, PER_LISTENER, PROTOCOLS, SecurityProtocol, key_of, overlap, parse_listener,
};
use crate::properties::Property;
use crate::setting::{bad_value, dotted};

type Named = (String, HostPort);

/// Kafka's settings that would change who is let in, or under which name, and what to do instead.
const UNSUPPORTED_TLS: [(&str, &str); 4] = [
    ("ssl.keystore.key", "save the key in a PEM file, as ssl.key.location"),
    ("ssl.keystore.certificate.chain", "save the chain in a PEM file, as ssl.certificate.location"),
    ("ssl.truststore.certificates", "save them in a PEM file, as ssl.ca.location"),
    ("ssl.principal.mapping.rules", "the principal is the certificate's whole subject"),
];

impl Reader<'_> {
    fn listeners(&self, entry: &Property) -> Result<Vec<Named>, ConfigError> {
        let wanted = "a list of NAME://HOST:PORT, such as PLAINTEXT://:9092";
        let bad = |item| bad_value(&entry.name, item, wanted).in_file(self.path, Some(entry.line));
        let items = list_items(&entry.value).filter(|item| !item.is_empty());
        items.map(|item| parse_listener(item).ok_or_else(|| bad(item))).collect()
    }

    pub(super) fn read_listeners(&mut self) -> Result<(), ConfigError> {
        let mut upper = |name| self.take(name).map(|entry| entry.value.to_ascii_uppercase());
        let controllers = upper("controller.listener.names").unwrap_or_else(|| "CONTROLLER".to_owned());
        let protocols = upper("listener.security.protocol.map").unwrap_or_default();
        let between_brokers = upper("inter.broker.listener.name");
        let is_for_clients = |(name, _): &Named| list_items(&controllers).all(|controller| controller != name);
        let implied = || Property { name: "listeners".to_owned(), value: "PLAINTEXT://:9092".to_owned(), line: 1 };
        let entry = self.take("listeners").unwrap_or_else(implied);
        let (mut served, unserved): (Vec<_>, Vec<_>) = self.listeners(&entry)?.into_iter().partition(is_for_clients);
        if served.is_empty() {
            return Err(self.refusal(&entry, "listeners has none for clients: this is a controller's file".to_owned()));
        }
        self.dropped.extend(unserved.iter().map(describe));
        self.lines.insert("listeners", entry.line);
        let advertising = self.take("advertised.listeners").unwrap_or(Property { value: String::new(), ..implied() });
        let advertised: Vec<_> = self.listeners(&advertising)?.into_iter().filter(is_for_clients).collect();

        served.sort_by_key(|(name, _)| Some(name) == between_brokers.as_ref());
        self.config.serves_listen = false;
        for listener in served {
            let (name, address) = &listener;
            let mut mapped = list_items(&protocols).filter_map(|item| item.split_once(':'));
            let protocol = mapped.find(|(each, _)| each.trim() == name).map_or(name.as_str(), |(_, to)| to.trim());
            let Some(protocol) = PROTOCOLS.parse(protocol) else {
                let fault = "has no known security protocol in listener.security.protocol.map";
                return Err(self.refusal(&entry, format!("the listener {} {fault}", quoted(name))));
            };
            let is_plain = protocol == SecurityProtocol::Plaintext;
            // The first plain one is `listen`, so that --listen and --advertise can move it.
            let is_listen = is_plain && !self.config.serves_listen;
            let is_repeated = self.config.listeners.iter().any(|(other, _)| key_of(other) == key_of(name));
            let names_no_host =
                |item: &str| item.replace(' ', "").eq_ignore_ascii_case(&format!("{name}://:{}", address.port));
            let advertise = match advertised.iter().find(|(each, _)| each == name) {
                Some((_, at)) if !at.is_wildcard() && at.port != 0 => Ok(Some(at.clone())),
                Some(_) if list_items(&advertising.value).any(names_no_host) => Ok(None),
                None if advertised.is_empty() || !is_listen || !self.config.listeners.is_empty() => Ok(None),
                _ => Err(format!("advertised.listeners gives {} no host that clients can connect to", quoted(name))),
            };
            if is_plain && !is_listen && (is_repeated || advertise.is_err()) {
                self.dropped.push(describe(&listener));
                continue;
            }
            let advertise = advertise.map_err(|message| self.refusal(&advertising, message))?;
            if is_listen {
                self.set("listen", &address.to_string(), &entry)?;
                self.config.advertise = advertise;
            } else if is_repeated {
                return Err(self.refusal(&entry, format!("listeners has {} twice", quoted(name))));
            } else {
                self.config.advertised_listeners.extend(advertise.map(|at| (name.clone(), at)));
                self.config.listener_protocols.insert(name.clone(), protocol);
                self.config.listeners.push(listener);
            }
        }
        self.read_security()
    }

    /// What only the controller's listener uses, or none at all, is left out whatever it says.
    fn read_security(&mut self) -> Result<(), ConfigError> {
        let mut used = Vec::new();
        for (name, protocol) in self.config.listener_protocols.clone() {
            if protocol != SecurityProtocol::Plaintext {
                self.read_security_of(&name, protocol, &mut used)?;
            }
        }
        self.left.retain(|name, _| !used.contains(name));
        Ok(())
    }

    fn read_security_of(
        &mut self,
        listener: &str,
        protocol: SecurityProtocol,
        used: &mut Vec<String>,
    ) -> Result<(), ConfigError> {
        let prefix = format!("listener.name.{}.", dotted(&listener.to_ascii_lowercase()));
        // Its own entries, behind the shared ones that they override.
        let own = |entry: &Property| dotted(&entry.name).to_ascii_lowercase().strip_prefix(&prefix).map(str::to_owned);
        let mut entries: Vec<(String, bool, Property)> = (self.left.values().filter(|entry| !entry.value.is_empty()))
            .map(|entry| (own(entry).unwrap_or_else(|| dotted(&entry.name)), own(entry).is_some(), entry.clone()))
            .collect();
        entries.sort_by_key(|(_, is_own, _)| *is_own);
        let find = |wanted: &str| entries.iter().rfind(|(name, ..)| name == wanted);
        let unsupported = |reader: &Self, entry: &Property, instead: &str| {
            Err(reader.refusal(entry, format!("the listener {listener} cannot use {}: {instead}", quoted(&entry.name))))
        };
        let mut kinds = Vec::new();
        let mut honour = |reader: &mut Self, ours: &str, (_, is_own, entry): &(String, bool, Property)| {
            used.push(entry.name.clone());
            reader.set(&format!("{}{ours}", if *is_own { prefix.as_str() } else { "" }), &entry.value, entry)
        };

        if let Some((.., entry)) = find("principal.builder.class")
            && !entry.value.ends_with(".DefaultKafkaPrincipalBuilder")
        {
            return unsupported(self, entry, "there are no Java plug-ins");
        }
        for setting in PER_LISTENER {
            let applies = if setting.starts_with("ssl.") { protocol.has_tls() } else { protocol.has_sasl() };
            if let Some(found) = find(setting).filter(|_| applies) {
                honour(self, setting, found)?;
            }
        }
        if protocol.has_tls() {
            let asks_for_certificates = find("ssl.client.auth").is_some_and(|(_, is_own, entry)| {
                (*is_own || !protocol.has_sasl()) && CLIENT_AUTH.parse(&entry.value) != Some(ClientAuth::None)
            });
            for (name, instead) in &UNSUPPORTED_TLS[..if asks_for_certificates { 4 } else { 2 }] {
                if let Some((.., entry)) = find(name).filter(|(.., entry)| entry.value != "DEFAULT") {
                    return unsupported(self, entry, instead);
                }
            }
            let stores = [("ssl.keystore", "ssl.certificate.location"), ("ssl.truststore", "ssl.ca.location")];
            for (store, ours) in &stores[..if asks_for_certificates { 2 } else { 1 }] {
                let Some(location) = find(&format!("{store}.location")).filter(|_| find(ours).is_none()) else {
                    continue;
                };
                match find(&format!("{store}.type")).filter(|(.., kind)| kind.value.eq_ignore_ascii_case("PEM")) {
                    Some(kind) => {
                        honour(self, ours, location)?;
                        kinds.push(kind.2.name.clone());
                    }
                    None => {
                        let instead =
                            format!("JKS and PKCS12 cannot be read; convert it to PEM, and set {store}.type=PEM");
                        return unsupported(self, &location.2, &instead);
                    }
                }
            }
        }
        for (name, _, entry) in
            entries.iter().filter(|(name, ..)| protocol.has_sasl() && !name.starts_with("listener.name."))
        {
            // SCRAM's module only says to use the stored credentials, as is done here.
            if name.ends_with("sasl.jaas.config") && !entry.value.contains(".ScramLoginModule") {
                return unsupported(
                    self,
                    entry,
                    "JAAS is not read; remove it, set admin.user, and add users with `anabranch user`",
                );
            }
            if name.ends_with("sasl.server.callback.handler.class") {
                return unsupported(self, entry, "there are no Java plug-ins");
            }
        }
        used.extend(kinds);
        Ok(())
    }
}

fn describe((name, address): &Named) -> String {
    match address.host.as_str() {
        "0.0.0.0" => format!("the listener {name}://:{}", address.port),
        _ => format!("the listener {name}://{address}"),
    }
}

/// Leaves out the further plain listeners of a Kafka file whose port has gone to `listen` or to the peers, and all of
/// them if the command line has moved `listen`: it may have been moved to keep the node off the network.
pub(crate) fn drop_displaced_listeners(config: &mut BrokerConfig, is_listen_moved: bool) {
    let listen = config.serves_listen.then_some(&config.listen);
    let mut taken: Vec<HostPort> = listen.into_iter().chain(config.peer_address()).cloned().collect();
    let protocols = &config.listener_protocols;
    let displaced = config.listeners.extract_if(.., |(name, address)| {
        let is_displaced = is_listen_moved || taken.iter().any(|other| overlap(other, address));
        taken.push(address.clone());
        is_displaced && protocols.get(name) == Some(&SecurityProtocol::Plaintext)
    });
    for listener in displaced {
        config.advertised_listeners.retain(|(name, _)| *name != listener.0);
        config.left_out.push(describe(&listener));
    }
}
