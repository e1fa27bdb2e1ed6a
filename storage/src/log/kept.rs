//! The segments that are kept for their records after Raft has given up their entries. Compaction touches no others.
//!
//! A manifest lists them, and replacing it is the one step by which any change to them takes effect: files are
//! complete before it names them, and are deleted only once it no longer does.

use std::ops::{DerefMut, Range};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use serde::{Deserialize, Serialize};

use super::names::{self, SegmentName};
use super::segment::Segment;
use super::{Log, Rewriter, Rewritten, SegmentInfo};
use crate::capsule::Format;
use crate::compaction::Progress;
use crate::error::{IoContext, Result, StorageError};
use crate::small_file::{self, Staged};
use crate::{Disk, Offset};

const FORMAT: Format = Format { magic: *b"ANAK", version: 1 };

#[derive(Debug, Default)]
pub struct Kept {
    /// Oldest first. Each ends with a batch, and there may be gaps between them.
    pub segments: Vec<Segment>,
    pub progress: Progress,
    pub has_manifest: bool,
    pub edition: u64,
    /// The last serial number given to a file.
    pub serials: Arc<AtomicU64>,
    start_offset: Offset,
}

impl Kept {
    pub fn wants(&self, segment: &Segment) -> bool {
        segment.end.offset > segment.first().offset.max(self.start_offset)
    }
}

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    /// The first segment of entries.
    pub next: SegmentName,
    /// With the sizes of their data files.
    pub segments: Vec<(SegmentName, u64)>,
    pub progress: Progress,
}

impl Manifest {
    pub fn of<'a>(next: SegmentName, segments: impl IntoIterator<Item = &'a Segment>, progress: &Progress) -> Self {
        let segments = segments.into_iter().map(|segment| (segment.name, segment.end.position)).collect();
        Self { next, segments, progress: progress.clone() }
    }

    pub fn read(disk: &dyn Disk, dir: &Path, generation: u32) -> Result<Option<Self>> {
        let path = names::manifest_path(dir, generation);
        let manifest = small_file::read_as(&FORMAT, disk, &path)?.map(|payload| postcard::from_bytes(&payload));
        manifest.transpose().map_err(|_| StorageError::damaged(&path, 0, "it does not hold a manifest"))
    }

    pub fn stage<'a>(&self, disk: &'a dyn Disk, dir: &Path) -> Result<Staged<'a>> {
        let path = names::manifest_path(dir, self.next.generation);
        let payload = postcard::to_stdvec(self).expect("a manifest serialises");
        small_file::stage(disk, &path, &FORMAT.wrap(&path, &payload)?)
    }
}

impl Log {
    /// Lets [`purge`](Self::purge) delete the records before `offset`. It is 0 in a log that has just been opened.
    pub fn set_start_offset(&mut self, offset: Offset) {
        self.kept.start_offset = offset;
    }

    /// Those before [`start`](Self::start), oldest first.
    pub fn kept_segments(&self) -> Vec<SegmentInfo> {
        self.kept.segments.iter().map(Segment::info).collect()
    }

    pub fn progress(&self) -> &Progress {
        &self.kept.progress
    }

    /// Changes when records go other than from the front, so that a copy can tell that its parts do not belong together.
    pub fn edition(&self) -> u64 {
        self.kept.edition
    }

    pub(crate) fn dir(&self) -> &Path {
        &self.dir
    }
}

/// A log that is in use. These methods block, but lock the log only to look at it and to switch its lists.
pub trait SharedLog {
    fn log(&self) -> impl DerefMut<Target = Log>;

    /// Keeps purges, resets and other callers of this away while it is held. `None` once the log is closed.
    fn alone(&self) -> Option<impl Sized>;

    fn rewriter(&self) -> Result<Rewriter> {
        // With a manifest there from the first, a rewritten file without one proves that it was lost.
        if !self.log().kept.has_manifest {
            change(self, 0..0, None, None, false)?;
        }
        let log = self.log();
        Ok(Rewriter::new(log.disk.clone(), log.dir.clone(), log.kept.serials.clone()))
    }

    /// Puts `new` in place of the kept segments that lie within `offsets`.
    fn replace(&self, offsets: Range<Offset>, new: Option<Rewritten>) -> Result<()> {
        change(self, offsets, new, None, true)
    }

    /// Deletes the kept segments that hold nothing from `offset` on.
    fn drop_before(&self, offset: Offset) -> Result<()> {
        change(self, 0..offset, None, None, false)
    }

    fn save_progress(&self, progress: Progress) -> Result<()> {
        change(self, 0..0, None, Some(progress), false)
    }
}

fn change(
    shared: &(impl SharedLog + ?Sized),
    offsets: Range<Offset>,
    new: Option<Rewritten>,
    progress: Option<Progress>,
    is_new_edition: bool,
) -> Result<()> {
    let alone = shared.alone().ok_or_else(|| StorageError::called_off(&shared.log().dir))?;
    let log = shared.log();
    log.active.ensure_sound()?;
    let kept = &log.kept.segments;
    let [from, to] = [offsets.start, offsets.end].map(|at| kept.partition_point(|segment| segment.end.offset <= at));
    let segments = kept[..from].iter().chain(new.iter().flat_map(Rewritten::segment)).chain(&kept[to..]);
    let manifest = Manifest::of(log.segments[0].name, segments, progress.as_ref().unwrap_or(&log.kept.progress));
    let (disk, dir) = (log.disk.clone(), log.dir.clone());
    drop(log);
    let staged = manifest.stage(&*disk, &dir)?;
    // A commit that fails may still have taken effect, so from here on both the old files and the new one stay.
    let new = new.map(Rewritten::into_segment);
    staged.commit()?;

    let mut log = shared.log();
    let old: Vec<Segment> = log.kept.segments.splice(from..to, new).collect();
    (log.kept.progress, log.kept.has_manifest) = (manifest.progress, true);
    log.kept.edition += u64::from(is_new_edition);
    drop(log);
    let removed =
        old.iter().flat_map(Segment::paths).try_for_each(|path| disk.remove_file(&path).during("remove", &path));
    drop(alone);
    removed
}
