//! Every black-box test, in one binary because linking is slow. One module per subject.

mod admin;
mod bombs;
mod cli;
mod clients;
mod cluster;
mod compaction;
mod consumer_groups;
mod dynamic;
mod faults;
mod protocol;
mod recovery;
mod scaling;
mod support;
