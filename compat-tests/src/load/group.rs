//! A consumer group whose members note what they handle in one shared order of time.

use std::collections::{BTreeMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext, Rebalance};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::{ClientContext, Message, Offset, TopicPartitionList};

use super::client_config;
use crate::history::{Place, RecordId, Seen};
use crate::wait_for;

/// Short intervals, since each hand-over from a parent to its child waits for a commit and a heartbeat.
const DEFAULTS: [(&str, &str); 7] = [
    ("auto.offset.reset", "earliest"),
    ("auto.commit.interval.ms", "100"),
    ("enable.auto.offset.store", "false"),
    ("enable.partition.eof", "true"),
    ("heartbeat.interval.ms", "100"),
    ("fetch.wait.max.ms", "100"),
    ("fetch.error.backoff.ms", "50"),
];

/// Members that run until the group is finished or dropped. They commit a record only after handling it.
pub struct Group {
    name: String,
    shared: Arc<Mutex<Shared>>,
    members: Vec<JoinHandle<()>>,
}

#[derive(Default)]
struct Shared {
    stop: bool,
    handled: Vec<Seen>,
    distinct: HashSet<RecordId>,
    stalled_partition: Option<i32>,
    /// The partitions whose present owner has been to their end.
    reached_end: HashSet<i32>,
    last_error: Option<KafkaError>,
}

struct Member {
    shared: Arc<Mutex<Shared>>,
    /// Records polled but not yet handled, by topic and partition.
    backlog: Mutex<BTreeMap<(String, i32), Vec<Seen>>>,
}

impl ClientContext for Member {}

impl ConsumerContext for Member {
    fn commit_callback(&self, result: KafkaResult<()>, offsets: &TopicPartitionList) {
        // What a test that finds records handled twice needs to know. Shown only if it fails.
        if let Some(error) = result.err().filter(|error| error.rdkafka_error_code() != Some(RDKafkaErrorCode::NoOffset))
        {
            eprintln!("a commit on {} partitions failed: {error}", offsets.count());
        }
    }

    fn pre_rebalance(&self, _: &BaseConsumer<Self>, rebalance: &Rebalance<'_>) {
        let Rebalance::Revoke(revoked) = rebalance else { return };
        for revoked in revoked.elements() {
            self.backlog.lock().unwrap().remove(&(revoked.topic().to_owned(), revoked.partition()));
            self.shared.lock().unwrap().reached_end.remove(&revoked.partition());
        }
    }
}

fn consume(consumer: &BaseConsumer<Member>) {
    let member = consumer.context();
    loop {
        let polled = consumer.poll(Duration::from_millis(50));
        let (mut backlog, mut shared) = (member.backlog.lock().unwrap(), member.shared.lock().unwrap());
        match polled {
            _ if shared.stop => return,
            Some(Ok(message)) => {
                let text = |bytes: Option<&[u8]>| String::from_utf8_lossy(bytes.unwrap_or_default()).into_owned();
                let place = Place { partition: message.partition(), offset: message.offset() };
                let seen = Seen::parse(&text(message.key()), &text(message.payload()), place);
                backlog.entry((message.topic().to_owned(), place.partition)).or_default().push(seen);
            }
            Some(Err(KafkaError::PartitionEOF(partition))) => _ = shared.reached_end.insert(partition),
            Some(Err(error)) => shared.last_error = Some(error),
            None => {}
        }
        let stalled = shared.stalled_partition;
        for ((topic, partition), records) in backlog.extract_if(.., |(_, partition), _| Some(*partition) != stalled) {
            let next = Offset::Offset(records[records.len() - 1].place.offset + 1);
            shared.distinct.extend(records.iter().map(|seen| seen.id.clone()));
            shared.handled.extend(records);
            let mut offsets = TopicPartitionList::new();
            if let Err(error) =
                offsets.add_partition_offset(&topic, partition, next).and_then(|()| consumer.store_offsets(&offsets))
            {
                shared.last_error = Some(error);
            }
        }
    }
}

impl Group {
    pub fn start(
        bootstrap: &str,
        name: &str,
        member_count: usize,
        topics: &[&str],
        settings: &[(&str, &str)],
    ) -> Group {
        let shared = Arc::<Mutex<Shared>>::default();
        let mut config = client_config(bootstrap, &DEFAULTS, settings);
        config.set("group.id", name);
        if config.get("group.protocol") == Some("consumer") {
            // The broker sets it, and librdkafka refuses it.
            config.remove("heartbeat.interval.ms");
        }
        let start_member = |index| {
            let member = Member { shared: shared.clone(), backlog: Mutex::default() };
            if settings.iter().all(|(setting, _)| *setting != "client.id") {
                config.set("client.id", format!("{name}-{index}"));
            }
            let consumer: BaseConsumer<Member> = config.create_with_context(member).expect("a consumer");
            consumer.subscribe(topics).expect("subscribe");
            thread::spawn(move || consume(&consumer))
        };
        let members = (0..member_count).map(start_member).collect();
        Group { name: name.to_owned(), shared, members }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// While a partition is stalled, its owner fetches it but neither handles nor commits it: a very slow member.
    pub fn stall(&self, partition: Option<i32>) {
        self.shared().stalled_partition = partition;
    }

    /// All that has been handled so far.
    pub fn handled(&self) -> Vec<Seen> {
        self.shared().handled.clone()
    }

    pub fn has_handled_from(&self, partition: i32) -> bool {
        self.shared().handled.iter().rev().any(|seen| seen.place.partition == partition)
    }

    /// Whether the member that now owns this partition has been to its end.
    pub fn has_reached_end(&self, partition: i32) -> bool {
        self.shared().reached_end.contains(&partition)
    }

    /// Waits until `count` different records have been handled. It gives up on a group that stands still, not on a
    /// slow one: the slower the machine, the longer writers run and the more there is to read.
    #[track_caller]
    pub fn await_count(&self, count: usize) {
        let mut so_far = 0;
        while so_far < count {
            so_far = wait_for(&format!("the group {} to handle {count} records", self.name), || {
                let shared = self.shared();
                if shared.distinct.len() > so_far {
                    return Ok(shared.distinct.len());
                }
                let last = shared.handled.last().map(|seen| seen.place);
                Err(format!("it has {so_far}, the last from {last:?}; its last error was {:?}", shared.last_error))
            });
        }
    }

    /// Waits for `count` different records, closes the members, and gives all that they handled.
    #[track_caller]
    pub fn finish(mut self, count: usize) -> Vec<Seen> {
        self.await_count(count);
        self.shared().stop = true;
        self.members.drain(..).for_each(|member| member.join().expect("a member ends well"));
        self.handled()
    }

    fn shared(&self) -> MutexGuard<'_, Shared> {
        self.shared.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.shared().stop = true;
    }
}
