//! Starts a node, runs it until it is told to stop, and stops it cleanly.

mod listeners;

use std::sync::Arc;
use std::time::Duration;

use anabranch_config::BrokerConfig;
use anyhow::bail;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;

use self::listeners::{Bound, bind_for_peers, greet};
use crate::broker::Broker;
use crate::cluster::{controller, join, peer_server, repair, replicas, supervisor, upkeep};
use crate::data_dir::DataDir;
use crate::groups;
use crate::memory;
use crate::net::connection;
use crate::net::sockets::accept;
use crate::scaling::{meter, scheduler};
use crate::security::files::{self, Reload};
use crate::security::peer_secret::PeerSecret;
use crate::security::{self, Administrator, Listener};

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
    let hangups = signal(SignalKind::hangup())?;
    let listeners = config.client_listeners()?.into_iter().map(Listener::new).collect::<anyhow::Result<Vec<_>>>()?;
    let administrator = Administrator::from_config(&config)?;
    let peer_secret = config.peer_secret_file.as_deref().map(PeerSecret::follow).transpose()?;
    let certificates = listeners.iter().filter_map(|listener| Some(listener.tls.clone()? as Arc<dyn Reload>));
    let reloadable = certificates.chain(peer_secret.clone().map(|secret| secret as Arc<dyn Reload>)).collect();
    let mut bound = Vec::new();
    for listener in listeners {
        bound.push(Bound::open(listener, bound.is_empty() && config.serves_listen).await?);
    }
    let peers = bind_for_peers(&config).await?;
    let data = DataDir::open(&config.data_dir)?;
    let broker = Arc::new(Broker::new(config, data));
    if let Some(administrator) = administrator {
        broker.security.administrator.get_or_init(|| administrator);
    }
    if let Some(secret) = peer_secret {
        broker.peers.secret.get_or_init(|| secret);
    }
    join::recall_cluster(&broker)?;
    greet(&broker, &bound);

    let mut tasks = JoinSet::new();
    tasks.spawn(files::follow(reloadable, hangups));
    tasks.spawn(crate::http::start(broker.clone()).await?);
    if let Some(peers) = peers {
        let broker = broker.clone();
        tasks.spawn(accept(peers, move |socket| peer_server::serve(broker.clone(), socket)));
    }
    let served = tokio::select! {
        ended = start_and_serve(&broker, &mut tasks, bound) => ended,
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
async fn start_and_serve(broker: &Arc<Broker>, tasks: &mut JoinSet<()>, bound: Vec<Bound>) -> anyhow::Result<()> {
    join::open_metadata(broker).await?;
    tasks.spawn(follow_nodes(broker.clone()));
    // Registering may depend on all of these, as when the disk is full.
    tasks.spawn(repair::watch_room(broker.clone()));
    tasks.spawn(repair::run(broker.clone()));
    tasks.spawn(supervisor::run(broker.clone()));
    tasks.spawn(controller::run(broker.clone()));
    join::register(broker, bound[0].advertised()).await?;
    let further = bound.iter().filter(|_| !broker.config.listeners.is_empty());
    join::register_listeners(
        broker,
        further.map(|each| (each.listener.config.name.clone(), each.advertised())).collect(),
    )
    .await;
    replicas::reconcile(broker, &broker.catalog(), true).await?;
    tasks.spawn(replicas::follow_catalog(broker.clone()));
    tasks.spawn(upkeep::run(broker.clone()));
    tasks.spawn(upkeep::expire_producers(broker.clone()));
    tasks.spawn(upkeep::scrub(broker.clone()));
    tasks.spawn(crate::compaction::run(broker.clone()));
    tasks.spawn(memory::give_back());
    tasks.spawn(meter::run(broker.clone()));
    tasks.spawn(scheduler::run(broker.clone()));
    tasks.spawn(groups::run(broker.clone()));
    join::await_founding(broker).await;
    join::create_declared_topics(broker).await?;
    if bound.iter().any(|each| each.listener.config.protocol.has_sasl()) && security::user_names(broker).is_empty() {
        tracing::warn!("no one can log in by SASL yet: set admin.user, or add a user through another listener");
    }
    for Bound { listener, socket, .. } in bound {
        let broker = broker.clone();
        tasks.spawn(accept(socket, move |socket| connection::serve(broker.clone(), listener.clone(), socket)));
    }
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
