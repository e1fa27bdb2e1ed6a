//! Transactional producers for the fault test, and the check that each transaction shows wholly or not at all.
//!
//! A transaction writes its number under the same keys to a dynamic and a static topic, and commits it as an offset.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerGroupMetadata};
use rdkafka::error::{KafkaError, KafkaResult};
use rdkafka::producer::{BaseRecord, DefaultProducerContext, Producer, ThreadedProducer};
use rdkafka::{ClientConfig, Offset, TopicPartitionList};

use super::background::Background;
use super::stage::note;
use super::verdict::Finding;
use crate::history::Seen;
use crate::wait_until;

pub const TOPICS: [&str; 2] = ["dynamic-ledger", "static-ledger"];
const LETTERS: [char; 5] = ['a', 'f', 'l', 'r', 'x'];
const REST: Duration = Duration::from_millis(100);
/// After a few of these the producer is replaced, as an application would restart it.
const CALL_LIMIT: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Committed,
    /// It was never asked to commit.
    Aborted,
    /// The commit failed or was given up on, but may have been carried out.
    InDoubt,
}

type Client = ThreadedProducer<DefaultProducerContext>;

pub struct Transactor {
    name: &'static str,
    /// By the transactions' numbers.
    fates: Arc<Mutex<Vec<Fate>>>,
    thread: Background<Option<Client>>,
    config: ClientConfig,
}

impl Transactor {
    /// `name` is its transactional id and its group. With a short timeout, the coordinator aborts some of its work.
    pub fn start(bootstrap: &str, name: &'static str, timeout_ms: u32) -> Transactor {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", bootstrap).set("client.id", format!("{name}-producer"));
        config.set("transactional.id", name).set("transaction.timeout.ms", timeout_ms.to_string());
        config.set("reconnect.backoff.max.ms", "500").set("topic.metadata.refresh.interval.ms", "2000");
        let consumer: BaseConsumer = ClientConfig::new().set("group.id", name).create().expect("a consumer");
        let group = Arc::new(consumer.group_metadata().expect("a group"));
        let (fates, mut rng) = (Arc::<Mutex<Vec<Fate>>>::default(), Rng::with_seed(timeout_ms.into()));
        let (shared, settings) = (fates.clone(), config.clone());
        let thread = Background::start(None, move |slot: &mut Option<Client>| {
            let Some(client) = slot.take().or_else(|| initialised(&settings)) else { return REST };
            let (number, choice) = (shared.lock().unwrap().len(), rng.u8(..12));
            let ((done, outcome), group) = (mpsc::channel(), group.clone());
            // After a lost connection librdkafka can wait for ever in `send_offsets_to_transaction`, whatever its timeout.
            thread::spawn(move || {
                let (fate, has_ended) = transact(&client, name, number, choice, &group);
                let _ = done.send((fate, has_ended.then_some(client)));
            });
            let (fate, client) = outcome.recv_timeout(4 * CALL_LIMIT).unwrap_or((Fate::InDoubt, None));
            shared.lock().unwrap().push(fate);
            *slot = client;
            REST
        });
        Transactor { name, fates, thread, config }
    }

    pub fn await_commit(&self) {
        let earlier = self.fates.lock().unwrap().len();
        wait_until(&format!("{} to commit", self.name), || {
            self.fates.lock().unwrap()[earlier..].contains(&Fate::Committed)
        });
    }

    /// Leaves no transaction open.
    pub fn finish(self) -> Ledger {
        drop(self.thread.finish());
        wait_until("a last instance to start", || initialised(&self.config).is_some());
        Ledger { name: self.name, fates: self.fates.lock().unwrap().clone() }
    }
}

fn initialised(config: &ClientConfig) -> Option<Client> {
    let client: Client = config.create().expect("a producer");
    client.init_transactions(CALL_LIMIT).ok().map(|()| client)
}

/// Also tells whether the client can go on to the next.
fn transact(client: &Client, name: &str, number: usize, choice: u8, group: &ConsumerGroupMetadata) -> (Fate, bool) {
    let abort = || persist(|| client.abort_transaction(CALL_LIMIT)).is_ok();
    match write(client, name, number, group) {
        // Left open, for the next instance to abort.
        _ if choice == 0 => (Fate::Aborted, false),
        Ok(()) if choice > 3 => match persist(|| client.commit_transaction(CALL_LIMIT)) {
            Ok(()) => (Fate::Committed, true),
            Err(_) => (Fate::InDoubt, abort()),
        },
        _ => (Fate::Aborted, abort()),
    }
}

fn persist(call: impl Fn() -> KafkaResult<()>) -> KafkaResult<()> {
    let is_final =
        |result: &KafkaResult<()>| !matches!(result, Err(KafkaError::Transaction(error)) if error.is_retriable());
    (0..3)
        .map(|_| call().inspect_err(|error| note(&format!("a transaction: {error}"))))
        .find(is_final)
        .unwrap_or(Err(KafkaError::Canceled))
}

fn write(client: &Client, name: &str, number: usize, group: &ConsumerGroupMetadata) -> KafkaResult<()> {
    client.begin_transaction()?;
    for letter in LETTERS {
        for topic in TOPICS {
            let (key, value) = (format!("{letter}/{name}/{topic}"), number.to_string());
            client.send(BaseRecord::to(topic).key(&key).payload(&value)).map_err(|(error, _)| error)?;
        }
        // Several batches, so that a cut can fall between them.
        thread::sleep(Duration::from_millis(10));
    }
    let mut offsets = TopicPartitionList::new();
    offsets.add_partition_offset(TOPICS[1], 0, Offset::Offset(number as i64))?;
    persist(|| client.send_offsets_to_transaction(&offsets, group, CALL_LIMIT))
}

/// What one producer was told of its transactions.
pub struct Ledger {
    pub name: &'static str,
    pub fates: Vec<Fate>,
}

impl Ledger {
    /// `stored` is what a reader of committed records finds in both topics at the end, and `offset` the group's.
    pub fn judge(&self, stored: &[Seen], offset: Option<i64>) -> Vec<Finding> {
        let mut shown: BTreeMap<usize, BTreeSet<&str>> = BTreeMap::new();
        for seen in stored.iter().filter(|seen| seen.id.key.split('/').nth(1) == Some(self.name)) {
            shown.entry(seen.id.number as usize).or_default().insert(&seen.id.key);
        }
        let whole = LETTERS.len() * TOPICS.len();
        let findings = self.fates.iter().enumerate().filter_map(|(number, fate)| {
            let (producer, records) = (self.name, shown.get(&number).map_or(0, BTreeSet::len));
            match fate {
                Fate::Aborted if records > 0 => Some(Finding::AbortedRead { producer, number }),
                Fate::Aborted | Fate::InDoubt if records == 0 => None,
                _ => (records != whole).then_some(Finding::PartialCommit { producer, number, records }),
            }
        });
        let last = shown.last_key_value().map(|(number, _)| *number as i64);
        findings
            .chain((offset != last).then_some(Finding::OffsetAstray { producer: self.name, offset, last }))
            .collect()
    }
}
