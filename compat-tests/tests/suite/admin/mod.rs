//! The requests that Kafka's admin tools use, and Kafka's config file.

mod altering;
mod describing;
mod properties;
mod reassignment;
mod records;
mod settings;

use std::ops::RangeInclusive;

use compat_tests::Client;
use compat_tests::requests::*;
use kafka_protocol::ResponseError;
use kafka_protocol::protocol::Request;

const TOPIC: &str = "events";

fn versions<R: Request>() -> RangeInclusive<i16> {
    R::VERSIONS.min..=R::VERSIONS.max
}

/// Sets one setting, or with `None` deletes it.
fn alter(client: &mut Client, resource: (i8, &str), name: &str, value: Option<&str>) -> Option<ResponseError> {
    let operation = if value.is_some() { SET } else { DELETE };
    client.try_alter(&alter_request(resource, [(operation, name, value)])).0
}
