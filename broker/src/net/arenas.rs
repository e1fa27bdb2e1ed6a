//! Memory for large frames, shared by all connections and used over and over.
//!
//! The allocator would either fault in fresh pages for each such frame, or keep a high-water mark for each thread.

use bytes::BytesMut;
use parking_lot::Mutex;

/// Holds the largest request of a client that fills a default batch for each of sixteen partitions.
pub const ARENA_BYTES: usize = 16 * 1024 * 1024;
const MAX_ARENAS: usize = 4;

/// It starts over when all frames cut from it have been dropped.
struct Arena {
    rest: BytesMut,
    was_used: bool,
}

pub struct Arenas(Mutex<Vec<Arena>>);

pub static ARENAS: Arenas = Arenas(Mutex::new(Vec::new()));

impl Arenas {
    /// An empty buffer with room for exactly `bytes`, from the first arena that has it.
    pub fn take(&self, bytes: usize, may_add_arena: bool) -> Option<BytesMut> {
        let mut arenas = self.0.lock();
        let mut found =
            arenas.iter_mut().position(|Arena { rest, .. }| rest.try_reclaim(ARENA_BYTES) || rest.capacity() >= bytes);
        if found.is_none() && may_add_arena && arenas.len() < MAX_ARENAS && bytes <= ARENA_BYTES {
            found = Some(arenas.len());
            arenas.push(Arena { rest: BytesMut::with_capacity(ARENA_BYTES), was_used: true });
        }
        let arena = &mut arenas[found?];
        let rest = (arena.rest.capacity() >= bytes).then(|| arena.rest.split_off(bytes))?;
        Some(std::mem::replace(arena, Arena { rest, was_used: true }).rest)
    }

    /// Frees the arenas that hold no frame and have given none since the last call.
    pub fn drop_unused(&self) {
        let is_unused = |arena: &mut Arena| !std::mem::take(&mut arena.was_used) && arena.rest.try_reclaim(ARENA_BYTES);
        // Unmapping them takes a while, so it is done outside the lock.
        let unused: Vec<Arena> = self.0.lock().extract_if(.., is_unused).collect();
        drop(unused);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_arena_is_used_again_once_its_frames_are_gone_and_their_number_is_bounded() {
        let (arenas, half) = (Arenas(Mutex::default()), ARENA_BYTES / 2);
        let frames = [arenas.take(half, true).unwrap(), arenas.take(half, false).unwrap()];
        assert!(frames.iter().all(|frame| frame.is_empty() && frame.capacity() == half));
        assert!(arenas.take(1, false).is_none());
        let start = frames[0].as_ptr();
        drop(frames);
        assert_eq!(arenas.take(1, false).unwrap().as_ptr(), start);

        let held: Vec<_> = std::iter::from_fn(|| arenas.take(ARENA_BYTES, true)).take(100).collect();
        assert_eq!(held.len(), MAX_ARENAS);
        drop(held);
        assert!(arenas.take(ARENA_BYTES + 1, true).is_none());
    }

    #[test]
    fn an_arena_goes_once_it_has_been_empty_and_unused_between_two_calls() {
        let arenas = Arenas(Mutex::default());
        let left_after_drop = || {
            arenas.drop_unused();
            arenas.0.lock().len()
        };
        drop(arenas.take(1, true));
        assert_eq!(left_after_drop(), 1);
        let frame = arenas.take(1, true);
        assert_eq!([left_after_drop(), left_after_drop()], [1, 1]);
        drop(frame);
        assert_eq!(left_after_drop(), 0);
    }
}
