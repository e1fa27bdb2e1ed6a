//! Every black-box test, in one binary because linking is slow.
//!
//! | Module | What it tests |
//! |---|---|
//! | `protocol` | Kafka's requests on static topics, classic groups and transactions. Apache Kafka passes these too |
//! | `consumer_groups` | Groups whose coordinator assigns (KIP-848), and the removal of offsets |
//! | `admin` | Settings, reassignment and the other requests of Kafka's admin tools |
//! | `clients` | Every major client library and Kafka's own tools, through one set of scenarios |
//! | `dynamic` | Splits and merges: routing, idempotence, transactions and the gate |
//! | `scaling` | The scheduler, guard keys, and the conversion of static topics |
//! | `compaction` | Compacted topics, on one node, on replicas and along the lineage |
//! | `clones` | Topics made from other topics' key ranges |
//! | `cluster` | Founding, failover, repair, and nodes that join and leave |
//! | `recovery` | What a start finds after a stop, a kill, damage or an upgrade |
//! | `disk` | Disks that fill up, fail or flip bytes while the broker runs |
//! | `faults` | A short run of the seeded fault test |
//! | `security` | Who a client is: listeners, TLS, logins and users |
//! | `access` | What a client may do: ACLs and quotas |
//! | `limits` | Limits on connections and memory, and requests that claim more than they hold |
//! | `cli` | The command line |
//! | `http` | Health, metrics and the console |
//! | `manual` | The commands and tables in the docs, and the packages |
//!
//! `scripts/test --test suite -- compaction::` runs one subject. Helpers are in the subject's `mod.rs`, or in `support`
//! if subjects share them. The harness that starts brokers and clients is this crate's library.

mod access;
mod admin;
mod cli;
mod clients;
mod clones;
mod cluster;
mod compaction;
mod consumer_groups;
mod disk;
mod dynamic;
mod faults;
mod http;
mod limits;
mod manual;
mod protocol;
mod recovery;
mod scaling;
mod security;
mod support;
