//! Reads an Apache Kafka broker's `server.properties`.

mod listeners;

use std::collections::BTreeMap;
use std::path::Path;

pub(crate) use self::listeners::drop_displaced_listeners;
use crate::address::is_name_character;
use crate::broker::BrokerConfig;
use crate::broker_settings::{self, ALIASES};
use crate::codec::list_items;
use crate::error::{ConfigError, quoted};
use crate::file::{Lines, MAX_FILE_BYTES};
use crate::listeners::PER_LISTENER;
use crate::properties::{self, Property};
use crate::setting::{Spelling, dotted};
use crate::text_file;

const MAX_NAMES_LISTED: usize = 300;
/// Kafka takes values for these that mean nothing here, such as -1 and 0. Those are left out, and the default holds.
const LIMITS: [&str; 4] =
    ["queued.max.request.bytes", "max.connections", "max.connections.per.ip", "connections.max.idle.ms"];
/// These are left out in the same way, unless ACLs are enforced.
const FOR_ACLS: [&str; 2] = ["super.users", "allow.everyone.if.no.acl.found"];
/// What Kafka's negative `connections.max.idle.ms` comes to: a hundred years.
const NEVER_IDLE_MS: &str = "3153600000000";
/// These give a Kafka file away, whatever it is called.
const TELLTALES: [&str; 5] = ["listeners", "log.dir", "log.dirs", "process.roles", "zookeeper.connect"];

/// Goes by the file's name, and by its contents where the name does not tell.
pub(crate) fn is_kafka_file(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
    let has_telltale = || {
        let entries = properties::parse(&text_file::read_or_latin1(path, MAX_FILE_BYTES).ok()?).ok()?;
        // TOML has `listeners` too, but in quotes.
        let is_toml = |entry: &Property| entry.name == "listeners" && entry.value.starts_with(['"', '\'', '[']);
        Some(entries.iter().any(|entry| TELLTALES.contains(&entry.name.as_str()) && !is_toml(entry)))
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

pub(crate) fn read(path: &Path) -> Result<(BrokerConfig, Lines), ConfigError> {
    let entries = properties::parse(&text_file::read_or_latin1(path, MAX_FILE_BYTES)?)
        .map_err(|(line, error)| error.in_file(path, Some(line)))?;
    let left: BTreeMap<_, _> = entries.into_iter().map(|entry| (entry.name.clone(), entry)).collect();
    let count = left.len();
    let mut reader = Reader { path, left, config: BrokerConfig::default(), lines: Lines::new(), dropped: Vec::new() };
    reader.read_authorizer()?;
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

    fn read_authorizer(&mut self) -> Result<(), ConfigError> {
        let Some(entry) = self.take("authorizer.class.name") else { return Ok(()) };
        if !["StandardAuthorizer", "AclAuthorizer"].iter().any(|class| entry.value.ends_with(class)) {
            self.dropped.push(format!("the class {} (Kafka's own kind of ACLs is enforced)", quoted(&entry.value)));
        }
        self.set("authorizer.enable", "true", &entry)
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
        if let Some(idle) = self.left.get_mut("connections.max.idle.ms")
            && idle.value.parse::<i64>().is_ok_and(|millis| millis < 0)
        {
            idle.value = NEVER_IDLE_MS.to_owned();
        }
        let enforces_acls = self.config.authorizer;
        let is_known = |written: &String, entry: &mut Property| {
            let name = dotted(written);
            let is_optional = LIMITS.contains(&name.as_str()) || (!enforces_acls && FOR_ACLS.contains(&name.as_str()));
            let fits = || BrokerConfig::default().set(&name, &entry.value, Spelling::Dotted).is_ok();
            let is_for_listeners = name.contains("listener") || PER_LISTENER.contains(&name.as_str());
            broker_settings::names().any(|known| known == name) && !is_for_listeners && (!is_optional || fits())
        };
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
