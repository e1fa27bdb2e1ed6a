//! Topics that scale themselves, guard keys and conversion.

mod conversion;
mod scheduler;

use compat_tests::{Broker, wait_for};
use serde_json::Value;

const TOPIC: &str = "events";

/// A dynamic topic with the scheduler's waits taken out.
pub const HASTY: [(&str, &str); 6] = [
    ("partitioning.mode", "dynamic"),
    ("scheduler.check.interval", "100ms"),
    ("split.policy.min.partition.lifetime", "200ms"),
    ("split.policy.max.split.frequency", "100/second"),
    ("merge.policy.max.merge.frequency", "100/second"),
    ("split.policy.max.write.rate", "250"),
];

fn create(broker: &Broker, settings: &[(&str, &str)]) {
    let kept = HASTY.iter().filter(|(name, _)| settings.iter().all(|(given, _)| given != name));
    broker.client().create_topic(TOPIC, 1, &kept.chain(settings).copied().collect::<Vec<_>>());
}

#[track_caller]
fn set(broker: &Broker, name: &str, value: &str) {
    broker.client().set_topic_config(TOPIC, name, value);
}

fn describe(broker: &Broker) -> Value {
    broker.cli(&["topic", "describe", TOPIC])
}

#[track_caller]
fn await_decision(broker: &Broker, action: &str, cause: &str) -> Value {
    wait_for(&format!("a decision to {action} for {cause}"), || {
        let decisions = describe(broker)["decisions"].take();
        let found =
            decisions.as_array().unwrap().iter().find(|each| each["action"] == action && each["cause"] == cause);
        found.cloned().ok_or_else(|| decisions.to_string())
    })
}

fn starts(broker: &Broker) -> Vec<String> {
    broker.active_ranges(TOPIC).into_iter().map(|range| range.start.unwrap_or_default()).collect()
}
