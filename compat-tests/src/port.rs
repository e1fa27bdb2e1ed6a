//! Loopback ports that stay a test's own across restarts of its server.

use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::ops::Range;

/// Below the kernel's ephemeral range, so that no outgoing connection takes a port while its server is down.
const CANDIDATES: Range<u16> = 20_000..32_000;

/// A free TCP port. No other test, in this process or another, is given it until this is dropped.
#[derive(Debug)]
pub struct Port {
    number: u16,
    /// The UDP port of the same number serves as the lock: the kernel frees it however the test ends.
    _lock: UdpSocket,
}

impl Port {
    pub fn reserve() -> Port {
        let mut rng = fastrand::Rng::new();
        for _ in 0..1000 {
            let number = rng.u16(CANDIDATES);
            if let Ok(lock) = UdpSocket::bind((Ipv4Addr::LOCALHOST, number))
                && TcpListener::bind((Ipv4Addr::LOCALHOST, number)).is_ok()
            {
                return Port { number, _lock: lock };
            }
        }
        panic!("no free loopback port in {CANDIDATES:?}");
    }

    pub fn number(&self) -> u16 {
        self.number
    }

    /// `127.0.0.1:PORT`.
    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.number)
    }
}
