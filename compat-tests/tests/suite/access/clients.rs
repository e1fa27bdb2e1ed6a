//! librdkafka under ACLs and quotas.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use compat_tests::{wait_for, wait_until};
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer};
use rdkafka::error::RDKafkaErrorCode::{self, GroupAuthorizationFailed, TopicAuthorizationFailed};
use rdkafka::producer::{BaseProducer, BaseRecord, DeliveryResult, Producer, ProducerContext};
use rdkafka::{ClientConfig, ClientContext, Message, Statistics};

use super::On::*;
use super::Op::*;
use super::*;

const POLL: Duration = Duration::from_millis(20);

fn config(broker: &Broker) -> ClientConfig {
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", broker.listener("SASL_PLAINTEXT")).set("security.protocol", "sasl_plaintext");
    config.set("sasl.mechanism", "PLAIN").set("sasl.username", "alice").set("sasl.password", PASSWORD);
    config
}

#[derive(Default)]
struct Reports {
    outcome: Mutex<Option<Option<RDKafkaErrorCode>>>,
    was_throttled: AtomicBool,
}

impl ClientContext for Reports {
    fn stats(&self, statistics: Statistics) {
        let is_throttled = statistics.brokers.values().flat_map(|broker| &broker.throttle).any(|window| window.max > 0);
        self.was_throttled.fetch_or(is_throttled, Ordering::Relaxed);
    }
}

impl ProducerContext for Reports {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        *self.outcome.lock().unwrap() = Some(result.as_ref().err().and_then(|(error, _)| error.rdkafka_error_code()));
    }
}

fn producer(broker: &Broker, idempotent: bool) -> BaseProducer<Reports> {
    let mut config = config(broker);
    config.set("enable.idempotence", idempotent.to_string()).set("statistics.interval.ms", "50");
    config.create_with_context(Reports::default()).unwrap()
}

fn send(producer: &BaseProducer<Reports>, value: &str) -> Option<RDKafkaErrorCode> {
    producer.send(BaseRecord::<str, str>::to("orders").payload(value)).unwrap();
    wait_for("a delivery report", || {
        producer.poll(POLL);
        producer.context().outcome.lock().unwrap().take().ok_or_else(String::new)
    })
}

#[test]
fn librdkafka_is_told_what_it_lacks_and_works_once_it_has_it() {
    let broker = options().start();
    broker.add_user("alice", PASSWORD);
    broker.client().create_dynamic_topic("orders", &[]);
    grant(&broker, "alice", &[(Read, Topic("orders"))]);
    assert_eq!(send(&producer(&broker, false), "denied"), Some(TopicAuthorizationFailed));
    grant(&broker, "alice", &[(Write, Topic("orders"))]);
    assert_eq!(send(&producer(&broker, true), "allowed"), None);

    for protocol in ["classic", "consumer"] {
        let consume = || {
            let mut config = config(&broker);
            config.set("group.id", protocol).set("group.protocol", protocol).set("auto.offset.reset", "earliest");
            let consumer: BaseConsumer = config.create().unwrap();
            consumer.subscribe(&["orders"]).unwrap();
            wait_for("a record or an error", || match consumer.poll(POLL).ok_or_else(String::new)? {
                Ok(message) => {
                    consumer.commit_message(&message, CommitMode::Sync).unwrap();
                    Ok(Ok(message.payload().unwrap().to_vec()))
                }
                Err(error) => Ok(Err(error.rdkafka_error_code())),
            })
        };
        grant(&broker, "alice", &[(Read, Topic("orders"))]);
        assert_eq!(consume(), Err(Some(GroupAuthorizationFailed)), "{protocol}");
        grant(&broker, "alice", &[(Read, Topic("orders")), (Read, Group(protocol))]);
        assert_eq!(consume(), Ok(b"allowed".to_vec()), "{protocol}");
        assert_eq!(broker.client().committed_offsets(protocol), [("orders".to_owned(), 0, 1)]);
    }
}

#[test]
fn librdkafka_is_throttled_by_its_users_quota_and_carries_on() {
    let broker = options().start();
    broker.add_user("alice", PASSWORD);
    broker.client().create_topic("orders", 1, &[]);
    grant(&broker, "alice", &[(Write, Topic("orders"))]);
    quotas::set(&broker, &[("user", Some("alice"))], "producer_byte_rate", Some(10_000.0));
    let producer = producer(&broker, true);
    assert_eq!(send(&producer, &"x".repeat(110_000)), None);
    wait_until("a throttle in the statistics", || {
        producer.poll(POLL);
        producer.context().was_throttled.load(Ordering::Relaxed)
    });
    assert_eq!(send(&producer, "after the pause"), None);
}
