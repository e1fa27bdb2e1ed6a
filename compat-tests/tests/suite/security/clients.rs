//! Real clients by every way to connect. Each library tries them all in one process.

use std::process::Command;
use std::thread;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use compat_tests::clients::security::ADMIN_PASSWORD;
use compat_tests::clients::{Library, probe};
use compat_tests::{Broker, run};
use kafka_protocol::messages::DescribeConfigsRequest;
use kafka_protocol::messages::describe_configs_request::DescribeConfigsResource;

use super::{Authority, Identity, every_listener};

const USER: &str = "alice";
const PASSWORD: &str = "alices-own-password";
const WRONG_PASSWORD: &str = "someone-elses-password";

struct Way<'a> {
    name: String,
    address: String,
    ca: Option<String>,
    identity: Option<&'a Identity>,
    /// The mechanism and the password.
    sasl: Option<(&'static str, &'static str)>,
    /// If it is to be refused: words of which the client's error must have one, in any case.
    refusal: Option<&'static [&'static str]>,
}

type Settings = Vec<(&'static str, String)>;

impl Way<'_> {
    /// `names` are the client's for the CA, certificate, key, user and password.
    fn settings(&self, names: [&'static str; 5]) -> Settings {
        let protocol = [["PLAINTEXT", "SSL"], ["SASL_PLAINTEXT", "SASL_SSL"]];
        let protocol = protocol[usize::from(self.sasl.is_some())][usize::from(self.ca.is_some())];
        let mut settings = vec![("bootstrap.servers", self.address.clone()), ("security.protocol", protocol.into())];
        settings.extend(self.ca.clone().map(|ca| (names[0], ca)));
        if let Some(identity) = self.identity {
            settings.extend([(names[1], identity.certificate.clone()), (names[2], identity.key.clone())]);
        }
        if let Some((mechanism, password)) = self.sasl {
            settings.extend(
                [("sasl.mechanism", mechanism), (names[3], USER), (names[4], password)]
                    .map(|(name, value)| (name, value.into())),
            );
        }
        settings
    }

    fn for_librdkafka(&self) -> Settings {
        self.settings([
            "ssl.ca.location",
            "ssl.certificate.location",
            "ssl.key.location",
            "sasl.username",
            "sasl.password",
        ])
    }

    fn for_python(&self) -> Settings {
        self.settings(["ssl.cafile", "ssl.certfile", "ssl.keyfile", "sasl.plain.username", "sasl.plain.password"])
    }

    fn for_java(&self) -> Settings {
        let mut settings = self.settings(["ssl.truststore.location", "", "", "", ""]);
        settings.retain(|(name, _)| !name.is_empty());
        settings.push(("ssl.truststore.type", "PEM".into()));
        // A consumer's close waits for its last fetch.
        settings.push(("fetch.max.wait.ms", "10".into()));
        if let Some(identity) = self.identity {
            settings.extend([("ssl.keystore.type", "PEM".into()), ("ssl.keystore.location", identity.both.clone())]);
        }
        if let Some((mechanism, password)) = self.sasl {
            let module = if mechanism == "PLAIN" { "plain.PlainLoginModule" } else { "scram.ScramLoginModule" };
            let jaas = format!(
                "org.apache.kafka.common.security.{module} required username=\"{USER}\" password=\"{password}\";"
            );
            settings.push(("sasl.jaas.config", jaas));
        }
        settings
    }
}

/// One line for each way: `read VALUE`, or `refused VALUE ERROR`.
fn outcomes<'a>(library: Library, topic: &str, ways: &[Way<'a>], settings: fn(&Way<'a>) -> Settings) -> Vec<String> {
    let line = |way: &Way<'a>| {
        settings(way).iter().fold(way.name.clone(), |line, (name, value)| format!("{line}\t{name}={value}")) + "\n"
    };
    run(probe(library, topic), &ways.iter().map(line).collect::<String>())
        .success()
        .lines()
        .map(str::to_owned)
        .collect()
}

fn kcat_outcome(topic: &str, way: &Way<'_>) -> String {
    let kcat = |args: &str, input: &str| {
        let mut command = Command::new("kcat");
        command.args(["-t", topic]).args(args.split(' '));
        command.args(way.for_librdkafka().iter().map(|(name, value)| format!("-X{name}={value}")));
        run(command, input)
    };
    match kcat("-P", &way.name) {
        written if written.status.success() => format!("read\t{}", kcat("-C -o -1 -c 1", "").success().trim_end()),
        refused => format!("refused\t{}\t{}", way.name, refused.stderr),
    }
}

#[track_caller]
fn check(broker: &Broker, topic: &str, ways: &[Way<'_>], outcomes: Vec<String>) {
    assert_eq!(outcomes.len(), ways.len(), "{topic}: {outcomes:#?}");
    for (way, outcome) in ways.iter().zip(&outcomes) {
        let error = outcome.strip_prefix(&format!("refused\t{}\t", way.name)).unwrap_or_default().to_lowercase();
        match way.refusal {
            Some(words) => assert!(words.iter().any(|word| error.contains(word)), "{topic}: {outcome}"),
            None => assert_eq!(*outcome, format!("read\t{}", way.name), "{topic}"),
        }
    }
    let accepted: Vec<&str> = ways.iter().filter(|way| way.refusal.is_none()).map(|way| way.name.as_str()).collect();
    assert_eq!(broker.client().read_values(topic, 0), accepted, "{topic}");
}

#[test]
fn four_libraries_connect_in_every_way_or_are_refused_and_no_secret_is_logged() {
    let (authority, other) = (Authority::generate(), Authority::generate());
    let (own, alice, stranger) = (authority.issue("node"), authority.issue(USER), other.issue(USER));
    let broker = every_listener(&authority, &own).env("ANABRANCH_LOG", "trace").start();
    broker.add_user(USER, PASSWORD);

    let way = |name: &str, listener: &str| Way {
        name: name.to_owned(),
        address: broker.listener(listener),
        ca: (listener != "SASL_PLAINTEXT").then(|| authority.ca()),
        identity: None,
        sasl: None,
        refusal: None,
    };
    let (by_tls, by_sasl): (&[&str], &[&str]) = (&["ssl", "tls"], &["password is wrong", "saslauthenticationfailed"]);
    let mut ways = vec![
        way("TLS", "SSL"),
        Way { ca: Some(other.ca()), refusal: Some(by_tls), ..way("TLS, trusting another CA", "SSL") },
        Way { identity: Some(&alice), ..way("mutual TLS", "MUTUAL") },
        Way { identity: Some(&stranger), refusal: Some(by_tls), ..way("a certificate of another CA", "MUTUAL") },
        Way { refusal: Some(by_tls), ..way("no certificate", "MUTUAL") },
    ];
    for (mechanism, listener) in
        [("PLAIN", "SASL_SSL"), ("SCRAM-SHA-256", "SASL_PLAINTEXT"), ("SCRAM-SHA-512", "SASL_SSL")]
    {
        ways.push(Way { sasl: Some((mechanism, PASSWORD)), ..way(mechanism, listener) });
        let wrong = way(&format!("{mechanism}, wrong password"), listener);
        ways.push(Way { sasl: Some((mechanism, WRONG_PASSWORD)), refusal: Some(by_sasl), ..wrong });
    }

    type Outcomes<'a> = &'a (dyn Fn(&str) -> Vec<String> + Sync);
    let clients: [(&str, Outcomes); 4] = [
        ("kcat", &|topic| ways.iter().map(|way| kcat_outcome(topic, way)).collect()),
        ("java", &|topic| outcomes(Library::Java4, topic, &ways, Way::for_java)),
        ("franz-go", &|topic| outcomes(Library::FranzGo, topic, &ways, Way::for_librdkafka)),
        ("kafka-python", &|topic| outcomes(Library::KafkaPython, topic, &ways, Way::for_python)),
    ];
    thread::scope(|scope| {
        for (topic, client) in clients {
            broker.client().create_topic(topic, 1, &[]);
            let (broker, ways) = (&broker, &ways);
            scope.spawn(move || check(broker, topic, ways, client(topic)));
        }
    });

    // A password in the place of the name, too.
    assert!(broker.try_cli_as(PASSWORD, USER, &["topic", "list"]).is_err());
    broker.await_log("login of an unknown user failed");
    let node = DescribeConfigsResource::default()
        .with_resource_type(4)
        .with_resource_name("1".into())
        .with_configuration_keys(None);
    let configs = broker.client().call(4, &DescribeConfigsRequest::default().with_resources(vec![node]));
    let shown = format!("{}{configs:?}", broker.log());
    assert!(shown.contains("\"alice\" has logged in by PLAIN") && shown.contains("ssl.key.location"));
    let key = std::fs::read_to_string(&own.key).unwrap();
    for secret in [PASSWORD, WRONG_PASSWORD, ADMIN_PASSWORD, key.lines().nth(2).unwrap()] {
        let as_numbers = format!("{:?}", secret.as_bytes()).replace(['[', ']'], "");
        for form in [secret.to_owned(), BASE64.encode(secret), as_numbers] {
            assert!(!shown.contains(&form), "{secret} is shown as {form}");
        }
    }
}
