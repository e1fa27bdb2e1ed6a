//! A broker that may open no more files.

use compat_tests::wait_until;
use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

use super::*;

/// `None` lifts the limit again.
fn limit_files(broker: &Broker, limit: Option<u64>) {
    let maximum = getrlimit(Resource::Nofile).maximum;
    prlimit(Pid::from_raw(broker.pid() as i32), Resource::Nofile, Rlimit { current: limit.or(maximum), maximum })
        .unwrap();
}

#[test]
fn what_failed_for_lack_of_descriptors_works_again_when_they_are_back() {
    let mut broker = Options::new().set("log.retention.check.interval.ms", 100).start();
    let (mut client, mut creator) = (broker.client(), broker.client());
    client.create_topic(TOPIC, 1, &[("segment.bytes", "2000")]);
    creator.create_topic("doomed", 1, &[]);
    let mut values = numbered(&"x".repeat(1000), 12);
    values[..4].iter().for_each(|value| _ = client.produce(TOPIC, 0, &Batch::of_values([value])));
    let (dir, doomed) = (log_dir(&broker, TOPIC, 0), log_dir(&broker, "doomed", 0));
    let file_count = || fs::read_dir(&dir).unwrap().count();
    let before = file_count();

    limit_files(&broker, Some(3));
    values[4..].iter().for_each(|value| _ = client.produce(TOPIC, 0, &Batch::of_values([value])));
    assert_eq!(file_count(), before);
    assert_eq!(error(client.fetch(TOPIC, 0, 0).error_code), Some(KafkaStorageError));
    assert_eq!(records(&client.fetch(TOPIC, 0, 11)).len(), 1);
    let deletion = kafka_protocol::messages::DeleteTopicsRequest::default().with_topic_names(vec![text("doomed")]);
    assert_eq!(only(client.call(5, &deletion.with_timeout_ms(TIMEOUT_MS)).responses).error_code, 0);
    let creation = creator.send(CREATE_TOPICS, &create_request(creatable_topic("new", 2, &[])));
    broker.await_log("of new is offline on this node");
    assert!(broker.log().contains("until file descriptors are free") && doomed.exists());

    limit_files(&broker, None);
    assert_eq!(only(creator.receive(creation).topics).error_code, 0);
    assert_eq!(write(&broker, "new", 1, Batch::of_values(["first"])), 0);
    wait_until("the deleted topic's files to go", || !doomed.exists());
    wait_until("a roll", || {
        values.push("more".to_owned());
        client.produce(TOPIC, 0, &Batch::of_values(["more"]));
        file_count() > before
    });
    assert!(client.read_values(TOPIC, 0) == values);
    broker.kill();
    broker.restart();
    assert!(broker.client().read_values(TOPIC, 0) == values);
}

#[test]
fn partitions_beyond_the_limit_wait_and_leave_room_for_clients() {
    let broker = Broker::start();
    let mut creator = broker.client();
    limit_files(&broker, Some(80));
    let creation = creator.send(CREATE_TOPICS, &create_request(creatable_topic(TOPIC, 90, &[])));
    broker.await_log("the limit of 80 open files");
    wait_until("the others to be served", || {
        broker.client().topic_metadata(TOPIC).partitions.iter().filter(|each| each.error_code == 0).count() >= 15
    });
    limit_files(&broker, None);
    assert_eq!(only(creator.receive(creation).topics).error_code, 0);
    (0..90).for_each(|partition| assert_eq!(creator.offset_at(TOPIC, partition, LATEST), 0));
}
