fn main() -> anyhow::Result<()> {
    anabranch::server::run(anabranch_config::BrokerConfig::default())
}
