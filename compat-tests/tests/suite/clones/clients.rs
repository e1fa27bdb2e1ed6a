//! Each client library gets past a long stretch of hidden records, which takes many fetches that show nothing.

use compat_tests::clients::{Group, Library, Protocol};
use compat_tests::history::RecordId;

use super::*;

#[test]
fn every_library_reads_on_past_fetches_that_show_nothing() {
    let broker = options().start();
    let mut client = broker.client();
    client.create_topic("all", 1, &[("segment.bytes", "10000")]);
    let hidden = Batch::new((0..1000).map(|_| Record::new(Some("z"), "hidden")));
    for number in 0..3 {
        (0..8).for_each(|_| _ = client.produce("all", 0, &hidden));
        client.produce("all", 0, &batch(&format!("z=hidden a={number} z=hidden")));
    }
    client.produce("all", 0, &hidden);
    clone(&broker, "part", &["all:..m"]);
    let read = compat_tests::run(crate::support::kcat(&broker, &["-C", "-t", "part", "-e", "-q"]), "");
    assert_eq!((read.stderr.clone(), read.success()), (String::new(), "0\n1\n2\n".to_owned()));

    use Library::*;
    let due: Vec<_> = (0..4).map(|number| RecordId { key: "a".to_owned(), number }).collect();
    let earliest = [("auto.offset.reset", "earliest")];
    let start =
        |library| Group::start((library, Protocol::Classic), &broker, "part", &format!("{library:?}"), 1, &earliest);
    let mut groups = [Java4, FranzGo, Sarama, KafkaGo, KafkaPython, Aiokafka, KafkaJs].map(start);
    groups.iter_mut().for_each(|group| group.await_records(&due[..3]));
    client.produce("part", 0, &batch("a=3"));
    for group in &mut groups {
        group.await_records(&due);
        let handled: Vec<_> = group.handled().iter().map(|seen| seen.id.clone()).collect();
        assert_eq!(handled, due, "{}", group.name);
    }
}
