//! `anabranch demo`: a throwaway broker, a producer whose hot spot moves, and a consumer group that checks order.

mod ledger;
mod member;
mod producer;
mod server;
mod view;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail, ensure};
use tokio::signal::unix::{Signal, SignalKind, signal};

use self::ledger::Ledger;
use self::server::Server;
use self::view::View;
use super::client::{ClientArgs, unexpected_reply};
use super::output;
use crate::admin::{AdminReply, AdminRequest};

const TOPIC: &str = "orders";
const GROUP: &str = "checkers";
const MEMBERS: usize = 2;
/// The defaults' limits and times, scaled down from a busy day to a light minute.
const SETTINGS: [(&str, &str); 11] = [
    ("partitioning.mode", "dynamic"),
    ("split.policy.max.write.rate", "400"),
    ("split.policy.min.partition.lifetime", "2s"),
    ("split.policy.max.split.frequency", "20/minute"),
    ("merge.policy.min.partition.size", "1"),
    ("merge.policy.min.write.rate", "80"),
    ("merge.policy.idle.duration", "3s"),
    ("merge.policy.min.partition.count", "1"),
    ("merge.policy.max.merge.frequency", "60/minute"),
    ("scheduler.check.interval", "500ms"),
    ("retention.ms", "120000"),
];
const TICK: Duration = Duration::from_millis(250);
/// How long the group has, at the end, for what it has not read yet.
const CATCH_UP_LIMIT: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct DemoArgs {
    /// Stop after this long [default: at Ctrl-C]
    #[arg(long, value_name = "N")]
    seconds: Option<u64>,
    /// The address for Kafka clients; port 0 takes a free one
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:0")]
    listen: String,
    /// The console's address; port 0 takes a free one
    #[arg(long, value_name = "HOST:PORT|off", default_value = "127.0.0.1:0")]
    http_listen: String,
}

/// What the threads share.
struct Stage {
    client: ClientArgs,
    ledger: Ledger,
    began: Instant,
    stops_writing: AtomicBool,
}

type Worker = JoinHandle<anyhow::Result<()>>;

struct Interrupts([Signal; 3]);

impl Interrupts {
    async fn next(&mut self) {
        let [interrupt, terminate, hangup] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = hangup.recv() => {}
        }
    }
}

pub fn run(args: DemoArgs) -> anyhow::Result<()> {
    // The broker is tied to the thread that starts it, so that must be the main one.
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let kinds = [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()];
        let mut interrupts = Interrupts([signal(kinds[0])?, signal(kinds[1])?, signal(kinds[2])?]);
        let mut server = Server::start(&args.listen, &args.http_listen)?;
        let outcome = perform(&args, &mut server, &mut interrupts).await;
        server.remove().await?;
        output::print(&outcome?)
    })
}

/// Gives the closing words.
async fn perform(args: &DemoArgs, server: &mut Server, interrupts: &mut Interrupts) -> anyhow::Result<String> {
    let (address, console) = tokio::select! {
        addresses = server.addresses(args.http_listen != "off") => addresses?,
        () = interrupts.next() => bail!("stopped before the broker had started"),
    };
    let client = ClientArgs::plain(&address);
    let settings = SETTINGS.into_iter().map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
    client.call(&AdminRequest::CreateTopic { name: TOPIC.into(), partitions: None, replicas: None, settings })?;
    output::print(&view::greeting(&address, console.as_deref(), server.home()))?;

    let stage =
        Arc::new(Stage { client, ledger: Ledger::default(), began: Instant::now(), stops_writing: false.into() });
    let spawn = |work: fn(&Stage) -> anyhow::Result<()>| {
        let stage = stage.clone();
        thread::spawn(move || work(&stage))
    };
    let mut members: Vec<Worker> = (0..MEMBERS).map(|_| spawn(member::run)).collect();
    let mut producer = vec![spawn(producer::run)];

    let (mut view, length) = (View::default(), args.seconds.map_or(Duration::MAX, Duration::from_secs));
    while stage.began.elapsed() < length && !output::is_closed() {
        reap(&mut members).and_then(|()| reap(&mut producer))?;
        let AdminReply::Topic(topic) = stage.client.call(&AdminRequest::DescribeTopic { name: TOPIC.into() })? else {
            return Err(unexpected_reply());
        };
        output::print(&view.news(stage.began.elapsed(), &topic, stage.ledger.totals().handled))?;
        if tokio::time::timeout(TICK, interrupts.next()).await.is_ok() {
            break;
        }
    }

    stage.stops_writing.store(true, Ordering::Relaxed);
    let stopped = Instant::now();
    loop {
        reap(&mut members).and_then(|()| reap(&mut producer))?;
        let totals = stage.ledger.totals();
        if producer.is_empty() && totals.handled == totals.sent {
            return Ok(view.summary(totals.handled));
        }
        let missing = totals.sent - totals.handled;
        ensure!(stopped.elapsed() < CATCH_UP_LIMIT, "the check failed: {missing} records never reached the group");
        if tokio::time::timeout(TICK / 5, interrupts.next()).await.is_ok() {
            bail!("stopped before the group had read the last {missing} records");
        }
    }
}

/// Removes the workers that have ended, and gives the first failure among them.
fn reap(workers: &mut Vec<Worker>) -> anyhow::Result<()> {
    let mut ended = workers.extract_if(.., |worker| worker.is_finished());
    ended.try_for_each(|worker| worker.join().map_err(|_| anyhow!("a thread of the demo panicked"))?)
}

fn check(request: &'static str, code: i16) -> anyhow::Result<()> {
    kafka_protocol::ResponseError::try_from_code(code).map_or(Ok(()), Err).context(request)
}
