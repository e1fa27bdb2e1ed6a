//! Transactions on static topics: markers, isolation, fencing, offsets, and the requests that show them.

use compat_tests::batch::{Batch, Record, now_ms};
use compat_tests::requests::*;
use compat_tests::transactor::{BUMPING_END, ENLISTING_PRODUCE, Transactor, settled};
use compat_tests::{Client, wait_until};
use kafka_protocol::ResponseError::{self, *};
use kafka_protocol::messages::*;

use super::versions::served;
use super::{against_kafka, new_topic, one_partition, options, start, unique};

const MINUTE_MS: i32 = 60_000;

fn transactor(client: &mut Client) -> Transactor {
    Transactor::start(client, &unique("transactor"), MINUTE_MS)
}

/// A whole transaction on partition 0, as a client from before KIP-890 makes it.
#[track_caller]
fn transact(transactor: &mut Transactor, topic: &str, sequence: i32, keys: &[&str], commits: bool) {
    assert_eq!(transactor.add_partition(3, topic, 0), None);
    assert_eq!(transactor.write(PRODUCE, topic, 0, sequence, keys), None);
    assert_eq!(transactor.end(3, commits), None);
}

fn committed(client: &mut Client, topic: &str) -> Vec<String> {
    committed_records(&client.fetch_committed(topic, 0, 0)).iter().map(Record::value_text).collect()
}

fn stable_offset(client: &mut Client, topic: &str, timestamp: i64) -> i64 {
    let request = list_offsets_request(topic, 0, timestamp).with_isolation_level(1);
    only(only(client.call(LIST_OFFSETS, &request).topics).partitions).offset
}

#[test]
fn a_marker_takes_one_offset_and_has_kafkas_form() {
    let (_broker, mut client, topic) = one_partition();
    let mut transactor = transactor(&mut client);
    transact(&mut transactor, &topic, 0, &["a", "b"], true);
    transact(&mut transactor, &topic, 2, &["c"], false);
    assert_eq!(client.offset_at(&topic, 0, LATEST), 5);
    let batches = client.read_batches(&topic, 0);
    assert_eq!(batches.iter().map(Batch::commits).collect::<Vec<_>>(), [None, Some(true), None, Some(false)]);
    for marker in [&batches[1], &batches[3]] {
        let record = only(marker.records.clone());
        assert_eq!((record.key.unwrap().len(), record.value.unwrap().len()), (4, 6));
        assert_eq!((marker.is_transactional, marker.producer), (true, Some(transactor.producer.at(-1))));
    }
}

#[test]
fn a_reader_of_committed_records_stops_at_the_first_open_transaction() {
    let (_broker, mut client, topic) = one_partition();
    let mut transactor = transactor(&mut client);
    // Not so old that retention could take it.
    let earlier = now_ms() - 60_000;
    client.produce(&topic, 0, &Batch::new([Record { timestamp: earlier, ..Record::new(None, "before") }]));
    assert_eq!(transactor.write(ENLISTING_PRODUCE, &topic, 0, 0, &["open"]), None);
    client.produce(&topic, 0, &Batch::of_values(["behind"]));
    let data = client.fetch_committed(&topic, 0, 0);
    assert_eq!((records(&data).len(), data.last_stable_offset, data.high_watermark), (1, 1, 3));
    assert_eq!([LATEST, earlier + 1].map(|time| stable_offset(&mut client, &topic, time)), [1, -1]);
    assert_eq!(client.read_values(&topic, 0), ["before", "open", "behind"]);

    assert_eq!(transactor.end(BUMPING_END, true), None);
    assert_eq!(committed(&mut client, &topic), ["before", "open", "behind"]);
    assert_eq!([LATEST, earlier + 1].map(|time| stable_offset(&mut client, &topic, time)), [4, 1]);
}

#[test]
fn the_aborted_transactions_that_overlap_a_fetch_come_with_it() {
    let (_broker, mut client, topic) = one_partition();
    let (mut long, mut short) = (transactor(&mut client), transactor(&mut client));
    assert_eq!(long.write(ENLISTING_PRODUCE, &topic, 0, 0, &["long"]), None);
    transact(&mut short, &topic, 0, &["short"], false);
    transact(&mut short, &topic, 1, &["kept"], true);
    assert_eq!(long.end(BUMPING_END, false), None);
    let mut aborted_from = |offset| {
        let listed = client.fetch_committed(&topic, 0, offset).aborted_transactions.unwrap();
        let mut listed: Vec<_> = listed.iter().map(|each| (each.first_offset, each.producer_id.0)).collect();
        // Kafka lists them by their markers.
        assert!(listed.is_sorted() || against_kafka());
        listed.sort();
        listed
    };
    assert_eq!(aborted_from(0), [(0, long.producer.id), (1, short.producer.id)]);
    assert_eq!(aborted_from(3), [(0, long.producer.id)]);
    assert_eq!(committed(&mut client, &topic), ["kept"]);
    assert_eq!(client.fetch(&topic, 0, 0).aborted_transactions, None);
}

#[test]
fn a_new_instance_aborts_and_fences_the_old() {
    let (_broker, mut client, topic) = one_partition();
    let mut old = transactor(&mut client);
    assert_eq!((old.add_partition(3, &topic, 0), old.write(PRODUCE, &topic, 0, 0, &["old"])), (None, None));
    let mut new = Transactor::start(&mut client, &old.id, MINUTE_MS);
    assert_eq!((new.producer.id, new.producer.epoch), (old.producer.id, old.producer.epoch + 2));
    assert_eq!(old.write(PRODUCE, &topic, 0, 1, &["late"]), Some(InvalidProducerEpoch));
    assert_eq!(
        [1, 3].map(|version| old.add_partition(version, &topic, 0)),
        [Some(InvalidProducerEpoch), Some(ProducerFenced)]
    );
    assert_eq!([1, 3].map(|version| old.end(version, true)), [Some(InvalidProducerEpoch), Some(ProducerFenced)]);
    assert_eq!(old.init(4, MINUTE_MS), Some(ProducerFenced));
    transact(&mut new, &topic, 0, &["new"], true);
    assert_eq!(committed(&mut client, &topic), ["new"]);
}

#[test]
fn a_write_outside_its_transaction_is_refused_and_leaves_nothing_open() {
    let (_broker, mut client, topic) = one_partition();
    let mut transactor = transactor(&mut client);
    assert_eq!(transactor.write(PRODUCE, &topic, 0, 0, &["never added"]), Some(InvalidTxnState));
    transact(&mut transactor, &topic, 0, &["a"], false);
    assert_eq!(transactor.write(PRODUCE, &topic, 0, 1, &["late"]), Some(InvalidTxnState));
    assert_eq!(transactor.write(11, &topic, 0, 1, &["late"]), Some(TransactionAbortable));
    let nameless = Batch::of_values(["x"]).in_transaction_of(transactor.producer.at(1)).encode();
    assert_eq!(error(client.try_produce(&topic, 0, nameless).error_code), Some(TransactionalIdAuthorizationFailed));
    assert_eq!((stable_offset(&mut client, &topic, LATEST), client.offset_at(&topic, 0, LATEST)), (2, 2));
}

#[test]
fn with_an_epoch_for_each_transaction_late_requests_cannot_touch_the_next() {
    let (_broker, mut client, topic) = one_partition();
    let mut transactor = transactor(&mut client);
    let first = transactor.producer;
    assert_eq!(transactor.write(ENLISTING_PRODUCE, &topic, 0, 0, &["first"]), None);
    let late_end = transactor.end_request(true);
    assert_eq!(transactor.end(BUMPING_END, true), None);
    assert_eq!(transactor.producer.epoch, first.epoch + 1);
    assert_eq!(transactor.write(ENLISTING_PRODUCE, &topic, 0, 0, &["second"]), None);
    assert_eq!(error(client.call(BUMPING_END, &late_end).error_code), Some(ProducerFenced));
    let second = std::mem::replace(&mut transactor.producer, first);
    assert_eq!(transactor.write(ENLISTING_PRODUCE, &topic, 0, 1, &["late"]), Some(InvalidProducerEpoch));
    transactor.producer = second;
    assert_eq!(transactor.end(BUMPING_END, false), None);
    assert_eq!(committed(&mut client, &topic), ["first"]);
}

#[test]
fn a_transaction_that_outlives_its_timeout_is_aborted() {
    let scan = ("transaction.abort.timed.out.transaction.cleanup.interval.ms", 200);
    let broker = start(if against_kafka() { options().set(scan.0, scan.1) } else { options() });
    let mut client = broker.client();
    let topic = new_topic(&mut client, 1, &[]);
    let mut slow = Transactor::start(&mut client, "slow", 1000);
    assert_eq!(slow.write(ENLISTING_PRODUCE, &topic, 0, 0, &["slow"]), None);
    wait_until("the abort", || stable_offset(&mut client, &topic, LATEST) == 2);
    assert_eq!((committed(&mut client, &topic), slow.end(3, true)), (vec![], Some(ProducerFenced)));
    assert_eq!([0, 900_001].map(|timeout| slow.init(2, timeout)), [Some(InvalidTransactionTimeout); 2]);
}

fn fetch_offset(client: &mut Client, group: &str, topic: &str, must_be_stable: bool) -> (i64, Option<ResponseError>) {
    let asked =
        offset_fetch_request::OffsetFetchRequestTopic::default().with_name(text(topic)).with_partition_indexes(vec![0]);
    let request = OffsetFetchRequest::default().with_group_id(text(group)).with_topics(Some(vec![asked]));
    let found = only(only(client.call(OFFSET_FETCH, &request.with_require_stable(must_be_stable)).topics).partitions);
    (found.committed_offset, error(found.error_code))
}

#[test]
fn offsets_are_unstable_until_their_transaction_ends_however_it_ends() {
    let (_broker, mut client, topic) = one_partition();
    let (mut transactor, group) = (transactor(&mut client), unique("group"));
    client.coordinator(&group);
    for (offset, ending, expected) in [(5, Some(true), 5), (6, Some(false), 5), (7, None, 5), (8, Some(true), 8)] {
        let before = fetch_offset(&mut client, &group, &topic, true);
        assert_eq!(transactor.add_offsets(3, &group), None);
        assert_eq!(transactor.commit_offset(3, &transactor.offset_request(&group, &topic, offset)), None);
        assert_eq!(fetch_offset(&mut client, &group, &topic, true), (-1, Some(UnstableOffsetCommit)));
        assert_eq!(fetch_offset(&mut client, &group, &topic, false), before);
        match ending {
            Some(commits) => assert_eq!(transactor.end(3, commits), None),
            None => transactor = Transactor::start(&mut client, &transactor.id, MINUTE_MS),
        }
        assert_eq!(fetch_offset(&mut client, &group, &topic, true), (expected, None));
    }
    let unannounced = transactor.offset_request(&group, &topic, 9);
    assert_eq!(transactor.commit_offset(3, &unannounced), Some(InvalidTxnState));
    assert_eq!(
        transactor.commit_offset(5, &unannounced.clone().with_generation_id(3).with_member_id(text("gone"))),
        Some(UnknownMemberId)
    );
    assert_eq!(transactor.commit_offset(5, &unannounced), None);
    client.commit(&group, &topic, 0, 10);
    assert_eq!(transactor.end(BUMPING_END, true), None);
    assert_eq!(fetch_offset(&mut client, &group, &topic, true), (10, None), "the later commit stands");
}

#[test]
fn open_and_aborted_transactions_survive_a_kill() {
    let mut broker = start(options());
    let mut client = broker.client();
    let (topic, mut transactor) = (new_topic(&mut client, 1, &[]), transactor(&mut client));
    transact(&mut transactor, &topic, 0, &["aborted"], false);
    assert_eq!((transactor.add_partition(3, &topic, 0), transactor.add_offsets(3, "group")), (None, None));
    assert_eq!(transactor.write(PRODUCE, &topic, 0, 1, &["open"]), None);
    client.coordinator("group");
    assert_eq!(transactor.commit_offset(3, &transactor.offset_request("group", &topic, 4)), None);
    broker.kill();
    broker.restart();

    let mut client = broker.client().connect_to_leader(&topic, 0);
    client.coordinator("group");
    assert_eq!((stable_offset(&mut client, &topic, LATEST), committed(&mut client, &topic)), (2, vec![]));
    assert_eq!(fetch_offset(&mut client, "group", &topic, true).1, Some(UnstableOffsetCommit));
    transactor.client = broker.client();
    assert_eq!((transactor.write(PRODUCE, &topic, 0, 1, &["open"]), transactor.end(3, true)), (None, None));
    assert_eq!(committed(&mut client, &topic), ["open"]);
    assert_eq!(fetch_offset(&mut client, "group", &topic, true), (4, None));
}

fn producers(client: &mut Client, topic: &str) -> Vec<describe_producers_response::ProducerState> {
    let asked =
        describe_producers_request::TopicRequest::default().with_name(text(topic)).with_partition_indexes(vec![0]);
    only(only(client.call(0, &DescribeProducersRequest::default().with_topics(vec![asked])).topics).partitions)
        .active_producers
}

#[test]
fn an_open_transaction_is_listed_and_described() {
    let (broker, mut client, topic) = one_partition();
    let mut transactor = transactor(&mut client);
    assert_eq!(transactor.describe().transaction_state.as_str(), "Empty");
    client.produce(&topic, 0, &Batch::of_values(["plain"]));
    assert_eq!(transactor.write(ENLISTING_PRODUCE, &topic, 0, 0, &["a", "b"]), None);
    let state = transactor.describe();
    assert_eq!((state.transaction_state.as_str(), state.transaction_timeout_ms), ("Ongoing", MINUTE_MS));
    assert_eq!((state.topics[0].topic.as_str(), &state.topics[0].partitions[..]), (topic.as_str(), &[0][..]));
    let producer = only(producers(&mut client, &topic));
    assert_eq!(
        (producer.producer_id.0, producer.last_sequence, producer.current_txn_start_offset),
        (transactor.producer.id, 1, 1)
    );

    let ours = ListTransactionsRequest::default().with_producer_id_filters(vec![transactor.producer.id.into()]);
    for version in served::<ListTransactionsRequest>(&broker) {
        let reply = client.call(version, &ours.clone().with_state_filters(vec![text("Ongoing"), text("Odd")]));
        assert_eq!(only(reply.transaction_states).transactional_id.as_str(), transactor.id, "v{version}");
        assert_eq!(only(reply.unknown_state_filters).as_str(), "Odd");
    }
    let mut list = |request: ListTransactionsRequest| {
        let reply = client.call(2, &request);
        (reply.transaction_states.len(), error(reply.error_code))
    };
    assert_eq!(list(ours.clone().with_duration_filter(3_600_000)), (0, None));
    let by_pattern =
        ["trans.*", "trans", "("].map(|pattern| list(ours.clone().with_transactional_id_pattern(Some(text(pattern)))));
    assert_eq!(by_pattern, [(1, None), (0, None), (0, Some(InvalidRegularExpression))]);

    assert_eq!(transactor.end(BUMPING_END, true), None);
    assert_eq!(transactor.describe().transaction_state.as_str(), "CompleteCommit");
    assert_eq!(only(producers(&mut client, &topic)).current_txn_start_offset, -1);
    transactor.id = unique("unknown");
    assert_eq!(error(transactor.describe().error_code), Some(TransactionalIdNotFound));
}

#[test]
fn idle_producers_and_ids_expire_but_not_in_the_middle_of_a_transaction() {
    let mut options =
        options().set("producer.id.expiration.ms", 300).set("producer.id.expiration.check.interval.ms", 100);
    if against_kafka() {
        options = options.set("transaction.remove.expired.transaction.cleanup.interval.ms", 200);
    }
    let broker = start(options.set("transactional.id.expiration.ms", 5000));
    let mut client = broker.client();
    let (topic, mut busy) = (new_topic(&mut client, 1, &[]), transactor(&mut client));
    assert_eq!(busy.write(ENLISTING_PRODUCE, &topic, 0, 0, &["open"]), None);
    let (mut idle, idempotent) = (transactor(&mut client), client.new_producer());
    client.produce(&topic, 0, &Batch::of_values(["a"]).by(idempotent));
    wait_until("the producer to expire", || producers(&mut client, &topic).len() == 1);
    wait_until("the id to expire", || error(idle.describe().error_code) == Some(TransactionalIdNotFound));
    assert_eq!(idle.add_partition(3, &topic, 0), Some(InvalidProducerIdMapping));
    assert_eq!(only(producers(&mut client, &topic)).producer_id.0, busy.producer.id);
    assert_eq!(client.produce(&topic, 0, &Batch::of_values(["b"]).by(idempotent.at(1))), 2);
    assert_eq!(busy.end(BUMPING_END, true), None);
    assert_eq!(committed(&mut client, &topic), ["open", "a", "b"]);
}

#[test]
fn every_version_makes_a_transaction() {
    let (broker, mut client, topic) = one_partition();
    let (mut transactor, group) = (transactor(&mut client), unique("group"));
    client.coordinator(&group);
    let versions = [
        served::<InitProducerIdRequest>(&broker),
        served::<AddPartitionsToTxnRequest>(&broker),
        served::<AddOffsetsToTxnRequest>(&broker),
        served::<TxnOffsetCommitRequest>(&broker),
        served::<EndTxnRequest>(&broker),
    ];
    let rounds = versions.iter().map(Vec::len).max().unwrap();
    for round in 0..rounds {
        let [init, add, add_offsets, commit, end] = versions.each_ref().map(|all| all[round.min(all.len() - 1)]);
        let steps = [
            transactor.init(init, MINUTE_MS),
            transactor.add_partition(add, &topic, 0),
            transactor.write(PRODUCE, &topic, 0, 0, &["x"]),
            transactor.add_offsets(add_offsets, &group),
            transactor.commit_offset(commit, &transactor.offset_request(&group, &topic, round as i64)),
            transactor.end(end, true),
        ];
        assert_eq!(steps, [None; 6], "round {round}");
        assert_eq!(fetch_offset(&mut client, &group, &topic, true), (round as i64, None));
    }
    assert_eq!(committed(&mut client, &topic).len(), rounds);
    assert_eq!(settled(|| client.call(3, &transactor.end_request(false)).error_code), Some(InvalidTxnState));
}
