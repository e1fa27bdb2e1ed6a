//! The command line.

mod demo;
mod scan;
mod serving;
mod terminal;
mod topics;

use compat_tests::{Broker, Finished};

use crate::support::commands::anabranch;

fn topic(broker: &Broker, line: &str) -> Finished {
    anabranch(&format!("topic {line} --bootstrap {}", broker.address()))
}
