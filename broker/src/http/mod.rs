//! The HTTP listener, which only reads: health, metrics and the console.
//!
//! This file owns the sockets. `door` decides who comes in, `routes` answers, and `views` is what the console is told.

mod assets;
mod door;
mod query;
mod routes;
mod timeline;
mod views;

use std::convert::Infallible;
use std::io::{self, Write};
use std::net::IpAddr;
use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use anabranch_config::DEFAULT_HTTP_PORT;
use anyhow::Context;
use futures_util::FutureExt;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use self::door::Door;
use self::routes::Site;
pub use self::routes::readiness;
use crate::broker::Broker;

const MAX_CONNECTIONS: usize = 256;
const MAX_CONNECTIONS_PER_ADDRESS: usize = 64;
/// Room for the name of a group at its longest, percent-encoded.
const MAX_HEAD_BYTES: usize = 32 * 1024;
/// Also how long a connection may be idle.
const HEAD_LIMIT: Duration = Duration::from_secs(10);
/// A connection takes no new request after the first, and is closed after the second, whether or not it is being read.
const LIFETIME: Duration = Duration::from_secs(30);
const LAST_REPLY_LIMIT: Duration = Duration::from_secs(30);

/// Binds, and gives the task that serves. It never ends.
pub async fn start(broker: Arc<Broker>) -> anyhow::Result<impl Future<Output = ()> + Send + 'static> {
    let Some(listener) = bind(&broker).await? else { return Ok(std::future::pending().boxed()) };
    let address = listener.local_addr()?;
    let door = Door::new(&broker.config, address.ip());
    tracing::info!("health, metrics and the console are served on {address}");
    if !door.is_on_loopback {
        tracing::warn!(
            "the HTTP listener on {address} is not encrypted, so its passwords can be read on the network; \
             keep it on loopback behind a proxy that speaks TLS, or on a network that you trust"
        );
    }
    if !broker.config.json_logs {
        let login = if door.needs_login { " and needs a login" } else { "" };
        let _ = writeln!(io::stdout(), "The console is at http://{address}/{login}");
    }
    let site = Arc::new(Site::new(broker, door));
    Ok(async move {
        tokio::join!(site.timeline.follow(&site.broker), accept(&site, listener));
    }
    .boxed())
}

async fn bind(broker: &Broker) -> anyhow::Result<Option<TcpListener>> {
    let Some(address) = &broker.config.http_listen else { return Ok(None) };
    match TcpListener::bind((address.host.as_str(), address.port)).await {
        // Several brokers may share a machine without having asked for any HTTP listener.
        Err(error) if (address.host.as_str(), address.port) == ("127.0.0.1", DEFAULT_HTTP_PORT) => {
            tracing::warn!("no metrics or console: cannot listen on {address} ({error}); choose with --http-listen");
            Ok(None)
        }
        bound => bound
            .map(Some)
            .with_context(|| format!("cannot listen on {address}; choose another address, or off, with --http-listen")),
    }
}

async fn accept(site: &Arc<Site>, listener: TcpListener) {
    let (mut connections, mut open) = (JoinSet::new(), Vec::<Weak<IpAddr>>::new());
    loop {
        let Ok((socket, from)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        while connections.try_join_next().is_some() {}
        open.retain(|each| each.strong_count() > 0);
        let from = Arc::new(from.ip().to_canonical());
        if open.len() >= MAX_CONNECTIONS {
            turn_away(socket, &format!("{MAX_CONNECTIONS} connections"));
        } else if open.iter().filter(|each| each.upgrade().as_ref() == Some(&from)).count()
            >= MAX_CONNECTIONS_PER_ADDRESS
        {
            turn_away(socket, &format!("{MAX_CONNECTIONS_PER_ADDRESS} connections from one address"));
        } else {
            open.push(Arc::downgrade(&from));
            connections.spawn(serve(site.clone(), socket, from));
        }
    }
}

/// Says why if that takes no waiting, as on a new socket it does not.
fn turn_away(socket: TcpStream, limit: &str) {
    let reply = format!("HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\n\r\nthe limit is {limit}\n");
    let _ = socket.into_std().and_then(|mut socket| socket.write(reply.as_bytes()));
}

/// The connection counts as open for as long as `from` lives.
async fn serve(site: Arc<Site>, socket: TcpStream, from: Arc<IpAddr>) {
    let _ = socket.set_nodelay(true);
    let address = *from;
    let answer = service_fn(move |request| site.clone().answer(request, address).map(Ok::<_, Infallible>));
    let mut builder = http1::Builder::new();
    // Without `writev` a reply would be copied, out of reach of the limit on their memory.
    builder.timer(TokioTimer::new()).header_read_timeout(HEAD_LIMIT).max_buf_size(MAX_HEAD_BYTES).writev(true);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(socket), answer));
    if timeout(LIFETIME, connection.as_mut()).await.is_err() {
        connection.as_mut().graceful_shutdown();
        let _ = timeout(LAST_REPLY_LIMIT, connection).await;
    }
}
