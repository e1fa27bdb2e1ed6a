//! Holds docs/compatibility.md against ApiVersions.

use compat_tests::Broker;
use kafka_protocol::messages::{ApiKey, ApiVersionsRequest};

const MANUAL: &str = include_str!("../../../../docs/compatibility.md");

#[test]
fn the_table_has_exactly_the_advertised_requests_and_versions() {
    let mut advertised = Broker::start().client().call(0, &ApiVersionsRequest::default()).api_keys;
    advertised.sort_by_key(|api| api.api_key);
    let rows = advertised.iter().map(|api| {
        let (name, min, max) = (ApiKey::try_from(api.api_key).unwrap(), api.min_version, api.max_version);
        let versions = if min == max { min.to_string() } else { format!("{min}-{max}") };
        format!("| {} | {name:?} | {versions} |", api.api_key)
    });
    let table = MANUAL.lines().skip_while(|line| !line.starts_with("| Key |")).skip(2);
    let listed = table.take_while(|line| line.starts_with('|')).map(|line| line.split_inclusive('|').take(4).collect());
    assert_eq!(listed.collect::<Vec<String>>(), rows.collect::<Vec<_>>());
}
