//! Topic settings as they arrive over the Kafka protocol, and the text forms of their values.

use std::time::Duration;

use anabranch_config::*;

fn overrides(pairs: &[(&str, &str)]) -> Overrides {
    pairs.iter().map(|&(name, value)| (name.to_owned(), value.to_owned())).collect()
}

fn resolve(pairs: &[(&str, &str)]) -> Result<TopicConfig, ConfigError> {
    TopicConfig::resolve(&Overrides::new(), &overrides(pairs))
}

fn dynamic(name: &str, value: &str) -> Option<TopicConfig> {
    resolve(&[("partitioning.mode", "dynamic"), (name, value)]).ok()
}

#[test]
fn described_values_are_accepted_back_and_change_nothing() {
    for mode in ["static", "dynamic", "guarded"] {
        let given = [("partitioning.mode", mode)];
        let described = describe_topic(&Overrides::new(), &overrides(&given));
        let all: Vec<_> = described.iter().map(|setting| (setting.name, setting.value())).collect();
        assert_eq!(resolve(&all).unwrap(), resolve(&given).unwrap());
    }
}

#[test]
fn a_description_lists_each_source() {
    let described = describe_topic(&overrides(&[("retention.ms", "2")]), &overrides(&[("retention.ms", "1")]));
    let retention = described.iter().find(|setting| setting.name == "retention.ms").unwrap();
    let layers: Vec<_> =
        retention.layers.iter().map(|layer| (layer.name, layer.value.as_str(), layer.source)).collect();
    let expected = [
        ("retention.ms", "1", Source::Topic),
        ("log.retention.ms", "2", Source::Broker),
        ("log.retention.ms", "604800000", Source::Default),
    ];
    assert_eq!(layers, expected);
}

#[test]
fn only_a_policy_that_deletes_has_retention() {
    for (policy, deletes) in [("delete", true), ("compact, delete", true), ("compact", false), ("", false)] {
        let config = resolve(&[("cleanup.policy", policy), ("retention.bytes", "5")]).unwrap();
        assert_eq!((config.retention.is_some(), config.retention_bytes.is_some()), (deletes, deletes), "{policy}");
    }
    let given = overrides(&[("cleanup.policy", "compact"), ("preallocate", "true"), ("segment.bytes", "1024")]);
    assert_eq!(without_effect(&given), ["preallocate"]);
    assert!(without_effect(&overrides(&[("cleanup.policy", "delete")])).is_empty());
}

#[test]
fn durations_and_frequencies() {
    let timeout =
        |text| dynamic("handoff.timeout", text).map(|config| config.handoff_timeout.map(|span| span.as_millis()));
    for (text, millis) in
        [("0", 0), ("250ms", 250), ("1.5s", 1500), ("5 min", 300_000), ("1h 30m", 5_400_000), ("2 Days", 172_800_000)]
    {
        assert_eq!(timeout(text), Some(Some(millis)), "{text}");
    }
    assert_eq!(timeout("never"), Some(None));
    for text in ["", "5", "s", "-1s", "1h30", "1e3s", "1 month", "99999999999999999999999d"] {
        assert_eq!(timeout(text), None, "{text}");
    }
    let frequency =
        |text| dynamic("split.policy.max.split.frequency", text).map(|config| config.split.max_split_frequency);
    assert_eq!(frequency("2 / 30s"), Some(Frequency { count: 2, per: Duration::from_secs(30) }));
    assert_eq!(frequency("100/second"), Some(Frequency { count: 100, per: Duration::from_secs(1) }));
    assert_eq!([frequency("0/hour"), frequency("1/0s"), frequency("6")], [None; 3]);
}

#[test]
fn one_limit_may_cross_the_default_of_its_counterpart() {
    let low_split = ("split.policy.max.write.rate", "10");
    assert_eq!(dynamic(low_split.0, low_split.1).unwrap().split.max_write_rate, 10.0);
    let error =
        resolve(&[("partitioning.mode", "dynamic"), low_split, ("merge.policy.min.write.rate", "20")]).unwrap_err();
    assert_eq!(error.to_string(), "merge.policy.min.write.rate (20.0) is more than split.policy.max.write.rate (10.0)");
}

#[test]
fn a_sample_file_cannot_be_named_over_the_wire() {
    assert_eq!(dynamic("guard.keys", "@keys.txt"), None);
    assert_eq!(dynamic("guard.keys", "keys.txt").unwrap().guard_keys, GuardKeys::Keys(vec![b"keys.txt".to_vec()]));
}

#[test]
fn a_heavy_key_in_a_sample_still_leaves_the_partitions_asked_for() {
    let mut rng = fastrand::Rng::with_seed(3);
    let file = tempfile::NamedTempFile::new().unwrap();
    for _ in 0..200 {
        let distinct = rng.usize(2..12);
        let sample: String =
            (0..distinct).map(|key| format!("k{key}\n").repeat(if rng.u8(..4) == 0 { 90 } else { 1 })).collect();
        std::fs::write(&file, sample).unwrap();
        let partitions = rng.usize(2..=distinct);
        let value = guard_keys_from_sample(file.path(), Some(partitions as i32)).unwrap();
        let GuardKeys::Keys(keys) = dynamic("guard.keys", &value).unwrap().guard_keys else { panic!("{value}") };
        assert_eq!(keys.len(), partitions - 1);
        assert_ne!(keys[0], b"k0", "the first partition would be empty");
    }
}

#[test]
fn errors_stay_short_whatever_was_sent() {
    let long = "\u{1b}".repeat(100_000);
    for error in [
        resolve(&[(&long, "1")]).unwrap_err(),
        resolve(&[("retention.ms", &long)]).unwrap_err(),
        check_topic_name(&long).unwrap_err(),
    ] {
        let message = error.to_string();
        assert!(message.len() < 1000 && !message.contains(char::is_control), "{message}");
    }
}

#[test]
fn keys_round_trip_and_are_safe_to_print() {
    assert_eq!(format_key("user:é 日本 हिंदी\"".as_bytes()), "user:é 日本 हिंदी\"");
    assert_eq!(format_key(b"a\\\x1b[0m\xff\xe2\x80\xae\xc2\x9b"), r"a\x5c\x1b[0m\xff\xe2\x80\xae\xc2\x9b");
    for text in ["\\", "a\\x1", "\\xé", "\\x+1", "\\n"] {
        assert!(parse_key(text).is_err(), "{text}");
    }
    let mut rng = fastrand::Rng::with_seed(4);
    for _ in 0..5000 {
        let mut key = Vec::new();
        for _ in 0..rng.usize(..8) {
            if rng.bool() { key.push(rng.u8(..)) } else { key.extend(rng.char(..'\u{3000}').to_string().bytes()) }
        }
        let text = format_key(&key);
        assert!(!text.contains(char::is_control));
        assert_eq!(parse_key(&text).unwrap(), key);
    }
}

#[test]
fn addresses_topic_names_and_client_ids() {
    for text in ["[::1]:9092", "broker-1.example.com:0", "10.0.0.1:65535"] {
        assert_eq!(text.parse::<HostPort>().unwrap().to_string(), text);
    }
    for text in ["::1:9092", ":9092", "host", "host:65536", "[host]:1", "PLAINTEXT://host:1"] {
        assert!(text.parse::<HostPort>().is_err(), "{text}");
    }
    assert!(check_topic_name(&"a".repeat(249)).is_ok() && check_topic_name("A.b_c-9").is_ok());
    for name in ["", ".", "..", "a/b", "é", &"a".repeat(250)] {
        assert!(check_topic_name(name).is_err(), "{name}");
    }
    let pinned = ClientIdPattern::default();
    assert!(["producer-1", "kafka-python-producer-12", "orders-producer"].iter().all(|id| pinned.matches(id)));
    assert!(!["rdkafka", "reproducer", "producer-x", ""].iter().any(|id| pinned.matches(id)));
}

#[test]
fn asking_for_flushes_makes_a_topic_sync() {
    let durability = |name, value| resolve(&[("durability", "relaxed"), (name, value)]).unwrap().durability;
    assert_eq!([durability("flush.messages", "1"), durability("flush.ms", "1000")], [Durability::Sync; 2]);
    assert_eq!(durability("flush.ms", "9223372036854775807"), Durability::Relaxed);
}
