//! A Kafka broker's server.properties: what it comes to, and what is refused.

use std::fs;
use std::path::Path;

use anabranch_config::{BrokerConfig, ClientAuth};

const SAMPLE: &str = include_str!("server.properties");

fn load_as(name: &str, bytes: impl AsRef<[u8]>) -> Result<BrokerConfig, String> {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join(name), bytes).unwrap();
    BrokerConfig::load(Some(&directory.path().join(name)), &[])
        .map_err(|error| error.to_string().replace(&format!("{}/", directory.path().display()), ""))
}

fn load(bytes: impl AsRef<[u8]>) -> Result<BrokerConfig, String> {
    load_as("a.properties", bytes)
}

fn addresses(text: &str) -> (String, String) {
    let config = load(text).unwrap();
    (config.listen.to_string(), config.advertise.map(|address| address.to_string()).unwrap_or_default())
}

#[test]
fn the_file_of_a_new_installation_loads() {
    let config = load(SAMPLE).unwrap();
    assert_eq!(addresses(SAMPLE), ("0.0.0.0:9092".into(), "localhost:9092".into()));
    assert_eq!((config.data_dir.as_path(), &config.peer_listen), (Path::new("kraft-combined-logs"), &None));
    assert_eq!(config.topic_defaults["retention.ms"], "604800000");
    let warning = config.warning().unwrap();
    assert!(["CONTROLLER://:9093", "num.io.threads", "`peers`"].iter().all(|part| warning.contains(part)), "{warning}");
    assert!(!warning.contains("log.retention"), "{warning}");
    assert_eq!(load_as("kafka.conf", SAMPLE), Ok(config));
}

#[test]
fn javas_syntax_is_followed() {
    let racks = [
        ("broker.rack:a b", "a b"),
        ("  broker.rack \t a=b ", "a=b"),
        ("broker.rack = = a", "= a"),
        ("broker\\.r\\u0061ck=\\u00fc\\ud83d\\ude00\\:\\\\", "ü😀:\\"),
        ("broker.rack=a,\\\n    #b\\\n\nnode.id=2", "a,#b"),
        ("broker.\\\n  rack=a\\", "a"),
        ("# a comment does not go on \\\nbroker.rack=a\n! broker.rack=b", "a"),
        ("broker.rack=a\nbroker.rack=b # c", "b # c"),
        ("ssl.key.password=a\\ \nbroker.rack=b", "b"),
    ];
    for (text, rack) in racks {
        assert_eq!(load(text).unwrap().rack.as_deref(), Some(rack), "{text}");
    }
    assert_eq!(load(b"broker.rack=z\xfcrich").unwrap().rack.unwrap(), "zürich");
}

#[test]
fn the_file_reads_the_same_however_it_was_saved() {
    let text = format!("broker.rack=zürich\n{}", SAMPLE.replace(",CONTROLLER:/", ",\\\n  CONTROLLER:/"));
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
    let variants = [
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&text, u16::to_le_bytes),
        marked.into_bytes(),
        text.replace('\n', "\r").into_bytes(),
        text.replace('\n', " \t\n  ").replace('=', "\u{a0}= ").replace("r,c", "r , c").into_bytes(),
    ];
    for variant in variants {
        assert_eq!(load(variant).unwrap(), load(&text).unwrap());
    }
}

#[test]
fn kafkas_precedence_holds() {
    let config = load("log.retention.minutes=2\nlog.retention.hours=1\nlog.dirs=a,b\nlog.dir=c\nbroker.id=0").unwrap();
    assert_eq!((config.topic_defaults["retention.ms"].as_str(), config.node_id), ("120000", 0));
    assert_eq!(config.data_dir, Path::new("a"));
    assert!(config.warning().unwrap().ends_with("directory \"b\""));
    assert_eq!(load("log.retention.ms=5\nlog.retention.minutes=2").unwrap().topic_defaults["retention.ms"], "5");
}

#[test]
fn the_listener_for_clients_is_served() {
    let two = "listeners=INSIDE://:1,outside://[::1]:2,C://:3\nadvertised.listeners=INSIDE://a:1,OUTSIDE://b:4\n\
               listener.security.protocol.map=INSIDE:PLAINTEXT,OUTSIDE:plaintext,C:SSL\ncontroller.listener.names=C\n";
    assert_eq!(addresses(two), ("0.0.0.0:1".into(), "a:1".into()));
    assert_eq!(addresses(&format!("{two}inter.broker.listener.name=INSIDE")), ("[::1]:2".into(), "b:4".into()));
    assert_eq!(addresses("node.id=2"), ("0.0.0.0:9092".into(), String::new()));
}

#[test]
fn secured_listeners_are_served_as_the_file_says() {
    let config = load(include_str!("secured.properties")).unwrap();
    let [outside, inside] = &config.client_listeners().unwrap()[..] else { panic!("{config:?}") };
    assert_eq!((inside.name.as_str(), inside.protocol.to_string()), ("INSIDE", "SSL".into()));
    assert_eq!((outside.name.as_str(), outside.protocol.to_string()), ("OUT_SIDE", "SASL_SSL".into()));
    assert!(outside.needs_login() && inside.needs_login() && config.authorizer);
    assert_eq!(outside.advertise.as_ref().unwrap().to_string(), "broker-1:9094");
    assert_eq!(
        (&outside.security.mechanisms[..], outside.security.client_auth),
        (&["SCRAM-SHA-512"][..], ClientAuth::None)
    );
    let certificates = [outside, inside].map(|listener| listener.security.certificate.as_deref().unwrap());
    assert_eq!(certificates, ["public.pem", "node.pem"].map(Path::new));
    assert!(config.warning().unwrap().ends_with(":9093, listener.name.out_side.scram-sha-512.sasl.jaas.config"));
    assert_eq!(load_as("a.toml", config.to_toml()).unwrap().client_listeners(), config.client_listeners());
}

#[test]
fn further_plain_listeners_are_served_unless_they_are_displaced() {
    let file = tempfile::NamedTempFile::with_suffix(".properties").unwrap();
    fs::write(&file, "listeners=A://:1,PLAINTEXT://:2\nlistener.security.protocol.map=A:PLAINTEXT").unwrap();
    let ports = |name: &str, value: &str| {
        let config = BrokerConfig::load(Some(file.path()), &[(name.into(), value.into())]).unwrap();
        config.client_listeners().unwrap().iter().map(|listener| listener.address.port).collect::<Vec<_>>()
    };
    assert_eq!(
        [ports("rack", "a"), ports("peers", "1@a:2"), ports("listen", "127.0.0.1:3")],
        [&[1, 2][..], &[1], &[3]]
    );
}

#[test]
fn what_only_kafka_can_use_is_left_out() {
    let only_kafkas = "queued.max.request.bytes=-1\nmax.connections=0\nmax.connections.per.ip=0\nsuper.users=Group:a\n\
                       sasl.enabled.mechanisms=GSSAPI\nssl.keystore.location=a.jks\nlistener.name.controller.ssl.client.auth=x";
    let config = load(format!("connections.max.idle.ms=-1\n{only_kafkas}")).unwrap();
    assert_eq!(config.left_out.len(), only_kafkas.lines().count());
    assert!(config.connection_idle_limit.as_secs() > 1 << 31);
    assert_eq!(config.max_connections, BrokerConfig::default().max_connections);
}

#[test]
fn what_would_be_unsafe_or_wrong_is_refused_with_its_line() {
    let cases = [
        ("listeners=SSL://:1", "needs a PEM file"),
        ("ssl.keystore.location=a.jks\nlisteners=PLAINTEXT://:1,SSL://:2", "JKS and PKCS12 cannot be read"),
        ("ssl.keystore.key=hunter2\nlisteners=SSL://:1", "save the key in a PEM file"),
        ("ssl.principal.mapping.rules=RULE:x\nssl.client.auth=required\nlisteners=SSL://:1", "whole subject"),
        (
            "listener.name.sasl_plaintext.plain.sasl.jaas.config=hunter2\nlisteners=sasl_plaintext://:2",
            "JAAS is not read",
        ),
        ("sasl.enabled.mechanisms=GSSAPI\nlisteners=SASL_PLAINTEXT://:2", "one or more of SCRAM-SHA-256"),
        ("super.users=alice\nauthorizer.class.name=a.B", "User:alice"),
        ("listeners=PLAINTEXT://:1\nlistener.security.protocol.map=PLAINTEXT:SASL_SSL", "needs a PEM file"),
        ("listeners=OUTSIDE://:1", "no known security protocol"),
        ("listeners=CONTROLLER://:1", "a controller's file"),
        ("listeners=localhost:9092", "NAME://HOST:PORT"),
        ("advertised.listeners=SSL://a:1", "no host that clients can connect to"),
        ("advertised.listeners=PLAINTEXT://0.0.0.0:1", "no host that clients can connect to"),
        ("log.dirs=${env:DATA}", "config providers"),
        ("log.dirs=C:\\users", "four hexadecimal digits"),
        ("num.partitions=many", "num.partitions cannot be \"many\""),
        ("broker.id=1\nnode.id=2", "differs from node.id"),
    ];
    for (text, cause) in cases {
        let error = load(format!("#\n{text}")).unwrap_err();
        assert!(error.starts_with("a.properties, line 2: ") && error.contains(cause), "{text}: {error}");
        assert!(!error.contains("hunter2"), "{error}");
    }
    assert!(load("bootstrap.servers=a:1").unwrap_err().contains("not a Kafka broker's file"));
}

#[test]
fn no_directory_within_kafkas_is_taken() {
    let kafkas = tempfile::tempdir().unwrap();
    let load =
        |dir: &str| BrokerConfig::load(None, &[("data.dir".into(), format!("{}/{dir}", kafkas.path().display()))]);
    fs::write(kafkas.path().join("meta.properties"), "").unwrap();
    assert!(load("").is_err() && load("new/data").is_ok());
    fs::write(kafkas.path().join("bootstrap.checkpoint"), "").unwrap();
    assert!(load("new/data").unwrap_err().to_string().contains("holds Apache Kafka's data"));
}

#[test]
fn a_damaged_file_loads_or_gets_one_line() {
    let mut rng = fastrand::Rng::with_seed(7);
    for _ in 0..500 {
        let mut bytes = SAMPLE.as_bytes().to_vec();
        for _ in 0..rng.usize(1..8) {
            let at = rng.usize(..bytes.len());
            bytes[at] = rng.choice(*b"\\u:=,/[ \n#\x00\x1b\xc3").unwrap();
        }
        let message = load(bytes).map_or_else(|error| error, |config| config.warning().unwrap());
        assert!(!message.contains(char::is_control), "{message:?}");
    }
}
