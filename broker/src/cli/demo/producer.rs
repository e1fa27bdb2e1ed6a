//! The demo's load: a trickle of orders from every city, and a flood from one, which changes.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anabranch_storage::{Codec, batch};
use kafka_protocol::messages::ProduceRequest;
use kafka_protocol::messages::produce_request::{PartitionProduceData, TopicProduceData};

use super::{Stage, TOPIC, check};
use crate::api::text;
use crate::clock::now_ms;

const CITIES: [&str; 6] = ["lisbon", "tokyo", "cairo", "quito", "hanoi", "oslo"];
const CUSTOMERS: u32 = 300;
const HOT_FOR: Duration = Duration::from_secs(10);
pub const RECORDS_A_SECOND: u32 = 900;
/// One record in this many comes from any city.
const TRICKLE: u32 = 30;
const PAUSE: Duration = Duration::from_millis(50);

pub fn hot_city(elapsed: Duration) -> &'static str {
    CITIES[(elapsed.as_secs() / HOT_FOR.as_secs()) as usize % CITIES.len()]
}

pub fn run(stage: &Stage) -> anyhow::Result<()> {
    let mut session = stage.client.connect()?;
    session.set_client_id("demo-producer");
    let mut sent_at = Instant::now();
    while !stage.stops_writing.load(Ordering::Relaxed) {
        std::thread::sleep(PAUSE);
        let owed_for = std::mem::replace(&mut sent_at, Instant::now()).elapsed().min(Duration::from_secs(1));
        let (hot, now) = (hot_city(stage.began.elapsed()), now_ms());
        let order = |_| {
            let city = if fastrand::u32(..TRICKLE) == 0 { CITIES[fastrand::usize(..CITIES.len())] } else { hot };
            let key = format!("{city}:{:03}", fastrand::u32(..CUSTOMERS));
            (stage.ledger.send(key.as_bytes()), key)
        };
        let orders: Vec<_> = (0..(owed_for * RECORDS_A_SECOND).as_secs().max(1)).map(order).collect();
        let records: Vec<_> = orders.iter().map(|(value, key)| (Some(key.as_bytes()), value.as_bytes(), now)).collect();
        // Always to partition 0: the broker stores each record in the partition that owns its key.
        let data =
            PartitionProduceData::default().with_records(Some(batch::build(Codec::None, &records).bytes().clone()));
        let topic = TopicProduceData::default().with_name(text(TOPIC).into()).with_partition_data(vec![data]);
        let request = ProduceRequest::default().with_acks(-1).with_timeout_ms(60_000).with_topic_data(vec![topic]);
        let topics = session.call(9, &request)?.responses;
        topics
            .iter()
            .flat_map(|topic| &topic.partition_responses)
            .try_for_each(|each| check("Produce", each.error_code))?;
    }
    Ok(())
}
