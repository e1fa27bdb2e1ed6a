//! Limits on connections and memory. Whoever passes one is refused by its name, and no one else notices.

mod bombs;
mod connections;
mod inflation;
mod memory;

use compat_tests::Client;
use kafka_protocol::messages::ApiVersionsRequest;

fn is_served(client: &mut Client) -> bool {
    client.try_call(0, &ApiVersionsRequest::default()).is_ok()
}
