//! Kafka Streams with `exactly_once_v2`, across the death of a node.

use compat_tests::clients::{Group, KEYS, Library, Producer, Protocol, word_count};
use compat_tests::history::{RecordId, Written, assert_clean, check_stored};
use compat_tests::wait_for;
use kafka_protocol::messages::ListTransactionsRequest;

use super::{EARLIEST, READ_COMMITTED, three_nodes};

const LINE: &str = "the river leaves the river and joins the sea";
/// Enough words that every partition gets one.
const LAST_LINE: &str = "a b c d e f g h i j k l m n o p q r s t u v w x y z";

#[test]
fn a_word_count_is_exact_across_a_killed_node() {
    let mut cluster = three_nodes();
    let bootstrap = cluster.bootstrap();
    ["lines", "counts"].iter().for_each(|topic| cluster.nodes[0].client().create_topic(topic, 3, &[]));
    let state = tempfile::tempdir().unwrap();
    let settings = [
        ("bootstrap.servers", bootstrap.as_str()),
        ("application.id", "word-count"),
        ("processing.guarantee", "exactly_once_v2"),
        ("state.dir", state.path().to_str().unwrap()),
        // Without a cache a word's every count is written, so the output must be 1, 2, 3 and so on, each once.
        ("statestore.cache.max.bytes", "0"),
    ];
    let mut streams = word_count("lines", "counts", &settings);
    let mut producer = Producer::start(Library::FranzGo, &bootstrap, "lines", 0, &[]);
    producer.text = LINE.to_owned();

    // The victim is the application's transaction coordinator, at a moment when it has a transaction open.
    let victim = wait_for("a transaction after the first commit", || {
        streams.assert_running();
        producer.write(1);
        let group = cluster.nodes[0].try_cli(&["group", "describe", "word-count"])?;
        group["offsets"].get(0).ok_or("there is no commit")?;
        producer.write(1);
        let ongoing = ListTransactionsRequest::default().with_state_filters(vec!["Ongoing".into()]);
        let found =
            cluster.nodes.iter().position(|node| !node.client().call(0, &ongoing).transaction_states.is_empty());
        found.ok_or_else(|| "none is open".to_owned())
    });
    producer.write_during(|| cluster.nodes[victim].kill());
    (0..20).for_each(|_| producer.write(1));
    let line_count = producer.next_number();
    // Once these words are counted, all that went before has been, and a count too many cannot be missed.
    producer.text = LAST_LINE.to_owned();
    producer.write(1);

    // Each line starts with its number, which is a word of its own.
    let mut counts: Vec<(String, u64)> = (0..producer.next_number()).map(|number| (number.to_string(), 1)).collect();
    counts.extend(LAST_LINE.split(' ').map(|word| (word.to_owned(), KEYS.len() as u64)));
    let per_line = [("the", 3), ("river", 2), ("leaves", 1), ("and", 1), ("joins", 1), ("sea", 1)];
    counts.extend(per_line.map(|(word, times)| (word.to_owned(), times * line_count)));
    let steps = |(word, count): &(String, u64)| {
        (1..=*count).map(|number| (RecordId { key: word.clone(), number }, None)).collect::<Vec<_>>()
    };
    let due = Written { acknowledged: counts.iter().flat_map(steps).collect(), failed: Vec::new() };

    let (reader, survivor) = ((Library::FranzGo, Protocol::Classic), &cluster.nodes[(victim + 1) % 3]);
    let mut group = Group::start(reader, survivor, "counts", "reader", 1, &[EARLIEST, READ_COMMITTED]);
    group.await_records(due.acknowledged.iter().map(|(id, _)| id));
    streams.finish();
    producer.finish();
    assert_clean("the counts", &check_stored(&due, &group.finish()));
}
