//! What a split costs a producer, and how long it takes, with a parent of a given size.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use compat_tests::Cluster;
use compat_tests::batch::{Batch, Record};

use crate::{TOPIC, spread};

const SPLITS: u8 = 21;
const REST: Duration = Duration::from_millis(200);

pub fn measure(cluster: &Cluster, megabytes: u64) {
    let broker = &cluster.nodes[0];
    let mut client = broker.client().with_client_id("bench-producer");
    client.create_dynamic_topic(TOPIC, &[]);
    let megabyte = Batch::new((0..10).map(|_| Record::new(Some("a"), &"x".repeat(100_000)))).encode();
    (0..megabytes).for_each(|_| assert_eq!(client.try_produce(TOPIC, 0, megabyte.clone()).error_code, 0));

    // One request at a time, each with a key on either side of every cut. The pause is the longest that one of them takes.
    let (stop, batch) = (AtomicBool::new(false), Batch::of_keys(["a", "zz"]).encode());
    let (splits, requests) = std::thread::scope(|scope| {
        let producer = scope.spawn(|| {
            let mut requests = Vec::new();
            while !stop.load(Ordering::Relaxed) {
                let sent = Instant::now();
                assert_eq!(client.try_produce(TOPIC, 0, batch.clone()).error_code, 0);
                requests.push(sent..Instant::now());
                std::thread::sleep(Duration::from_micros(200));
            }
            requests
        });
        // Keys fall, so that each split cuts the same large partition.
        let split = |nth| {
            std::thread::sleep(REST);
            let asked = Instant::now();
            broker.split(TOPIC, &char::from(b'z' - nth).to_string());
            asked..Instant::now()
        };
        let splits: Vec<_> = (0..SPLITS).map(split).collect();
        stop.store(true, Ordering::Relaxed);
        (splits, producer.join().expect("the producer ends well"))
    });
    let pauses = splits.iter().filter_map(|split| {
        let during = requests.iter().filter(|request| request.start < split.end && split.start < request.end);
        during.map(|request| request.end - request.start).max()
    });
    println!("cut: {megabytes} MB in the parent");
    println!("  any produce request:        {}", spread(requests.iter().map(|each| each.end - each.start).collect()));
    println!("  the slowest during a split: {}", spread(pauses.collect()));
    println!("  `topic split`, whole:       {}", spread(splits.iter().map(|each| each.end - each.start).collect()));
}
