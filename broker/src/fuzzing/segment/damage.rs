//! The edits that an input makes to a log's files.
//!
//! No edit copies input bytes into a file as they are: the fuzzer watches comparisons, and would forge checksums.

use fastrand::Rng;

use super::Files;
use crate::fuzzing::batch::seal;
use crate::fuzzing::push_varint;

pub const EDIT_BYTES: usize = 8;
const CAPSULE_HEAD_BYTES: usize = 16;
const EDGES: [u64; 8] = [0, 1 << 7, 1 << 16, 1 << 31, 1 << 32, 1 << 40, 1 << 62, 1 << 63];

/// The worse the harm, the less a log can be expected to notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Harm {
    None,
    OneByte,
    Garbled,
    /// Bytes with good checksums are in another place.
    Moved,
    /// Checksums were made to fit. All that is asked then is that nothing panics, hangs or allocates without bound.
    Forged,
}

impl Harm {
    pub fn and(self, other: Harm) -> Harm {
        if (self, other) == (Harm::OneByte, Harm::OneByte) { Harm::Garbled } else { self.max(other) }
    }
}

pub fn apply(files: &mut Files, [kind, file, a0, a1, a2, value, b0, b1]: [u8; EDIT_BYTES]) -> Harm {
    let nth = |choice: u8| files.iter().cycle().nth(choice.into()).map(|(name, bytes)| (name.clone(), bytes.clone()));
    let (Some((name, mut bytes)), Some((_, other))) = (nth(file), nth(value)) else { return Harm::None };
    let at = u32::from_le_bytes([a0, a1, a2, 0]) as usize % bytes.len().max(1);
    let amount = usize::from(u16::from_le_bytes([b0, b1]));
    let end = bytes.len().min(at + usize::from(value) * (1 + amount % 4));
    let number = EDGES[usize::from(value) % EDGES.len()].wrapping_add_signed((b0 as i8).into());
    match kind % 16 {
        0 => return Harm::None,
        1 | 12 => bytes.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= value),
        2 => bytes[at..end].fill(0),
        3 => bytes.truncate(at),
        4 => bytes.resize(bytes.len() + amount % 2048, 0),
        5 => {
            let mut rng = Rng::with_seed(amount as u64);
            bytes.extend((0..value).map(|_| rng.u8(..)));
        }
        6 => {
            files.remove(&name);
            return Harm::Garbled;
        }
        7 => {
            // As a crash leaves it.
            let mut temporary = name;
            temporary.push(".tmp");
            files.insert(temporary, bytes[..at].to_vec());
            return Harm::Garbled;
        }
        8 => drop(bytes.drain(at..end)),
        9 => drop(bytes.splice(at..at, other.into_iter().skip(amount / 256).take(amount % 256))),
        10 => bytes.extend(other.iter().skip(amount % other.len().max(1)).take(2048)),
        11 => bytes = other,
        13 => {
            let field = &number.to_be_bytes()[if b1 % 2 == 0 { 0 } else { 4 }..];
            bytes.iter_mut().skip(at).zip(field).for_each(|(byte, new)| *byte = *new);
        }
        _ => set_varint(&mut bytes, amount / 256 + at % 2 * 256, number),
    }
    let harm = match kind % 16 {
        1 => Harm::OneByte,
        2..8 => Harm::Garbled,
        8..12 => Harm::Moved,
        _ => {
            reseal(&mut bytes);
            Harm::Forged
        }
    };
    files.insert(name, bytes);
    harm
}

/// Where the capsule ends with which every file opens.
fn capsule_end(bytes: &[u8]) -> Option<usize> {
    let length = u32::from_be_bytes(*bytes.get(12..)?.first_chunk()?) as usize;
    Some(CAPSULE_HEAD_BYTES + length).filter(|end| *end <= bytes.len())
}

/// Replaces the nth number of the capsule's payload, which is postcard.
fn set_varint(bytes: &mut Vec<u8>, nth: usize, number: u64) {
    let Some(end) = capsule_end(bytes) else { return };
    let mut numbers: Vec<_> = bytes[CAPSULE_HEAD_BYTES..end].split_inclusive(|byte| *byte < 0x80).collect();
    let (mut new, count) = (Vec::new(), numbers.len());
    push_varint(&mut new, number as usize);
    let Some(old) = numbers.get_mut(nth % count.max(1)) else { return };
    *old = &new;
    let payload = numbers.concat();
    bytes.splice(12..end, (payload.len() as u32).to_be_bytes().into_iter().chain(payload));
}

/// Makes the checksums of the capsule and of the frames after it right.
fn reseal(bytes: &mut [u8]) {
    let Some(end) = capsule_end(bytes) else { return };
    let crc = crc_fast::crc32_iscsi(&bytes[8..end]);
    bytes[4..8].copy_from_slice(&crc.to_be_bytes());
    let mut rest = &mut bytes[end..];
    while let Some(&[.., l0, l1, l2, l3]) = rest.first_chunk::<12>()
        && let length @ 9.. = u32::from_be_bytes([l0, l1, l2, l3]) as usize
        && let Some(frame) = rest.split_off_mut(..12 + length)
    {
        seal(frame);
    }
}
