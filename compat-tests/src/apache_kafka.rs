//! Setting up Apache Kafka, the reference for behaviour and for the benchmark.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use crate::{Broker, Port, run};

const CLUSTER_ID: &str = "YW5hYnJhbmNoLXRlc3RzIQ";

/// Writes the properties file and formats the data directory.
pub(crate) fn format(broker: &Broker, id: usize, controller: &Port, voters: &str) {
    let (address, controller) = (broker.address(), controller.address());
    let mut properties = format!(
        "process.roles=broker,controller\n\
         node.id={id}\n\
         controller.quorum.voters={voters}\n\
         controller.listener.names=CONTROLLER\n\
         listeners=PLAINTEXT://{address},CONTROLLER://{controller}\n\
         advertised.listeners=PLAINTEXT://{address}\n\
         log.dirs={}\n\
         log.initial.task.delay.ms=0\n\
         offsets.topic.num.partitions=1\n\
         offsets.topic.replication.factor=1\n\
         transaction.state.log.replication.factor=1\n\
         transaction.state.log.min.isr=1\n",
        broker.data_dir().display()
    );
    for (name, value) in &broker.options.settings {
        properties += &format!("{name}={value}\n");
    }
    fs::write(properties_path(broker), properties).expect("write Kafka's properties");
    let mut command = java();
    command.args(["-XX:TieredStopAtLevel=1", "kafka.tools.StorageTool", "format", "--cluster-id", CLUSTER_ID]);
    command.arg("--config").arg(properties_path(broker));
    run(command, "").success();
}

pub(crate) fn serve_command(broker: &Broker) -> Command {
    let mut command = java();
    // The heap and collector that Kafka's own start script chooses.
    command.args(["-Xms1G", "-Xmx1G", "-XX:+UseG1GC", "-XX:MaxGCPauseMillis=20"]);
    command.args(["-XX:InitiatingHeapOccupancyPercent=35", "-XX:+ExplicitGCInvokesConcurrent"]);
    command.args(&broker.options.args).arg("kafka.Kafka").arg(properties_path(broker));
    command
}

fn properties_path(broker: &Broker) -> PathBuf {
    broker.home.path().join("server.properties")
}

fn java() -> Command {
    let libs = env::var_os("ANABRANCH_KAFKA_LIBS").expect("ANABRANCH_KAFKA_LIBS names a directory of Kafka's jars");
    let libs = Path::new(&libs).canonicalize().unwrap_or_else(|error| panic!("ANABRANCH_KAFKA_LIBS={libs:?}: {error}"));
    let mut command = Command::new("java");
    command.arg("-cp").arg(libs.join("*"));
    command
}
