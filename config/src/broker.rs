//! A broker's settings as typed values, gathered from a file and the command line.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use regex_lite::Regex;

use crate::address::HostPort;
use crate::broker_settings::{self, ALIASES, COUNTERPARTS, SETTINGS, TOPIC_DEFAULTS};
use crate::error::{ConfigError, quoted};
use crate::listeners::{self, ListenerSecurity, SecurityProtocol};
use crate::setting::{Spelling, bad_value, dotted};
use crate::topic::{Overrides, TopicConfig};
use crate::{file, kafka_file, topic_settings};

#[derive(Clone, Debug, PartialEq)]
pub struct BrokerConfig {
    pub node_id: i32,
    pub data_dir: PathBuf,
    pub listen: HostPort,
    pub advertise: Option<HostPort>,
    /// False if `listen` is `off`, or if there are `listeners` and it is not set.
    pub serves_listen: bool,
    /// This and the next four are gathered by [`BrokerConfig::client_listeners`].
    pub listeners: Vec<(String, HostPort)>,
    pub advertised_listeners: Vec<(String, HostPort)>,
    pub listener_protocols: BTreeMap<String, SecurityProtocol>,
    pub listener_security: ListenerSecurity,
    pub listener_overrides: BTreeMap<String, Overrides>,
    pub admin_user: Option<String>,
    pub admin_password_file: Option<PathBuf>,
    pub peer_secret_file: Option<PathBuf>,
    pub http_listen: Option<HostPort>,
    pub rack: Option<String>,
    /// After [`BrokerConfig::load`] this is set whenever `peers` is not empty.
    pub peer_listen: Option<HostPort>,
    /// A node that joins a running cluster need not be listed.
    pub peers: BTreeMap<i32, HostPort>,
    pub num_partitions: i32,
    /// `None` is 3, or all nodes if there are fewer.
    pub default_replication_factor: Option<u16>,
    pub auto_create_topics: bool,
    pub group_initial_rebalance_delay: Duration,
    pub group_min_session_timeout: Duration,
    pub group_max_session_timeout: Duration,
    pub offset_metadata_max_bytes: usize,
    pub transaction_max_timeout: Duration,
    pub transactional_id_expiration: Duration,
    pub producer_id_expiration: Duration,
    pub producer_id_expiration_check_interval: Duration,
    pub offsets_retention_minutes: u32,
    pub offsets_retention_check_interval: Duration,
    pub group_consumer_session_timeout: Duration,
    pub group_consumer_heartbeat_interval: Duration,
    pub group_consumer_quick_heartbeat_interval: Duration,
    pub cleaner_backoff: Duration,
    pub cleaner_buffer_bytes: usize,
    pub max_request_bytes: usize,
    pub request_memory_bytes: usize,
    pub max_connections: usize,
    pub max_connections_per_ip: usize,
    pub connection_idle_limit: Duration,
    pub disk_reserve_bytes: u64,
    pub authorizer: bool,
    /// Principals, such as `User:alice`.
    pub super_users: Vec<String>,
    pub allow_everyone_if_no_acl: bool,
    pub json_logs: bool,
    pub retention_check_interval: Duration,
    pub move_bytes_per_second: u64,
    /// `None` is half the cores.
    pub worker_threads: Option<usize>,
    pub producer_client_ids: ClientIdPattern,
    /// What the broker's settings say about every topic, under the topic settings' names.
    pub topic_defaults: Overrides,
    pub topics: BTreeMap<String, DeclaredTopic>,
    /// What a Kafka broker's file says that has no meaning here.
    pub left_out: Vec<String>,
}

/// A topic that the config file asks for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DeclaredTopic {
    pub partitions: Option<i32>,
    pub replication_factor: Option<u16>,
    pub overrides: Overrides,
}

/// Picks out clients by their id. The empty pattern matches none.
#[derive(Clone, Debug)]
pub struct ClientIdPattern(Option<Regex>);

impl ClientIdPattern {
    pub(crate) fn new(pattern: &str) -> Option<Self> {
        (!pattern.is_empty()).then(|| Regex::new(pattern)).transpose().ok().map(Self)
    }

    pub fn matches(&self, client_id: &str) -> bool {
        self.0.as_ref().is_some_and(|regex| regex.is_match(client_id))
    }

    pub fn as_str(&self) -> &str {
        self.0.as_ref().map_or("", Regex::as_str)
    }
}

impl Default for ClientIdPattern {
    /// Covers the ids that the Java, kafka-python and aiokafka producers give themselves.
    fn default() -> Self {
        Self::new(r"(^|-)producer(-\d+)?$").expect("the built-in pattern is valid")
    }
}

impl PartialEq for ClientIdPattern {
    fn eq(&self, other: &Self) -> bool {
        self.as_str() == other.as_str()
    }
}

impl Default for BrokerConfig {
    fn default() -> Self {
        Self {
            node_id: 1,
            data_dir: PathBuf::from("./data"),
            listen: HostPort { host: "127.0.0.1".to_owned(), port: 9092 },
            advertise: None,
            serves_listen: true,
            listeners: Vec::new(),
            advertised_listeners: Vec::new(),
            listener_protocols: BTreeMap::new(),
            listener_security: ListenerSecurity::default(),
            listener_overrides: BTreeMap::new(),
            admin_user: None,
            admin_password_file: None,
            peer_secret_file: None,
            http_listen: Some(HostPort { host: "127.0.0.1".to_owned(), port: crate::DEFAULT_HTTP_PORT }),
            rack: None,
            peer_listen: None,
            peers: BTreeMap::new(),
            num_partitions: 1,
            default_replication_factor: None,
            auto_create_topics: true,
            group_initial_rebalance_delay: Duration::from_secs(3),
            group_min_session_timeout: Duration::from_secs(6),
            group_max_session_timeout: Duration::from_mins(30),
            offset_metadata_max_bytes: 4096,
            transaction_max_timeout: Duration::from_mins(15),
            transactional_id_expiration: Duration::from_hours(7 * 24),
            producer_id_expiration: Duration::from_hours(24),
            producer_id_expiration_check_interval: Duration::from_mins(10),
            offsets_retention_minutes: 7 * 24 * 60,
            offsets_retention_check_interval: Duration::from_mins(10),
            group_consumer_session_timeout: Duration::from_secs(45),
            group_consumer_heartbeat_interval: Duration::from_secs(5),
            group_consumer_quick_heartbeat_interval: Duration::from_millis(300),
            cleaner_backoff: Duration::from_secs(15),
            cleaner_buffer_bytes: 128 << 20,
            max_request_bytes: 100 << 20,
            request_memory_bytes: 256 << 20,
            max_connections: 50_000,
            max_connections_per_ip: 50_000,
            connection_idle_limit: Duration::from_mins(10),
            disk_reserve_bytes: 64 << 20,
            authorizer: false,
            super_users: Vec::new(),
            allow_everyone_if_no_acl: false,
            json_logs: false,
            retention_check_interval: Duration::from_secs(5),
            move_bytes_per_second: 64 << 20,
            worker_threads: None,
            producer_client_ids: ClientIdPattern::default(),
            topic_defaults: Overrides::new(),
            topics: BTreeMap::new(),
            left_out: Vec::new(),
        }
    }
}

impl BrokerConfig {
    /// Reads the file, if any, then applies `settings` (name and value) in order, and checks the whole.
    pub fn load(path: Option<&Path>, settings: &[(String, String)]) -> Result<Self, ConfigError> {
        let is_kafkas = path.is_some_and(kafka_file::is_kafka_file);
        let read = if is_kafkas { kafka_file::read } else { file::read };
        let spelling = if is_kafkas { Spelling::Dotted } else { Spelling::Toml };
        let (mut config, mut lines) = path.map(read).transpose()?.unwrap_or_default();
        let (is_listen_in_file, mut is_listen_moved) = (lines.contains_key("listen"), false);
        for (name, value) in settings {
            let name = config.set(name, value, Spelling::Dotted)?;
            lines.remove(name);
            is_listen_moved |= name == "listen";
        }
        // Whoever sets up secured listeners must not find a plain one beside them.
        config.serves_listen &= is_listen_in_file || is_listen_moved || config.listeners.is_empty();
        if is_kafkas {
            kafka_file::drop_displaced_listeners(&mut config, is_listen_moved);
        }
        if let Err(error) = config.check(Spelling::Dotted) {
            let line = error.settings.iter().find_map(|name| lines.get(name).copied());
            return Err(match path.zip(line) {
                Some((path, line)) => config.check(spelling).err().unwrap_or(error).in_file(path, Some(line)),
                None => error,
            });
        }
        kafka_file::check_not_kafkas(&config.data_dir)?;
        config.peer_listen = config.peer_listen.or_else(|| config.peers.get(&config.node_id).cloned());
        Ok(config)
    }

    /// Changes one setting, and gives its main name.
    pub(crate) fn set(&mut self, written: &str, text: &str, spelling: Spelling) -> Result<&'static str, ConfigError> {
        let given = dotted(written);
        let (name, text) = match ALIASES.iter().find(|(alias, ..)| *alias == given) {
            Some(&(_, name, 1)) => (name, text.to_owned()),
            Some(&(_, name, factor)) => (name, scale(written, text, factor)?),
            None => (given.as_str(), text.to_owned()),
        };
        if let Some(setting) = SETTINGS.iter().find(|setting| setting.name == name) {
            setting.set(self, &text, written)?;
            return Ok(setting.name);
        }
        if let Some(&(name, topic_name)) = TOPIC_DEFAULTS.iter().find(|(broker_name, _)| *broker_name == name)
            && let Some((_, setting)) = topic_settings::find(topic_name)
        {
            let mut topic = TopicConfig::default();
            setting.set(&mut topic, &text, written)?;
            self.topic_defaults.insert(topic_name.to_owned(), (setting.show)(&topic));
            return Ok(name);
        }
        if let Some((listener, setting)) = listeners::split_override(written) {
            let mut trial = Self::default();
            setting.set(&mut trial, &text, written)?;
            self.listener_overrides
                .entry(listener)
                .or_default()
                .insert(setting.name.to_owned(), (setting.show)(&trial));
            return Ok(listeners::OVERRIDES);
        }
        Err(unknown_setting(written, spelling))
    }

    fn check(&self, spelling: Spelling) -> Result<(), ConfigError> {
        if self.group_min_session_timeout > self.group_max_session_timeout {
            let names = ["group.min.session.timeout.ms", "group.max.session.timeout.ms"];
            let [min_name, max_name] = names.map(|name| spelling.of(name));
            let [min, max] =
                [self.group_min_session_timeout, self.group_max_session_timeout].map(|span| span.as_millis());
            return Err(ConfigError::about(&names, format!("{min_name} ({min}) is more than {max_name} ({max})")));
        }
        self.resolve_listeners(spelling)?;
        if self.admin_password_file.is_some() && self.admin_user.is_none() {
            let [file, user] = ["admin.password.file", "admin.user"].map(|name| spelling.of(name));
            return Err(ConfigError::about(&["admin.password.file"], format!("{file} is set, but {user} is not")));
        }
        match self.peer_address() {
            None if !self.peers.is_empty() => {
                let [node_id, peer_listen] = ["node.id", "peer.listen"].map(|name| spelling.of(name));
                let message = format!(
                    "peers does not list this node ({node_id} is {}): add it, or set {peer_listen} to join those nodes",
                    self.node_id
                );
                Err(ConfigError::about(&["peers", "node.id"], message))
            }
            Some(address) if self.serves_listen && *address == self.listen && address.port != 0 => {
                let message = format!("{address} is the address for both clients and peers: they need a port each");
                Err(ConfigError::about(&["peer.listen", "peers", "listen"], message))
            }
            _ => Ok(()),
        }
    }
}

/// Turns minutes or hours into milliseconds. -1 stands for "no limit" in every unit.
fn scale(written: &str, text: &str, factor: i64) -> Result<String, ConfigError> {
    match text.trim().parse::<i32>() {
        Ok(-1) => Ok("-1".to_owned()),
        Ok(count @ 0..) => Ok((i64::from(count) * factor).to_string()),
        _ => Err(bad_value(written, text, &format!("a whole number from -1 to {}", i32::MAX))),
    }
}

fn unknown_setting(written: &str, spelling: Spelling) -> ConfigError {
    let name = dotted(written);
    let for_all_topics = TOPIC_DEFAULTS.iter().find(|(_, topic_name)| *topic_name == name).map(|(ours, _)| ours);
    let counterpart = COUNTERPARTS.iter().find(|(kafka_name, _)| *kafka_name == name).map(|(_, ours)| ours);
    if let Some(ours) = for_all_topics.or(counterpart) {
        spelling.unknown("broker", written, [*ours].into_iter())
    } else if name.starts_with("listener.name.") {
        let settings = listeners::PER_LISTENER.map(|name| spelling.of(name)).join(", ");
        ConfigError::new(format!(
            "unknown broker setting {}; one listener can have its own {settings}",
            quoted(written)
        ))
    } else if file::topic_keys().any(|known| known == name) {
        ConfigError::new(format!(
            "{} is a setting of one topic: it belongs under [log.NAME] in the file",
            quoted(written)
        ))
    } else {
        spelling.unknown("broker", written, broker_settings::names())
    }
}
