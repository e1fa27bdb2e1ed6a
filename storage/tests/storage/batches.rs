//! Checking, opening and building record batches.

use anabranch_storage::{Batch, BatchBuilder, BatchError, Codec, Records, batch};
use bytes::Bytes;

use crate::support::*;

/// Made by Kafka's Java client 4.4: producer 7, epoch 3, sequence 40, and the records that `java_batches_…` expects.
const JAVA: [&[u8]; 5] = [
    include_bytes!("fixtures/java/none.batch"),
    include_bytes!("fixtures/java/gzip.batch"),
    include_bytes!("fixtures/java/snappy.batch"),
    include_bytes!("fixtures/java/lz4.batch"),
    include_bytes!("fixtures/java/zstd.batch"),
];

type Listed<'a> = (Option<&'a [u8]>, Option<&'a [u8]>, i64);

fn list(records: &Records) -> Vec<Listed<'_>> {
    records.iter().map(|record| (record.key, record.value(), record.timestamp)).collect()
}

fn patched(at: usize, value: &[u8]) -> Bytes {
    let mut bytes = JAVA[0].to_vec();
    bytes[at..at + value.len()].copy_from_slice(value);
    resealed(bytes)
}

#[test]
fn java_batches_are_accepted_without_a_copy() {
    for (bytes, codec) in JAVA.into_iter().zip(CODECS) {
        let (batch, records) = Batch::check_and_open(Bytes::from_static(bytes)).unwrap();
        assert_eq!(batch.bytes().as_ptr(), bytes.as_ptr());
        assert_eq!(Batch::check(Bytes::from_static(bytes)).unwrap().bytes().as_ptr(), bytes.as_ptr());
        assert_eq!((batch.codec(), batch.record_count(), batch.max_timestamp()), (codec, 3, 3000));
        assert_eq!((batch.producer_id(), batch.producer_epoch(), batch.base_sequence()), (7, 3, 40));
        assert_eq!((batch.is_transactional(), batch.append_time()), (false, None));
        let long = vec![b'x'; if codec == Codec::None { 100 } else { 70_000 }];
        let expected: [Listed; 3] =
            [(Some(b"a"), Some(b"first"), 1000), (None, Some(&long), 3000), (Some(b"c"), None, 2000)];
        assert_eq!(list(&records), expected);
    }
}

#[test]
fn rebuilding_gives_the_bytes_that_java_wrote_duplicate_headers_included() {
    let mut records = Batch::check(Bytes::from_static(JAVA[0])).unwrap().open().unwrap();
    for codec in CODECS.into_iter().rev() {
        let mut builder = BatchBuilder::new(codec);
        records.iter().for_each(|record| builder.push(&record));
        assert_eq!(builder.raw_size(), 61 + records.iter().map(|record| record.size()).sum::<usize>());
        let rebuilt = builder.finish();
        assert_eq!((rebuilt.producer_id(), rebuilt.base_sequence()), (-1, -1));
        if codec == Codec::None {
            assert_eq!(rebuilt.bytes()[21..43], JAVA[0][21..43]);
            assert_eq!(rebuilt.bytes()[57..], JAVA[0][57..]);
        }
        records = rebuilt.open().unwrap();
    }
}

#[test]
fn built_batches_hold_what_was_put_in() {
    for_seeds(100, |rng| {
        let owned: Vec<_> = (0..rng.usize(1..200))
            .map(|_| {
                let (key_len, scale) = (rng.usize(..20), rng.u32(..14));
                let len = rng.usize(..1 << scale);
                let value = if rng.bool() { noise(rng, len) } else { vec![7; len] };
                (rng.bool().then(|| noise(rng, key_len)), value, rng.i64(..) >> rng.u32(..64))
            })
            .collect();
        let plain: Vec<_> = owned.iter().map(|(key, value, ms)| (key.as_deref(), &value[..], *ms)).collect();
        let built = batch::build(CODECS[rng.usize(..5)], &plain);
        let (checked, records) = Batch::check_and_open(built.bytes().clone()).unwrap();
        assert_eq!(checked, built);
        assert_eq!(list(&records), plain.iter().map(|&(key, value, ms)| (key, Some(value), ms)).collect::<Vec<_>>());
    });
}

#[test]
fn a_wrong_max_timestamp_is_derived_from_the_records() {
    for wrong in [-1i64, 2000, 9000] {
        assert_eq!(Batch::check(patched(35, &wrong.to_be_bytes())).unwrap().bytes(), JAVA[0]);
        assert_eq!(Batch::check_and_open(patched(35, &wrong.to_be_bytes())).unwrap().0.bytes(), JAVA[0]);
    }
}

#[test]
fn append_time_overrides_every_timestamp() {
    let stamped = Batch::check(Bytes::from_static(JAVA[3])).unwrap().with_append_time(77);
    let stored = Batch::from_stored(stamped.bytes().clone()).unwrap();
    assert_eq!((stored.append_time(), stored.max_timestamp()), (Some(77), 77));
    assert_eq!(stored.open().unwrap().iter().map(|record| record.timestamp).collect::<Vec<_>>(), [77; 3]);
}

#[test]
fn bad_batches_get_the_error_for_their_fault() {
    let counted = |count: i32| {
        let mut bytes = patched(57, &count.to_be_bytes()).to_vec();
        bytes[23..27].copy_from_slice(&count.wrapping_sub(1).to_be_bytes());
        resealed(bytes)
    };
    let whole = JAVA[0];
    let corrupt = [
        ("a few bytes", Bytes::from_static(&whole[..10])),
        ("half a header", Bytes::from_static(&whole[..40])),
        ("cut short", Bytes::from_static(&whole[..whole.len() - 1])),
        ("bad CRC", [&whole[..whole.len() - 1], &[9]].concat().into()),
        ("negative length", [&whole[..8], &[0xff; 4], &whole[12..]].concat().into()),
        ("not gzip", patched(22, &[1])),
        ("not snappy", patched(22, &[2])),
        ("not lz4", patched(22, &[3])),
        ("not zstd", patched(22, &[4])),
    ];
    for (case, bytes) in corrupt {
        assert!(matches!(Batch::check(bytes), Err(BatchError::Corrupt(_))), "{case}");
    }
    let invalid = [
        ("nothing", Bytes::new()),
        ("two batches", [whole, whole].concat().into()),
        ("unknown codec", patched(22, &[5])),
        ("append time", patched(22, &[8])),
        ("control", patched(22, &[0x30])),
        ("no sequence", patched(53, &[0xff; 4])),
        ("offset range too wide", patched(23, &9i32.to_be_bytes())),
        ("no records", counted(0)),
        ("too few counted", counted(2)),
        ("too many counted", counted(4)),
        ("absurd count", counted(i32::MAX)),
        ("negative count", counted(i32::MIN)),
        ("first offset delta is 1", patched(64, &[2])),
        ("record longer than its fields", patched(61, &[whole[61] + 2])),
        ("key longer than its record", patched(65, &[100])),
        ("negative header count", patched(73, &[1])),
        ("null header name", patched(74, &[1])),
    ];
    for (case, bytes) in invalid {
        assert!(matches!(Batch::check(bytes), Err(BatchError::Invalid(_))), "{case}");
    }
    assert_eq!(Batch::check(patched(16, &[1])), Err(BatchError::UnsupportedMagic(1)));
}

#[test]
fn mutated_batches_are_refused_or_wholly_readable() {
    for_seeds(20, |rng| {
        for _ in 0..1000 {
            let mut bytes = JAVA[rng.usize(..5)].to_vec();
            (0..rng.u8(1..4)).for_each(|_| mutate(rng, &mut bytes));
            let bytes = if bytes.len() >= 21 && rng.u8(..8) > 0 { resealed(bytes) } else { bytes.into() };
            let opened = Batch::check_and_open(bytes.clone());
            assert_eq!(Batch::check(bytes), opened.clone().map(|(batch, _)| batch));
            if let Ok((batch, records)) = opened {
                assert_eq!(records.iter().count(), batch.record_count() as usize);
                assert_eq!(records.iter().map(|record| record.timestamp).max(), Some(batch.max_timestamp()));
            }
        }
    });
}

#[test]
fn serde_keeps_a_batch_and_refuses_a_damaged_one() {
    let batch = plain_batch(2, 10);
    let mut bytes = postcard::to_stdvec(&batch).unwrap();
    assert_eq!(postcard::from_bytes::<Batch>(&bytes).unwrap(), batch);
    *bytes.last_mut().unwrap() ^= 1;
    assert!(postcard::from_bytes::<Batch>(&bytes).is_err());
}
