//! A group of consumer programs, and what they handled in one order of time.

use std::collections::HashSet;

use kafka_protocol::messages::ListGroupsRequest;
use serde_json::Value;

use super::program::{Output, Program, seen};
use super::{Library, Settings};
use crate::history::{RecordId, Seen};
use crate::{Broker, Client, wait_for};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// The classic protocol, with the library's default assignor.
    Classic,
    /// The classic protocol, with `cooperative-sticky`.
    Cooperative,
    /// KIP-848.
    Consumer,
}

impl Protocol {
    /// Intervals are short, since each hand-over from a parent to its child waits for a commit and a heartbeat.
    fn settings(self) -> Vec<(&'static str, &'static str)> {
        let heartbeat = ("heartbeat.interval.ms", "300");
        let mut settings = vec![("auto.commit.interval.ms", "500"), ("fetch.max.wait.ms", "500")];
        match self {
            Protocol::Classic => settings.push(heartbeat),
            Protocol::Cooperative => {
                settings.extend([heartbeat, ("partition.assignment.strategy", "cooperative-sticky")]);
            }
            Protocol::Consumer => settings.push(("group.protocol", "consumer")),
        }
        settings
    }
}

pub struct Group<'a> {
    pub name: String,
    node: &'a Broker,
    protocol: Protocol,
    members: Vec<Program>,
    output: Output,
    handled: Vec<Seen>,
    distinct: HashSet<RecordId>,
}

impl<'a> Group<'a> {
    /// Starts members that take a millisecond for each record. The group's name is their client id.
    pub fn start(
        (library, protocol): (Library, Protocol),
        node: &'a Broker,
        topic: &str,
        name: &str,
        member_count: usize,
        settings: &Settings,
    ) -> Group<'a> {
        let (name, output) = (format!("{topic}-{name}"), Output::new());
        let own = [("bootstrap.servers", node.address()), ("group.id", &name), ("client.id", &name)];
        let settings = [&own, &protocol.settings()[..], settings].concat();
        let start_member = |_| {
            let mut command = library.command();
            command.args(["consume", topic]);
            Program::start(command, &settings, &output.file)
        };
        let members = (0..member_count).map(start_member).collect();
        Group { name, node, protocol, members, output, handled: Vec::new(), distinct: HashSet::new() }
    }

    /// Waits until all the members have joined, and checks that they speak the protocol that they were to.
    #[track_caller]
    pub fn await_members(&mut self) {
        let count = self.members.len();
        let description = self.await_description("all members", |group| {
            group["state"] == "Stable" && group["members"].as_array().is_some_and(|members| members.len() == count)
        });
        let coordinator = self.node.client().coordinator(&self.name);
        let listed = Client::connect(&coordinator).call(5, &ListGroupsRequest::default()).groups;
        let listed = listed.iter().find(|group| *group.group_id.0 == *self.name).expect("the group is listed");
        assert_eq!(listed.group_type.eq_ignore_ascii_case("consumer"), self.protocol == Protocol::Consumer);
        assert!(self.protocol != Protocol::Cooperative || description["protocol"] == "cooperative-sticky");
    }

    #[track_caller]
    pub fn await_commit(&mut self) {
        self.await_description("a commit", |group| group["offsets"].as_array().is_some_and(|all| !all.is_empty()));
    }

    /// What `anabranch group describe` says.
    pub fn description(&self) -> Result<Value, String> {
        self.node.try_cli(&["group", "describe", &self.name])
    }

    #[track_caller]
    fn await_description(&mut self, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
        wait_for(&format!("{what} of {}", self.name), || {
            self.members.iter_mut().for_each(Program::assert_running);
            self.description().and_then(|group| if holds(&group) { Ok(group) } else { Err(group.to_string()) })
        })
    }

    /// All that has been handled so far.
    pub fn handled(&mut self) -> &[Seen] {
        for line in self.output.new_lines().lines() {
            let ["handled", key, value, partition, offset] = line.split('\t').collect::<Vec<_>>()[..] else {
                panic!("a member of {} printed {line:?}", self.name)
            };
            let seen = seen(key, value, partition, offset);
            self.distinct.insert(seen.id.clone());
            self.handled.push(seen);
        }
        &self.handled
    }

    /// Waits until these have been handled. It gives up on a group that stands still, not on a slow one.
    #[track_caller]
    pub fn await_records<'i>(&mut self, ids: impl IntoIterator<Item = &'i RecordId>) {
        let mut missing: Vec<_> = ids.into_iter().collect();
        while !missing.is_empty() {
            let before = (missing.len(), self.distinct.len());
            wait_for(&format!("{} to handle more", self.name), || {
                self.members.iter_mut().for_each(Program::assert_running);
                self.handled();
                missing.retain(|id| !self.distinct.contains(id));
                if (missing.len(), self.distinct.len()) == before {
                    return Err(format!("it lacks {} records, from {:?}", missing.len(), missing[0]));
                }
                Ok(())
            });
        }
    }

    /// Closes the members, and gives all that they handled.
    #[track_caller]
    pub fn finish(&mut self) -> Vec<Seen> {
        self.members.iter_mut().for_each(Program::end_input);
        self.members.iter_mut().for_each(Program::finish);
        self.handled().to_vec()
    }
}

impl Drop for Group<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the group {} ---\n{}", self.name, self.description().map_or_else(|e| e, |d| d.to_string()));
        }
    }
}
