//! `anabranch serve`: gathers the settings and runs the broker.

use std::path::PathBuf;

use anabranch_config::BrokerConfig;

use super::{logging, name_and_value};

#[derive(clap::Args)]
pub struct ServeArgs {
    /// Read settings and topics from this TOML file, or a Kafka broker's server.properties; flags override it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Where to keep data [default: ./data]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<String>,
    /// The address for Kafka clients [default: 127.0.0.1:9092]
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<String>,
    /// The address that clients are told to connect to [default: as --listen]
    #[arg(long, value_name = "HOST:PORT")]
    advertise: Option<String>,
    /// The address for health, metrics and the console [default: 127.0.0.1:9780]
    #[arg(long, value_name = "HOST:PORT|off")]
    http_listen: Option<String>,
    /// Any broker setting, such as num.partitions=4; may be repeated
    #[arg(long, value_name = "NAME=VALUE")]
    set: Vec<String>,
    /// This node's number in a cluster [default: 1]
    #[arg(long, value_name = "N")]
    node_id: Option<String>,
    /// The address for other nodes [default: this node's entry in --peers]
    #[arg(long, value_name = "HOST:PORT")]
    peer_listen: Option<String>,
    /// The nodes of the cluster, the same on each founding node
    #[arg(long, value_name = "ID@HOST:PORT,...")]
    peers: Option<String>,
}

pub fn run(args: ServeArgs) -> anyhow::Result<()> {
    let config = args.into_config()?;
    logging::start(config.json_logs)?;
    if let Some(warning) = config.warning() {
        tracing::warn!("{warning}");
    }

    crate::server::run(config)
}

impl ServeArgs {
    fn into_config(self) -> anyhow::Result<BrokerConfig> {
        let flags = [
            ("data.dir", self.data_dir),
            ("listen", self.listen),
            ("advertise", self.advertise),
            ("http.listen", self.http_listen),
            ("node.id", self.node_id),
            ("peer.listen", self.peer_listen),
            ("peers", self.peers),
        ];
        let flags = flags.into_iter().filter_map(|(name, value)| Some(Ok((name.to_owned(), value?))));
        let settings = flags.chain(self.set.iter().map(|text| name_and_value("--set", text)));
        Ok(BrokerConfig::load(self.config.as_deref(), &settings.collect::<anyhow::Result<Vec<_>>>()?)?)
    }
}
