//! A paced producer that remembers what it was told about each record.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rdkafka::producer::{BaseProducer, BaseRecord, DeliveryResult, Producer, ProducerContext};
use rdkafka::{ClientContext, Message};

use super::{LETTERS, client_config};
use crate::history::{Place, RecordId, Written};
use crate::{PATIENCE, wait_for};

const KEY_COUNT: u64 = *LETTERS.end() as u64 - *LETTERS.start() as u64 + 1;
const ROUND_INTERVAL: Duration = Duration::from_millis(25);
/// The writer pauses at this many unanswered records, so that a slow machine builds no backlog.
const MAX_UNANSWERED: i32 = 500;

/// Writes rounds of one record per key, about a thousand records a second, until it is finished or dropped.
pub struct Writer {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    /// The number of the next record.
    next_number: AtomicU64,
    written: Mutex<Written>,
    /// By addressed partition, the offset that librdkafka will make up next.
    next_invented: Mutex<HashMap<i32, i64>>,
}

struct Reports(Arc<Shared>);

impl ClientContext for Reports {}

impl ProducerContext for Reports {
    type DeliveryOpaque = Box<RecordId>;

    fn delivery(&self, result: &DeliveryResult<'_>, id: Box<RecordId>) {
        let mut written = self.0.written.lock().unwrap();
        match result {
            Ok(message) => written.acknowledged.push((*id, self.0.true_place(message.partition(), message.offset()))),
            Err((error, _)) => written.failed.push((*id, error.to_string())),
        }
    }
}

impl Shared {
    /// librdkafka counts up from a batch's base offset even when that is -1, "unknown", and so reports -1, 0, 1...
    fn true_place(&self, partition: i32, offset: i64) -> Option<Place> {
        let mut next_invented = self.next_invented.lock().unwrap();
        if next_invented.remove(&partition) == Some(offset) || offset < 0 {
            next_invented.insert(partition, offset + 1);
            return None;
        }
        Some(Place { partition, offset })
    }
}

impl Writer {
    /// `name` ends each key, and must differ between writers. The client id is a pinned one unless `settings` differ.
    pub fn start(bootstrap: &str, topic: &str, name: &str, settings: &[(&str, &str)]) -> Writer {
        let keys: Vec<String> = LETTERS.map(|letter| format!("{letter}/{name}")).collect();
        Writer::with_keys(bootstrap, topic, name, settings, move || keys.clone())
    }

    /// A writer that asks `next_round` for the keys of each round. No other writer may use them.
    pub fn with_keys(
        bootstrap: &str,
        topic: &str,
        name: &str,
        settings: &[(&str, &str)],
        mut next_round: impl FnMut() -> Vec<String> + Send + 'static,
    ) -> Writer {
        let shared = Arc::new(Shared::default());
        let client_id = format!("{name}-producer");
        // Frequent refreshes, so that an unsteady partition count would be noticed.
        let defaults = [("client.id", client_id.as_str()), ("topic.metadata.refresh.interval.ms", "500")];
        let config = client_config(bootstrap, &defaults, settings);
        let producer: BaseProducer<Reports> = config.create_with_context(Reports(shared.clone())).expect("a producer");
        let topic = topic.to_owned();
        let thread = thread::spawn(move || {
            let shared = &producer.context().0;
            while !shared.stop.load(Ordering::Relaxed) {
                if producer.in_flight_count() < MAX_UNANSWERED {
                    let keys = next_round();
                    let first = shared.next_number.fetch_add(keys.len() as u64, Ordering::SeqCst);
                    for (number, key) in (first..).zip(&keys) {
                        let id = Box::new(RecordId { key: key.clone(), number });
                        let value = format!("{number} and some padding");
                        let record = BaseRecord::with_opaque_to(&topic, id).key(key).payload(&value);
                        producer.send(record).unwrap_or_else(|(error, _)| panic!("the producer refused: {error}"));
                    }
                }
                producer.poll(ROUND_INTERVAL);
            }
            producer.flush(PATIENCE).expect("every record is answered");
        });
        Writer { shared, thread: Some(thread) }
    }

    /// The number of records acknowledged so far.
    pub fn acknowledged(&self) -> usize {
        self.shared.written.lock().unwrap().acknowledged.len()
    }

    /// Waits until every key has had a record acknowledged that was sent after this call.
    #[track_caller]
    pub fn await_progress(&self) {
        let first = self.shared.next_number.load(Ordering::SeqCst);
        let numbers = first..first + KEY_COUNT;
        wait_for("a round of records to be acknowledged", || {
            let written = self.shared.written.lock().unwrap();
            let done = written.acknowledged.iter().filter(|(id, _)| numbers.contains(&id.number)).count() as u64;
            if done == KEY_COUNT { Ok(()) } else { Err(format!("the last error was {:?}", written.failed.last())) }
        });
    }

    /// Stops the writers, waits for their last answers, and gives all that they were told.
    pub fn finish(writers: impl IntoIterator<Item = Writer>) -> Written {
        let mut all = Written::default();
        for mut writer in writers {
            writer.shared.stop.store(true, Ordering::Relaxed);
            writer.thread.take().expect("a writer is finished once").join().expect("the writer ends well");
            let mut written = writer.shared.written.lock().unwrap();
            all.acknowledged.append(&mut written.acknowledged);
            all.failed.append(&mut written.failed);
        }
        all
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.shared.stop.store(true, Ordering::Relaxed);
    }
}
