//! What a clone of one tenant's keys takes of time and disk, and whether it holds just that tenant's records.

use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Instant;

use compat_tests::batch::{Batch, Record};
use compat_tests::requests::{LATEST, records};
use compat_tests::{Broker, Cluster};

use crate::{TOPIC, spread};

const PARTITIONS: u64 = 4;
const TENANTS: u64 = 16;
/// Of 1,000 bytes each, so that a batch has a megabyte.
const BATCH_RECORDS: u64 = 1000;
const CLONES: u64 = 5;

/// The blocks of all files, each counted once.
fn disk_use(dir: &Path, seen: &mut HashSet<u64>) -> u64 {
    let sizes = fs::read_dir(dir).expect("list the data directory").flatten().map(|entry| match entry.metadata() {
        Ok(found) if found.is_dir() => found.blocks() * 512 + disk_use(&entry.path(), seen),
        Ok(found) if seen.insert(found.ino()) => found.blocks() * 512,
        _ => 0,
    });
    sizes.sum()
}

/// Each clone's bounds are keys that records have.
fn key(offset: u64) -> String {
    format!("tenant-{:02}", offset % TENANTS)
}

pub fn measure(cluster: &Cluster, megabytes: u64, durability: &str) {
    let broker = &cluster.nodes[0];
    broker.client().create_topic(TOPIC, PARTITIONS as i32, &[("durability", durability)]);
    let (value, end) = ("x".repeat(980), megabytes / PARTITIONS * BATCH_RECORDS);
    for partition in 0..PARTITIONS as i32 {
        let mut leader = broker.client().connect_to_leader(TOPIC, partition);
        for base in (0..end).step_by(BATCH_RECORDS as usize) {
            let records = (base..base + BATCH_RECORDS).map(|offset| Record::new(Some(&key(offset)), &value));
            leader.produce(TOPIC, partition, &Batch::new(records));
        }
    }
    let used = || cluster.nodes.iter().map(|node| disk_use(&node.data_dir(), &mut HashSet::new())).sum::<u64>();
    let (before, mut times, mut most) = (used(), Vec::new(), 0);
    for tenant in 0..CLONES {
        let source = format!("{TOPIC}:{}..{}", key(tenant), key(tenant + 1));
        let (used_before, began) = (used(), Instant::now());
        broker.cli(&["topic", "clone", &format!("tenant-{tenant}"), "--source", &source]);
        times.push(began.elapsed());
        most = most.max(used().saturating_sub(used_before));
    }
    println!(
        "clone: one tenant in {TENANTS} of {:.2} GB on disk, in {PARTITIONS} partitions, {durability}",
        before as f64 / 1e9
    );
    println!("  `topic clone`, whole: {}", spread(times));
    println!("  more disk, at most:   {:.2} MB, or {:.3}%", most as f64 / 1e6, 100.0 * most as f64 / before as f64);

    broker.cli(&["topic", "delete", TOPIC]);
    let began = Instant::now();
    let count: usize = (0..CLONES).map(|tenant| check(broker, tenant, end, &value)).sum();
    println!(
        "  with their source deleted, they hold exactly their {count} records; reading each took {:.1?}",
        began.elapsed() / CLONES as u32
    );
}

/// Counts the records of a tenant's clone, whose partitions end at `end`.
fn check(broker: &Broker, tenant: u64, end: u64, value: &str) -> usize {
    let (topic, mut count) = (format!("tenant-{tenant}"), 0);
    for partition in 0..PARTITIONS as i32 {
        let mut leader = broker.client().connect_to_leader(&topic, partition);
        assert_eq!(leader.offset_at(&topic, partition, LATEST), end as i64);
        let mut due = (tenant..end).step_by(TENANTS as usize);
        // A fetch has room for one batch, and each has records of every tenant.
        for next in (0..end).step_by(BATCH_RECORDS as usize) {
            let fetched = leader.fetch(&topic, partition, next as i64);
            assert_eq!(fetched.error_code, 0);
            for record in records(&fetched) {
                let offset = due.next().expect("the clone holds no more than its range");
                assert_eq!((record.offset as u64, record.key_text()), (offset, key(offset)));
                assert_eq!(record.value_text(), value);
                count += 1;
            }
        }
        assert_eq!(due.next(), None, "the clone lacks records of its range");
    }
    count
}
