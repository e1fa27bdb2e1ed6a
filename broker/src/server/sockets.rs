//! Listening sockets: binding them, and accepting from them without flooding the log.

use std::collections::HashMap;
use std::future::Future;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use anabranch_config::HostPort;
use anyhow::{Context, bail};
use tokio::net::{TcpListener, TcpSocket, TcpStream, lookup_host};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: u32 = 65_535;
/// After a failure to accept, which mostly means that file descriptors have run out.
const ACCEPT_REST: Duration = Duration::from_millis(100);
/// In each period, the log gets this many lines for each of this many causes. The rest are counted.
const LOG_PERIOD: Duration = Duration::from_secs(10);
const LINES_PER_CAUSE: usize = 10;
const MAX_CAUSES: usize = 50;

/// `setting` is what chooses the address.
pub async fn bind(address: &HostPort, setting: &str) -> anyhow::Result<TcpListener> {
    let listen = |at: SocketAddr| {
        let socket = if at.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(at)?;
        socket.listen(BACKLOG)
    };
    let none = Err(io::Error::other("the name has no address"));
    let candidates = lookup_host((address.host.as_str(), address.port)).await;
    match candidates.and_then(|mut all| all.by_ref().fold(none, |outcome, at| outcome.or_else(|_| listen(at)))) {
        Err(error) if error.kind() == io::ErrorKind::AddrInUse => bail!(
            "cannot listen on {address}: the port is already in use; stop what uses it, or choose another with {setting}"
        ),
        bound => bound.with_context(|| format!("cannot listen on {address}")),
    }
}

/// Serves each connection in a task that ends with this one.
pub async fn accept<F>(listener: TcpListener, serve: impl Fn(TcpStream) -> F)
where
    F: Future<Output = io::Result<()>> + Send + 'static,
{
    let (mut connections, mut quota) = (JoinSet::new(), LogQuota::default());
    loop {
        tokio::select! {
            accepted = listener.accept() => match accepted {
                Ok((socket, from)) => {
                    let _ = socket.set_nodelay(true);
                    let served = serve(socket);
                    connections.spawn(async move { (from, served.await) });
                }
                Err(error) => {
                    if quota.allows(&error, Instant::now()) {
                        tracing::warn!("cannot accept a connection: {error}");
                    }
                    sleep(ACCEPT_REST).await;
                }
            },
            Some(ended) = connections.join_next() => match ended {
                Ok((from, Err(error))) => report(from, &error, &mut quota),
                _ => continue,
            },
            () = sleep_until(quota.ends_at.unwrap_or_else(Instant::now)), if quota.ends_at.is_some() => {
                if let unlogged @ 1.. = std::mem::take(&mut quota).unlogged {
                    tracing::warn!("{unlogged} more connections failed in these ways in the last {} s", LOG_PERIOD.as_secs());
                }
            }
        }
        while let Some(ended) = connections.try_join_next() {
            if let Ok((from, Err(error))) = ended {
                report(from, &error, &mut quota);
            }
        }
    }
}

fn report(from: SocketAddr, error: &io::Error, quota: &mut LogQuota) {
    match error.kind() {
        io::ErrorKind::TimedOut | io::ErrorKind::InvalidData if !quota.allows(error, Instant::now()) => {}
        io::ErrorKind::TimedOut => tracing::info!("closed the connection from {from}: {error}"),
        io::ErrorKind::InvalidData => tracing::warn!("closed the connection from {from}: {error}"),
        _ => tracing::debug!("lost the connection from {from}: {error}"),
    }
}

/// Counts lines by their cause, so that a flood of one kind hides no other.
#[derive(Default)]
struct LogQuota {
    ends_at: Option<Instant>,
    lines: HashMap<String, usize>,
    unlogged: u64,
}

impl LogQuota {
    fn allows(&mut self, error: &io::Error, now: Instant) -> bool {
        self.ends_at.get_or_insert(now + LOG_PERIOD);
        let cause = error.to_string().replace(|character: char| character.is_ascii_digit(), "");
        let count = self.lines.get(&cause).copied();
        let is_allowed = count.map_or(self.lines.len() < MAX_CAUSES, |count| count < LINES_PER_CAUSE);
        match is_allowed {
            true => *self.lines.entry(cause).or_default() += 1,
            false => self.unlogged += 1,
        }
        is_allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_counted_and_hides_no_other_cause() {
        let mut quota = LogQuota::default();
        let mut allows = |cause: String| quota.allows(&io::Error::other(cause), Instant::now());
        assert_eq!((0..1000).filter(|size| allows(format!("a frame claims {size} bytes"))).count(), LINES_PER_CAUSE);
        assert_eq!((0..1000).filter(|length| allows("x".repeat(*length))).count(), MAX_CAUSES - 1);
        assert_eq!(quota.unlogged as usize, 2000 - LINES_PER_CAUSE - (MAX_CAUSES - 1));
    }
}
