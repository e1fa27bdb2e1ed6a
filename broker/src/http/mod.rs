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

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anabranch_config::DEFAULT_HTTP_PORT;
use anyhow::Context;
use futures_util::FutureExt;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};

use tokio::time::timeout;

use self::door::Door;
use self::routes::Site;
pub use self::routes::readiness;
use crate::broker::Broker;
use crate::net::census::{Connections, Limit};
use crate::net::sockets;

const MAX_CONNECTIONS: Limit = (256, "the limit for HTTP");
const MAX_CONNECTIONS_PER_ADDRESS: Limit = (64, "the limit for HTTP from one address");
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
        let connections = Arc::new(Connections::new(MAX_CONNECTIONS, MAX_CONNECTIONS_PER_ADDRESS));
        let accepting = sockets::accept(listener, |socket| serve(site.clone(), connections.clone(), socket));
        tokio::join!(site.timeline.follow(&site.broker), accepting);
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

async fn serve(site: Arc<Site>, connections: Arc<Connections>, socket: TcpStream) -> io::Result<()> {
    let address = socket.peer_addr()?.ip().to_canonical();
    let _counted = match connections.count(address) {
        Ok(counted) => counted,
        Err(refusal) => {
            // This takes no waiting on a new socket.
            let reply = format!("HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\n\r\n{refusal}\n");
            let _ = socket.into_std()?.write(reply.as_bytes());
            return Err(refusal);
        }
    };
    let answer = service_fn(move |request| site.clone().answer(request, address).map(Ok::<_, Infallible>));
    let mut builder = http1::Builder::new();
    // Without `writev` a reply would be copied, out of reach of the limit on their memory.
    builder.timer(TokioTimer::new()).header_read_timeout(HEAD_LIMIT).max_buf_size(MAX_HEAD_BYTES).writev(true);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(socket), answer));
    if timeout(LIFETIME, connection.as_mut()).await.is_err() {
        connection.as_mut().graceful_shutdown();
        let _ = timeout(LAST_REPLY_LIMIT, connection).await;
    }
    Ok(())
}
