//! `anabranch topic clone`.

use super::client::ClientArgs;

#[derive(clap::Args)]
pub struct CloneArgs {}

pub fn run(_args: CloneArgs, _client: &ClientArgs) -> anyhow::Result<()> {
    anyhow::bail!("not built yet")
}
