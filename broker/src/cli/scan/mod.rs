//! `anabranch topic scan`: fetches what the [`plan`] allows from the partitions' leaders, and prints the wanted keys.

mod format;
mod leaders;
mod plan;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, BufWriter, ErrorKind, IsTerminal, StdoutLock, Write};
use std::time::{Duration, Instant};

use anabranch_config::{HostPort, parse_key};
use anabranch_storage::BatchError;
use anyhow::{Context, anyhow, ensure};
use indicatif::{HumanBytes, HumanCount, ProgressBar};
use kafka_protocol::ResponseError;
use kafka_protocol::messages::fetch_response::PartitionData;
use kafka_protocol::messages::list_offsets_request::{ListOffsetsPartition, ListOffsetsTopic};
use kafka_protocol::messages::{BrokerId, ListOffsetsRequest};
use uuid::Uuid;

use self::leaders::Leaders;
use self::plan::{Plan, Read};
use super::client::{ClientArgs, Session, unexpected_reply};
use super::{output, reading};
use crate::admin::{AdminReply, AdminRequest};
use crate::api::text;
use crate::error::ApiError;
use crate::ranges::key::KeyRange;
use crate::ranges::lineage::RangeMap;

/// How long a round waits, over all leaders, when the last one brought nothing.
const IDLE_WAIT: Duration = Duration::from_millis(250);
const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// Trouble that lasts this long is no mere election, and is reported.
const QUIET_TROUBLE: Duration = Duration::from_secs(5);
/// After this long without progress a scan gives up, unless it follows.
const TROUBLE_LIMIT: Duration = Duration::from_secs(30);
const EARLIEST: i64 = -2;

#[derive(clap::Args)]
pub struct ScanArgs {
    name: String,
    /// The lowest key to print; write \xNN for a byte that is not text
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    from: Option<String>,
    /// The first key not to print
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    to: Option<String>,
    /// Go on to print new records as they come, across splits and merges
    #[arg(long)]
    follow: bool,
}

enum Fault {
    /// A lost connection, a change of leader or the like.
    Passing(anyhow::Error),
    Final(anyhow::Error),
    OutputClosed,
}

impl From<anyhow::Error> for Fault {
    fn from(error: anyhow::Error) -> Self {
        if error.is::<ApiError>() { Self::Final(error) } else { Self::Passing(error) }
    }
}

impl From<BatchError> for Fault {
    fn from(error: BatchError) -> Self {
        Self::Final(error.into())
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::BrokenPipe => Self::OutputClosed,
            _ => Self::Final(anyhow!("cannot write to standard output: {error}")),
        }
    }
}

fn check(partition: i32, code: i16) -> Result<(), Fault> {
    let Some(error) = ResponseError::try_from_code(code) else { return Ok(()) };
    let cause = anyhow!("cannot read partition {partition}: {error}");
    Err(if error.is_retriable() { Fault::Passing(cause) } else { Fault::Final(cause) })
}

struct Scan<'a> {
    args: &'a ScanArgs,
    json: bool,
    keys: KeyRange,
    plan: Plan,
    leaders: Leaders<'a>,
    topic_id: Option<Uuid>,
    /// Of the newest map that the plan has learned.
    generation: Option<u64>,
    /// What the open connections have been asked for, by partition and birth.
    asked: BTreeSet<(i32, u64)>,
    stdout: BufWriter<StdoutLock<'static>>,
    progress: ProgressBar,
    bytes_read: u64,
    records_printed: u64,
}

pub fn run(args: ScanArgs, client: &ClientArgs) -> anyhow::Result<()> {
    let bound = |flag, key: &Option<String>| key.as_deref().map(parse_key).transpose().context(flag);
    let (start, end) = (bound("--from", &args.from)?.unwrap_or_default(), bound("--to", &args.to)?);
    ensure!(end.as_ref().is_none_or(|end| start < *end), "no key lies in that range: --to must come after --from");
    let keys = KeyRange { start: start.into(), end: end.map(Into::into) };
    let mut scan = Scan {
        args: &args,
        json: client.json,
        plan: Plan::new(keys.clone(), args.follow),
        keys,
        leaders: Leaders::new(client),
        topic_id: None,
        generation: None,
        asked: BTreeSet::new(),
        stdout: BufWriter::with_capacity(1 << 16, io::stdout().lock()),
        // On a terminal the records themselves show that it is at work.
        progress: if io::stdout().is_terminal() { ProgressBar::hidden() } else { output::progress("Scanning") },
        bytes_read: 0,
        records_printed: 0,
    };
    let outcome = scan.look_around().and_then(|()| scan.read_all());
    scan.progress.finish_and_clear();
    match outcome {
        Ok(()) | Err(Fault::OutputClosed) => Ok(()),
        Err(Fault::Passing(error) | Fault::Final(error)) => Err(error),
    }
}

impl Scan<'_> {
    fn read_all(&mut self) -> Result<(), Fault> {
        let (mut is_idle, mut stuck_since, mut has_warned) = (false, None, false);
        loop {
            let reads = self.plan.reads();
            if reads.is_empty() || output::is_closed() {
                return Ok(());
            }
            let bytes_before = self.bytes_read;
            let outcome = self.round(reads, is_idle);
            is_idle = self.bytes_read == bytes_before;
            let Err(Fault::Passing(cause)) = outcome else {
                (stuck_since, has_warned) = (None, false);
                outcome?;
                continue;
            };
            if is_idle {
                let stuck_for = stuck_since.get_or_insert_with(Instant::now).elapsed();
                if stuck_for > TROUBLE_LIMIT && !self.args.follow {
                    return Err(Fault::Final(cause.context("the scan is incomplete")));
                }
                if stuck_for > QUIET_TROUBLE && !std::mem::replace(&mut has_warned, true) {
                    self.warn(&format!("{cause:#}; trying again"));
                }
                std::thread::sleep(RETRY_PAUSE);
            } else {
                stuck_since = None;
            }
            match self.look_around() {
                Err(Fault::Passing(_)) => {}
                outcome => outcome?,
            }
        }
    }

    /// Asks any node for the topic's ranges and leaders.
    fn look_around(&mut self) -> Result<(), Fault> {
        let mut session = self.leaders.any()?;
        self.learn_lineage(&mut session)?;
        self.leaders.learn(&reading::metadata(&mut session, &self.args.name)?);
        Ok(())
    }

    fn learn_lineage(&mut self, session: &mut Session) -> Result<(), Fault> {
        let request = AdminRequest::Lineage { name: self.args.name.clone(), known: self.generation };
        let AdminReply::Lineage(lineage) = session.admin(&request)? else {
            return Err(Fault::Final(unexpected_reply()));
        };
        if *self.topic_id.get_or_insert(lineage.id) != lineage.id {
            return Err(Fault::Final(anyhow!("the topic was deleted, and another now has its name")));
        }
        if let Some((space, origin, slots)) = lineage.ranges {
            let map = RangeMap::new(lineage.generation, space, lineage.partitions, origin, slots);
            self.plan.learn(&map.map_err(|error| Fault::Final(error.into()))?);
            self.generation = Some(lineage.generation);
        } else if self.generation.is_none() {
            self.plan.learn_static(lineage.partitions);
        }
        Ok(())
    }

    /// Fetches once from each leader. Trouble with one partition does not hold up the others.
    fn round(&mut self, mut reads: Vec<Read>, waits: bool) -> Result<(), Fault> {
        // A leader holds a child back from a connection that it last saw short of the parent's cut.
        let asked: BTreeSet<_> = reads.iter().map(|read| (read.partition, read.born)).collect();
        if !asked.is_subset(&self.asked) {
            self.leaders.disconnect();
        }
        self.asked = asked;
        // A reply that is full leaves out the partitions that come last.
        fastrand::shuffle(&mut reads);
        let (mut by_leader, mut trouble) = (BTreeMap::<HostPort, Vec<Read>>::new(), Ok(()));
        for read in reads {
            match self.leaders.of(read.partition) {
                Some(leader) => by_leader.entry(leader.clone()).or_default().push(read),
                None => trouble = Err(Fault::Passing(anyhow!("partition {} has no leader", read.partition))),
            }
        }
        let wait = if waits { IDLE_WAIT / by_leader.len().max(1) as u32 } else { Duration::ZERO };
        for (leader, reads) in by_leader {
            put_off(self.fetch(&leader, &reads, wait), &mut trouble)?;
        }
        let (bytes, records) = (HumanBytes(self.bytes_read), HumanCount(self.records_printed));
        self.progress.set_message(format!("Read {bytes}, printed {records} records"));
        trouble
    }

    fn fetch(&mut self, leader: &HostPort, reads: &[Read], wait: Duration) -> Result<(), Fault> {
        let mut session = self.leaders.take(leader)?;
        let positions = reads.iter().map(|read| (read.partition, read.from));
        let replies = reading::fetch(&mut session, &self.args.name, positions, wait)?;

        self.learn_lineage(&mut session)?;
        let mut trouble = Ok(());
        for data in &replies {
            let read = reads.iter().find(|read| read.partition == data.partition_index).ok_or_else(unexpected_reply)?;
            let outcome = match data.error_code {
                code if code == ResponseError::OffsetOutOfRange.code() => self.skip_deleted(&mut session, *read),
                code => check(read.partition, code).and_then(|()| self.print(*read, data)),
            };
            put_off(outcome, &mut trouble)?;
        }
        self.stdout.flush()?;
        if trouble.is_ok() {
            self.leaders.keep(leader, session);
        }
        trouble
    }

    fn skip_deleted(&mut self, session: &mut Session, read: Read) -> Result<(), Fault> {
        let Read { partition, from, .. } = read;
        let asked = ListOffsetsPartition::default().with_partition_index(partition).with_timestamp(EARLIEST);
        let topic = ListOffsetsTopic::default().with_name(text(&self.args.name).into()).with_partitions(vec![asked]);
        let request = ListOffsetsRequest::default().with_replica_id(BrokerId(-1)).with_topics(vec![topic]);
        let topics = session.call(7, &request)?.topics;
        let found = topics.iter().flat_map(|topic| &topic.partitions).next().ok_or_else(unexpected_reply)?;
        check(partition, found.error_code)?;
        if found.offset <= from {
            return Err(Fault::Final(anyhow!("partition {partition} has lost records: it ends before offset {from}")));
        }
        if self.plan.has_begun(read) {
            let last = found.offset - 1;
            self.warn(&format!("offsets {from} to {last} of partition {partition} were deleted before they were read"));
        }
        self.plan.advance(read, found.offset);
        Ok(())
    }

    fn print(&mut self, read: Read, data: &PartitionData) -> Result<(), Fault> {
        let (partition, is_first) = (read.partition, !self.plan.has_begun(read));
        self.bytes_read += data.records.as_ref().map_or(0, |records| records.len() as u64);
        let Some(limit) = self.plan.admit(read, data.last_stable_offset) else { return Ok(()) };
        if is_first && self.plan.stops_short(read, data.high_watermark) {
            self.warn(&format!(
                "partition {partition} has an open transaction at offset {limit}, so its keys' later records are left \
                 out; --follow waits for them"
            ));
        }
        let takes_keyless = self.args.from.is_none() && self.args.to.is_none();
        let walked = reading::walk(data, read.from, |offset, record| {
            if offset < limit && record.key.map_or(takes_keyless, |key| self.keys.contains(key)) {
                let line = if self.json { format::json(partition, offset, &record) } else { format::text(&record) };
                writeln!(self.stdout, "{line}")?;
                self.records_printed += 1;
            }
            Ok(())
        });
        let next = walked.map_err(|fault| match fault {
            Fault::Final(error) => {
                Fault::Final(error.context(format!("partition {partition} from offset {}", read.from)))
            }
            other => other,
        })?;
        self.plan.advance(read, next);
        Ok(())
    }

    fn warn(&self, text: &str) {
        self.progress.suspend(|| output::warn(text));
    }
}

/// Notes a passing fault in `trouble`, so that the work in hand can go on.
fn put_off(outcome: Result<(), Fault>, trouble: &mut Result<(), Fault>) -> Result<(), Fault> {
    if let Err(Fault::Passing(_)) = outcome {
        *trouble = outcome;
        return Ok(());
    }
    outcome
}
