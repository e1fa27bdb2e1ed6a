//! Disks that are read past the page cache, fill up, fail or flip bytes, and a process without file descriptors.

mod cold;
mod descriptors;
mod failures;
mod full;

use std::fs;
use std::path::PathBuf;

use compat_tests::batch::Batch;
use compat_tests::requests::*;
use compat_tests::{Broker, Client, Options};
use kafka_protocol::ResponseError::KafkaStorageError;

use crate::support::files::{data_files, log_dir};
use crate::support::numbered;
use crate::support::partitions::{await_leading, create_on, write};

const TOPIC: &str = "events";

/// With a disk that obeys [`set_faults`], and loses what was not synced when the broker is killed.
fn options() -> Options {
    let options = crate::support::options().set("log.retention.check.interval.ms", 100);
    options.hook("lossy-disk").hook("disk-faults").hook("patient-peers")
}

/// Any of `writes`, `syncs` and `free=BYTES`. They apply from the broker's next write on.
fn set_faults(node: &Broker, faults: &str) {
    let [new, path] = ["faults.new", "faults"].map(|name| node.data_dir().join(name));
    fs::write(&new, faults).and_then(|()| fs::rename(new, path)).unwrap();
}

/// The message with which a write is refused.
#[track_caller]
fn refusal(client: &mut Client, topic: &str, batch: &Batch) -> String {
    let reply = client.try_produce(topic, 0, batch.encode());
    assert_eq!(error(reply.error_code), Some(KafkaStorageError), "{:?}", reply.error_message);
    reply.error_message.unwrap().to_string()
}
