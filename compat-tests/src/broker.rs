//! One server process with its port, data directory and log: starting, stopping and restarting it.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, ExitStatus};
use std::thread;
use std::time::{Duration, Instant};

use kafka_protocol::messages::MetadataRequest;
use rustix::process::{Resource, Rlimit, Signal, setrlimit};
use tempfile::TempDir;

use crate::process::{contents, tail};
use crate::{Client, Cluster, Port, Process, anabranch_binary, apache_kafka, wait_for, wait_until};

/// How to start a server.
#[derive(Clone, Debug, Default)]
pub struct Options {
    pub(crate) settings: Vec<(String, String)>,
    pub(crate) args: Vec<String>,
    env: Vec<(String, String)>,
    hooks: Vec<String>,
    binary: Option<PathBuf>,
    config_file: Option<String>,
    address_space_bytes: Option<u64>,
}

impl Options {
    pub fn new() -> Options {
        Options::default()
    }

    /// A broker setting: `--set` for Anabranch, a property for Apache Kafka. The last value of a name wins.
    pub fn set(mut self, name: &str, value: impl ToString) -> Options {
        self.settings.retain(|(earlier, _)| earlier != name);
        self.settings.push((name.to_owned(), value.to_string()));
        self
    }

    /// More arguments: for `anabranch serve`, or for Apache Kafka's JVM.
    pub fn args(mut self, args: impl IntoIterator<Item: ToString>) -> Options {
        self.args.extend(args.into_iter().map(|arg| arg.to_string()));
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Options {
        self.env.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Switches on one of the test hooks of a debug build.
    pub fn hook(mut self, name: &str) -> Options {
        self.hooks.push(name.to_owned());
        self
    }

    /// Runs this binary rather than [`anabranch_binary`].
    pub fn binary(mut self, path: impl Into<PathBuf>) -> Options {
        self.binary = Some(path.into());
        self
    }

    /// The text of the file for `--config`.
    pub fn config_file(mut self, toml: &str) -> Options {
        self.config_file = Some(toml.to_owned());
        self
    }

    /// Limits the address space, as `ulimit -v` does.
    pub fn address_space_bytes(mut self, limit: u64) -> Options {
        self.address_space_bytes = Some(limit);
        self
    }

    /// Starts Anabranch and waits until it serves.
    pub fn start(self) -> Broker {
        let mut broker = self.prepare();
        broker.restart();
        broker
    }

    /// Starts a one-node Apache Kafka from the jars in `ANABRANCH_KAFKA_LIBS` and waits until it serves.
    pub fn start_apache_kafka(self) -> Broker {
        Cluster::start_apache_kafka(1, &self).nodes.remove(0)
    }

    /// Formats a directory for one node of Apache Kafka, but leaves [`Broker::launch`] to the caller.
    pub(crate) fn prepare_apache_kafka(self, id: usize, controller: Port, voters: &str) -> Broker {
        let mut broker = self.prepare();
        apache_kafka::format(&broker, id, &controller, voters);
        broker.kafka_controller = Some(controller);
        broker
    }

    /// Gives Anabranch a port and a directory, but leaves [`Broker::launch`] to the caller.
    pub fn prepare(self) -> Broker {
        let home = tempfile::Builder::new().prefix("anabranch-test-").tempdir().expect("create a temporary directory");
        let log = File::options().read(true).append(true).create(true).open(home.path().join("broker.log"));
        let log = log.expect("create the broker's log");
        let port = Port::reserve();
        Broker {
            process: None,
            options: self,
            address: port.address(),
            port,
            kafka_controller: None,
            log,
            home,
            launched_at: Instant::now(),
            start_time: Duration::ZERO,
        }
    }
}

/// A server on loopback. Dropping it kills the process and removes its data; in a failing test it prints the log's tail.
#[derive(Debug)]
pub struct Broker {
    // First, so that the process is dead before its port and directory go.
    process: Option<Process>,
    pub(crate) options: Options,
    address: String,
    port: Port,
    /// Set when this is Apache Kafka.
    kafka_controller: Option<Port>,
    log: File,
    launched_at: Instant,
    start_time: Duration,
    pub(crate) home: TempDir,
}

impl Broker {
    /// Starts Anabranch with its default settings.
    pub fn start() -> Broker {
        Options::new().start()
    }

    /// `127.0.0.1:PORT`, the same across restarts.
    pub fn address(&self) -> &str {
        &self.address
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    pub fn data_dir(&self) -> PathBuf {
        self.home.path().join("data")
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().expect("the broker was launched").id()
    }

    /// All that the server has printed, over all its runs.
    pub fn log(&self) -> String {
        contents(&self.log)
    }

    /// Waits until the server has printed `text`, in this run or an earlier one.
    #[track_caller]
    pub fn await_log(&self, text: &str) {
        wait_until(&format!("the log to say {text:?}"), || self.log().contains(text));
    }

    /// A new raw-protocol connection.
    pub fn client(&self) -> Client {
        Client::connect(self.address())
    }

    /// Replaces the test hooks, from the next start on.
    pub fn set_hooks(&mut self, hooks: &[&str]) {
        self.options.hooks = hooks.iter().map(|&hook| hook.to_owned()).collect();
    }

    /// Changes the options, from the next start on.
    pub fn reconfigure(&mut self, change: impl FnOnce(Options) -> Options) {
        self.options = change(self.options.clone());
    }

    pub fn is_running(&mut self) -> bool {
        self.process.as_mut().is_some_and(|process| process.exit_status().is_none())
    }

    /// Sends SIGTERM and waits for a clean exit.
    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        let status = self.wait_for_exit();
        // The JVM reports the signal even after a clean shutdown.
        assert!(status.success() || self.kafka_controller.is_some(), "SIGTERM ended the broker with {status}");
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.wait_for_exit();
    }

    pub fn pause(&mut self) {
        self.signal(Signal::STOP);
    }

    pub fn resume(&mut self) {
        self.signal(Signal::CONT);
    }

    pub fn signal(&mut self, signal: Signal) {
        self.process().signal(signal);
    }

    pub fn wait_for_exit(&mut self) -> ExitStatus {
        self.process().wait()
    }

    /// Starts the server on the same port and data, and waits until it serves. One that still runs is stopped first.
    pub fn restart(&mut self) {
        if self.is_running() {
            self.stop();
        }
        self.launch();
        self.wait_until_ready();
    }

    /// Starts the process and does not wait for it.
    pub fn launch(&mut self) {
        assert!(!self.is_running(), "the broker already runs");
        let mut command = match self.kafka_controller {
            Some(_) => apache_kafka::serve_command(self),
            None => self.serve_command(),
        };
        command.current_dir(self.home.path()).envs(self.options.env.iter().cloned());
        if let Some(bytes) = self.options.address_space_bytes {
            let limit = Rlimit { current: Some(bytes), maximum: Some(bytes) };
            // SAFETY: the closure makes one system call and neither allocates nor locks.
            unsafe { command.pre_exec(move || Ok(setrlimit(Resource::As, limit)?)) };
        }
        let log = || self.log.try_clone().expect("share the broker's log");
        self.launched_at = Instant::now();
        self.process = Some(Process::spawn_with_output(command, "", log(), log()));
    }

    /// Waits until a Metadata request is answered, and names a broker.
    pub fn wait_until_ready(&mut self) {
        wait_for("the broker to serve", || {
            if let Some(status) = self.process().exit_status() {
                panic!("the broker ended with {status} before it served");
            }
            let request = MetadataRequest::default().with_topics(Some(Vec::new()));
            match Client::try_connect(self.address()).and_then(|mut client| client.try_call(1, &request)) {
                Ok(metadata) if metadata.brokers.is_empty() => Err("Metadata names no broker".to_owned()),
                Ok(_) => Ok(()),
                Err(error) => Err(error.to_string()),
            }
        });
        self.start_time = self.launched_at.elapsed();
        // Without the hook a power cut loses nothing, and its test would pass for no reason.
        if self.options.hooks.iter().any(|hook| hook == "lossy-disk") {
            assert!(self.log().contains("test hook lossy-disk is on"), "only a debug build has a disk that forgets");
        }
    }

    /// How long the last start took, from launch until it served.
    pub fn start_time(&self) -> Duration {
        self.start_time
    }

    fn process(&mut self) -> &mut Process {
        self.process.as_mut().expect("the broker was launched")
    }

    fn serve_command(&self) -> Command {
        let options = &self.options;
        let mut command = Command::new(options.binary.as_deref().unwrap_or_else(|| anabranch_binary()));
        command.args(["serve", "--listen", self.address(), "--data-dir"]).arg(self.data_dir()).args(&options.args);
        if !options.args.iter().any(|arg| arg == "--http-listen") {
            command.args(["--http-listen", "off"]);
        }
        for (name, value) in &options.settings {
            command.arg("--set").arg(format!("{name}={value}"));
        }
        if let Some(toml) = &options.config_file {
            let path = self.home.path().join("anabranch.toml");
            fs::write(&path, toml).expect("write the config file");
            command.arg("--config").arg(path);
        }
        command.env("ANABRANCH_TEST_HOOKS", options.hooks.join(","));
        command
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        let log = self.log();
        if thread::panicking() {
            eprintln!("--- the end of the log of the broker at {} ---\n{}", self.address, tail(&log, 40));
        } else if let Some(at) = log.find("panicked at") {
            // A panic in a task may leave the rest of the broker serving, and the test none the wiser.
            panic!("the broker {}", log[at..].lines().take(10).collect::<Vec<_>>().join("\n"));
        }
    }
}
