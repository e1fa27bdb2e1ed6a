//! `anabranch config`.

use std::path::PathBuf;

use anabranch_config::BrokerConfig;

use super::output;

#[derive(clap::Subcommand)]
pub enum ConfigCommand {
    /// Print the settings that a file puts in force, or say what is wrong with it
    Check { file: PathBuf },
}

pub fn run(command: ConfigCommand) -> anyhow::Result<()> {
    let ConfigCommand::Check { file } = command;
    let config = BrokerConfig::load(Some(&file), &[])?;
    config.warning().inspect(|warning| output::warn(warning));
    output::print(&config.to_toml())
}
