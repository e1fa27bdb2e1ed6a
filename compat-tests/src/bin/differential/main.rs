//! Sends the same requests to Apache Kafka and to Anabranch, and compares the replies.
//!
//! Each scenario runs once per round on either broker. Every request moves on to its next version with each round, so
//! every case is sent at every version that can express it.

/// A message with these fields set. kafka-protocol's structs cannot be written as literals.
macro_rules! new {
    ($type:ty { $($field:ident: $value:expr),* $(,)? }) => {{
        let mut message = <$type>::default();
        $(message.$field = $value;)*
        message
    }};
}

mod fields;
mod listed;
mod scenarios;
mod session;

use std::collections::{BTreeMap, BTreeSet};
use std::thread;

use anyhow::ensure;
use clap::Parser;
use compat_tests::batch::now_ms;
use compat_tests::{Broker, Options};
use kafka_protocol::messages::{ApiKey, ApiVersionsRequest};

use crate::session::{Exchange, Plan, Session};

const USUAL_SEED: u64 = 1;

/// With these Kafka puts nothing off, so that it answers sooner, and the same each time.
const KAFKA_SETTINGS: [(&str, &str); 4] = [
    ("controller.quorum.append.linger.ms", "0"),
    ("group.coordinator.append.linger.ms", "0"),
    ("group.consumer.assignment.interval.ms", "0"),
    ("group.consumer.assignor.offload.enable", "false"),
];

/// Compares Anabranch's replies with Apache Kafka's. Fails on a difference that docs/compatibility.md does not list.
#[derive(Parser)]
struct Args {
    /// Chooses the random sequences, and which versions of different requests meet
    #[arg(long, default_value_t = USUAL_SEED)]
    seed: u64,
    /// Run only the scenarios that have this in their name
    #[arg(long, value_name = "TEXT")]
    only: Option<String>,
    /// Print the listed differences too, and the error codes that each case met
    #[arg(long)]
    verbose: bool,
}

/// Where two replies differ: the request, the case and the field.
type Place = (String, String, String);

#[derive(Default)]
struct Finding {
    versions: BTreeSet<i16>,
    example: String,
}

fn main() -> anyhow::Result<()> {
    let args = Args::parse();
    let mut listed = listed::read()?;
    let options = Options::new().set("group.initial.rebalance.delay.ms", 0).set("super.users", "User:ANONYMOUS");
    let kafka_options = KAFKA_SETTINGS.iter().fold(options.clone(), |options, (name, value)| options.set(name, value));
    let kafka_options =
        kafka_options.set("authorizer.class.name", "org.apache.kafka.metadata.authorizer.StandardAuthorizer");
    let anabranch = options.set("authorizer.enable", true).start();
    let kafka = kafka_options.args(["-XX:TieredStopAtLevel=1"]).start_apache_kafka();
    let advertised = anabranch.client().call(0, &ApiVersionsRequest::default()).api_keys;
    let versions = advertised.iter().map(|api| (api.api_key, api.min_version..=api.max_version)).collect();
    let plan = Plan { seed: args.seed, versions, started_ms: now_ms() };
    let (theirs, ours) = thread::scope(|scope| {
        let theirs = scope.spawn(|| play(&kafka, &plan, &args));
        let ours = play(&anabranch, &plan, &args);
        (theirs.join().expect("the scenarios run on Apache Kafka"), ours)
    });

    let mut findings = BTreeMap::new();
    theirs.iter().zip(&ours).for_each(|(theirs, ours)| compare(theirs, ours, &mut findings));
    if args.verbose {
        print_error_codes(&ours);
    }
    let mut unlisted = 0;
    for (place, Finding { versions, example }) in &findings {
        let is_listed = listed::note(&mut listed, place);
        unlisted += usize::from(!is_listed);
        if !is_listed || args.verbose {
            let ((request, case, field), verdict) = (place, if is_listed { "listed" } else { "DIFFERS" });
            println!("{verdict} {request} {versions:?} \"{case}\" {field}: {example}");
        }
    }
    let sent: BTreeSet<_> = ours.iter().flatten().map(|exchange| (exchange.api as i16, exchange.version)).collect();
    let count = ours.iter().flatten().count();
    println!(
        "Seed {}: {count} requests to each broker, in {} versions of {} kinds.",
        args.seed,
        sent.len(),
        advertised.len()
    );
    ensure!(unlisted == 0, "{unlisted} differences are not listed in docs/compatibility.md");
    ensure!(count > 0, "no scenario has that name");
    if args.only.is_none() {
        let all = plan.versions.iter().flat_map(|(key, versions)| versions.clone().map(|version| (*key, version)));
        let unsent: Vec<_> =
            all.filter(|each| !sent.contains(each)).map(|(key, version)| (ApiKey::try_from(key), version)).collect();
        ensure!(unsent.is_empty(), "these advertised versions were never sent: {unsent:?}");
        let stale: Vec<_> = listed.iter().filter(|row| !row.was_seen).map(|row| row.text.as_str()).collect();
        // Some differences arise only by chance.
        ensure!(
            stale.is_empty() || args.seed != USUAL_SEED,
            "these listed differences were not seen:\n{}",
            stale.join("\n")
        );
    }
    println!("Every difference is listed.");
    Ok(())
}

/// One transcript for each run of a scenario.
fn play(broker: &Broker, plan: &Plan, args: &Args) -> Vec<Vec<Exchange>> {
    let first_epoch = session::warm_up(broker);
    let rounds = plan.versions.values().map(ExactSizeIterator::len).max().unwrap_or_default();
    let chosen = scenarios::ALL.iter().filter(|(name, _)| name.contains(args.only.as_deref().unwrap_or_default()));
    let runs = chosen.flat_map(|scenario| (0..rounds).map(move |round| (scenario, round)));
    let transcripts = runs.map(|((name, scenario), round)| {
        let mut session = Session::new(broker, plan, name, round, first_epoch);
        scenario(&mut session);
        session.into_transcript()
    });
    transcripts.collect()
}

/// Shows that a case reaches what it is meant to, and does not fail alike on both brokers for another reason.
fn print_error_codes(transcripts: &[Vec<Exchange>]) {
    let mut codes = BTreeMap::<_, BTreeSet<&str>>::new();
    for Exchange { api, case, reply, .. } in transcripts.iter().flatten() {
        let found = reply.iter().filter(|(field, _)| field.ends_with("error_code")).map(|(_, code)| code.as_str());
        codes.entry((format!("{api:?}"), case)).or_default().extend(found);
    }
    for ((request, case), codes) in codes {
        println!("codes {request} \"{case}\": {}", Vec::from_iter(codes).join(" "));
    }
}

fn compare(theirs: &[Exchange], ours: &[Exchange], findings: &mut BTreeMap<Place, Finding>) {
    for step in 0..theirs.len().max(ours.len()) {
        let (kafka, anabranch) = (theirs.get(step), ours.get(step));
        let exchange = kafka.or(anabranch).expect("one transcript is this long");
        let mut note = |field: String, example: String| {
            let place = (format!("{:?}", exchange.api), exchange.case.clone(), field);
            findings
                .entry(place)
                .or_insert(Finding { example, ..Finding::default() })
                .versions
                .insert(exchange.version);
        };
        let Some(anabranch) =
            anabranch.filter(|ours| kafka.is_some() && (ours.api, &ours.case) == (exchange.api, &exchange.case))
        else {
            return note("(sequence)".to_owned(), "an earlier reply led the scenario another way".to_owned());
        };
        for (field, [kafka, anabranch]) in fields::differences(&exchange.reply, &anabranch.reply) {
            note(field, format!("Kafka {kafka}, Anabranch {anabranch}"));
        }
    }
}
