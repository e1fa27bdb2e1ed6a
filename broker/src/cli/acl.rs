//! `anabranch acl`.

#[derive(clap::Args)]
pub struct AclArgs {}

pub fn run(_args: AclArgs) -> anyhow::Result<()> {
    anyhow::bail!("not built yet")
}
