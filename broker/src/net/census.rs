//! Counts a listener's connections, and turns away those that are too many.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;

use anabranch_config::BrokerConfig;
use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};

/// A number of connections, and what sets it.
pub type Limit = (usize, &'static str);

pub struct Connections {
    limit: Limit,
    limit_per_ip: Limit,
    counts: Mutex<Counts>,
}

#[derive(Default)]
struct Counts {
    all: usize,
    by_ip: HashMap<IpAddr, usize>,
}

/// One connection, counted until this is dropped.
pub struct Counted<'a>(&'a Connections, IpAddr);

impl Connections {
    pub fn new(limit: Limit, limit_per_ip: Limit) -> Self {
        Self { limit, limit_per_ip, counts: Mutex::default() }
    }

    pub fn of_kafka_clients(config: &BrokerConfig) -> Self {
        // Clients must not take the descriptors that logs and peers need.
        let files = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |files| (files - files / 4) as usize);
        let limit =
            (config.max_connections, "max.connections").min((files, "three quarters of the limit on open files"));
        Self::new(limit, (config.max_connections_per_ip, "max.connections.per.ip"))
    }

    pub fn open(&self) -> usize {
        self.counts.lock().all
    }

    pub fn count(&self, from: IpAddr) -> io::Result<Counted<'_>> {
        let mut counts = self.counts.lock();
        let from_there = counts.by_ip.get(&from).copied().unwrap_or(0);
        for (count, (limit, name)) in [(counts.all, self.limit), (from_there, self.limit_per_ip)] {
            if count >= limit {
                return Err(super::bad_request(format!("too many connections: {name} is {limit}")));
            }
        }
        counts.all += 1;
        counts.by_ip.insert(from, from_there + 1);
        Ok(Counted(self, from))
    }
}

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        let mut counts = self.0.counts.lock();
        counts.all -= 1;
        if let Some(from_there @ 2..) = counts.by_ip.remove(&self.1) {
            counts.by_ip.insert(self.1, from_there - 1);
        }
    }
}
