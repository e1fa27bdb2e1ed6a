//! Every black-box test, in one binary because linking is slow. One module per subject.

mod access;
mod admin;
mod bombs;
mod cli;
mod clients;
mod clones;
mod cluster;
mod compaction;
mod consumer_groups;
mod disk;
mod dynamic;
mod faults;
mod http;
mod limits;
mod manual;
mod protocol;
mod recovery;
mod scaling;
mod security;
mod support;
