//! The sequences of requests. They assert nothing: Apache Kafka's replies are the expectation.

mod classic_groups;
mod cluster;
mod configs;
mod consumer_groups;
mod fetching;
mod offsets;
mod records;
mod security;
mod topics;
mod transactions;

use crate::session::Session;

type Scenario = fn(&mut Session);

pub const ALL: &[(&str, Scenario)] = &[
    ("cluster", cluster::describe),
    ("replicas", cluster::replicas),
    ("topics", topics::lifecycle),
    ("configs", configs::describe_and_alter),
    ("refused-batches", records::refused_batches),
    ("random-log", records::random_log),
    ("fetch-errors", fetching::errors),
    ("fetch-sessions", fetching::sessions),
    ("offsets", offsets::without_members),
    ("classic-group", classic_groups::rebalances),
    ("static-members", classic_groups::static_members),
    ("consumer-group", consumer_groups::rebalances),
    ("old-transactions", transactions::with_explicit_partitions),
    ("new-transactions", transactions::with_epoch_bumps),
    ("acls", security::acls),
    ("quotas", security::quotas),
    ("credentials", security::credentials),
];
