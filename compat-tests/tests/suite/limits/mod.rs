//! Limits on connections and memory. Whoever passes one is refused by its name, and no one else notices.

mod connections;
mod inflation;
mod memory;

use compat_tests::{Broker, Client, wait_until};
use kafka_protocol::messages::ApiVersionsRequest;

fn is_served(client: &mut Client) -> bool {
    client.try_call(0, &ApiVersionsRequest::default()).is_ok()
}

#[track_caller]
fn await_log(broker: &Broker, line: &str) {
    wait_until(&format!("the log to say {line:?}"), || broker.log().contains(line));
}
