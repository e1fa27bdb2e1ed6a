//! The programs in `compat-tests/clients`, which put each major Kafka library behind one line protocol.
//! docs/clients.md describes the protocol.

mod group;
mod producer;
mod program;
pub mod security;

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

pub use group::{Group, Protocol};
pub use producer::{KEYS, Producer};
pub use program::Program;

/// Settings by the names that the Java client gives them.
pub type Settings<'a> = [(&'a str, &'a str)];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Library {
    Java3,
    Java4,
    FranzGo,
    Sarama,
    KafkaGo,
    ConfluentKafka,
    KafkaPython,
    Aiokafka,
    KafkaJs,
}

impl Library {
    fn command(self) -> Command {
        let with = |program: PathBuf, argument: &Path| {
            let mut command = Command::new(program);
            command.arg(argument);
            command
        };
        let go = |name: &str| with(installed("go/client"), name.as_ref());
        let python = |script: &str| with(installed("python/venv/bin/python"), &installed("python").join(script));
        match self {
            Library::Java3 => java(&installed("java/java-3"), "Client"),
            Library::Java4 => java(&installed("java/java-4"), "Client"),
            Library::FranzGo => go("franz-go"),
            Library::Sarama => go("sarama"),
            Library::KafkaGo => go("kafka-go"),
            Library::ConfluentKafka => python("with_confluent_kafka.py"),
            Library::KafkaPython => python("with_kafka_python.py"),
            Library::Aiokafka => python("with_aiokafka.py"),
            Library::KafkaJs => with("node".into(), &installed("node/client.js")),
        }
    }
}

/// The program that tries one way to connect for each line of its input. There is one for Java 4, franz-go and
/// kafka-python.
pub fn probe(library: Library, topic: &str) -> Command {
    let mut command = library.command();
    command.args(["probe", topic]);
    command
}

/// The Kafka Streams application, which counts the words in `input` until its own input ends.
pub fn word_count(input: &str, output: &str, settings: &Settings) -> Program {
    let mut command = java(&installed("java/java-4"), "WordCount");
    command.args([input, output]);
    Program::start(command, settings, &program::output_file())
}

/// One of Apache Kafka's command-line tools, by its class.
pub fn kafka_tool(class: &str) -> Command {
    let libs = env::var_os("ANABRANCH_KAFKA_LIBS");
    java(libs.expect("ANABRANCH_KAFKA_LIBS is not set: run the tests with scripts/test").as_ref(), class)
}

/// A JVM that starts cheaply.
fn java(jars: &Path, class: &str) -> Command {
    let mut command = Command::new("java");
    command.args(["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-Xshare:auto", "-XX:-UsePerfData", "-Xmx256m"]);
    command.args(["-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-cp"]).arg(jars.join("*")).arg(class);
    command
}

fn installed(path: &str) -> PathBuf {
    let default = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/clients");
    let path = PathBuf::from(env::var_os("ANABRANCH_CLIENTS").unwrap_or(default.into())).join(path);
    assert!(path.exists(), "{} is missing: scripts/test installs it", path.display());
    path
}
