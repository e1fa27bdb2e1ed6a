//! One run of a scenario against one broker: it picks the versions, sends the requests and records the replies.

use std::any::Any;
use std::collections::BTreeMap;
use std::fmt::Debug;
use std::io::{self, ErrorKind};
use std::ops::RangeInclusive;
use std::thread;
use std::time::Duration;

use compat_tests::batch::{Batch, Record};
use compat_tests::requests::*;
use compat_tests::{Broker, Client, Pending, wait_until};
use kafka_protocol::messages::alter_configs_request::{AlterConfigsResource, AlterableConfig};
use kafka_protocol::messages::describe_configs_request::DescribeConfigsResource;
use kafka_protocol::messages::*;
use kafka_protocol::protocol::{Request, StrBytes};
use uuid::Uuid;
use xxhash_rust::xxh64::xxh64;

use crate::fields::{Fields, Normaliser};

/// Starts the name of every topic, group and transaction of a scenario.
pub const RUN: &str = "run-";
const BARRIER: &str = "run-barrier";
/// COORDINATOR_LOAD_IN_PROGRESS and CONCURRENT_TRANSACTIONS, which only ask for patience.
const PASSING_ERRORS: [&str; 2] = ["error_code: 14,", "error_code: 51,"];
const MAX_RETRIES: usize = 500;

pub struct Plan {
    pub seed: u64,
    /// What Anabranch advertises, by API key.
    pub versions: BTreeMap<i16, RangeInclusive<i16>>,
    /// The records' own timestamps lie before this.
    pub started_ms: i64,
}

pub struct Exchange {
    pub api: ApiKey,
    pub version: i16,
    pub case: String,
    pub reply: Fields,
}

pub struct Session<'a> {
    /// For requests that only set the scene, and are not compared.
    pub client: Client,
    pub random: fastrand::Rng,
    pub plan: &'a Plan,
    /// A new partition's leader epoch.
    pub first_epoch: i32,
    broker: &'a Broker,
    prefix: String,
    round: usize,
    versions: BTreeMap<i16, RangeInclusive<i16>>,
    aliases: BTreeMap<String, String>,
    /// Replies are normalised at the end, when all aliases are known.
    replies: Vec<(ApiKey, i16, String, String)>,
}

/// Has Kafka create and load its internal topics. Gives the leader epoch of a new partition.
pub fn warm_up(broker: &Broker) -> i32 {
    let mut client = broker.client();
    client.create_topic(BARRIER, 1, &[]);
    client.coordinator(BARRIER);
    client.new_producer();
    retrying("a transaction coordinator", || {
        client.call(3, &new!(FindCoordinatorRequest { key: text(BARRIER), key_type: 1 }));
        let request =
            new!(InitProducerIdRequest { transactional_id: Some(text(BARRIER)), transaction_timeout_ms: 1000 });
        (client.call(4, &request).error_code, ())
    });
    client.connect_to_leader(BARRIER, 0).topic_metadata(BARRIER).partitions[0].leader_epoch
}

impl<'a> Session<'a> {
    pub fn new(broker: &'a Broker, plan: &'a Plan, scenario: &str, round: usize, first_epoch: i32) -> Self {
        let prefix = format!("{RUN}{scenario}-{round}-");
        let random = fastrand::Rng::with_seed(xxh64(prefix.as_bytes(), plan.seed));
        let (client, versions) = (broker.client(), plan.versions.clone());
        let (aliases, replies) = Default::default();
        Self { client, random, plan, first_epoch, broker, prefix, round, versions, aliases, replies }
    }

    /// The name of a topic, group or transaction, for this run alone.
    pub fn name<T: From<StrBytes>>(&self, name: &str) -> T {
        text(&self.full_name(name))
    }

    pub fn full_name(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    pub fn version<R: Request>(&self) -> i16 {
        let versions = self.versions.get(&R::KEY).unwrap_or_else(|| panic!("API key {} is not advertised", R::KEY));
        let shift = xxh64(&R::KEY.to_be_bytes(), self.plan.seed) as u16;
        let oldest = R::VERSIONS.min.max(*versions.start());
        oldest + ((self.round + usize::from(shift)) % (oldest..=*versions.end()).len()) as i16
    }

    /// Keeps `R` to these versions from here on.
    pub fn limit<R: Request>(&mut self, oldest: i16, newest: i16) {
        let advertised = &self.plan.versions[&R::KEY];
        self.versions.insert(R::KEY, oldest.max(*advertised.start())..=newest.min(*advertised.end()));
    }

    /// Has replies show `alias` in place of an id that the broker chose.
    pub fn alias(&mut self, id: impl Debug, alias: &str) {
        self.aliases.entry(format!("{id:?}")).or_insert_with(|| alias.to_owned());
    }

    /// Sends a request and records its reply. One that this round's version cannot express is left out, and gives an
    /// empty reply, as does one that closes the connection.
    pub fn ask<R: Request<Response: Debug + Default + Clone + Any>>(&mut self, case: &str, request: R) -> R::Response {
        let version = self.version::<R>();
        if request.encode(&mut Vec::new(), version).is_err() {
            return R::Response::default();
        }
        let mut reply = self.client.try_call(version, &request);
        for _ in 0..MAX_RETRIES {
            if !PASSING_ERRORS.iter().any(|error| format!("{reply:?}").contains(error)) {
                break;
            }
            thread::sleep(Duration::from_millis(10));
            reply = self.client.try_call(version, &request);
        }
        self.record::<R>(case, version, reply)
    }

    /// [`ask`](Self::ask), for a request that changes the cluster's metadata.
    pub fn change<R: Request<Response: Debug + Default + Clone + Any>>(
        &mut self,
        case: &str,
        request: R,
    ) -> R::Response {
        let reply = self.ask(case, request);
        self.settle();
        reply
    }

    /// Sends a body as it is, at a version that kafka-protocol cannot write.
    pub fn ask_raw<R: Request<Response: Debug + Default + Clone + Any>>(
        &mut self,
        case: &str,
        version: i16,
        body: &[u8],
    ) {
        let pending = self.client.send_body::<R>(version, body);
        let reply = self.client.try_receive(pending);
        self.record::<R>(case, version, reply);
    }

    /// Sends a request that is answered only later, on a connection of its own.
    pub fn start<R: Request>(&self, request: R) -> (Client, Pending<R>) {
        let mut client = self.broker.client();
        let pending = client.send(self.version::<R>(), &request);
        (client, pending)
    }

    pub fn finish<R: Request<Response: Debug + Default + Clone + Any>>(
        &mut self,
        case: &str,
        (mut client, pending): (Client, Pending<R>),
    ) -> R::Response {
        let reply = client.try_receive(pending);
        self.record::<R>(case, self.version::<R>(), reply)
    }

    fn record<R: Request<Response: Debug + Default + Clone + Any>>(
        &mut self,
        case: &str,
        version: i16,
        reply: io::Result<R::Response>,
    ) -> R::Response {
        let text = match &reply {
            Ok(reply) => match (reply as &dyn Any).downcast_ref() {
                Some(fetched) => format!("{:#?}", self.with_records_in_words(fetched)),
                None => format!("{reply:#?}"),
            },
            Err(error) => {
                self.client = self.broker.client();
                let is_closed = matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset);
                if is_closed {
                    "closes the connection".to_owned()
                } else {
                    format!("fails with {:?}", error.to_string())
                }
            }
        };
        self.replies.push((ApiKey::try_from(R::KEY).expect("a request has a key"), version, case.to_owned(), text));
        reply.unwrap_or_default()
    }

    fn with_records_in_words(&self, fetched: &FetchResponse) -> FetchResponse {
        let record = |record: &Record| {
            let is_marker = record.key.as_ref().is_some_and(|key| key.starts_with(&[0, 0, 0]));
            // A marker's value holds the coordinator's epoch.
            let value = record.value.as_ref().filter(|_| !is_marker);
            let time = (record.timestamp - self.plan.started_ms).min(0);
            format!("{}@{time} {:?}={value:?} {:?}", record.offset, record.key, record.headers)
        };
        let batch = |batch: &Batch| {
            let producer = batch.producer.map(|producer| (producer.epoch, producer.sequence));
            let records: Vec<_> = batch.records.iter().map(record).collect();
            format!(
                "{:?} {producer:?} transactional={} control={} latest@{} first{:+} {}; ",
                batch.codec,
                batch.is_transactional,
                batch.is_control,
                (batch.max_timestamp - self.plan.started_ms).min(0),
                batch.leader_epoch - self.first_epoch,
                records.join(" ")
            )
        };
        let mut fetched = fetched.clone();
        let partitions = fetched.responses.iter_mut().flat_map(|topic| &mut topic.partitions);
        for records in partitions.flat_map(|partition| &mut partition.records) {
            *records = Batch::decode_all(records).iter().map(batch).collect::<String>().replace('"', "'").into();
        }
        fetched
    }

    /// Kafka answers a change of metadata before its broker has applied it. It applies changes in turn, and shows each
    /// before it acts on it, so once two more have been seen the first has taken full effect.
    pub fn settle(&mut self) {
        for _ in 0..2 {
            let value: StrBytes = text(&fastrand::u32(..).to_string());
            let configs = vec![new!(AlterableConfig { name: text("retention.bytes"), value: Some(value.clone()) })];
            let resource =
                new!(AlterConfigsResource { resource_type: 2, resource_name: text(BARRIER), configs: configs });
            self.client.call(2, &new!(AlterConfigsRequest { resources: vec![resource] }));
            let keys = Some(vec![text("retention.bytes")]);
            let resource = new!(DescribeConfigsResource {
                resource_type: 2,
                resource_name: text(BARRIER),
                configuration_keys: keys
            });
            let request = new!(DescribeConfigsRequest { resources: vec![resource] });
            wait_until("the metadata to settle", || {
                self.client.call(4, &request).results[0].configs[0].value.as_ref() == Some(&value)
            });
        }
    }

    pub fn create(&mut self, topic: &str, partitions: i32, configs: &[(&str, &str)]) -> Uuid {
        self.client.create_topic(&self.full_name(topic), partitions, configs);
        self.settle();
        self.topic_id(topic)
    }

    /// For a topic that does not exist, an id that none has.
    pub fn topic_id(&mut self, topic: &str) -> Uuid {
        let id = self.client.topic_metadata(&self.full_name(topic)).topic_id;
        let id = if id.is_nil() { Uuid::from_u64_pair(7, xxh64(topic.as_bytes(), 0)) } else { id };
        self.alias(id, topic);
        id
    }

    pub fn into_transcript(self) -> Vec<Exchange> {
        let (first_epoch, started_ms) = (self.first_epoch, self.plan.started_ms);
        let normaliser = Normaliser { prefix: &self.prefix, aliases: &self.aliases, first_epoch, started_ms };
        let exchange = |(api, version, case, text): (_, _, _, String)| Exchange {
            api,
            version,
            case,
            reply: normaliser.fields(&text),
        };
        self.replies.into_iter().map(exchange).collect()
    }
}
