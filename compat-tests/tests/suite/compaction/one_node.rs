//! A static topic on one node.

use compat_tests::batch::{Codec, now_ms};
use compat_tests::wait_until;
use fastrand::Rng;

use super::*;

fn start(configs: &[(&str, &str)]) -> (Broker, Client) {
    let broker = options().start();
    let mut client = broker.client();
    client.create_topic(TOPIC, 1, configs);
    (broker, client)
}

#[test]
fn the_newest_record_of_each_key_stays_at_its_offset_in_every_codec() {
    let (broker, mut client) = start(&EAGER);
    let codecs = [Codec::None, Codec::Gzip, Codec::Snappy, Codec::XerialSnappy, Codec::Lz4, Codec::Zstd];
    let first_ms = now_ms() - 60_000;
    for (nth, codec) in (0..).zip(codecs) {
        let mut written = batch(&format!("hot={nth} k{nth}=v hot={nth}")).compressed(codec);
        for (record, timestamp) in written.records.iter_mut().zip([0, 1, 50 - nth * 10]) {
            (record.timestamp, record.headers) = (first_ms + nth * 10 + timestamp, vec![("h".to_owned(), None)]);
        }
        client.produce(TOPIC, 0, &written);
    }
    let expected = "1:k0=v 4:k1=v 7:k2=v 10:k3=v 13:k4=v 16:k5=v 17:hot=5";
    await_stored(&broker, 0, expected);
    assert_eq!(shown(&consumed(&broker, 0, Offset::Beginning)), expected);
    assert_eq!(shown(&consumed(&broker, 0, Offset::Offset(14))), "16:k5=v 17:hot=5");
    assert!(records(&client.fetch(TOPIC, 0, 0)).iter().all(|record| record.headers.len() == 1));
    let offsets = [EARLIEST, LATEST, first_ms, first_ms + 12, MAX_TIMESTAMP].map(|ms| client.offset_at(TOPIC, 0, ms));
    assert_eq!(offsets, [0, 18, 1, 7, 16]);
}

#[test]
fn tombstones_wait_for_their_time_and_a_reader_still_reaches_the_end() {
    let (broker, mut client) = start(&EAGER);
    let producer = client.new_producer();
    let first = batch("a=1 b=1").by(producer);
    for each in [&first, &batch("c=1"), &batch("a"), &batch("b")] {
        client.produce(TOPIC, 0, each);
    }
    await_stored(&broker, 0, "2:c=1 3:a 4:b");
    await_rounds(&broker, "witness");
    assert_eq!(shown(&stored(&broker, 0)), "2:c=1 3:a 4:b");

    client.set_topic_config(TOPIC, "delete.retention.ms", "1");
    await_stored(&broker, 0, "2:c=1");
    assert!(only(batches(&client.fetch(TOPIC, 0, 3))).records.is_empty());
    assert_eq!(shown(&consumed(&broker, 0, Offset::Beginning)), "2:c=1");
    // The producer is remembered though all its records have gone.
    assert_eq!(client.produce(TOPIC, 0, &first), 0);
    assert_eq!(client.produce(TOPIC, 0, &batch("d=1").by(producer.at(2))), 5);
}

#[test]
fn the_lags_keep_young_records_and_roll_an_idle_segment() {
    let lags = [("min.compaction.lag.ms", "3600000"), ("max.compaction.lag.ms", "7200000")];
    let (broker, mut client) =
        start(&[&[("cleanup.policy", "compact"), ("min.cleanable.dirty.ratio", "1")], &lags[..]].concat());
    let aged = |records, ages: [i64; 2]| {
        Batch::new(
            batch(records)
                .records
                .into_iter()
                .zip(ages)
                .map(|(each, age)| Record { timestamp: now_ms() - age, ..each }),
        )
    };
    client.produce(TOPIC, 0, &aged("a=1 a=2", [8_000_000; 2]));
    await_stored(&broker, 0, "1:a=2");
    client.produce(TOPIC, 0, &aged("b=1 b=2", [8_000_000; 2]));
    await_stored(&broker, 0, "1:a=2 3:b=2");
    client.produce(TOPIC, 0, &aged("c=1 c=2", [8_000_000, 0]));
    await_rounds(&broker, "witness");
    assert_eq!(shown(&stored(&broker, 0)), "1:a=2 3:b=2 4:c=1 5:c=2");
}

#[test]
fn with_both_policies_retention_takes_what_compaction_left() {
    let (broker, mut client) =
        start(&[("cleanup.policy", "compact,delete"), EAGER[1], EAGER[2], ("retention.ms", "3600000")]);
    let old = batch("a=1 a=2").records.into_iter().map(|each| Record { timestamp: now_ms() - 3_000_000, ..each });
    client.produce(TOPIC, 0, &Batch::new(old));
    await_stored(&broker, 0, "1:a=2");
    client.produce(TOPIC, 0, &batch("young=1 young=2"));
    await_stored(&broker, 0, "1:a=2 3:young=2");
    client.set_topic_config(TOPIC, "retention.ms", "1000000");
    await_stored(&broker, 0, "3:young=2");
    wait_until("the expired segment to be deleted", || data_on_disk(&broker, TOPIC, 0).len() == 2);
    assert_eq!(client.offset_at(TOPIC, 0, EARLIEST), 2);
}

/// The key map holds 35 keys, so every compaction takes many passes.
#[test]
fn a_table_survives_power_cuts_and_ends_up_small() {
    let mut broker = options().set("log.cleaner.dedupe.buffer.size", 1024).hook("lossy-disk").start();
    broker.client().create_topic(TOPIC, 1, &eager(&[NO_TOMBSTONES, ("segment.bytes", "30000")]));
    let (mut random, mut written) = (Rng::with_seed(7), Vec::<Row>::new());
    for round in 0..8 {
        let mut client = broker.client().connect_to_leader(TOPIC, 0);
        for _ in 0..random.usize(10..40) {
            let words = (0..8).map(|_| match random.u8(..100) {
                key if random.u8(..4) == 0 => format!("k{key}"),
                key => format!("k{key}={:0100}", random.u64(..)),
            });
            let batch = batch(&words.collect::<Vec<_>>().join(" "));
            let offsets = client.produce(TOPIC, 0, &batch)..;
            let rows = offsets.zip(&batch.records);
            written
                .extend(rows.map(|(at, each)| (at, each.key_text(), each.value.as_ref().map(|_| each.value_text()))));
        }
        std::thread::sleep(Duration::from_millis(random.u64(..200)));
        broker.kill();
        if round == 3 {
            // Once for certain between the rewriting and the saving of its progress.
            broker.reconfigure(|options| options.set(BACKOFF, 3_600_000));
            broker.restart();
            let offset = broker.client().connect_to_leader(TOPIC, 0).produce(TOPIC, 0, &batch("k0=last"));
            written.push((offset, "k0".to_owned(), Some("last".to_owned())));
            broker.kill();
            broker.reconfigure(|options| options.set(BACKOFF, 50).hook("compaction-before-progress"));
            broker.launch();
            assert!(!broker.wait_for_exit().success());
            broker.set_hooks(&["lossy-disk"]);
        }
        broker.restart();
        assert!(stored(&broker, 0).iter().all(|row| *row == written[row.0 as usize]));
    }
    let expected = live(&written);
    await_stored(&broker, 0, &shown(&expected));
    assert_eq!(consumed(&broker, 0, Offset::Beginning), expected);
    wait_for("the disk to be given back", || {
        let sizes: Vec<usize> = data_on_disk(&broker, TOPIC, 0).iter().map(Vec::len).collect();
        if sizes.len() <= 4 && sizes.iter().sum::<usize>() < 250 * expected.len() {
            Ok(())
        } else {
            Err(format!("{sizes:?}"))
        }
    });
}
