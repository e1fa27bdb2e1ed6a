use kafka_protocol::ResponseError::*;

use super::state::{Given, Phase};
use super::*;
use crate::cluster::catalog::LogId;

const NOW: Given = Given { now_ms: 0, spare: None };

fn partition(number: i32) -> Additions {
    let logs = [LogId { topic: uuid::Uuid::max(), partition: number }];
    Additions { named: logs.into(), marked: logs.into(), ..Additions::default() }
}

fn begun() -> (Transaction, ProducerEpoch) {
    let mut transaction = Transaction::new(7, 1000, 0);
    let producer = transaction.producer;
    transaction.enlist(producer, &partition(0), true, 0).unwrap();
    (transaction, producer)
}

#[test]
fn a_repeated_end_waits_for_the_markers_and_cannot_change_the_decision() {
    let (mut transaction, producer) = begun();
    assert_eq!(transaction.end(producer, true, 0), Ok(producer));
    assert_eq!(transaction.end(producer, true, 0), Err(ConcurrentTransactions));
    assert_eq!(transaction.end(producer, false, 0), Err(InvalidTxnState));
    assert_eq!(transaction.enlist(producer, &partition(0), true, 0), Err(ConcurrentTransactions));
    transaction.markers_are_written();
    assert_eq!(transaction.end(producer, true, 0), Ok(producer));
    assert_eq!(transaction.end(producer, false, 0), Err(InvalidTxnState));
}

#[test]
fn an_abort_that_overtakes_the_last_markers_waits_for_them() {
    let (mut transaction, producer) = begun();
    let next = transaction.end_with_bump(producer, true, NOW).unwrap();
    assert_eq!(transaction.end_with_bump(next, false, NOW), Err(ConcurrentTransactions));
    assert!(transaction.marker(0).is_some_and(|marker| marker.commits));
    transaction.markers_are_written();
    assert_eq!(transaction.end_with_bump(next, false, NOW), Ok(ProducerEpoch { id: 7, epoch: 2 }));
}

#[test]
fn a_timeout_aborts_and_lets_the_same_producer_recover() {
    let (mut transaction, producer) = begun();
    transaction.time_out(Given { now_ms: 999, ..NOW }).unwrap();
    assert_eq!(transaction.phase, Phase::Ongoing);
    transaction.time_out(Given { now_ms: 1000, ..NOW }).unwrap();
    assert!(transaction.marker(0).is_some_and(|marker| !marker.commits && marker.epoch == 1));
    transaction.markers_are_written();
    assert_eq!(transaction.end(producer, true, 0), Err(ProducerFenced));
    assert_eq!(transaction.end_with_bump(producer, true, NOW), Err(InvalidTxnState));
    assert_eq!(transaction.end_with_bump(producer, false, NOW), Ok(ProducerEpoch { id: 7, epoch: 1 }));
}

#[test]
fn the_last_epoch_ends_under_the_old_id_and_goes_on_under_a_new_one() {
    let (mut transaction, _) = begun();
    transaction.producer.epoch = i16::MAX - 1;
    let (last, next) = (transaction.producer, ProducerEpoch { id: 8, epoch: 0 });
    assert_eq!(transaction.end_with_bump(last, true, NOW), Err(ConcurrentTransactions));
    assert_eq!(transaction.end_with_bump(last, true, Given { spare: Some(8), ..NOW }), Ok(next));
    assert!(transaction.marker(0).is_some_and(|marker| (marker.ends.producer, marker.epoch) == (7, i16::MAX)));
    transaction.markers_are_written();
    assert_eq!(transaction.end_with_bump(last, true, NOW), Ok(next));
}

/// Requests of every instance so far arrive in any order, and any number of times.
#[test]
fn a_replaced_instance_never_writes_again_and_every_permit_gets_one_decision() {
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut transaction = Transaction::new(0, 50, 0);
        transaction.producer.epoch = i16::MAX - random.i16(1..40);
        let mut instances = vec![vec![transaction.producer]];
        let (mut undecided, mut decided) = (None, std::collections::BTreeMap::new());
        for now_ms in 0..300 {
            let given = Given { now_ms, spare: Some(now_ms + 1) };
            let instance = if random.u8(..4) > 0 { instances.len() - 1 } else { random.usize(..instances.len()) };
            let known = &instances[instance];
            let by = known[known.len() - 1 - random.usize(..known.len().min(2))];
            let answer = match random.u8(..12) {
                0 => {
                    instances.extend(transaction.init(None, 50, given).map(|new| vec![new]));
                    None
                }
                1 => transaction.init(Some(by), 50, given).ok(),
                2 => transaction.end(by, random.bool(), now_ms).ok(),
                3 | 4 => transaction.end_with_bump(by, random.bool(), given).ok(),
                5 => transaction.time_out(given).ok().and(None),
                6..9 => {
                    undecided.take_if(|permit| transaction.marker(0).is_some_and(|marker| marker.ends == *permit));
                    transaction.markers_are_written();
                    None
                }
                _ => transaction.enlist(by, &partition(random.i32(0..3)), random.bool(), now_ms).ok().map(|permit| {
                    assert_eq!(*undecided.get_or_insert(permit), permit, "seed {seed}: a transaction was left open");
                    assert!(!decided.contains_key(&permit.serial), "seed {seed}: a permit after the decision");
                    by
                }),
            };
            if let Some(next) = answer {
                assert_eq!(instance, instances.len() - 1, "seed {seed}: a replaced instance was served");
                instances[instance].push(next);
            }
            if let Some(marker) = transaction.marker(0) {
                assert_eq!(*decided.entry(marker.ends.serial).or_insert(marker), marker, "seed {seed}");
            }
        }
        assert!(!decided.is_empty(), "seed {seed}");
    }
}
