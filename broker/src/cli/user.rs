//! `anabranch user`.

#[derive(clap::Args)]
pub struct UserArgs {}

pub fn run(_args: UserArgs) -> anyhow::Result<()> {
    anyhow::bail!("not built yet")
}
