//! Everything Anabranch keeps on disk: record batches, the segment log of a partition and its compaction, small atomic
//! files and the store of applied state. All of it is synchronous. docs/on-disk-format.md describes the bytes.

#![forbid(unsafe_code)]

pub mod batch;
mod capsule;
pub mod compaction;
pub mod disk;
mod error;
pub mod log;
pub mod small_file;
pub mod store;

pub use batch::{Batch, BatchBuilder, BatchError, Codec, Record, Records};
pub use disk::{Disk, DiskFile, LossyDisk, RealDisk};
pub use error::StorageError;
pub use log::{
    Checkpoint, ColdSpan, Entry, EntryId, Log, Recovered, Rewriter, Rewritten, SegmentInfo, Share, SharedLog, Slice,
    Source, SyncJob, TimedOffset, Veil, retention,
};
pub use store::{Store, Table};

/// Where a client sees a record, within one partition.
pub type Offset = i64;

/// The fixed-size field at `at`, which the caller knows to lie within `bytes`.
#[inline]
fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    let mut field = [0; N];
    field.copy_from_slice(&bytes[at..at + N]);
    field
}
