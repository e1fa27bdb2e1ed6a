//! The table of broker settings, and the broker-level names of topic settings.

use std::collections::BTreeMap;
use std::path::PathBuf;

use crate::address::HostPort;
use crate::broker::{BrokerConfig, ClientIdPattern};
use crate::codec::{Choice, Codec, Flag, INT_MAX, Millis, Optional, Whole, list_items};
use crate::listeners::{CLIENT_AUTH, Listeners, Mechanisms, ProtocolMap};
use crate::setting::{Setting, ValueType, field};
use crate::topic_settings::{PARTITION_COUNT, REPLICA_COUNT};

type Target = BrokerConfig;

const LISTEN: Optional<Address> = Optional("off", Address::Local);

#[rustfmt::skip]
pub(crate) static SETTINGS: &[Setting<Target>] = &[
    field!("node.id", node_id, Whole(0, INT_MAX),
        "This node's number in the cluster."),
    field!("data.dir", data_dir, Directory,
        "Where the node keeps its data. A relative path starts at the working directory."),
    Setting {
        name: "listen",
        doc: "The address for Kafka clients without TLS or login, or `off`. Beside `listeners` it is off unless it is set.",
        value_type: || ValueType::String,
        wanted: || LISTEN.wanted(),
        read: |config, text| LISTEN.parse(text).map(|address| {
            config.serves_listen = address.is_some();
            config.listen = address.unwrap_or_else(|| Target::default().listen);
        }),
        show: |config| LISTEN.show(&config.serves_listen.then(|| config.listen.clone())),
    },
    field!("advertise", advertise, Optional("", Address::Reachable),
        "The address that clients are told to connect to, if it is not `listen`."),
    field!("listeners", listeners, Listeners::Local,
        "Addresses for Kafka clients, as `NAME://HOST:PORT`. See [security](security.md)."),
    field!("advertised.listeners", advertised_listeners, Listeners::Reachable,
        "The addresses that their clients are told to connect to, where those differ, in the same form."),
    field!("listener.security.protocol.map", listener_protocols, ProtocolMap,
        "`NAME:PROTOCOL` for each listener that is not named after its protocol: `PLAINTEXT`, `SSL`, `SASL_PLAINTEXT` or `SASL_SSL`."),
    field!("ssl.certificate.location", listener_security.certificate, Optional("", File),
        "A PEM file with the node's certificate, and behind it any intermediate ones."),
    field!("ssl.key.location", listener_security.key, Optional("", File),
        "A PEM file with its private key, unencrypted. Unset, the key is in the certificate's file."),
    field!("ssl.ca.location", listener_security.ca, Optional("", File),
        "A PEM file with the authorities that sign clients' certificates."),
    field!("ssl.client.auth", listener_security.client_auth, CLIENT_AUTH,
        "Whether `SSL` listeners ask for a client's certificate: `none`, `requested` or `required`. A `SASL_SSL` listener goes by its own setting only."),
    field!("sasl.enabled.mechanisms", listener_security.mechanisms, Mechanisms,
        "How clients of SASL listeners may log in."),
    field!("admin.user", admin_user, Optional("", UserName),
        "The first administrator: a super user who can always log in."),
    field!("admin.password.file", admin_password_file, Optional("", File),
        "A file with that user's password. Unset, it comes from `ANABRANCH_ADMIN_PASSWORD`."),
    field!("http.listen", http_listen, Optional("off", Address::Local),
        "The address for health, metrics and the console, or `off`. Beyond loopback it needs a login. If the default is taken, the broker only warns."),
    field!("rack", rack, Optional("", Label),
        "The rack or zone of this node."),
    field!("peer.listen", peer_listen, Optional("", Address::Local),
        "The address for other nodes, if it is not this node's entry in `peers`."),
    field!("peers", peers, Peers,
        "The nodes of the cluster, as `ID@HOST:PORT`. Without any, the node is a cluster of one."),
    field!("peer.secret.file", peer_secret_file, Optional("", File),
        "A file with a secret that all nodes share. With it they authenticate each other and encrypt their traffic."),
    field!("num.partitions", num_partitions, PARTITION_COUNT,
        "The partition count of a topic that is created without one."),
    field!("default.replication.factor", default_replication_factor, Optional("", REPLICA_COUNT),
        "The replica count of a topic that is created without one. Unset, it is 3, or all nodes if there are fewer."),
    field!("auto.create.topics.enable", auto_create_topics, Flag,
        "Whether a client may create a topic just by asking for its metadata."),
    field!("group.initial.rebalance.delay.ms", group_initial_rebalance_delay, Millis(Whole(0, INT_MAX)),
        "How long an empty group waits for more members before its first assignment."),
    field!("group.min.session.timeout.ms", group_min_session_timeout, Millis(Whole(0, INT_MAX)),
        "The shortest session timeout that a group member may ask for."),
    field!("group.max.session.timeout.ms", group_max_session_timeout, Millis(Whole(1, INT_MAX)),
        "The longest session timeout that a group member may ask for."),
    field!("offset.metadata.max.bytes", offset_metadata_max_bytes, Whole(0, INT_MAX),
        "The most metadata that a committed offset may carry."),
    field!("transaction.max.timeout.ms", transaction_max_timeout, Millis(Whole(1, INT_MAX)),
        "The longest timeout that a producer may ask for its transactions."),
    field!("transactional.id.expiration.ms", transactional_id_expiration, Millis(Whole(1, INT_MAX)),
        "A transactional id that has not been used for this long is forgotten."),
    field!("producer.id.expiration.ms", producer_id_expiration, Millis(Whole(1, INT_MAX)),
        "A partition forgets a producer that has not written to it for this long."),
    field!("producer.id.expiration.check.interval.ms", producer_id_expiration_check_interval, Millis(Whole(1, INT_MAX)),
        "How often partitions look for such producers."),
    field!("offsets.retention.minutes", offsets_retention_minutes, Whole(1, INT_MAX),
        "A group's commits are deleted once it has had no member, and made no commit, for this long."),
    field!("offsets.retention.check.interval.ms", offsets_retention_check_interval, Millis(Whole(1, INT_MAX)),
        "How often groups are held against that limit."),
    field!("group.consumer.session.timeout.ms", group_consumer_session_timeout, Millis(Whole(1, INT_MAX)),
        "The session timeout of members with `group.protocol=consumer`."),
    field!("group.consumer.heartbeat.interval.ms", group_consumer_heartbeat_interval, Millis(Whole(1, INT_MAX)),
        "The longest that such members are told to wait between heartbeats."),
    field!("group.consumer.quick.heartbeat.interval.ms", group_consumer_quick_heartbeat_interval, Millis(Whole(1, INT_MAX)),
        "Their interval while a hand-over may come. librdkafka also takes it for the heartbeat's timeout, so raise it on a slow network."),
    field!("log.cleaner.backoff.ms", cleaner_backoff, Millis(Whole(1, INT_MAX)),
        "How long compaction rests when it finds nothing to do."),
    field!("log.cleaner.dedupe.buffer.size", cleaner_buffer_bytes, Whole(1024, i64::MAX),
        "The most memory that compaction uses to remember keys. With less it takes more passes."),
    field!("socket.request.max.bytes", max_request_bytes, Whole(1024, INT_MAX),
        "The largest request. A larger one closes its connection."),
    field!("queued.max.request.bytes", request_memory_bytes, Whole(1 << 20, i64::MAX),
        "The memory for all requests and replies under way. At the limit, clients that stall are disconnected."),
    field!("max.connections", max_connections, Whole(1, INT_MAX),
        "The most client connections to this node."),
    field!("max.connections.per.ip", max_connections_per_ip, Whole(1, INT_MAX),
        "The most of them from one address."),
    field!("connections.max.idle.ms", connection_idle_limit, Millis(Whole(1, i64::MAX)),
        "A connection that has neither sent a request nor taken its reply for this long is closed."),
    field!("disk.reserve.bytes", disk_reserve_bytes, Whole(0, i64::MAX),
        "Records are refused while the disk has less room than this, which is kept for metadata and offsets."),
    field!("authorizer.enable", authorizer, Flag,
        "Whether ACLs are enforced. Without it, whoever is let in may do anything."),
    field!("super.users", super_users, Principals,
        "Principals that need no ACL, as `User:alice;User:bob`."),
    field!("allow.everyone.if.no.acl.found", allow_everyone_if_no_acl, Flag,
        "Whether a resource that no ACL names is open to all."),
    field!("logging.format", json_logs, Choice(&[("text", false), ("json", true)]),
        "`json` writes the log as one JSON object a line."),
    field!("log.retention.check.interval.ms", retention_check_interval, Millis(Whole(1, INT_MAX)),
        "How often partitions are held against their retention limits."),
    field!("move.bytes.per.second", move_bytes_per_second, Whole(1, i64::MAX),
        "The rate to which each node limits the copying of replicas that move."),
    field!("worker.threads", worker_threads, Optional("", Whole(1, 1024)),
        "The threads that serve requests. Unset, it is half the cores: the kernel needs the rest for sockets and disks."),
    field!("producer.client.ids", producer_client_ids, Pattern,
        "A regular expression. Clients whose id it matches are shown a steady partition count for dynamic topics."),
];

/// Broker settings that give every topic a default: the broker's name for it, then the topic's.
pub(crate) static TOPIC_DEFAULTS: &[(&str, &str)] = &[
    ("durability", "durability"),
    ("log.cleanup.policy", "cleanup.policy"),
    ("log.retention.ms", "retention.ms"),
    ("log.retention.bytes", "retention.bytes"),
    ("log.cleaner.delete.retention.ms", "delete.retention.ms"),
    ("log.cleaner.min.compaction.lag.ms", "min.compaction.lag.ms"),
    ("log.cleaner.max.compaction.lag.ms", "max.compaction.lag.ms"),
    ("log.cleaner.min.cleanable.ratio", "min.cleanable.dirty.ratio"),
    ("log.segment.bytes", "segment.bytes"),
    ("log.roll.ms", "segment.ms"),
    ("message.max.bytes", "max.message.bytes"),
    ("compression.type", "compression.type"),
    ("log.message.timestamp.type", "message.timestamp.type"),
    ("log.message.timestamp.before.max.ms", "message.timestamp.before.max.ms"),
    ("log.message.timestamp.after.max.ms", "message.timestamp.after.max.ms"),
    ("min.insync.replicas", "min.insync.replicas"),
    ("log.flush.interval.messages", "flush.messages"),
    ("log.flush.interval.ms", "flush.ms"),
];

/// Kafka's other names for a setting, with what to multiply the value by.
pub(crate) static ALIASES: &[(&str, &str, i64)] = &[
    ("broker.id", "node.id", 1),
    ("broker.rack", "rack", 1),
    ("log.retention.minutes", "log.retention.ms", 60_000),
    ("log.retention.hours", "log.retention.ms", 3_600_000),
    ("log.roll.hours", "log.roll.ms", 3_600_000),
];

/// Kafka's settings whose job one of ours does, but with values of another form.
pub(crate) static COUNTERPARTS: &[(&str, &str)] = &[
    ("log.dir", "data.dir"),
    ("log.dirs", "data.dir"),
    ("ssl.keystore.location", "ssl.certificate.location"),
    ("ssl.truststore.location", "ssl.ca.location"),
    ("authorizer.class.name", "authorizer.enable"),
    ("controller.quorum.voters", "peers"),
];

pub(crate) fn names() -> impl Iterator<Item = &'static str> {
    let own = SETTINGS.iter().map(|setting| setting.name);
    own.chain(TOPIC_DEFAULTS.iter().map(|(name, _)| *name)).chain(ALIASES.iter().map(|(name, ..)| *name))
}

enum Address {
    /// To listen on.
    Local,
    /// For others to connect to.
    Reachable,
}

impl Codec<HostPort> for Address {
    fn wanted(&self) -> String {
        match self {
            Self::Local => "HOST:PORT, such as 127.0.0.1:9092 or [::1]:9092".to_owned(),
            Self::Reachable => "a HOST:PORT that others can connect to, such as broker-1:9092".to_owned(),
        }
    }
    fn parse(&self, text: &str) -> Option<HostPort> {
        HostPort::parse(text)
            .filter(|address| matches!(self, Self::Local) || (address.port != 0 && !address.is_wildcard()))
    }
    fn show(&self, address: &HostPort) -> String {
        address.to_string()
    }
}

struct Peers;

impl Codec<BTreeMap<i32, HostPort>> for Peers {
    fn value_type(&self) -> ValueType {
        ValueType::List
    }

    fn wanted(&self) -> String {
        "a list of ID@HOST:PORT that the nodes can connect to, with no id or address twice".to_owned()
    }

    fn parse(&self, text: &str) -> Option<BTreeMap<i32, HostPort>> {
        let mut peers = BTreeMap::new();
        for item in list_items(text) {
            let (id, address) = item.split_once('@')?;
            let id = id.trim().parse().ok().filter(|&id| id >= 0)?;
            let address = Address::Reachable.parse(address)?;
            if peers.values().any(|other| *other == address) || peers.insert(id, address).is_some() {
                return None;
            }
        }
        Some(peers)
    }

    fn show(&self, peers: &BTreeMap<i32, HostPort>) -> String {
        peers.iter().map(|(id, address)| format!("{id}@{address}")).collect::<Vec<_>>().join(",")
    }
}

struct Principals;

impl Codec<Vec<String>> for Principals {
    fn wanted(&self) -> String {
        "a list of principals between semicolons, such as User:alice;User:bob".to_owned()
    }
    fn parse(&self, text: &str) -> Option<Vec<String>> {
        let items = text.split(';').map(str::trim).filter(|item| !item.is_empty());
        items.map(|item| item.strip_prefix("User:").map(|_| item.to_owned())).collect()
    }
    fn show(&self, principals: &Vec<String>) -> String {
        principals.join(";")
    }
}

struct Directory;

impl Codec<PathBuf> for Directory {
    fn wanted(&self) -> String {
        "the path of a directory".to_owned()
    }
    fn parse(&self, text: &str) -> Option<PathBuf> {
        Label.parse(text).map(PathBuf::from)
    }
    fn show(&self, path: &PathBuf) -> String {
        path.display().to_string()
    }
}

struct File;

impl Codec<PathBuf> for File {
    fn wanted(&self) -> String {
        "the path of a file".to_owned()
    }
    fn parse(&self, text: &str) -> Option<PathBuf> {
        Directory.parse(text)
    }
    fn show(&self, path: &PathBuf) -> String {
        Directory.show(path)
    }
}

struct UserName;

impl Codec<String> for UserName {
    fn wanted(&self) -> String {
        "a user's name without User:, and not ANONYMOUS, which stands for those who have not logged in".to_owned()
    }
    fn parse(&self, text: &str) -> Option<String> {
        Label.parse(text).filter(|name| name != "ANONYMOUS" && !name.starts_with("User:"))
    }
    fn show(&self, name: &String) -> String {
        name.clone()
    }
}

struct Label;

impl Codec<String> for Label {
    fn wanted(&self) -> String {
        "one line of text".to_owned()
    }
    fn parse(&self, text: &str) -> Option<String> {
        (!text.is_empty() && !text.contains(char::is_control)).then(|| text.to_owned())
    }
    fn show(&self, label: &String) -> String {
        label.clone()
    }
}

struct Pattern;

impl Codec<ClientIdPattern> for Pattern {
    fn wanted(&self) -> String {
        "a regular expression, or empty to match no client".to_owned()
    }
    fn parse(&self, text: &str) -> Option<ClientIdPattern> {
        ClientIdPattern::new(text)
    }
    fn show(&self, pattern: &ClientIdPattern) -> String {
        pattern.as_str().to_owned()
    }
}
