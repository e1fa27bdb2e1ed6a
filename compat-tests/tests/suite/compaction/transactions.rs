//! Transactions in a compacted topic.

use rdkafka::ClientConfig;
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};

use super::*;

pub struct Writer(BaseProducer);

impl Writer {
    pub fn new(node: &Broker, id: &str) -> Self {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", node.address()).set("transactional.id", id).set("client.id", "producer");
        let producer: BaseProducer = config.set("transaction.timeout.ms", "600000").create().unwrap();
        producer.init_transactions(PATIENCE).unwrap();
        Self(producer)
    }

    /// Begins a transaction with records as [`batch`] takes them.
    pub fn begin(&self, records: &str) -> &Self {
        self.0.begin_transaction().unwrap();
        for record in batch(records).records {
            let (key, payload) = (record.key.as_deref(), record.value.as_deref());
            self.0.send(BaseRecord { key, payload, ..BaseRecord::to(TOPIC).partition(0) }).unwrap();
        }
        self.0.flush(PATIENCE).unwrap();
        self
    }

    pub fn commit(&self) {
        self.0.commit_transaction(PATIENCE).unwrap();
    }

    pub fn abort(&self) {
        self.0.abort_transaction(PATIENCE).unwrap();
    }
}

/// Markers are written after the client has its answer.
#[track_caller]
pub fn await_end(node: &Broker, partition: i32, end: i64) {
    compat_tests::wait_until("the marker", || {
        let latest = ask_leader(node, TOPIC, partition, |leader| {
            let reply = leader.list_offset(TOPIC, partition, LATEST);
            (reply.error_code, reply.offset)
        });
        latest == end
    });
}

#[test]
fn aborted_records_go_and_supersede_nothing_and_markers_outlast_their_records() {
    let broker = options().start();
    broker.client().create_topic(TOPIC, 1, &eager(&[NO_TOMBSTONES]));
    let writer = Writer::new(&broker, "writer");
    writer.begin("a=1 b=1").commit();
    writer.begin("a=aborted b").abort();
    writer.begin("c=1").commit();
    writer.begin("c=2").commit();
    await_stored(&broker, 0, "0:a=1 1:b=1 2:commit 8:c=2 9:commit");
    // A reader that was told of the abort would wait for its marker, and skip the producer's later records.
    for (from, expected) in [(0, "0:a=1 1:b=1 8:c=2"), (4, "8:c=2")] {
        assert_eq!(shown(&consumed(&broker, 0, Offset::Offset(from))), expected);
        let reply = broker.client().call(FETCH, &fetch_request(TOPIC, &[(0, from)]).with_isolation_level(1));
        assert_eq!(only(only(reply.responses).partitions).aborted_transactions.unwrap_or_default(), []);
    }
}

#[test]
fn nothing_is_compacted_from_an_open_transaction_on() {
    let mut broker = options().start();
    broker.client().create_topic(TOPIC, 1, &eager(&[NO_TOMBSTONES]));
    write(&broker, TOPIC, 0, batch("a=1 a=2"));
    await_stored(&broker, 0, "1:a=2");
    let writer = Writer::new(&broker, "writer");
    writer.begin("a=open");
    write(&broker, TOPIC, 0, batch("b=1 b=2"));
    broker.kill();
    broker.restart();
    await_rounds(&broker, "witness");
    assert_eq!(shown(&stored(&broker, 0)), "1:a=2 2:a=open 3:b=1 4:b=2");
    assert_eq!(shown(&consumed(&broker, 0, Offset::Beginning)), "1:a=2");

    // A successor fences the writer, which aborts its transaction.
    let _successor = Writer::new(&broker, "writer");
    await_stored(&broker, 0, "1:a=2 4:b=2 5:abort");
    assert_eq!(shown(&consumed(&broker, 0, Offset::Beginning)), "1:a=2 4:b=2");
}
