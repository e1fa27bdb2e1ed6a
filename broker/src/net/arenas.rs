//! Memory for large frames, shared by all connections and used over and over.
//!
//! The allocator would either fault in fresh pages for each such frame, or keep a high-water mark for each thread.

use bytes::BytesMut;
use parking_lot::Mutex;

/// Holds the largest request of a client that fills a default batch for each of sixteen partitions.
pub const ARENA_BYTES: usize = 16 * 1024 * 1024;
const MAX_ARENAS: usize = 4;

/// What is left of each arena. One starts over when all frames cut from it have been dropped.
pub struct Arenas(Mutex<Vec<BytesMut>>);

pub static ARENAS: Arenas = Arenas(Mutex::new(Vec::new()));

impl Arenas {
    /// An empty buffer with room for exactly `bytes`, from the first arena that has it.
    pub fn take(&self, bytes: usize, may_add_arena: bool) -> Option<BytesMut> {
        let mut arenas = self.0.lock();
        let mut found = arenas.iter_mut().position(|arena| arena.try_reclaim(ARENA_BYTES) || arena.capacity() >= bytes);
        if found.is_none() && may_add_arena && arenas.len() < MAX_ARENAS && bytes <= ARENA_BYTES {
            found = Some(arenas.len());
            arenas.push(BytesMut::with_capacity(ARENA_BYTES));
        }
        let arena = &mut arenas[found?];
        let rest = (arena.capacity() >= bytes).then(|| arena.split_off(bytes))?;
        Some(std::mem::replace(arena, rest))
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
}
