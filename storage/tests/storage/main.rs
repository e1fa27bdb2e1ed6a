//! Tests of the storage crate through its public interface, in one binary to keep linking short.

mod batches;
mod codecs;
mod compaction;
mod files;
mod format;
mod log;
mod lossy_disk;
mod model;
mod recovery;
mod retention;
mod store;
mod support;
