//! Listening sockets: binding them, and accepting from them without flooding the log.

use std::future::Future;
use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anabranch_config::HostPort;
use anyhow::{Context, bail};
use tokio::net::{TcpListener, TcpSocket, TcpStream, lookup_host};
use tokio::task::JoinSet;
use tokio::time::{sleep, sleep_until};

use crate::log_quota::{self, LogQuota};

/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: u32 = 65_535;
/// After a failure to accept, which mostly means that file descriptors have run out.
const ACCEPT_REST: Duration = Duration::from_millis(100);
const LINES_PER_CAUSE: usize = 10;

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
    let (mut connections, mut quota) = (JoinSet::new(), LogQuota::new(LINES_PER_CAUSE));
    loop {
        tokio::select! {
            accepted = listener.accept() => match accepted {
                Ok((socket, from)) => {
                    let _ = socket.set_nodelay(true);
                    let served = serve(socket);
                    connections.spawn(async move { (from, served.await) });
                }
                Err(error) => {
                    if may_log(&error, &mut quota) {
                        tracing::warn!("cannot accept a connection: {error}");
                    }
                    sleep(ACCEPT_REST).await;
                }
            },
            Some(ended) = connections.join_next() => match ended {
                Ok((from, Err(error))) => report(from, &error, &mut quota),
                _ => continue,
            },
            () = sleep_until(quota.summary_due().unwrap_or_else(Instant::now).into()), if quota.summary_due().is_some() => {
                let (unlogged, seconds) = (quota.take_unlogged(), log_quota::PERIOD.as_secs());
                tracing::warn!("{unlogged} more connections failed in these ways in the last {seconds} s");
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
        io::ErrorKind::TimedOut | io::ErrorKind::InvalidData if !may_log(error, quota) => {}
        io::ErrorKind::TimedOut => tracing::info!("closed the connection from {from}: {error}"),
        io::ErrorKind::InvalidData => tracing::warn!("closed the connection from {from}: {error}"),
        _ => tracing::debug!("lost the connection from {from}: {error}"),
    }
}

/// Errors that differ only in their numbers have one cause.
fn may_log(error: &io::Error, quota: &mut LogQuota) -> bool {
    quota.allows(&error.to_string().replace(|character: char| character.is_ascii_digit(), ""), Instant::now())
}
