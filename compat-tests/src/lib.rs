//! The test harness: it runs the real `anabranch` binary and talks to it as users do.
//!
//! A fault that a test has not asked for panics, with its cause; the `try_` functions return it instead.
//!
//! | Environment variable | Meaning |
//! |---|---|
//! | `ANABRANCH_BIN` | The binary to run, instead of building the debug one. |
//! | `ANABRANCH_KAFKA_LIBS` | A directory with Apache Kafka's jars, for [`Options::start_apache_kafka`]. |
//! | `ANABRANCH_CLIENTS` | Where `scripts/test` installed the [`clients`], if not in `target/clients`. |

mod apache_kafka;
pub mod batch;
mod broker;
mod cli;
mod client;
pub mod clients;
mod cluster;
pub mod faults;
pub mod history;
pub mod links;
pub mod load;
mod port;
mod process;
pub mod requests;
pub mod transactor;
mod wait;

pub use broker::{Broker, Options};
pub use cli::{Partition, anabranch_binary};
pub use client::{Client, Pending};
pub use cluster::Cluster;
pub use port::Port;
pub use process::{Finished, Process, run};
pub use wait::{PATIENCE, wait_for, wait_until};
