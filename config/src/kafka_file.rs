//! Reads an Apache Kafka broker's `server.properties`.

use std::collections::BTreeMap;
use std::path::Path;

use crate::address::{HostPort, is_name_character};
use crate::broker::BrokerConfig;
use crate::broker_settings::{self, ALIASES};
use crate::codec::list_items;
use crate::error::{ConfigError, quoted};
use crate::file::{Lines, MAX_FILE_BYTES};
use crate::properties::{self, Property};
use crate::setting::{Spelling, bad_value, dotted};
use crate::text_file;

const MAX_NAMES_LISTED: usize = 300;
const PROTOCOLS: [&str; 4] = ["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"];
/// These give a Kafka file away, whatever it is called.
const TELLTALES: [&str; 5] = ["listeners", "log.dir", "log.dirs", "process.roles", "zookeeper.connect"];

/// Goes by the file's name, and by its contents where the name does not tell.
pub(crate) fn is_kafka_file(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
    let has_telltale = || {
        let entries = properties::parse(&text_file::read_or_latin1(path, MAX_FILE_BYTES).ok()?).ok()?;
        Some(entries.iter().any(|entry| TELLTALES.contains(&entry.name.as_str())))
    };
    // A pipe can be read only once.
    !name.ends_with(".toml") && (name.contains(".properties") || (path.is_file() && has_telltale() == Some(true)))
}

/// A file, as far as it has been understood.
struct Reader<'a> {
    path: &'a Path,
    /// The entries that nothing has taken yet. Of two with one name the later counts.
    left: BTreeMap<String, Property>,
    config: BrokerConfig,
    lines: Lines,
    /// Parts of entries that are left out.
    dropped: Vec<String>,
}

struct Listener {
    name: String,
    /// Empty for every interface, or for the machine's own name.
    host: String,
    port: u16,
}

pub(crate) fn read(path: &Path) -> Result<(BrokerConfig, Lines), ConfigError> {
    let entries = properties::parse(&text_file::read_or_latin1(path, MAX_FILE_BYTES)?)
        .map_err(|(line, error)| error.in_file(path, Some(line)))?;
    let left: BTreeMap<_, _> = entries.into_iter().map(|entry| (entry.name.clone(), entry)).collect();
    let count = left.len();
    let mut reader = Reader { path, left, config: BrokerConfig::default(), lines: Lines::new(), dropped: Vec::new() };
    reader.refuse_acls()?;
    reader.read_listeners()?;
    reader.read_directories()?;
    reader.read_settings()?;
    if reader.left.len() == count {
        return Err(ConfigError::new("this is not a Kafka broker's file: it has no setting of one").in_file(path, None));
    }
    reader.config.left_out = reader.left_out();
    Ok((reader.config, reader.lines))
}

impl Reader<'_> {
    fn refusal(&self, entry: &Property, message: String) -> ConfigError {
        ConfigError::new(message).in_file(self.path, Some(entry.line))
    }

    fn take(&mut self, name: &str) -> Option<Property> {
        self.left.remove(name).filter(|entry| !entry.value.is_empty())
    }

    fn set(&mut self, name: &str, value: &str, entry: &Property) -> Result<(), ConfigError> {
        if value.contains("${") {
            return Err(self
                .refusal(entry, format!("{} has a ${{...}} variable, and there are no config providers", entry.name)));
        }
        let name = self
            .config
            .set(name, value, Spelling::Dotted)
            .map_err(|error| error.in_file(self.path, Some(entry.line)))?;
        self.lines.insert(name, entry.line);
        Ok(())
    }

    fn refuse_acls(&self) -> Result<(), ConfigError> {
        let Some(entry) = self.left.get("authorizer.class.name").filter(|entry| !entry.value.is_empty()) else {
            return Ok(());
        };
        let message = "authorizer.class.name asks for ACLs, which Anabranch does not have yet, so every client could do \
                       everything; remove the line if that is acceptable";
        Err(self.refusal(entry, message.to_owned()))
    }

    fn listeners(&self, entry: &Property) -> Result<Vec<Listener>, ConfigError> {
        let parse = |item: &str| {
            let (name, address) = item.split_once("://")?;
            let (host, port) = address.rsplit_once(':')?;
            let name = Some(name.trim().to_ascii_uppercase()).filter(|name| name.chars().all(is_name_character))?;
            let port = port.trim().parse().ok()?;
            let host = host.trim();
            (host.is_empty() || HostPort::parse(&format!("{host}:{port}")).is_some()).then(|| Listener {
                name,
                host: host.to_owned(),
                port,
            })
        };
        let read = |item| {
            parse(item).ok_or_else(|| {
                let wanted = "a list of NAME://HOST:PORT, such as PLAINTEXT://:9092";
                bad_value(&entry.name, item, wanted).in_file(self.path, Some(entry.line))
            })
        };
        list_items(&entry.value).filter(|item| !item.is_empty()).map(read).collect()
    }

    fn read_listeners(&mut self) -> Result<(), ConfigError> {
        let mut upper = |name| self.take(name).map(|entry| entry.value.to_ascii_uppercase());
        let controllers = upper("controller.listener.names").unwrap_or_else(|| "CONTROLLER".to_owned());
        let protocols = upper("listener.security.protocol.map").unwrap_or_default();
        let between_brokers = upper("inter.broker.listener.name");
        let implied = || Property { name: "listeners".to_owned(), value: "PLAINTEXT://:9092".to_owned(), line: 1 };
        let entry = self.take("listeners").unwrap_or_else(implied);
        let all = self.listeners(&entry)?;
        let mut usable: Vec<_> =
            all.iter().filter(|each| list_items(&controllers).all(|name| name != each.name)).collect();
        for Listener { name, .. } in &usable {
            let mut mapped = list_items(&protocols).filter_map(|item| item.split_once(':'));
            let protocol =
                mapped.find(|(each, _)| each.trim() == name).map_or(name.as_str(), |(_, protocol)| protocol.trim());
            let fault = match protocol {
                "PLAINTEXT" => continue,
                _ if PROTOCOLS.contains(&protocol) => format!(
                    "is secured with {protocol}, but Anabranch has no TLS or SASL yet and will not serve it in \
                     plaintext; take it out of listeners"
                ),
                _ => "has no known security protocol in listener.security.protocol.map".to_owned(),
            };
            return Err(self.refusal(&entry, format!("the listener {} {fault}", quoted(name))));
        }
        // There is one listener here, and it is for clients.
        usable.sort_by_key(|listener| Some(&listener.name) == between_brokers.as_ref());
        let Some(&served) = usable.first() else {
            return Err(self.refusal(&entry, "listeners has none for clients: this is a controller's file".to_owned()));
        };
        let others = all.iter().filter(|other| !std::ptr::eq(*other, served));
        self.dropped.extend(others.map(|Listener { name, host, port }| format!("the listener {name}://{host}:{port}")));
        let host = if served.host.is_empty() { "0.0.0.0" } else { &served.host };
        self.set("listen", &format!("{host}:{}", served.port), &entry)?;

        let Some(entry) = self.take("advertised.listeners") else { return Ok(()) };
        let advertised = self.listeners(&entry)?;
        match advertised.iter().find(|listener| listener.name == served.name) {
            Some(Listener { host, port, .. }) if host.is_empty() && *port == served.port => Ok(()),
            Some(Listener { host, port, .. })
                if HostPort::parse(&format!("{host}:{port}")).is_some_and(|address| !address.is_wildcard()) =>
            {
                self.set("advertise", &format!("{host}:{port}"), &entry)
            }
            None if advertised.iter().all(|each| list_items(&controllers).any(|name| name == each.name)) => Ok(()),
            _ => {
                let message =
                    format!("advertised.listeners gives {} no host that clients can connect to", quoted(&served.name));
                Err(self.refusal(&entry, message))
            }
        }
    }

    fn read_directories(&mut self) -> Result<(), ConfigError> {
        let (many, one) = (self.take("log.dirs"), self.take("log.dir"));
        let Some(entry) = many.or(one) else { return Ok(()) };
        let mut directories = list_items(&entry.value).filter(|item| !item.is_empty());
        self.set("data.dir", directories.next().unwrap_or_default(), &entry)?;
        self.dropped.extend(directories.map(|other| format!("the second or later directory {}", quoted(other))));
        Ok(())
    }

    /// Those that have the same name and form here, Anabranch's own among them.
    fn read_settings(&mut self) -> Result<(), ConfigError> {
        // The value that used to ask ZooKeeper for an id.
        self.left.retain(|name, entry| name != "broker.id" || entry.value != "-1");
        if let Some((old, new)) = self.left.get("broker.id").zip(self.left.get("node.id"))
            && old.value != new.value
        {
            return Err(self.refusal(old, format!("broker.id differs from node.id on line {}", new.line)));
        }
        let is_known = |name: &String, _: &mut Property| broker_settings::names().any(|known| known == dotted(name));
        let mut known: Vec<_> = self.left.extract_if(.., is_known).map(|(_, entry)| entry).collect();
        // Wherever they stand, milliseconds count above minutes, and minutes above hours.
        let unit =
            |entry: &Property| ALIASES.iter().find(|(alias, ..)| *alias == entry.name).map(|(.., factor)| *factor);
        known.sort_by_key(|entry| std::cmp::Reverse(unit(entry)));
        known.iter().try_for_each(|entry| self.set(&entry.name, &entry.value, entry))
    }

    /// Names only: values may be secrets.
    fn left_out(&self) -> Vec<String> {
        let show = |name: &String| {
            if name.chars().all(is_name_character) && (1..=100).contains(&name.len()) {
                name.clone()
            } else {
                quoted(name)
            }
        };
        let mut all: Vec<_> = self.dropped.iter().cloned().chain(self.left.keys().map(show)).collect();
        if let more @ 1.. = all.len().saturating_sub(MAX_NAMES_LISTED) {
            all.truncate(MAX_NAMES_LISTED);
            all.push(format!("{more} more"));
        }
        all
    }
}

impl BrokerConfig {
    /// The one warning about a Kafka broker's file.
    pub fn warning(&self) -> Option<String> {
        let names_cluster = |name: &String| name.starts_with("controller.quorum.") || name == "zookeeper.connect";
        let alone = match self.peers.is_empty() && self.left_out.iter().any(names_cluster) {
            true => ". This node forms a cluster only with the nodes in `peers`, and that is not set",
            false => "",
        };
        let list = self.left_out.join(", ");
        (!list.is_empty()).then(|| format!("these parts of the config file have no meaning here: {list}{alone}"))
    }
}

/// Refuses a directory that is Kafka's, or lies within one: Kafka does not start beside directories that it does not know.
pub(crate) fn check_not_kafkas(data_dir: &Path) -> Result<(), ConfigError> {
    const MARKS: [&str; 5] = [
        "meta.properties",
        "__cluster_metadata-0",
        "bootstrap.checkpoint",
        "recovery-point-offset-checkpoint",
        "replication-offset-checkpoint",
    ];
    let absolute = std::path::absolute(data_dir).unwrap_or_else(|_| data_dir.to_owned());
    let Some(existing) = absolute.ancestors().find_map(|dir| dir.canonicalize().ok()) else { return Ok(()) };
    for (height, dir) in existing.ancestors().enumerate() {
        let marks: Vec<_> = MARKS.into_iter().filter(|mark| dir.join(mark).exists()).collect();
        // One stray file must not bar everything below it.
        if marks.len() > usize::from(height > 0 || !absolute.exists()) {
            let message = format!(
                "{} holds Apache Kafka's data ({}), which Anabranch cannot read and will not write into; choose a \
                 directory outside it with --data-dir",
                dir.display(),
                marks[0]
            );
            return Err(ConfigError::new(message));
        }
    }
    Ok(())
}
