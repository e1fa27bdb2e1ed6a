//! An idempotent producer that retries without limit, and sends its next burst when the last is answered.
//!
//! A steady pace will not do here: librdkafka spins while a batch is due and the one before it is unanswered, which
//! during a fault takes the processor from the nodes that are to recover.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rdkafka::producer::{BaseProducer, BaseRecord, DeliveryResult, Producer as _, ProducerContext};
use rdkafka::{ClientConfig, ClientContext, Message};

use super::background::Background;
use crate::history::{Place, RecordId, Written};
use crate::wait_for;

const KEYS: std::ops::RangeInclusive<char> = 'a'..='z';
const ROUNDS_PER_BURST: usize = 2;
const POLL_INTERVAL: Duration = Duration::from_millis(40);

pub struct Producer {
    pub topic: &'static str,
    name: String,
    ledger: Ledger,
    thread: Background<()>,
}

#[derive(Clone, Default)]
struct Ledger(Arc<Mutex<Entries>>);

#[derive(Default)]
struct Entries {
    written: Written,
    sent: usize,
    is_stopped: bool,
    /// By addressed partition, the offset that librdkafka will make up next: it counts up from "unknown", -1.
    next_invented: HashMap<i32, i64>,
}

impl Entries {
    fn answered(&self) -> usize {
        self.written.acknowledged.len() + self.written.failed.len()
    }
}

impl ClientContext for Ledger {}

impl ProducerContext for Ledger {
    type DeliveryOpaque = Box<RecordId>;

    fn delivery(&self, result: &DeliveryResult<'_>, id: Box<RecordId>) {
        let mut entries = self.0.lock().unwrap();
        match result.as_ref().map(|message| Place { partition: message.partition(), offset: message.offset() }) {
            Ok(place) if entries.next_invented.remove(&place.partition) == Some(place.offset) || place.offset < 0 => {
                entries.next_invented.insert(place.partition, place.offset + 1);
                entries.written.acknowledged.push((*id, None));
            }
            Ok(place) => entries.written.acknowledged.push((*id, Some(place))),
            Err((error, _)) => entries.written.failed.push((*id, error.to_string())),
        }
    }
}

impl Producer {
    /// `name` ends each key, and must differ between producers.
    pub fn start(bootstrap: &str, topic: &'static str, name: &str, settings: &[(&str, &str)]) -> Producer {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", bootstrap).set("client.id", format!("{name}-producer"));
        config.set("enable.idempotence", "true").set("message.timeout.ms", "0");
        config.set("reconnect.backoff.max.ms", "500").set("topic.metadata.refresh.interval.ms", "2000");
        settings.iter().for_each(|&(name, value)| _ = config.set(name, value));
        let ledger = Ledger::default();
        let client: BaseProducer<Ledger> = config.create_with_context(ledger.clone()).expect("a producer");
        let keys: Vec<String> = KEYS.map(|letter| format!("{letter}/{name}")).collect();
        let thread = Background::start((), move |()| {
            client.poll(POLL_INTERVAL);
            send_burst(&client, topic, &keys);
            Duration::ZERO
        });
        Producer { topic, name: name.to_owned(), ledger, thread }
    }

    /// The number of records sent so far.
    pub fn sent(&self) -> usize {
        self.ledger.0.lock().unwrap().sent
    }

    /// Waits for the answer to a burst that began after `sent` records, or for a failure, which ends the producer.
    pub fn await_burst_after(&self, sent: usize) {
        self.await_answers(sent + KEYS.count() * ROUNDS_PER_BURST);
    }

    /// Sends nothing new from here on, but goes on retrying.
    pub fn stop(&self) {
        self.ledger.0.lock().unwrap().is_stopped = true;
    }

    /// Waits for the last answers, and gives all that the producer was told.
    pub fn finish(self) -> Written {
        self.stop();
        self.await_answers(self.sent());
        self.thread.finish();
        std::mem::take(&mut self.ledger.0.lock().unwrap().written)
    }

    fn await_answers(&self, count: usize) {
        wait_for(&format!("the producer {} to be answered", self.name), || {
            let entries = self.ledger.0.lock().unwrap();
            let has_failed = !entries.written.failed.is_empty() && entries.answered() == entries.sent;
            let complaint = || format!("{} of {} records are", entries.answered(), entries.sent);
            (has_failed || entries.answered() >= count).then_some(()).ok_or_else(complaint)
        });
    }
}

fn send_burst(client: &BaseProducer<Ledger>, topic: &str, keys: &[String]) {
    let mut entries = client.context().0.lock().unwrap();
    if entries.is_stopped || entries.answered() < entries.sent || !entries.written.failed.is_empty() {
        return;
    }
    for key in keys.iter().cycle().take(keys.len() * ROUNDS_PER_BURST) {
        let id = RecordId { key: key.clone(), number: entries.sent as u64 };
        let value = format!("{} and some padding", id.number);
        entries.sent += 1;
        if let Err((error, record)) =
            client.send(BaseRecord::with_opaque_to(topic, Box::new(id)).key(key).payload(&value))
        {
            entries
                .written
                .failed
                .push((*record.delivery_opaque, format!("{error}: {:?}", client.client().fatal_error())));
        }
    }
}
