//! Syncs that fail, and bytes that flip while the broker runs.

use std::os::unix::fs::FileExt;

use compat_tests::{Cluster, wait_until};

use super::*;

#[test]
fn a_failed_sync_is_not_acknowledged_and_no_later_record_rests_on_its_pages() {
    let mut broker = options().start();
    let mut client = broker.client();
    client.create_topic(TOPIC, 1, &[]);
    client.produce(TOPIC, 0, &Batch::of_values(["before"]));
    let batch = Batch::of_values(["unsynced"]).by(client.new_producer()).encode();
    set_faults(&broker, "syncs");
    assert_ne!(client.try_produce(TOPIC, 0, batch.clone()).error_code, 0);
    broker.await_log("stays offline");
    assert_eq!(error(client.try_produce(TOPIC, 0, batch.clone()).error_code), Some(KafkaStorageError));

    set_faults(&broker, "");
    let mut client = await_leading(&broker, TOPIC);
    assert_eq!(client.try_produce(TOPIC, 0, batch).base_offset, 1);
    client.produce(TOPIC, 0, &Batch::of_values(["after"]));
    broker.kill();
    broker.restart();
    assert_eq!(broker.client().read_values(TOPIC, 0), ["before", "unsynced", "after"]);
}

fn flip(path: &PathBuf, at: usize) {
    let file = fs::File::options().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, at as u64).and_then(|()| file.write_all_at(&[byte[0] ^ 1], at as u64)).unwrap();
}

/// Large enough for `sendfile`.
fn large_values() -> Vec<String> {
    (0..3).map(|nth| format!("value-{nth}{}", "x".repeat(30_000))).collect()
}

fn position_of(path: &PathBuf, text: &str) -> usize {
    fs::read(path).unwrap().windows(text.len()).position(|window| window == text.as_bytes()).unwrap()
}

#[test]
fn a_sole_copy_serves_up_to_a_flipped_byte_wherever_in_the_batch_it_lies() {
    let (broker, values) = (Broker::start(), large_values());
    let mut client = broker.client();
    client.create_topic(TOPIC, 1, &[]);
    values.iter().for_each(|value| _ = client.produce(TOPIC, 0, &Batch::of_values([value])));
    let path = only(data_files(&broker, TOPIC, 0));
    let size = Batch::of_values([&values[1]]).encode().len();
    let start = fs::metadata(&path).unwrap().len() as usize - 2 * size;
    for at in (0..80).chain([size / 2, size - 1]) {
        flip(&path, start + at);
        let served: Vec<_> = records(&client.fetch(TOPIC, 0, 0)).iter().map(|record| record.value_text()).collect();
        assert!(served == values[..1], "byte {at}");
        assert_eq!(error(client.fetch(TOPIC, 0, 1).error_code), Some(KafkaStorageError), "byte {at}");
        flip(&path, start + at);
    }
    assert!(broker.log().contains(&format!("{} is damaged at byte {start}", path.display())));
    assert!(client.read_values(TOPIC, 0) == values);
}

#[test]
fn a_leader_that_meets_a_flipped_byte_is_rebuilt_while_another_serves() {
    let (cluster, values) = (Cluster::start(3, &crate::support::options().hook("patient-peers")), large_values());
    let node = &cluster.nodes[0];
    create_on(node, TOPIC, &[&[1, 2, 3]], &[]);
    values.iter().for_each(|value| _ = write(node, TOPIC, 0, Batch::of_values([value])));
    wait_until("the followers to be level", || {
        let size = |node| data_files(node, TOPIC, 0).iter().map(|path| fs::metadata(path).unwrap().len()).sum::<u64>();
        cluster.nodes.iter().all(|node| size(node) > 90_000)
    });
    let mut leader = await_leading(node, TOPIC);
    let path = only(data_files(node, TOPIC, 0));
    flip(&path, position_of(&path, "value-1"));
    assert_eq!(error(leader.fetch(TOPIC, 0, 1).error_code), Some(KafkaStorageError));
    wait_until("the files to be set aside", || node.data_dir().join("damaged").exists());
    assert!(await_leading(node, TOPIC).read_values(TOPIC, 0) == values);
}
