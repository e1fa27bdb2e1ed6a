//! The requests that Kafka's admin tools use.
