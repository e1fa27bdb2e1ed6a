//! Every black-box test, in one binary because linking is slow. One module per subject.

mod bombs;
mod cli;
mod cluster;
mod dynamic;
mod faults;
mod protocol;
mod recovery;
mod scaling;
mod support;
