//! Every black-box test, in one binary because linking is slow. One module per subject.

mod protocol;
mod support;
