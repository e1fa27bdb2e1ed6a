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
        let [port] = Port::reserve_in_a_row();
        port
    }

    /// Ports with consecutive numbers, lowest first, as `anabranch cluster dev` takes them.
    pub fn reserve_in_a_row<const COUNT: usize>() -> [Port; COUNT] {
        let mut rng = fastrand::Rng::new();
        for _ in 0..1000 {
            let numbers = (rng.u16(CANDIDATES)..CANDIDATES.end).take(COUNT);
            if let Ok(ports) = numbers.map_while(Port::try_reserve).collect::<Vec<_>>().try_into() {
                return ports;
            }
        }
        panic!("no {COUNT} free loopback ports in a row in {CANDIDATES:?}");
    }

    fn try_reserve(number: u16) -> Option<Port> {
        let lock = UdpSocket::bind((Ipv4Addr::LOCALHOST, number)).ok()?;
        TcpListener::bind((Ipv4Addr::LOCALHOST, number)).ok()?;
        Some(Port { number, _lock: lock })
    }

    pub fn number(&self) -> u16 {
        self.number
    }

    /// `127.0.0.1:PORT`.
    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.number)
    }
}
