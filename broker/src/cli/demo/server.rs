//! The demo's broker: a child process with a temporary directory, neither of which outlasts the command.

use std::fs::{self, File};
use std::path::Path;
use std::process::Stdio;

use anabranch_config::HostPort;
use anyhow::{Context, bail};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Child;

use crate::cli::child;

const LOG_FILE: &str = "broker.log";

pub struct Server {
    process: Child,
    home: TempDir,
}

impl Server {
    pub fn start(listen: &str, http_listen: &str) -> anyhow::Result<Self> {
        let home = tempfile::Builder::new().prefix("anabranch-demo-").tempdir();
        let home = home.context("cannot make a temporary directory")?;
        let mut command = child::command()?;
        command.args(["serve", "--listen", listen, "--http-listen", http_listen, "--data-dir"]);
        command.arg(home.path().join("data"));
        for setting in ["durability=relaxed", "group.initial.rebalance.delay.ms=300", "log.roll.ms=30000"] {
            command.args(["--set", setting]);
        }
        command.stdout(Stdio::piped()).stderr(File::create(home.path().join(LOG_FILE))?);
        Ok(Self { process: command.spawn().context("cannot start a broker")?, home })
    }

    pub fn home(&self) -> &Path {
        self.home.path()
    }

    /// The address for clients and the console's, from the broker's banner.
    pub async fn addresses(&mut self, has_console: bool) -> anyhow::Result<(HostPort, Option<String>)> {
        let mut lines = BufReader::new(self.process.stdout.as_mut().expect("it was piped")).lines();
        let (mut address, mut console) = (None, None);
        while let Some(line) = lines.next_line().await? {
            let after = |words: &str| line.split_once(words).and_then(|(_, rest)| rest.split([' ', ',']).next());
            address = address.or_else(|| after(" listens on ")?.parse::<HostPort>().ok());
            console = console.or_else(|| Some(format!("http://{}", after("http://")?)));
            if let Some(address) = address.take_if(|_| console.is_some() == has_console) {
                return Ok((address, console));
            }
        }
        self.process.wait().await?;
        let log = fs::read_to_string(self.home.path().join(LOG_FILE))?;
        let cause = log.lines().last().unwrap_or_default();
        bail!("the broker did not start: {}", cause.trim_start_matches("error: "))
    }

    pub async fn remove(mut self) -> anyhow::Result<()> {
        // Its data is not worth a clean stop. It may have ended already.
        let _ = self.process.kill().await;
        let home = self.home.path().display().to_string();
        self.home.close().with_context(|| format!("cannot remove {home}"))
    }
}
