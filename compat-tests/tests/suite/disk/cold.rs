//! Records that have left the page cache.

use std::fs::File;

use compat_tests::batch::Batch;
use compat_tests::requests::*;
use compat_tests::{Broker, wait_for};
use rustix::fs::{Advice, fadvise};

use super::TOPIC;
use crate::support::files::data_files;

#[test]
fn a_large_fetch_of_cached_and_uncached_partitions_gives_each_whole() {
    let mut broker = Broker::start();
    let mut client = broker.client();
    client.create_topic(TOPIC, 4, &[]);
    let value = |partition, nth| format!("{partition}.{nth} ").repeat(50_000);
    for (partition, nth) in (0..4).flat_map(|partition| (0..3).map(move |nth| (partition, nth))) {
        client.produce(TOPIC, partition, &Batch::of_values([value(partition, nth)]));
    }
    // A running broker takes what it wrote lately to be cached.
    broker.stop();
    broker.restart();
    let mut client = broker.client();
    wait_for("every partition to be served", || {
        let codes: Vec<_> = (0..4).map(|partition| client.fetch(TOPIC, partition, 3).error_code).collect();
        if codes == [0; 4] { Ok(()) } else { Err(format!("{codes:?}")) }
    });
    for path in [1, 3].into_iter().flat_map(|partition| data_files(&broker, TOPIC, partition)) {
        fadvise(File::open(path).unwrap(), 0, None, Advice::DontNeed).unwrap();
    }

    let request = fetch_request(TOPIC, &[(0, 0), (1, 0), (2, 0), (3, 0)]).with_min_bytes(2_400_000);
    let fetched = only(client.call(FETCH, &request.with_max_wait_ms(TIMEOUT_MS)).responses).partitions;
    assert_eq!(fetched.len(), 4);
    for (partition, data) in (0..).zip(&fetched) {
        let values = batches(data).into_iter().map(|batch| only(batch.records).value_text());
        assert!(values.eq((0..3).map(|nth| value(partition, nth))), "partition {partition}");
    }
}
