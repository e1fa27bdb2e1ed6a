//! The newest offset of each key, in a table of fixed size.
//!
//! A key is known by 128 bits of SipHash under a secret that is drawn anew for each map, so no producer can choose keys
//! that collide. By chance, a billion keys held against ten million collide once in 10^22 passes.

use std::hash::{BuildHasher, RandomState};

use crate::Offset;

/// Two words of hash, and the offset plus one. All zeros is an empty slot, so untouched pages cost no memory.
type Slot = [u64; 3];

pub struct KeyMap {
    secret: RandomState,
    slots: Vec<Slot>,
    len: usize,
}

impl KeyMap {
    /// With room for `keys`, or for as many as fit in `max_bytes`.
    pub fn new(keys: u64, max_bytes: usize) -> Self {
        let wanted = usize::try_from(keys.saturating_mul(2)).unwrap_or(usize::MAX);
        Self {
            secret: RandomState::new(),
            slots: vec![[0; 3]; wanted.min(max_bytes / size_of::<Slot>()).max(8)],
            len: 0,
        }
    }

    /// How many more keys it takes. Probes grow long in a table that is fuller than this allows.
    pub fn room(&self) -> usize {
        self.slots.len() / 8 * 7 - self.len
    }

    /// Keeps the higher offset. False if the key is new and there is no room.
    pub fn insert(&mut self, key: &[u8], offset: Offset) -> bool {
        let (at, [high, low]) = self.find(key);
        let known = self.slots[at][2];
        if known == 0 && self.room() == 0 {
            return false;
        }
        self.len += usize::from(known == 0);
        self.slots[at] = [high, low, known.max(offset as u64 + 1)];
        true
    }

    pub fn get(&self, key: &[u8]) -> Option<Offset> {
        Some(self.slots[self.find(key).0][2].checked_sub(1)? as Offset)
    }

    /// The slot that holds the key or would take it, and its hash.
    fn find(&self, key: &[u8]) -> (usize, [u64; 2]) {
        let hash = [0u8, 1].map(|half| self.secret.hash_one((half, key)));
        let mut at = (hash[0] % self.slots.len() as u64) as usize;
        while self.slots[at][2] != 0 && self.slots[at][..2] != hash {
            at = (at + 1) % self.slots.len();
        }
        (at, hash)
    }
}
