//! Every major client, and Kafka's own tools.
