//! The config file and `--set`, from a user's side: what loads, and what each mistake is told.

use std::path::Path;
use std::time::Duration;

use anabranch_config::*;

const SAMPLE: &str = include_str!("policies.toml");

fn load_with(bytes: impl AsRef<[u8]>, settings: &[(&str, &str)]) -> Result<BrokerConfig, String> {
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("a.toml"), bytes).unwrap();
    std::fs::write(directory.path().join("keys.txt"), "\u{feff}d\r\nb\r\n\r\nf \r\na\r\ne\r\nc\r\n").unwrap();
    let settings: Vec<_> = settings.iter().map(|&(name, value)| (name.to_owned(), value.to_owned())).collect();
    BrokerConfig::load(Some(&directory.path().join("a.toml")), &settings)
        .map_err(|error| error.to_string().replace(&format!("{}/", directory.path().display()), ""))
}

fn load(text: impl AsRef<[u8]>) -> Result<BrokerConfig, String> {
    load_with(text, &[])
}

fn topic(config: &BrokerConfig, name: &str) -> TopicConfig {
    TopicConfig::resolve(&config.topic_defaults, &config.topics[name].overrides).unwrap()
}

#[test]
fn policies_load_with_their_types() {
    let config = load(SAMPLE).unwrap();
    assert_eq!(config.topics["audit"].partitions, Some(10));
    assert_eq!(topic(&config, "audit"), TopicConfig::default());
    assert_eq!(config.topics["events"].partitions, Some(5));
    let mut expected = TopicConfig { mode: PartitioningMode::Dynamic, ..TopicConfig::default() };
    expected.split.min_partition_lifetime = Duration::from_hours(1);
    expected.split.max_split_frequency = Frequency { count: 1, per: Duration::from_hours(1) };
    expected.merge.max_merge_frequency = Frequency { count: 1, per: Duration::from_hours(24) };
    expected.scheduler.check_interval = Duration::from_mins(1);
    assert_eq!(topic(&config, "events"), expected);
}

#[test]
fn examples_load_and_their_printed_form_means_the_same() {
    for name in ["single", "secure", "node1", "node2", "node3"] {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("examples/{name}.toml"));
        let config = BrokerConfig::load(Some(&path), &[]).unwrap();
        let mut again = load(config.to_toml()).unwrap();
        assert!(!config.topics.is_empty());
        for (name, declared) in &config.topics {
            assert_eq!(topic(&again, name), topic(&config, name));
            assert_eq!(again.topics[name].partitions, declared.partitions);
        }
        (again.topics, again.topic_defaults) = (config.topics.clone(), config.topic_defaults.clone());
        assert_eq!(again, config);
    }
}

#[test]
fn the_file_reads_the_same_however_it_was_saved() {
    let text = format!("rack = \"zürich\"\n{SAMPLE}");
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let variants = [
        marked.clone().into_bytes(),
        text.replace('\n', "\r").into_bytes(),
        text.replace('\n', " \t\n  ").replace("= \"", "=\" ").into_bytes(),
        text.replace(" = ", "\u{a0}=\u{a0}").into_bytes(),
        format!("{text}\u{1a}").into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&text, u16::to_le_bytes),
        utf16(&text, u16::to_be_bytes),
    ];
    let expected = load(&text).unwrap();
    assert_eq!(expected.rack.as_deref(), Some("zürich"));
    for variant in variants {
        assert_eq!(load(variant).unwrap(), expected);
    }
    let error = load(b"node_id = 1\r\nrack = \"z\xfcrich\"").unwrap_err();
    assert_eq!(error, "a.toml, line 2: this is neither UTF-8 nor UTF-16; save the file as UTF-8");
}

#[test]
fn every_spelling_of_a_name_is_the_same_setting() {
    for line in ["log_retention_ms = 7_200_000", "\"log.retention.minutes\" = 120", "log.retention.hours = \"2\""] {
        let config = load(format!("{line}\n[log.a]\n[log.b]\nretention.ms = 0x10")).unwrap();
        assert_eq!(topic(&config, "a").retention, Some(Duration::from_hours(2)), "{line}");
        assert_eq!(topic(&config, "b").retention, Some(Duration::from_millis(16)));
        assert_eq!(config.topics.len(), 2);
    }
}

#[test]
fn later_settings_win_over_the_file() {
    let file = "num_partitions = 4\nlog_retention_ms = 5\npeers = [\"2@b:1\", \"3@[::1]:2\"]";
    let config = load_with(file, &[("num.partitions", "8"), ("log.retention.hours", "-1"), ("node.id", "3")]).unwrap();
    assert_eq!(config.num_partitions, 8);
    assert_eq!(config.topic_defaults["retention.ms"], "-1");
    assert_eq!(config.peer_listen, Some(HostPort { host: "::1".to_owned(), port: 2 }));
    let error = load_with("", &[("num.partition", "8")]).unwrap_err();
    assert_eq!(error, "unknown broker setting \"num.partition\"; did you mean num.partitions?");
}

#[test]
fn the_plain_listener_is_off_beside_others_unless_it_is_set() {
    let names = |file: &str| {
        let config = load(format!("listeners = ['SASL_PLAINTEXT://:1']\n{file}")).unwrap();
        assert_eq!(load(config.to_toml()).unwrap().client_listeners(), config.client_listeners());
        config.client_listeners().unwrap().into_iter().map(|listener| listener.name).collect::<Vec<_>>()
    };
    assert_eq!(names("listener_name_sasl_plaintext_sasl_enabled_mechanisms = ['plain']"), ["SASL_PLAINTEXT"]);
    assert_eq!(names("listen = '127.0.0.1:9092'"), ["PLAINTEXT", "SASL_PLAINTEXT"]);
}

#[test]
fn guard_keys_come_from_a_list_or_a_sample() {
    let guard_keys =
        |lines: &str| topic(&load(format!("[log.t]\npartitioning_mode = 'guarded'\n{lines}")).unwrap(), "t").guard_keys;
    let keys = |keys: &[&[u8]]| GuardKeys::Keys(keys.iter().map(|key| key.to_vec()).collect());
    assert_eq!(guard_keys("guard_keys = 'uniform'"), GuardKeys::Uniform);
    assert_eq!(guard_keys("guard_keys = ['uniform']"), keys(&[b"uniform"]));
    assert_eq!(guard_keys(r"guard_keys = ['@b', ' a,', '\xff', '@b']"), keys(&[b" a,", b"@b", b"\xff"]));
    assert_eq!(guard_keys("guard_keys = 'keys.txt'\npartition_count = 3"), keys(&[b"c", b"e"]));
    assert_eq!(guard_keys("guard_keys = 'keys.txt'\npartition_count = 6"), keys(&[b"b", b"c", b"d", b"e", b"f"]));
}

#[test]
fn mistakes_are_told_with_their_line() {
    const DYNAMIC: &str = "[log.t]\npartitioning_mode = 'dynamic'\n";
    #[rustfmt::skip]
    let cases = [
        ("", "\nnum_partitons = 3", 2, "unknown broker setting \"num_partitons\"; did you mean num_partitions?"),
        ("", "log.retention.hour = 3", 1, "did you mean log_retention_hours?"),
        ("", "log_dirs = ['/a']", 1, "did you mean data_dir?"),
        ("", "retention_ms = 1", 1, "did you mean log_retention_ms?"),
        ("", "max_partitions = 1", 1, "it belongs under [log.NAME]"),
        ("", "[logs.t]\npartition_count = 1", 2, "unknown table \"logs\"; a topic is declared as [log.NAME]"),
        ("", "[log.orders.eu]\npartition_count = 1", 2, "needs quotes, as in [log.\"orders.eu\"]"),
        ("", "[log.orders.eu]", 1, "needs quotes, as in [log.\"orders.eu\"]"),
        ("", "[log.'a b']", 1, "\"a b\" is not a valid topic name"),
        ("", "\nlisten = localhost:1", 2, "\"listen = localhost:1\" is not valid TOML"),
        ("", "listen = 9092", 1, "listen cannot be \"9092\": it must be HOST:PORT"),
        ("", "advertise = '0.0.0.0:1'", 1, "that others can connect to"),
        ("", "listen = 'off'", 1, "there are no listeners"),
        ("", "listeners = ['SSL://:1']", 1, "needs a PEM file as ssl_certificate_location"),
        ("", "listeners = 'A://:1'", 1, "no known security protocol in listener_security_protocol_map"),
        ("", "listeners = ['SSL://:1', 'ssl://:2']", 1, "no name twice"),
        ("", "listeners = ['PLAINTEXT://:1', 'SASL_PLAINTEXT://a:1']", 1, "needs a port of its own"),
        ("", "listeners = 'SSL://:1'\nssl_certificate_location = 'a'\nssl_client_auth = 'required'", 1, "ssl_ca_location"),
        ("", "listeners = 'PLAINTEXT://:1'\nadvertise = 'a:1'", 2, "use advertised_listeners"),
        ("", "advertised_listeners = 'SSL://a:1'", 1, "\"SSL\", which is not in listeners"),
        ("", "listener.name.typo.ssl.client.auth = 'required'", 1, "\"typo\", which is not in listeners"),
        ("", "listener.name.a.ssl.protocol = 'x'", 1, "one listener can have its own ssl_certificate_location"),
        ("", "admin_user = 'ANONYMOUS'", 1, "not ANONYMOUS"),
        ("", "admin_password = hunter2", 1, "\"admin_password...\" is not valid TOML"),
        ("", "node_id = [1]", 1, "has a list where it takes a single value"),
        ("", "peers = '1@a:1,1@b:1'", 1, "no id or address twice"),
        ("", "node_id = 4\npeers = '1@a:1'", 2, "peers does not list this node (node_id is 4)"),
        ("", "peers = '1@127.0.0.1:9092'", 1, "they need a port each"),
        ("", "group_max_session_timeout_ms = 9", 1, "group_min_session_timeout_ms (6000) is more than"),
        ("", "log_retention_ms = 1\nlog_retention_hours = 1", 2, "log_retention_hours repeats what line 1 sets"),
        ("", "[log.t]\nkey_space = 'hash'", 2, "topic t: key_space does not apply to a static topic"),
        ("", "[log.t]\ninitial_partitions = 2", 2, "topic t: initial_partitions does not apply to a static topic"),
        (DYNAMIC, "[log.t.split_policy]\nmax_writ_rate = 1", 4, "did you mean split_policy.max_write_rate?"),
        (DYNAMIC, "[log.t.split_polcy]\nstrategy = 'load'", 4, "did you mean split_policy.strategy?"),
        (DYNAMIC, "[log.t.scheduler]\nmax_partitions = 4", 4, "did you mean max_partitions?"),
        (DYNAMIC, "idle_duration = '1h'", 3, "did you mean merge_policy.idle_duration?"),
        (DYNAMIC, "data_dir = 'x'", 3, "\"data_dir\" is a broker setting: move it above the first table"),
        (DYNAMIC, "durability = 'fast'", 3, "durability cannot be \"fast\": it must be one of sync, relaxed"),
        (DYNAMIC, "handoff_timeout = 5", 3, "it must be a duration with its unit"),
        (DYNAMIC, "split_policy.max_write_rate = nan", 3, "it must be a number"),
        (DYNAMIC, "initial_partitions = 0", 3, "it must be a whole number from 1 to 100000"),
        (DYNAMIC, "initial_partitions = 2\npartition_count = 2", 4, "repeats what line 3 sets"),
        (DYNAMIC, "max_partitions = 4\nreserved_partitions = 5", 4, "reserved_partitions (5) is more than max_partitions (4)"),
        (DYNAMIC, "max_partitions = 4\ninitial_partitions = 5", 4, "5 partitions are more than max_partitions (4)"),
        (DYNAMIC, "guard_keys = ['a']\ninitial_partitions = 5", 4, "guard_keys makes 2 ranges"),
        (DYNAMIC, "guard_keys = ['a']\nkey_space = 'hash'", 3, "cannot list keys under key_space (hash)"),
        (DYNAMIC, "guard_keys = ['a', '']", 3, "not empty"),
        (DYNAMIC, "guard_keys = 'unifrom'", 3, "must be \"uniform\", a list of keys or a sample file: cannot read unifrom"),
        (DYNAMIC, "guard_keys = 'keys.txt'\npartition_count = 7", 3, "6 different keys are too few for 7 partitions"),
    ];
    let wrong: Vec<_> = cases
        .into_iter()
        .map(|(head, text, line, expected)| {
            (text, line, expected, load(format!("{head}{text}")).err().unwrap_or_default())
        })
        .filter(|(_, line, expected, error)| {
            !error.starts_with(&format!("a.toml, line {line}: ")) || !error.contains(expected)
        })
        .collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn a_damaged_file_loads_or_gets_one_line() {
    let mut rng = fastrand::Rng::with_seed(7);
    let mut refused = 0;
    for _ in 0..500 {
        let mut bytes = SAMPLE.as_bytes().to_vec();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..bytes.len());
            bytes[at] = rng.choice(*b"[]{}.\"'=\n\\-09e_ \x00\x1b\xc3").unwrap();
        }
        if let Err(error) = load(bytes) {
            assert!(error.starts_with("a.toml, line ") && !error.contains(char::is_control), "{error:?}");
            refused += 1;
        }
    }
    assert!(refused > 250);
    assert!(load(format!("a{} = 1", ".a".repeat(100_000))).is_err());
    assert!(load(format!("a = {}", "[".repeat(100_000))).is_err());
}
