//! Starts a node, runs it until it is told to stop, and stops it cleanly.

use std::future::Future;
use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use anabranch_config::{BrokerConfig, HostPort};
use anyhow::{Context, bail};
use futures_util::FutureExt;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpStream};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;

use crate::broker::Broker;
use crate::cluster::{controller, join, peer_server, replicas, supervisor};
use crate::data_dir::DataDir;
use crate::groups;
use crate::memory;
use crate::net::connection;
use crate::scaling::{meter, scheduler};

/// These threads wait for syncs. More of them than this no longer makes a disk faster.
const BLOCKING_THREADS: usize = 32;
const HAND_OVER_LIMIT: Duration = Duration::from_secs(20);
/// Time for clients to learn the new leaders while this node still answers.
const LINGER: Duration = Duration::from_millis(300);
/// How long a stop waits for clients to be sent the replies that they are owed.
const DRAIN_LIMIT: Duration = Duration::from_secs(5);

pub fn run(config: BrokerConfig) -> anyhow::Result<()> {
    // Every replica holds a file open.
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
    memory::keep_freed_buffers();
    // A worker with no core to spare costs more in wake-ups than it gets done.
    let half_the_cores = || std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2));
    let workers = config.worker_threads.unwrap_or_else(half_the_cores);
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(workers)
        .max_blocking_threads(BLOCKING_THREADS)
        .enable_all()
        .build()?;
    let served = runtime.block_on(serve(config));
    runtime.shutdown_timeout(Duration::from_secs(1));
    served
}

async fn serve(config: BrokerConfig) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let clients = bind(&config.listen, "--listen").await?;
    let peers = match config.peer_listen.as_ref().or(config.peers.get(&config.node_id)) {
        Some(address) => Some(bind(address, "--peer-listen").await?),
        None => None,
    };
    let data = DataDir::open(&config.data_dir)?;
    let broker = Arc::new(Broker::new(config, data));
    let address = advertised_address(&broker.config, &clients)?;
    join::recall_cluster(&broker)?;
    greet(&broker, &clients, &address)?;

    let mut tasks = JoinSet::new();
    tasks.spawn(crate::http::start(broker.clone()).await?);
    if let Some(peers) = peers {
        tasks.spawn(accept(broker.clone(), peers, peer_server::serve));
    }
    let served = tokio::select! {
        ended = start_and_serve(&broker, &mut tasks, clients, address) => ended,
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    };

    broker.begin_stopping();
    if served.is_ok() && !broker.peers.connected_nodes().is_empty() {
        tracing::info!("handing leaderships over");
        let _ = tokio::time::timeout(HAND_OVER_LIMIT, supervisor::hand_over_all(&broker)).await;
        tokio::time::sleep(LINGER).await;
    }
    broker.closing.send_replace(true);
    let _ = tokio::time::timeout(DRAIN_LIMIT, broker.closing.closed()).await;
    tasks.shutdown().await;
    broker.replicas.close_all().await;
    broker.data.store.flush()?;
    served.inspect(|()| tracing::info!("stopped"))
}

/// Returns only when the node cannot go on, or has been removed from its cluster.
async fn start_and_serve(
    broker: &Arc<Broker>,
    tasks: &mut JoinSet<()>,
    clients: TcpListener,
    address: HostPort,
) -> anyhow::Result<()> {
    join::open_metadata(broker).await?;
    tasks.spawn(follow_nodes(broker.clone()));
    tasks.spawn(supervisor::run(broker.clone()));
    tasks.spawn(controller::run(broker.clone()));
    join::register(broker, address).await?;
    replicas::reconcile(broker, &broker.catalog(), true).await?;
    tasks.spawn(replicas::follow_catalog(broker.clone()));
    tasks.spawn(replicas::keep_up(broker.clone()));
    tasks.spawn(replicas::expire_producers(broker.clone()));
    tasks.spawn(replicas::scrub(broker.clone()).then(|()| std::future::pending()));
    tasks.spawn(crate::compaction::run(broker.clone()));
    tasks.spawn(memory::give_back());
    tasks.spawn(meter::run(broker.clone()));
    tasks.spawn(scheduler::run(broker.clone()));
    tasks.spawn(groups::run(broker.clone()));
    join::await_founding(broker).await;
    join::create_declared_topics(broker).await?;
    let serve = |broker, socket| connection::serve(broker, Arc::new(crate::security::Listener {}), socket);
    tasks.spawn(accept(broker.clone(), clients, serve));
    broker.is_ready.store(true, std::sync::atomic::Ordering::Relaxed);
    tracing::info!("node {} is ready", broker.id);

    let (mut catalogs, mut removed) = (broker.watch_catalog(), broker.peers.removed.subscribe());
    tokio::select! {
        ended = tasks.join_next() => bail!("a background task ended unexpectedly: {ended:?}"),
        _ = catalogs.wait_for(|catalog| catalog.removed.contains(&broker.id)) => {}
        _ = removed.wait_for(|removed| *removed) => {}
    }
    tracing::info!("node {} has been removed from the cluster; its data directory can be deleted", broker.id);
    Ok(())
}

async fn follow_nodes(broker: Arc<Broker>) {
    let mut catalogs = broker.watch_catalog();
    catalogs.mark_changed();
    while catalogs.changed().await.is_ok() {
        broker.peers.follow(&broker.catalog());
    }
}

async fn bind(address: &HostPort, flag: &str) -> anyhow::Result<TcpListener> {
    match TcpListener::bind((address.host.as_str(), address.port)).await {
        Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
            bail!(
                "cannot listen on {address}: the port is already in use; stop what uses it, or choose another with {flag}"
            )
        }
        bound => bound.with_context(|| format!("cannot listen on {address}")),
    }
}

fn advertised_address(config: &BrokerConfig, listener: &TcpListener) -> io::Result<HostPort> {
    let bound = listener.local_addr()?;
    let host = match bound.ip().is_unspecified() {
        true => rustix::system::uname().nodename().to_string_lossy().into_owned(),
        false => config.listen.host.clone(),
    };
    Ok(config.advertise.clone().unwrap_or(HostPort { host, port: bound.port() }))
}

fn greet(broker: &Broker, listener: &TcpListener, address: &HostPort) -> io::Result<()> {
    let bootstrap =
        if address.to_string() == "127.0.0.1:9092" { String::new() } else { format!(" --bootstrap {address}") };
    let program = std::env::args_os().next().unwrap_or_default();
    let banner = format!(
        "Anabranch {} listens on {}\nData is in {}\nTry next:\n  {} topic create demo --dynamic{bootstrap}\n  kcat -b {address} -L\n",
        env!("CARGO_PKG_VERSION"),
        listener.local_addr()?,
        broker.data.root.display(),
        program.display()
    );
    // A closed standard output is no reason not to serve.
    let _ = io::stdout().write_all(banner.as_bytes());
    Ok(())
}

/// Serves each connection in a task that ends with this one.
async fn accept<F>(broker: Arc<Broker>, listener: TcpListener, serve: fn(Arc<Broker>, TcpStream) -> F)
where
    F: Future<Output = io::Result<()>> + Send + 'static,
{
    let mut connections = JoinSet::new();
    loop {
        match listener.accept().await {
            Ok((socket, from)) => {
                let _ = socket.set_nodelay(true);
                let served = serve(broker.clone(), socket);
                connections.spawn(async move {
                    match served.await {
                        Err(error) if error.kind() == io::ErrorKind::TimedOut => {
                            tracing::info!("closed the connection from {from}: {error}")
                        }
                        Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                            tracing::warn!("closed the connection from {from}: {error}")
                        }
                        Err(error) => tracing::debug!("lost the connection from {from}: {error}"),
                        Ok(()) => {}
                    }
                });
            }
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
        while connections.try_join_next().is_some() {}
    }
}
